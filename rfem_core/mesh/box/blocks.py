"""The blocks into which fixed lines cut a box, and which of them make up a region or a boundary."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.mesh.names import AXES, Facing, NodeAt, OnAxis, Place, Without, as_list, bounds_of, is_name, side_names
from rfem_core.mesh.topology.connectivity import component_labels
from rfem_core.util.caching import CacheOwner
from rfem_core.util.errors import RfemError, unknown

# Positions this close, as a share of the box, are the same line.
SAME_POSITION = 1e-12


class Face(NamedTuple):
    """One face of a block or a cell. `side` is 0 or 1, and an outer face lies on the outside of the box."""

    axis: int
    side: int
    is_outer: bool

    def normal(self, dimension: int) -> np.ndarray:
        return (2 * self.side - 1) * np.eye(dimension)[self.axis]


def is_line(lines: np.ndarray, position: float) -> bool:
    return bool(np.abs(lines - position).min() <= SAME_POSITION * (lines[-1] - lines[0]))


def stretched(x: Float[Array, " n"], old: Float[np.ndarray, " lines"], new: Float[Array, " lines"]) -> Array:
    """Apply the piecewise linear map that takes the old lines exactly to the new ones."""
    held = ops.stop_gradient(x)
    segment = ops.namespace(held).searchsorted(old[1:-1], held)
    t = (x - ops.take(old, segment)) / ops.take(np.diff(old), segment)
    return (1 - t) * ops.take(new, segment) + t * ops.take(new, segment + 1)


class Blocks(CacheOwner):
    """The blocks of a box. `lines` holds the ends and fixed lines of each axis, and `solid` the blocks in no hole.

    `names` holds the parameter that each line follows, or None. Such a line lies at the default here. Along an axis,
    stratum 2s is fixed line s, and stratum 2s + 1 is the open segment after it.
    """

    # The periodic axes along which a hole touches one end only, and so has a wall at the other.
    wrapped_axes: tuple[int, ...] = ()

    def __init__(
        self, lines: Sequence[np.ndarray], holes: Sequence[np.ndarray], names: Sequence[Sequence[str | None]]
    ) -> None:
        self.lines = tuple(lines)
        self.names = tuple(names)
        self.named_lines = {name: x for axis in zip(names, lines) for name, x in zip(*axis) if name is not None}
        self.dimension = len(lines)
        self.has_holes = bool(holes)
        self.solid = np.ones([len(axis) - 1 for axis in lines], bool)
        for bounds in holes:
            self.solid &= ~self._within(bounds)

    def _within(self, bounds: np.ndarray) -> Bool[np.ndarray, "*blocks"]:
        inside = np.ones(self.solid.shape, bool)
        for axis, (lines, (low, high)) in enumerate(zip(self.lines, bounds)):
            middles = (lines[1:] + lines[:-1]) / 2
            inside &= ops.along((low < middles) & (middles < high), axis, self.dimension)
        return inside

    def region(self, region: Place) -> Bool[np.ndarray, "*blocks"]:
        """Return the solid blocks in a region; all of them for None."""
        if region is None:
            return self.solid
        inside = np.zeros_like(self.solid)
        for box in as_list(region):
            inside |= self._within(self._region_bounds(box)) & self.solid
        if not inside.any():
            extent = ", ".join(f"{name} from {x[0]:g} to {x[-1]:g}" for name, x in zip(AXES, self.lines))
            raise RfemError(f"The region {region!r} lies outside the domain, which has {extent}, or in a hole.")
        return inside

    def _region_bounds(self, box: Place) -> np.ndarray:
        if not isinstance(box, Mapping) and hasattr(box, "lines"):  # a Box stands for its extent
            box = {name: (lines[0], lines[-1]) for name, lines in zip(AXES, box.lines)}
        if isinstance(box, Mapping):
            self._check_names(box)
        bounds = bounds_of(box, self.dimension, "region", self.named_lines)
        for name, lines, ends in zip(AXES, self.lines, bounds):
            for end in ends:
                if lines[0] < end < lines[-1] and not is_line(lines, end):
                    raise RfemError(
                        f"The region {box!r} ends at {name} = {end:g}, which is no fixed line. Add it: "
                        f"Box({name}={tuple(sorted([*lines.tolist(), float(end)]))}, ...)."
                    )
        return bounds

    def _check_names(self, box: Mapping[str, Any]) -> None:
        """Raise an `RfemError` unless a region ends on the same lines for all values of the parameters."""
        for axis, lines, names in zip(AXES, self.lines, self.names):
            for end in box[axis] if isinstance(box.get(axis), list | tuple) else ():
                if is_name(end) and end not in names:
                    raise RfemError(
                        f"The region {box!r} ends at {end!r}, which is no line of the Box along {axis}. Add it."
                    )
                if isinstance(end, numbers.Real) and math.isfinite(end):
                    position = float(np.clip(float(end), lines[0], lines[-1]))
                    name = names[int(np.abs(lines - position).argmin())]
                    if name is not None and is_line(lines, position):
                        raise RfemError(
                            f"The region {box!r} ends at {axis} = {end}, which is no fixed line: the one there moves "
                            f"with {name!r}. Write that name in its place."
                        )

    @property
    def part_names(self) -> list[str]:
        """The names of the boundaries that together make up `boundary`."""
        return side_names(self.dimension) + ["holes"] * self.has_holes

    def faces(self, on: Place) -> dict[Face, Bool[np.ndarray, "*blocks"]]:
        """Return, for each face, the blocks that have it on the boundary `on`."""
        if isinstance(on, Without):
            faces = self.faces(on.on)
            for other in map(self.faces, on.others):
                faces = {face: blocks & ~other[face] if face in other else blocks for face, blocks in faces.items()}
            return {face: blocks for face, blocks in faces.items() if blocks.any()}
        if isinstance(on, Facing):
            return {face: blocks for face, blocks in self.faces(on.on).items() if face[:2] == (on.axis, on.side)}
        if isinstance(on, OnAxis):
            is_at_axis = self.lines[0][0] == 0 if on.found is None else on.found
            return self.faces("xmin") if is_at_axis and self.solid[0].any() else {}
        names = as_list(on)
        known = [*self.part_names, "boundary"]
        for name in names:
            if name not in known:
                raise unknown("boundary", name, known)
        if "boundary" in names:
            names = known
        faces = {}
        for axis, side in itertools.product(range(self.dimension), (0, 1)):
            count = self.solid.shape[axis]
            outermost = ops.along(np.arange(count) == side * (count - 1), axis, self.dimension)
            if known[2 * axis + side] in names:
                faces[Face(axis, side, True)] = self.solid & np.asarray(outermost)
            if "holes" in names:
                solid_beyond = np.roll(self.solid, 1 - 2 * side, axis)
                faces[Face(axis, side, False)] = self.solid & ~np.asarray(outermost) & ~solid_beyond
                if axis in self.wrapped_axes:
                    faces.setdefault(Face(axis, side, True), self.solid & np.asarray(outermost) & ~solid_beyond)
        faces = {face: blocks for face, blocks in faces.items() if blocks.any()}
        if not faces:
            raise RfemError(f"The holes leave nothing of the boundary {on!r}; name another.")
        return faces

    def closure(self, on: Place = None) -> Bool[np.ndarray, "*strata"]:
        """Return which strata lie in the closed domain, or on the boundary `on`."""
        return self.incidence(on) > 0

    def incidence(self, on: Place = None) -> Int[np.ndarray, "*strata"]:
        """Count the solid blocks, or their faces on the boundary `on`, that hold each stratum."""
        table = np.zeros([2 * count + 1 for count in self.solid.shape], int)
        if isinstance(on, NodeAt):
            table[tuple(2 * np.abs(lines - x).argmin() for lines, x in zip(self.lines, on.point))] = 1
            return table
        parts = [(None, self.solid)] if on is None else self.faces(on).items()
        for face, blocks in parts:
            for block in np.argwhere(blocks):
                span = [slice(2 * b, 2 * b + 3) for b in block]
                if face is not None:
                    span[face.axis] = 2 * (block[face.axis] + face.side)
                table[tuple(span)] += 1
        return table

    def crossings(self) -> Float[np.ndarray, "n d"]:
        """Return the points of the domain at which a line of each axis crosses."""
        indices = np.nonzero(self.closure()[(slice(None, None, 2),) * self.dimension])
        return np.column_stack([lines[index] for lines, index in zip(self.lines, indices)])

    def components(self) -> Int[np.ndarray, " blocks"]:
        """Return a label for each block, which solid blocks share if they are joined through faces."""
        index = np.arange(self.solid.size).reshape(self.solid.shape)
        first = np.concatenate([np.delete(index, -1, axis).ravel() for axis in range(self.dimension)])
        second = np.concatenate([np.delete(index, 0, axis).ravel() for axis in range(self.dimension)])
        joined = self.solid.flat[first] & self.solid.flat[second]
        return component_labels(index.size, first[joined], second[joined])


class Lines(NamedTuple):
    positions: Float[np.ndarray, " lines"]
    names: list[str | None]


def _names(given: object, count: int) -> list[str | None]:
    return [end if is_name(end) else None for end in given] if isinstance(given, list | tuple) else [None] * count


def checked_lines(axis: str, given: Any, values: Mapping[str, float]) -> Lines:
    """Return the lines that a user gave for an axis, with the named ones at these values."""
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


def with_sides(hole: Mapping[str, object], axis: str, lines: Lines, ends: Float[np.ndarray, " 2"]) -> Lines:
    """Return the lines of an axis, with those of a hole's two sides added."""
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
