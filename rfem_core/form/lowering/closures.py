"""A cheap summary of what users' functions close over, which tells when tracing them again could give other values."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Iterable, Mapping
from types import CodeType, FunctionType, MethodType, ModuleType

import numpy as np

# It looks through this many containers and functions, and at no more than so many objects and bytes of an array.
DEEPEST = 8
MOST_OBJECTS = 2000
MOST_BYTES = 2**16
# The functions of these packages read nothing that users set.
_LIBRARIES = ("jax", "numpy", "scipy")


def summary(*roots: object) -> Hashable:
    seen: set[int] = set()

    def of(item: object, depth: int) -> Hashable:
        if isinstance(item, int | float | str | np.generic | None):
            return repr(item)
        if isinstance(item, np.ndarray):
            return item.shape, item.ravel()[:: 1 + item.nbytes // MOST_BYTES].tobytes()
        if depth > DEEPEST or id(item) in seen or len(seen) > MOST_OBJECTS:
            return None
        seen.add(id(item))
        parts = _parts(item)
        return id(item) if parts is None else tuple(of(part, depth + 1) for part in parts)

    return tuple(of(root, 0) for root in roots)


def _parts(item: object) -> Iterable[object] | None:
    """What an object holds; None if it is not looked into."""
    if isinstance(item, list | tuple):
        return item[:MOST_OBJECTS]
    if isinstance(item, Mapping):
        return [part for pair in list(item.items())[:MOST_OBJECTS] for part in pair]
    if isinstance(item, functools.partial):
        return item.func, item.args, item.keywords
    if isinstance(item, MethodType):
        return item.__func__, item.__self__
    if isinstance(item, ModuleType | type) or str(getattr(item, "__module__", "")).split(".")[0] in _LIBRARIES:
        return None
    if isinstance(item, FunctionType):
        return [*_closed_over(item), item.__defaults__, *(item.__globals__.get(name) for name in _names(item.__code__))]
    return list(vars(item).values()) if hasattr(item, "__dict__") else None


def _closed_over(function: FunctionType) -> list[object]:
    try:
        return [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:  # a variable that is not set
        return []


def _names(code: CodeType) -> list[str]:
    inner = [name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names(constant)]
    return [*code.co_names, *inner]
