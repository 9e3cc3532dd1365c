"""Errors and warnings. Every message names the cause and the cure."""

from __future__ import annotations

import difflib
import functools
import inspect
import numbers
import os
import warnings
from collections.abc import Iterable
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_MIN_LIKENESS = 0.5  # from 0 to 1, of a known name that is offered in place of an unknown one
_MOST_LISTED = 60  # names in one message


class RfemError(Exception):
    """The base of every error that rfem raises."""


class SolverError(RfemError):
    """A solve has failed: a backend raised an exception or gave no solution, or Newton's method did not converge."""


class ToleranceError(RfemError):
    """A `tolerance` cannot be met. `best` holds the most accurate solution, or model, that was found."""

    def __init__(self, message: str, best: Any = None) -> None:
        super().__init__(message)
        self.best = best


class RfemWarning(UserWarning):
    """A result is usable, but something about it needs attention."""


def warn(*messages: str) -> None:
    """Issue an `RfemWarning` for each message, which points at the caller's own code."""
    frame = inspect.currentframe()
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith((_PACKAGE, functools.__file__)):
        frame = frame.f_back
        depth += 1
    for message in messages:
        warnings.warn(message, RfemWarning, stacklevel=depth)


def listed(names: Iterable[str]) -> str:
    every = list(names)
    more = f" and {len(every) - _MOST_LISTED} more" if len(every) > _MOST_LISTED else ""
    return (", ".join(every[:_MOST_LISTED]) or "none") + more


def unknown(kind: str, name: object, known: Iterable[object], hint: str = "") -> RfemError:
    """Return the error for a name that is not among `known`, with the nearest one."""
    names = {str(k).lower(): str(k) for k in known}
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=_MIN_LIKENESS)
    guess = f" Did you mean {names[nearest[0]]!r}?" if nearest else ""
    return RfemError(f"Unknown {kind} {name!r}.{guess} Known: {listed(names.values())}. {hint}".rstrip())


def whole_number(name: str, value: object, low: int, high: float = float("inf")) -> int:
    """Return `value` as an int, if it is a whole number in the range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        span = f"of at least {low}" if high == float("inf") else f"from {low} to {high}"
        raise RfemError(f"`{name}` must be a whole number {span}; got {value!r}.")
    return int(value)
