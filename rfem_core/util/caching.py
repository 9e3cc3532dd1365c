"""Caches that belong to the object that they describe. They are freed with it, and left out of its copies."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, Concatenate, ParamSpec, TypeVar

import jax
import numpy as np

Owner = TypeVar("Owner")
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_SLOT_PREFIX = "_results_of_"
_lock = threading.RLock()


def cached_on_owner(
    function: Callable[Concatenate[Owner, Arguments], Result], kept: int = 32
) -> Callable[Concatenate[Owner, Arguments], Result]:
    """Keep the results of a function on its first argument, the owner.

    The other arguments are the key, so they are hashable and given by position. An owner holds the `kept` results
    that were used last, which bounds the memory of a long-lived process.
    """
    slot = f"{_SLOT_PREFIX}{function.__module__}.{function.__qualname__}"

    @functools.wraps(function)
    def cached(owner: Owner, /, *arguments: Any, **keywords: Any) -> Result:
        results: dict[Hashable, Result] = vars(owner).setdefault(slot, {})
        with _lock:
            if arguments in results:
                return results.setdefault(arguments, results.pop(arguments))
        result = function(owner, *arguments, **keywords)
        with _lock:
            if len(results) >= kept:
                del results[next(iter(results))]
            # Where two threads raced, both get the first result.
            return results.setdefault(arguments, result)

    return cached


def few_cached_on_owner(
    function: Callable[Concatenate[Owner, Arguments], Result],
) -> Callable[Concatenate[Owner, Arguments], Result]:
    """As `cached_on_owner`, for results that are as large as a mesh with its matrices and compiled programs."""
    return cached_on_owner(function, kept=8)


class CacheOwner:
    """A base class whose pickles and copies leave out what `cached_on_owner` and `cached_property` have kept."""

    def __getstate__(self) -> dict[str, Any]:
        def is_cached(name: str) -> bool:
            is_property = isinstance(getattr(type(self), name, None), functools.cached_property)
            return is_property or name.startswith(_SLOT_PREFIX)

        return {name: value for name, value in vars(self).items() if not is_cached(name)}


class ByIdentity:
    """A key that compares by identity, for an object that need not be hashable."""

    def __init__(self, item: Any) -> None:
        self.item = item

    def __hash__(self) -> int:
        return id(self.item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.item is self.item


class ByValue:
    """A key that compares a tree of NumPy arrays by its structure and its numbers. It holds a copy."""

    def __init__(self, tree: Any) -> None:
        self.tree = jax.tree.map(np.array, tree)
        leaves, structure = jax.tree.flatten(self.tree)
        self._key = structure, tuple(leaf.tobytes() for leaf in leaves)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByValue) and other._key == self._key
