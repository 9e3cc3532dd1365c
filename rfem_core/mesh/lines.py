"""The ends and fixed lines of one axis of a box, as users give them: as numbers, or as names of parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.mesh.blocks import is_line
from rfem_core.mesh.names import is_name
from rfem_core.util.errors import RfemError


class Lines(NamedTuple):
    positions: Float[np.ndarray, " lines"]
    names: list[str | None]


def _names(given: Any, count: int) -> list[str | None]:
    return [end if is_name(end) else None for end in given] if isinstance(given, list | tuple) else [None] * count


def checked_lines(axis: str, given: Any, values: Mapping[str, float]) -> Lines:
    names = _names(given, 0)
    try:
        positions = np.array([values[end] if is_name(end) else end for end in given] if any(names) else given, float)
    except (TypeError, ValueError):
        positions = np.zeros(0)
    if positions.ndim != 1 or len(positions) < 2 or not np.isfinite(positions).all() or (np.diff(positions) <= 0).any():
        at_defaults = f", which is {tuple(positions.tolist())} at the defaults" * any(names)
        raise RfemError(
            f"Box axis `{axis}` must list two or more finite, increasing numbers, such as (0, 0.5, 1), or names of "
            f"parameters; got {given!r}{at_defaults}."
        )
    return Lines(positions, _names(given, len(positions)))


def with_sides(hole: Mapping[str, Any], axis: str, lines: Lines, ends: Float[np.ndarray, " 2"]) -> Lines:
    """The lines of an axis, with those of a hole's two sides."""
    positions, names = lines
    for end, name in zip(ends, _names(hole.get(axis), 2)):
        if not np.isfinite(end):
            continue
        if is_line(positions, end):
            if (other := names[np.abs(positions - end).argmin()]) != name:
                raise RfemError(
                    f"A side of the hole {hole!r} meets the line {other or float(end)!r} at the defaults, but does not "
                    "move with it. Give both the same name or number, or keep them apart for all values."
                )
        elif positions[0] < end < positions[-1]:
            index = int(np.searchsorted(positions, end))
            positions, names = np.insert(positions, index, end), [*names[:index], name, *names[index:]]
        else:
            raise RfemError(f"The hole {hole!r} reaches outside the box along {axis}.")
    return Lines(positions, names)
