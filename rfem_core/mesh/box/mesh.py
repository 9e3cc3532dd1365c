"""Tensor-product meshes of a box.

The number of cells along an axis is static, but the segment that each cell lies in is traced. One compiled
program therefore serves every split of the cells between the fixed lines.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array, is_traced
from rfem_core.mesh.base import NOT_MOVED_AGAIN, Holding, Mesh, Placing, holding_of
from rfem_core.mesh.box.blocks import SAME_POSITION, Blocks, Face
from rfem_core.mesh.data import Group, MeshData
from rfem_core.mesh.names import AXES, Place
from rfem_core.mesh.reference.cells import CUBES
from rfem_core.mesh.topology.periodic import Link
from rfem_core.mesh.unstructured.locate import OUTSIDE
from rfem_core.util.errors import RfemError

# A point this near a node, as a share of its cell, may lie on it.
SAME_IN_CELL = 1e-6
# Equidistribution adds this share of the mean density everywhere, so that cells stay where there is no load.
BACKGROUND_DENSITY = 0.1
# It shifts the middle nodes by this share of a cell, since a symmetric mesh is often a saddle point of the loss.
ASYMMETRY = 0.25


class Grid(NamedTuple):
    """The topology of a tensor mesh."""

    blocks: Blocks
    shape: tuple[int, ...]


def node_strata(segments: Int[Array, " n"], segment_count: int) -> Int[Array, " n+1"]:
    """Return the stratum of each node: 2s if it lies on fixed line s, and 2s + 1 if it lies inside segment s."""
    inner = segments[:-1] + segments[1:] + 1
    return ops.concatenate([np.zeros(1, int), inner, np.full(1, 2 * segment_count)])


def outer_take(table: Array, indices: Sequence[Array]) -> Array:
    """Return `table[np.ix_(*indices)]`, for indices that may be traced."""
    for axis, index in enumerate(indices):
        if ops.on_jax(table, index):
            table = jax.numpy.take(table, index, axis, mode="clip")
        else:
            table = table.take(index, axis)
    return table


@dataclass(frozen=True, eq=False, repr=False)
class TensorMesh(Mesh):
    """The product of the nodes along each axis. `segments` gives the span between fixed lines that each cell is in."""

    blocks: Blocks
    axes: tuple[Float[Array, " n+1"], ...]
    # Carried beside the positions, since a gradient that passes through differences of positions cancels.
    widths: tuple[Float[Array, " n"], ...]
    segments: tuple[Int[Array, " n"], ...]
    # Where a shape has taken the fixed lines.
    placed_lines: tuple[Float[Array, " lines"], ...] | None = None
    placing: Placing | None = None

    @property
    def lines(self) -> tuple[Array, ...]:
        return self.placed_lines or self.blocks.lines

    def moved(self, positions: Any) -> TensorMesh:
        if self.placing is not None:
            raise RfemError(NOT_MOVED_AGAIN)
        return tensor_mesh(self.blocks, positions)

    def refined(self, cells: ArrayLike | None = None, *, periodic: Sequence[tuple[Place, Place]] = ()) -> TensorMesh:
        chosen = np.arange(self.cell_count) if cells is None else self.stored_cells[self.chosen_cells(cells)]
        rest = self.at_rest()
        rows = zip(map(np.asarray, rest.axes), np.unravel_index(chosen, self.shape))
        return self.placed_alike(rest.moved([np.union1d(x, (x[i] + x[i + 1]) / 2) for x, i in rows]))

    @property
    def dimension(self) -> int:
        return self.blocks.dimension

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells along each axis."""
        return tuple(width.shape[-1] for width in self.widths)

    @property
    def elements(self) -> tuple[int, ...]:
        return self.shape

    @property
    def topology(self) -> Grid:
        return Grid(self.blocks, self.shape)

    @property
    def cell_count(self) -> int:
        return math.prod(self.shape)

    @property
    def positions(self) -> tuple[Array, ...]:
        return self.axes

    @property
    def size_label(self) -> str:
        return " x ".join(map(str, self.shape))

    def strata(self, axis: int) -> Int[Array, " n+1"]:
        return node_strata(self.segments[axis], self.blocks.solid.shape[axis])

    def cells_in(self, blocks: Bool[np.ndarray, "*blocks"]) -> Bool[Array, "*cells"]:
        """Return the cells that lie in these blocks."""
        if blocks.all():
            return np.ones(self.shape, bool)
        return outer_take(blocks, self.segments)

    def cells_at(self, face: Face, blocks: Bool[np.ndarray, "*blocks"]) -> Bool[Array, "*cells"]:
        """Return the cells that have this face on the same face of one of these blocks."""
        on_line = self.strata(face.axis) % 2 == 0
        touching = on_line[1:] if face.side else on_line[:-1]
        return self.cells_in(blocks) & ops.along(touching, face.axis, self.dimension)

    @cached_property
    def domain_nodes(self) -> Int[np.ndarray, " n"]:
        """The grid nodes that lie in the domain; all of them, if a traced split leaves that open."""
        if is_traced(self.segments):
            return np.arange(math.prod(n + 1 for n in self.shape))
        strata = [self.strata(axis) for axis in range(self.dimension)]
        return np.flatnonzero(outer_take(self.blocks.closure(), strata))

    @property
    def points(self) -> Float[Array, "n d"]:
        xp = ops.namespace(self.axes)
        return xp.stack([grid.ravel()[self.domain_nodes] for grid in xp.meshgrid(*self.axes, indexing="ij")], -1)

    def _vertices(self, cells: Bool[Array, "*cells"]) -> np.ndarray:
        corners = np.argwhere(cells)[:, None] + CUBES[self.dimension].vertices.astype(int)
        nodes = np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), [n + 1 for n in self.shape])
        return np.searchsorted(self.domain_nodes, nodes)

    @property
    def cells_by_kind(self) -> dict[str, np.ndarray]:
        return {CUBES[self.dimension].name: self._vertices(self.cells_in(self.blocks.solid))}

    def region_cells(self, region: Place) -> np.ndarray:
        return np.asarray(self.cells_in(self.blocks.region(region)))[np.asarray(self.cells_in(self.blocks.solid))]

    def boundary_faces(self, on: Place) -> np.ndarray:
        cube = CUBES[self.dimension]
        parts = [
            self._vertices(self.cells_at(face, blocks))[:, cube.faces[2 * face.axis + face.side]]
            for face, blocks in self.blocks.faces(on).items()
        ]
        return np.concatenate(parts)

    def data(self, order: int = 1) -> MeshData:
        groups = [Group("domain", None, self.dimension, self.cells_by_kind)]
        for name in self.blocks.part_names:
            with suppress(RfemError):  # cut away by a hole
                faces = {CUBES[self.dimension].face_kind: self.boundary_faces(name)}
                groups.append(Group(name, None, self.dimension - 1, faces))
        return MeshData(np.asarray(self.points), self.cells_by_kind, groups)

    def centres(self) -> np.ndarray:
        middles = [np.asarray(nodes[1:] + nodes[:-1]) / 2 for nodes in self.axes]
        return np.stack(np.meshgrid(*middles, indexing="ij"), -1).reshape(-1, self.dimension)

    def locate(self, points: Float[Array, "n d"]) -> Int[Array, " n"]:
        xp = ops.namespace(self, points)
        inside = xp.ones(len(points), bool)
        candidates = []
        for x, nodes, lines in zip(points.T, self.axes, self.lines):
            slack = SAME_POSITION * (lines[-1] - lines[0])
            inside &= (x >= lines[0] - slack) & (x <= lines[-1] + slack)
            # A point on a face of a hole belongs to the cell on its other side, so look both ways.
            shifts = (0.0, -slack, slack) if self.blocks.has_holes else (0.0,)
            before = [xp.searchsorted(nodes, x + shift, side="right") - 1 for shift in shifts]
            candidates.append([xp.clip(index, 0, len(nodes) - 2) for index in before])
        solid = self.cells_in(self.blocks.solid).ravel()
        found = xp.full(len(points), OUTSIDE)
        for index in itertools.product(*candidates):
            cell = xp.ravel_multi_index(index, self.shape, mode="clip")
            found = xp.where((found == OUTSIDE) & inside & ops.take(solid, cell), cell, found)
        return found

    def holding(self, points: Float[Array, "n d"]) -> Holding:
        xp = ops.namespace(self, points)
        candidates = []
        for x, nodes, widths, lines in zip(points.T, self.axes, self.widths, self.lines):
            cell = xp.clip(xp.searchsorted(nodes, x, side="right") - 1, 0, len(widths) - 1)
            margin = SAME_POSITION * (lines[-1] - lines[0])
            slack = xp.minimum(margin, SAME_IN_CELL * ops.take(widths, cell))
            is_inside = (lines[0] - margin <= x) & (x <= lines[-1] + margin)
            step = (ops.take(nodes, cell + 1) - x <= slack).astype(int) - (x - ops.take(nodes, cell) <= slack)
            neighbour = xp.clip(cell + step, 0, len(widths) - 1)
            candidates.append([(cell, is_inside), (neighbour, is_inside & (neighbour != cell))])
        cells, holds = [], []
        for choice in itertools.product(*candidates):
            index, is_valid = zip(*choice)
            cells.append(xp.ravel_multi_index(index, self.shape, mode="clip"))
            holds.append(xp.stack(is_valid).all(0) & ops.take(self.cells_in(self.blocks.solid).ravel(), cells[-1]))
        return holding_of(xp.stack(cells, 1), xp.stack(holds, 1))

    def distances_outside(self, cells: Int[np.ndarray, " n"], points: Float[Array, "n d"]) -> Float[Array, " n"]:
        along_axes = zip(points.T, self.axes, self.widths, np.unravel_index(cells, self.shape))
        fractions = ops.stack([(x - ops.take(nodes, i)) / ops.take(widths, i) for x, nodes, widths, i in along_axes])
        return CUBES[self.dimension].distance_outside(fractions)

    def sizes(self) -> Float[Array, " cells"]:
        volumes = ops.product(ops.along(widths, axis, self.dimension) for axis, widths in enumerate(self.widths))
        return volumes.ravel() ** (1 / self.dimension)

    def period(self, link: Link) -> np.ndarray:
        return np.sign(link.shift) * [lines[-1] - lines[0] for lines in self.lines]

    def corners(self, regions: Sequence[Place], boundaries: Sequence[Place]) -> np.ndarray:
        """Return the points where fixed lines cross; and in 3D, the middles of the edges between them."""
        strata = np.argwhere(self.blocks.closure())
        strata = strata[(strata % 2).sum(1) <= max(self.dimension - 2, 0)]
        return np.column_stack([np.interp(along / 2, range(len(x)), x) for along, x in zip(strata.T, self.lines)])

    @property
    def stored_cells(self) -> np.ndarray:
        return np.flatnonzero(self.cells_in(self.blocks.solid))

    @property
    def cell_parts(self) -> Int[np.ndarray, " cells"]:
        """A number for the block that each of `cells` lies in."""
        numbers = np.arange(self.blocks.solid.size).reshape(self.blocks.solid.shape)
        return np.ravel(outer_take(numbers, self.segments))[self.stored_cells]

    def equidistributed(self, load: Callable[[np.ndarray], np.ndarray], samples: int) -> TensorMesh | None:
        sizes = load((np.arange(samples) + 0.5) / samples).reshape(*[samples] * self.dimension, *self.shape)
        if not 0 < (sizes**2).sum() < np.inf:
            return None
        return self.moved(_equidistributed_axes(self.blocks.lines, [np.asarray(x) for x in self.axes], sizes))


jax.tree_util.register_dataclass(TensorMesh, ["axes", "widths", "segments", "placed_lines", "placing"], ["blocks"])


def tensor_mesh(blocks: Blocks, axes: Sequence[Array], placed_lines: tuple[Any, ...] | None = None) -> TensorMesh:
    """Return the mesh with these node positions. Traced positions cannot raise: invalid ones become NaN."""
    if not hasattr(axes, "__len__") or len(axes) != blocks.dimension:
        raise RfemError(f"Give one array of node positions for each of the {blocks.dimension} axes.")
    nodes, segments = zip(*map(_checked_axis, AXES, placed_lines or blocks.lines, axes))
    return TensorMesh(blocks, nodes, tuple(x[1:] - x[:-1] for x in nodes), segments, placed_lines)


def _checked_axis(name: str, lines: np.ndarray, given: Array) -> tuple[Array, Array]:
    """Return the positions, with those on fixed lines made exact, and the segment of each cell."""
    xp = jax.numpy if is_traced(given) else np
    nodes = xp.asarray(given, float)
    if nodes.ndim != 1 or len(nodes) < len(lines):
        raise RfemError(f"The nodes along {name} must be a flat array with at least {len(lines)} entries.")
    middles = (nodes[1:] + nodes[:-1]) / 2
    segments = (middles[:, None] > lines[1:-1]).sum(1)
    strata = node_strata(segments, len(lines) - 1)
    on_line = strata % 2 == 0
    snapped = xp.where(on_line, ops.take(lines, strata // 2), nodes)
    increasing = (xp.diff(snapped) > 0).all()
    close = xp.abs(snapped - nodes).max() <= SAME_POSITION * np.abs(lines).max()
    valid = increasing & close & (on_line.sum() == len(lines))
    if xp is np and not valid:
        raise RfemError(
            f"The nodes along {name} must increase strictly and include the ends and fixed lines "
            f"{tuple(lines.tolist())}."
        )
    return snapped * xp.where(valid, 1.0, np.nan), segments


def uniform_mesh(grid: Grid) -> TensorMesh:
    """Return the mesh of this topology whose widest cell is narrowest."""
    axes = []
    for lines, count in zip(grid.blocks.lines, grid.shape):
        spans = zip(lines, lines[1:], _even_split(lines, count))
        axes.append(np.concatenate([*(np.linspace(low, high, n + 1)[:-1] for low, high, n in spans), lines[-1:]]))
    return tensor_mesh(grid.blocks, axes)


def _even_split(lines: np.ndarray, cells: int) -> Int[np.ndarray, " segments"]:
    """Return the number of cells in each segment."""
    lengths = np.diff(lines)
    counts = np.maximum(1, ((cells - len(lengths)) * lengths / lengths.sum()).astype(int))
    for _ in range(cells - counts.sum()):
        # Rounded, so that of equal segments the first gets the cell.
        widths = np.round(lengths / counts / lengths.sum(), 14)
        counts[np.argmax(widths)] += 1
    return counts


def _equidistributed_axes(
    lines: Sequence[np.ndarray], axes: Sequence[np.ndarray], load: Float[np.ndarray, "*samples_then_cells"]
) -> list[np.ndarray]:
    """Return axes whose cells hold equal shares of |f|^(2/3), which in 1D is optimal as N grows.

    `load` holds f at evenly spaced samples in each cell of the mesh with the given `axes`.
    """
    dimension = len(axes)
    result = []
    for axis in range(dimension):
        others = tuple(k for k in range(2 * dimension) if k % dimension != axis)
        squares = (load**2).sum(others).T
        result.append(_equidistributed_axis(lines[axis], axes[axis], squares ** (1 / 3)))
    return result


def _equidistributed_axis(
    lines: np.ndarray, nodes: np.ndarray, density: Float[np.ndarray, "cells samples"]
) -> np.ndarray:
    cells, samples = density.shape
    indices = np.arange(cells + 1)
    positions = np.interp(np.arange(density.size + 1) / samples, indices, nodes)
    mass_before = np.cumsum(np.append(0, density + BACKGROUND_DENSITY * density.mean()))
    mass_at_lines = np.interp(lines, positions, mass_before)
    # Each segment keeps one cell, and the others are shared out by mass.
    spare_cells = cells - (len(lines) - 1)
    line_indices = np.arange(len(lines)) + np.rint(spare_cells * mass_at_lines / mass_before[-1]).astype(int)
    slid = indices + ASYMMETRY * np.sin(np.pi * indices / cells)
    new_nodes = np.interp(np.interp(slid, line_indices, mass_at_lines), mass_before, positions)
    new_nodes[line_indices] = lines
    return new_nodes
