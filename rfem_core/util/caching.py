"""Caches that live and die with the object that they describe."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, Concatenate, ParamSpec, TypeVar

Owner = TypeVar("Owner")
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# One function keeps this many results for one owner, which bounds the memory of a long-lived process.
RESULTS_KEPT = 32
_lock = threading.Lock()


def cached_on_owner(
    function: Callable[Concatenate[Owner, Arguments], Result],
) -> Callable[Concatenate[Owner, Arguments], Result]:
    """Keep the results on the first argument, keyed by the others, which are hashable and given by position."""
    slot = f"_results_of_{function.__module__}.{function.__qualname__}"

    @functools.wraps(function)
    def cached(owner: Owner, /, *arguments: Any, **keywords: Any) -> Result:
        results: dict[Hashable, Result] = vars(owner).setdefault(slot, {})
        try:
            return results[arguments]
        except KeyError:
            pass
        result = function(owner, *arguments, **keywords)
        with _lock:
            if len(results) >= RESULTS_KEPT:
                del results[next(iter(results))]
            # Where two threads raced, both get the first result.
            return results.setdefault(arguments, result)

    return cached


class ByIdentity:
    """A key that compares by identity, for an object that need not be hashable."""

    def __init__(self, item: Any) -> None:
        self.item = item

    def __hash__(self) -> int:
        return id(self.item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.item is self.item
