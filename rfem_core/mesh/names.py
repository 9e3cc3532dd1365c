"""How users name axes, regions and boundaries."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from rfem_core.util.errors import RfemError, unknown

AXES = "xyz"
# Beside the largest coordinate of a point, this share is zero.
NEGLIGIBLE = 1e-9
# A group's name or number, a box such as {"x": (0, 0.5)}, or a list of these. Users give it, and domains check it.
Place: TypeAlias = Any


@dataclass(frozen=True, eq=False)
class Without:
    """The part of the boundary `on` that lies on none of the `others`."""

    on: Place
    others: tuple[Place, ...]


def written(point: np.ndarray) -> str:
    """A point, for a message. What rounding leaves of a zero is dropped."""
    cleaned = np.where(np.abs(point) > NEGLIGIBLE * np.abs(point).max(), point, 0.0)
    return "(" + ", ".join(f"{coordinate:.6g}" for coordinate in cleaned) + ")"


def side_names(dimension: int) -> list[str]:
    """`xmin` to `zmax`."""
    return [axis + end for axis in AXES[:dimension] for end in ("min", "max")]


def bounds_of(box: object, dimension: int, what: str) -> Float[np.ndarray, "d 2"]:
    """The limits of a box given as `{"x": (low, high), ...}`; an axis that is left out is unlimited."""
    if not isinstance(box, Mapping) or not box:
        raise RfemError(f"A {what} of a Box is a dict such as {{'x': (0, 0.5)}}; got {box!r}.")
    bounds = np.tile([-np.inf, np.inf], (dimension, 1))
    for name, span in box.items():
        if name not in list(AXES[:dimension]):
            raise unknown(f"axis in a {what}", name, AXES[:dimension])
        try:
            low, high = (float(end) for end in span)
        except (TypeError, ValueError):
            low = high = np.nan
        if not low < high:
            raise RfemError(f"The {what} {box!r} needs a pair (low, high) with low < high for {name}.")
        bounds[AXES.index(name)] = low, high
    return bounds


def as_list(place: Place) -> list[Place]:
    """One boundary or region, or a list or tuple of them, as a list."""
    if not isinstance(place, list | tuple):
        return [place]
    if not place:
        raise RfemError("An empty list names no boundary or region; name at least one.")
    return list(place)
