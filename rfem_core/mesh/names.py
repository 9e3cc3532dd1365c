"""How users name axes, regions and boundaries."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from rfem_core.util.errors import RfemError, unknown

AXES = "xyz"
# Messages show a coordinate as zero if it is below this share of the point's largest.
NEGLIGIBLE = 1e-9
# A group's name or number, a box such as {"x": (0, 0.5)}, or a list of these. Users give it, and domains check it.
Place: TypeAlias = Any


@dataclass(frozen=True, eq=False)
class Without:
    """The part of the boundary `on` that lies on none of the `others`."""

    on: Place
    others: tuple[Place, ...]


@dataclass(frozen=True)
class Facing:
    """The faces of a box's boundary `on` whose outward normal runs along an axis: upwards if `side` is 1."""

    on: Place
    axis: int
    side: int


@dataclass(frozen=True)
class OnAxis:
    """The faces at x = 0, which lie on the axis of a body of revolution. There may be none.

    Where a shape moves the domain, `found` holds them: a mask of the sides, or for a box whether they are `xmin`.
    """

    found: Any = field(default=None, repr=False, compare=False)


@dataclass(frozen=True)
class NodeAt:
    """One node, given by its coordinates."""

    point: tuple[float, ...]

    def __repr__(self) -> str:
        return written(np.array(self.point))


@dataclass(frozen=True)
class LowerGroup:
    """A group that has no faces: points, curves in 3D, or a set of nodes."""

    name: Place

    def __repr__(self) -> str:
        return repr(self.name)


@dataclass(frozen=True, eq=False)
class Chosen:
    """Some cells or sides of one unstructured mesh, given by a mask that may be empty."""

    mask: np.ndarray


def common_part(on: Place, other: Place) -> Without:
    """Return the part of the boundary `on` that also lies on `other`."""
    return Without(on, (Without(on, (other,)),))


def as_given(place: Place) -> Place:
    """Return the name that the user gave to the boundary of which this is a part."""
    return as_given(place.on) if isinstance(place, Without | Facing) else place


def written(point: np.ndarray) -> str:
    """Return a point as text for a message."""
    cleaned = np.where(np.abs(point) > NEGLIGIBLE * np.abs(point).max(), point, 0.0)
    return "(" + ", ".join(f"{coordinate:.6g}" for coordinate in cleaned) + ")"


def component_numbers(count: int) -> dict[str | int, int]:
    """Return the index of each component of a vector field, by the name of its axis and by that index."""
    return {**dict(zip(AXES, range(count))), **{i: i for i in range(count)}}


def side_names(dimension: int) -> list[str]:
    """Return the names `xmin` to `zmax`, as far as there are axes."""
    return [axis + end for axis in AXES[:dimension] for end in ("min", "max")]


def is_name(position: object) -> bool:
    """Return whether a line of a box is given as the name of a parameter."""
    if not isinstance(position, str):
        return False
    try:
        float(position)
    except ValueError:
        return True
    return False


def bounds_of(box: object, dimension: int, what: str, values: Mapping[str, float] | None = None) -> np.ndarray:
    """Return the limits, of shape (d, 2), of a box that is given as `{"x": (low, high), ...}`.

    An axis that is left out is unlimited. `values` holds the position of each line that has a name.
    """
    if not isinstance(box, Mapping) or not box:
        raise RfemError(f"A {what} of a Box is a dict such as {{'x': (0, 0.5)}}; got {box!r}.")
    bounds = np.tile([-np.inf, np.inf], (dimension, 1))
    for name, span in box.items():
        if name not in list(AXES[:dimension]):
            raise unknown(f"axis in a {what}", name, AXES[:dimension])
        try:
            low, high = (float((values or {}).get(end, end) if isinstance(end, str) else end) for end in span)
        except (TypeError, ValueError):
            low = high = np.nan
        if not low < high:
            raise RfemError(f"The {what} {box!r} needs a pair (low, high) with low < high for {name}.")
        bounds[AXES.index(name)] = low, high
    return bounds


def as_list(place: Place) -> list[Place]:
    """Return one boundary or region, or a list or tuple of them, as a list."""
    if not isinstance(place, list | tuple):
        return [place]
    if not place:
        raise RfemError("An empty list names no boundary or region; name at least one.")
    return list(place)
