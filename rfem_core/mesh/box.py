"""Boxes with fixed lines and holes. The fixed lines cut a box into blocks."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool

from rfem_core.mesh.base import AXES, Domain, Samples, bounds_of, several
from rfem_core.util.arrays import Array, along
from rfem_core.util.errors import RfemError, unknown, whole_number

if TYPE_CHECKING:
    from rfem_core.mesh.tensor import TensorMesh

MAX_CELLS = 4_200_000


class Box(Domain):
    """An interval, rectangle or cuboid.

    Each axis lists its ends and, between them, any fixed lines: `x=(0, 0.5, 1)`. Every mesh has nodes on
    the fixed lines, so put one wherever the data jump. `holes=[{"x": (0.5, 1), "y": (0, 0.5)}]` cuts boxes
    out, and their sides become fixed lines. The boundaries are `xmin` to `zmax`, `holes`, and `boundary`
    for all of them. `lines` holds the ends and fixed lines of each axis.
    """

    def __init__(
        self,
        x: Sequence[float],
        y: Sequence[float] | None = None,
        z: Sequence[float] | None = None,
        holes: Sequence[Mapping[str, tuple[float, float]]] = (),
    ) -> None:
        if y is None and z is not None:
            raise RfemError("A Box with `z` needs `y` too.")
        given = [_checked_lines(name, axis) for name, axis in zip(AXES, (x, y, z)) if axis is not None]
        holes = [holes] if isinstance(holes, Mapping) else list(holes or ())
        cuts = [bounds_of(hole, len(given), "hole") for hole in holes]
        for hole, cut in zip(holes, cuts):
            for axis, lines in enumerate(given):
                for end in cut[axis][np.isfinite(cut[axis])]:
                    if _is_line(given[axis], end):
                        continue
                    if not lines[0] < end < lines[-1]:
                        raise RfemError(f"The hole {hole!r} reaches outside the box along {AXES[axis]}.")
                    given[axis] = np.sort(np.append(given[axis], end))
        self.lines = tuple(given)
        self._holes = holes
        self._solid = np.ones([len(lines) - 1 for lines in given], bool)
        for cut in cuts:
            self._solid &= ~self._within(cut)
        if not self._solid.any():
            raise RfemError("The holes cover the whole box; make them smaller.")

    @property
    def dimension(self) -> int:
        """The number of axes."""
        return len(self.lines)

    def __repr__(self) -> str:
        axes = ", ".join(f"{name}={tuple(lines.tolist())}" for name, lines in zip(AXES, self.lines))
        return f"Box({axes}{f', holes={self._holes}' if self._holes else ''})"

    def _within(self, bounds: Array) -> Bool[Array, "*blocks"]:
        inside = np.ones(self._solid.shape, bool)
        for axis, (lines, (low, high)) in enumerate(zip(self.lines, bounds)):
            middles = (lines[1:] + lines[:-1]) / 2
            inside &= along((low < middles) & (middles < high), axis, self.dimension)
        return inside

    def _region(self, region: Any) -> Bool[Array, "*blocks"]:
        if region is None:
            return self._solid
        inside = np.zeros_like(self._solid)
        for box in several(region):
            if isinstance(box, Box):
                box = {name: (lines[0], lines[-1]) for name, lines in zip(AXES, box.lines)}
            bounds = bounds_of(box, self.dimension, "region")
            for name, lines, ends in zip(AXES, self.lines, bounds):
                for end in ends:
                    if lines[0] < end < lines[-1] and not _is_line(lines, end):
                        raise RfemError(
                            f"The region {box!r} ends at {name} = {end:g}, which is no fixed line. Add it: "
                            f"Box({name}={tuple(sorted([*lines.tolist(), float(end)]))}, ...)."
                        )
            inside |= self._within(bounds) & self._solid
        if not inside.any():
            raise RfemError(f"The region {region!r} lies outside the domain {self!r}.")
        return inside

    def _boundary_names(self) -> list[str]:
        outer = [name + end for name in AXES[: self.dimension] for end in ("min", "max")]
        return [*outer, *(["holes"] if self._holes else []), "boundary"]

    def _faces(self, on: Any) -> dict[tuple[int, int, bool], Bool[Array, "*blocks"]]:
        """For each (axis, side, whether outer), the blocks whose face on that side belongs to `on`."""
        names = several(on)
        for name in names:
            if name not in self._boundary_names():
                raise unknown("boundary", name, self._boundary_names())
        faces = {}
        for axis, side in itertools.product(range(self.dimension), (0, 1)):
            count = self._solid.shape[axis]
            outer = along(np.arange(count) == side * (count - 1), axis, self.dimension)
            if "boundary" in names or AXES[axis] + ("min", "max")[side] in names:
                faces[axis, side, True] = self._solid & outer
            if "boundary" in names or "holes" in names:
                faces[axis, side, False] = self._solid & ~outer & ~np.roll(self._solid, 1 - 2 * side, axis)
        faces = {face: blocks for face, blocks in faces.items() if blocks.any()}
        if not faces:
            raise RfemError(f"The holes leave nothing of the boundary {on!r}; name another.")
        return faces

    def _closure(self, on: Any = None) -> Bool[Array, "*strata"]:
        """Which strata lie in the closed domain, or on `on`.

        Along an axis, stratum 2s is fixed line s and stratum 2s + 1 is the open segment after it.
        """
        table = np.zeros([2 * n + 1 for n in self._solid.shape], bool)
        parts = {(-1, 0, False): self._solid} if on is None else self._faces(on)
        for (axis, side, _), blocks in parts.items():
            for block in np.argwhere(blocks):
                span = [2 * b + 2 * side if a == axis else slice(2 * b, 2 * b + 3) for a, b in enumerate(block)]
                table[tuple(span)] = True
        return table

    def _sample(self, region: Any = None, on: Any = None) -> Samples:
        parts = {(-1, 0, False): self._region(region)} if on is None else self._faces(on)
        count = max(2, round((2048 / self._solid.size) ** (1 / self.dimension)))
        points, labels = [], []
        for (axis, side, _), blocks in parts.items():
            # Off-centre, so that no sample meets an integrable singularity at a round number.
            local = [[side] if a == axis else (np.arange(count) + 0.4871) / count for a in range(self.dimension)]
            lattice = np.array(list(itertools.product(*local)), float)
            for block in np.argwhere(blocks):
                low, high = np.transpose([lines[b : b + 2] for lines, b in zip(self.lines, block)])
                points.append(low * (1 - lattice) + high * lattice)
                labels.append(np.full(len(lattice), np.ravel_multi_index(tuple(block), blocks.shape)))
        return Samples(np.concatenate(points), np.concatenate(labels))

    def _pieces(self) -> Array:
        from scipy.ndimage import label

        return label(self._solid)[0].ravel()

    def _counts(self, elements: Any) -> tuple[int, ...]:
        """The number of cells along each axis."""
        if elements is None:
            raise RfemError("A Box needs `elements`, the number of cells along each axis: elements=16, say.")
        given = list(elements) if np.ndim(elements) else [elements] * self.dimension
        if len(given) != self.dimension:
            raise RfemError(f"`elements` has {len(given)} entries, but the box has {self.dimension} axes.")
        counts = tuple(whole_number("elements", n, 1) for n in given)
        for name, n, lines in zip(AXES, counts, self.lines):
            if n < len(lines) - 1:
                raise RfemError(
                    f"Too few elements: the fixed lines cut {name} into {len(lines) - 1} segments, and each "
                    f"needs a cell. Use elements={len(lines) - 1} or more."
                )
        if np.prod(counts, dtype=float) > MAX_CELLS:
            raise RfemError(f"elements={elements} is past the limit of {MAX_CELLS:,} cells; use fewer.")
        return counts

    def _initial_mesh(self, elements: Any) -> TensorMesh:
        from rfem_core.mesh.tensor import TensorMesh, even_split

        axes = []
        for lines, n in zip(self.lines, self._counts(elements)):
            spans = zip(lines, lines[1:], even_split(lines, n))
            axes.append(np.concatenate([*(np.linspace(a, b, k + 1)[:-1] for a, b, k in spans), lines[-1:]]))
        return TensorMesh.from_axes(self, axes)

    def _arrays(self) -> dict[str, np.ndarray]:
        return {**dict(zip(AXES, self.lines)), "solid": self._solid}

    def mesh(self, axes: Sequence[Array]) -> TensorMesh:
        """The tensor mesh with these node positions, one array for each axis. They may be traced."""
        from rfem_core.mesh.tensor import TensorMesh

        return TensorMesh.from_axes(self, axes)


def _is_line(lines: np.ndarray, position: float) -> bool:
    return bool(np.abs(lines - position).min() <= 1e-12 * (lines[-1] - lines[0]))


def _checked_lines(name: str, axis: Any) -> np.ndarray:
    try:
        lines = np.array(axis, float)
    except (TypeError, ValueError):
        lines = np.zeros(0)
    if lines.ndim != 1 or len(lines) < 2 or not np.isfinite(lines).all() or (np.diff(lines) <= 0).any():
        raise RfemError(
            f"Box axis `{name}` must list two or more finite, increasing numbers, such as (0, 0.5, 1); got {axis!r}."
        )
    return lines
