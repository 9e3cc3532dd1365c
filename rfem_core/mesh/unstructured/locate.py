"""The search for the cells of an unstructured mesh that hold given points."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from rfem_core.arrays import ops
from rfem_core.arrays.types import EPSILON, Array, padded
from rfem_core.mesh.base import Holding, holding_of
from rfem_core.mesh.reference.geometry import Geometry
from rfem_core.mesh.topology.connectivity import CellBatch
from rfem_core.mesh.topology.normals import MappedMesh
from rfem_core.mesh.topology.topology import Topology

OUTSIDE = -1
# A point is still in a cell if it lies outside by this share of the cell's size,
RELATIVE_SLACK = 1e-9
# plus this many rounding errors of the coordinates.
INSIDE_ROUNDINGS = 64
# Facets that turn by 45 degrees lie this share of their size from their curve.
NEARBY = 0.1
# A compiled program compares so many points at once with all cells.
POINTS_AT_ONCE = 16
# A leaf of the tree holds at most this many points.
LEAF_SIZE = 8
# So many pairs of a box and a branch are followed at once, which bounds the memory.
PAIRS_AT_ONCE = 2**15


class SearchedMesh(MappedMesh, Protocol):
    """What a search asks of an `UnstructuredMesh`, which describes these."""

    @property
    def layout(self) -> Topology: ...

    def bulges(self) -> Float[np.ndarray, " cells"]: ...

    def reach(self) -> Float[Array, " cells"]: ...


class Hits(NamedTuple):
    """Pairs of a point and a cell that holds it. `distance` is minus the point's depth, as a share of the cell."""

    point: Int[np.ndarray, " n"]
    cell: Int[np.ndarray, " n"]
    distance: Float[np.ndarray, " n"]


def locate(mesh: SearchedMesh, points: Float[np.ndarray, "n d"], share: float = 0.0) -> Int[np.ndarray, " n"]:
    """Return the index of the cell in which each point lies deepest, or `OUTSIDE`."""
    pairs = hits(mesh, points, share)
    found = np.full(len(points), OUTSIDE)
    # The last assignment to a point wins, so the deepest goes last.
    order = np.argsort(-pairs.distance)
    found[pairs.point[order]] = pairs.cell[order]
    return found


def hits(mesh: SearchedMesh, points: Float[np.ndarray, "n d"], share: float = 0.0) -> Hits:
    """Return all cells that hold each point.

    A point in no cell gets the nearest one that has it within reach, or within this `share` of its size.
    """
    nodes, bulges, reach = np.asarray(mesh.points), mesh.bulges(), np.asarray(mesh.reach())
    empty = Hits(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
    inside, beside = [empty], [empty]
    finite = np.flatnonzero(np.isfinite(points).all(1))
    tree = PointTree(points[finite])
    for kind, members, _ in mesh.layout.batches:
        block, numbers = mesh.topology.blocks[kind][members], mesh.topology.ranges[kind].start + members
        low, high = nodes[block].min(1), nodes[block].max(1)
        sizes = (high - low).max(1)
        slack = _slack(nodes[block], sizes)
        allowed = reach[numbers] + share * sizes
        margin = (2 * slack * sizes + bulges[numbers] + allowed)[:, None]
        for cells, nearby in tree.pairs(low - margin, high + margin):
            which = finite[nearby]
            distance, residual, gap = map(np.asarray, _distances(mesh.geometry(kind, members[cells]), points[which]))
            within = np.maximum(distance, residual / sizes[cells]) <= slack[cells]
            inside.append(Hits(which[within], numbers[cells[within]], distance[within]))
            near = gap < allowed[cells]
            beside.append(Hits(which[near], numbers[cells[near]], gap[near]))
    found, others = (Hits(*map(np.concatenate, zip(*parts))) for parts in (inside, beside))
    order = np.argsort(others.distance)
    nearest = order[np.unique(others.point[order], return_index=True)[1]]
    nearest = nearest[~np.isin(others.point[nearest], found.point)]
    return Hits(*(np.append(first, second[nearest]) for first, second in zip(found, others)))


def _distances(geometry: Geometry, points: Array) -> tuple[Array, Array, Array]:
    """Return how far each point lies outside its reference cell, Newton's residual, and its gap to the cell."""
    with np.errstate(all="ignore"):
        xi = ops.stack(geometry.reference_point(points.T, differentiated_steps=1))

        def gap(xi: Array) -> Array:
            return ops.absolute(ops.stack(geometry.displacement(list(xi))) - (points.T - geometry.origin)).max(0)

        return geometry.cell.distance_outside(xi), gap(xi), gap(geometry.cell.nearest_inside(xi))


def distances_outside(mesh: SearchedMesh, cells: Int[np.ndarray, " n"], points: Float[Array, "n d"]) -> Array:
    """Return how far each point lies outside its cell. Where Newton's method has not found it, its residual counts."""
    distances: Array = np.zeros(len(cells))
    for kind, span in mesh.topology.ranges.items():
        is_here = (span.start <= cells) & (cells < span.stop)
        in_kind = np.where(is_here, cells - span.start, 0)
        distance, residual, _ = _distances(mesh.geometry(kind, in_kind), points)
        corners = ops.take(mesh.points, mesh.topology.blocks[kind][in_kind])
        misses = ops.namespace(distance).maximum(distance, residual / (corners.max(1) - corners.min(1)).max(1))
        distances = ops.where(is_here, ops.where(misses < np.inf, misses, np.inf), distances)
    return distances


def holding(mesh: SearchedMesh, points: Float[Array, "n d"], *, is_curved: bool) -> Holding:
    """Return all cells that hold each point, by a search on the host or else in JAX."""
    if not ops.on_jax(*jax.tree.leaves(mesh), points):
        point, cell, _ = hits(mesh, np.asarray(points))
        return Holding(point, cell, 1 / np.bincount(point)[point])
    # A compiled program tries every cell, which for a few points costs less than a call to the host.
    topology = mesh.layout
    most = int(np.bincount(np.concatenate([*topology.blocks.values()], axis=None)).max())
    reach = mesh.reach()

    def of_one(point: Array) -> tuple[Array, Array]:
        tests = zip(*(_holds(mesh, batch, point) for batch in topology.batches))
        holds, gaps = (topology.by_cell(by_batch) for by_batch in tests)
        if is_curved:
            gaps = jnp.where(gaps < reach, gaps, np.inf)
            holds |= ~holds.any() & (np.arange(len(gaps)) == gaps.argmin()) & (gaps < np.inf)
        cells = jnp.flatnonzero(holds, size=most, fill_value=jnp.argmax(holds))
        return cells, np.arange(most) < holds.sum()

    return holding_of(*jax.lax.map(of_one, jnp.asarray(points), batch_size=POINTS_AT_ONCE))


def _holds(mesh: SearchedMesh, batch: CellBatch, point: Array) -> tuple[Array, Array]:
    corners = ops.take(mesh.points, mesh.topology.blocks[batch.kind][batch.cells])
    sizes = (corners.max(1) - corners.min(1)).max(1)
    distance, residual, gap = _distances(mesh.geometry(batch.kind, batch.cells), point[None])
    return jnp.maximum(distance, residual / sizes) <= _slack(corners, sizes), gap


def _slack(corners: Float[Array, "cells vertices d"], sizes: Array) -> Array:
    return RELATIVE_SLACK + INSIDE_ROUNDINGS * EPSILON * ops.absolute(corners).max((1, 2)) / sizes


class PointTree:
    """A complete k-d tree, whose branch i has the branches 2 i and 2 i + 1 of the next level as its halves.

    It finds the points in boxes. SciPy's tree finds those in balls, and around a thin cell a ball holds far more.
    """

    def __init__(self, points: Float[np.ndarray, "n d"]) -> None:
        self.points = points
        # The bounding boxes of the branches of each level.
        self._bounds: list[tuple[np.ndarray, np.ndarray]] = []
        if not len(points):
            return
        depth = max(math.ceil(math.log2(len(points) / LEAF_SIZE)), 0)
        leaf_size = math.ceil(len(points) / 2**depth)
        filled = padded(points, leaf_size * 2**depth)
        order = np.arange(len(filled))[None]
        for level in range(depth + 1):
            members = filled[order]
            low, high = members.min(1), members.max(1)
            self._bounds.append((low, high))
            if level < depth:
                along = np.take_along_axis(members, (high - low).argmax(1)[:, None, None], 2)[..., 0]
                halves = np.argpartition(along, order.shape[1] // 2, axis=1)
                order = np.take_along_axis(order, halves, 1).reshape(2 * len(order), -1)
        self._leaves = order

    def pairs(self, low: Float[np.ndarray, "k d"], high: Float[np.ndarray, "k d"]) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield the index of a box and that of a point in it, for all such pairs, some at a time."""
        pending = [(0, np.arange(len(low)), np.zeros(len(low), int))] if self._bounds else []
        while pending:
            level, boxes, branches = pending.pop()
            if len(boxes) > PAIRS_AT_ONCE:
                pending += [(level, *half) for half in zip(np.array_split(boxes, 2), np.array_split(branches, 2))]
                continue
            branch_low, branch_high = self._bounds[level]
            meets = ((low[boxes] <= branch_high[branches]) & (branch_low[branches] <= high[boxes])).all(1)
            boxes, branches = boxes[meets], branches[meets]
            if not len(boxes):
                continue
            if level + 1 < len(self._bounds):
                pending.append((level + 1, np.repeat(boxes, 2), (2 * branches[:, None] + (0, 1)).ravel()))
                continue
            members = self._leaves[branches]
            points = self.points.take(members, 0, mode="clip")
            inside = ((low[boxes, None] <= points) & (points <= high[boxes, None])).all(2)
            inside &= members < len(self.points)
            if inside.any():
                yield boxes[np.nonzero(inside)[0]], members[inside]
