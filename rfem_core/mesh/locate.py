"""Which cell of an unstructured mesh holds a point."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from rfem_core.mesh.base import Holding, holding_of
from rfem_core.mesh.connectivity import CellBatch
from rfem_core.mesh.geometry import Geometry
from rfem_core.mesh.point_tree import PointTree
from rfem_core.util import ops
from rfem_core.util.arrays import EPSILON, Array

OUTSIDE = -1
# A point this far outside a cell, as a share of its size, is still in it; so is one within this many roundings.
RELATIVE_SLACK = 1e-9
ROUNDINGS = 64
# A compiled program compares so many points at once with all cells.
POINTS_AT_ONCE = 16


class Holders(NamedTuple):
    """One entry for each point and each cell that holds it. `distance` is minus its depth, as a share of the cell."""

    point: Int[np.ndarray, " n"]
    cell: Int[np.ndarray, " n"]
    distance: Float[np.ndarray, " n"]


class Margins(NamedTuple):
    """For each cell: how far it may bulge past its vertices, and how far its true surface may lie outside it."""

    bulge: Float[np.ndarray, " cells"]
    reach: Float[np.ndarray, " cells"]


def locate(mesh: Any, points: Float[np.ndarray, "n d"]) -> Int[np.ndarray, " n"]:
    """The index of the cell in which each point lies deepest, or `OUTSIDE`."""
    pairs = holders(mesh, points)
    found = np.full(len(points), OUTSIDE)
    # The last assignment to a point wins, so the deepest goes last.
    order = np.argsort(-pairs.distance)
    found[pairs.point[order]] = pairs.cell[order]
    return found


def holders(mesh: Any, points: Float[np.ndarray, "n d"]) -> Holders:
    """A point in no cell is held by the nearest one that has it within reach."""
    nodes, margins = mesh.points, mesh.margins()
    empty = Holders(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
    inside, beside = [empty], [empty]
    finite = np.flatnonzero(np.isfinite(points).all(1))
    tree = PointTree(points[finite])
    for kind, members, _ in mesh.layout.batches:
        block, numbers = mesh.cells_by_kind[kind][members], mesh.topology.ranges[kind].start + members
        low, high = nodes[block].min(1), nodes[block].max(1)
        sizes = (high - low).max(1)
        slack = _slack(nodes[block], sizes)
        margin = (2 * slack * sizes + margins.bulge[numbers] + margins.reach[numbers])[:, None]
        for cells, nearby in tree.pairs(low - margin, high + margin):
            which = finite[nearby]
            distance, residual, gap = _distances(mesh.geometry(kind, members[cells]), points[which])
            within = np.maximum(distance, residual / sizes[cells]) <= slack[cells]
            inside.append(Holders(which[within], numbers[cells[within]], distance[within]))
            near = gap < margins.reach[numbers[cells]]
            beside.append(Holders(which[near], numbers[cells[near]], gap[near]))
    found, others = (Holders(*map(np.concatenate, zip(*parts))) for parts in (inside, beside))
    order = np.argsort(others.distance)
    nearest = order[np.unique(others.point[order], return_index=True)[1]]
    nearest = nearest[~np.isin(others.point[nearest], found.point)]
    return Holders(*(np.append(own, other[nearest]) for own, other in zip(found, others)))


def _distances(geometry: Geometry, points: Array) -> tuple[Any, Any, Any]:
    """How far each point lies outside its reference cell, the residual of Newton's method, and its gap to the cell."""
    with np.errstate(all="ignore"):
        xi = ops.stack(geometry.reference_point(points.T, free_steps=1))

        def gap(xi: Array) -> Array:
            return ops.absolute(ops.stack(geometry.displacement(list(xi))) - (points.T - geometry.origin)).max(0)

        return geometry.cell.distance_outside(xi), gap(xi), gap(geometry.cell.nearest_inside(xi))


def holding(mesh: Any, points: Float[Array, "n d"]) -> Holding:
    if not ops.on_jax(*jax.tree.leaves(mesh), points):
        point, cell, _ = holders(mesh, np.asarray(points))
        return Holding(point, cell, 1 / np.bincount(point)[point])
    # A compiled program tries every cell, which for a few points costs less than a call to the host.
    topology = mesh.layout
    most = min(int(np.bincount(mesh.cells.ravel()).max()), topology.cell_count)
    reach = mesh.reach()

    def of_one(point: Array) -> tuple[Array, Array]:
        tests = zip(*(_holds(mesh, batch, point) for batch in topology.batches))
        holds, gaps = (topology.by_cell(by_batch) for by_batch in tests)
        if mesh.is_curved:
            gaps = jnp.where(gaps < reach, gaps, np.inf)
            holds |= ~holds.any() & (np.arange(len(gaps)) == gaps.argmin()) & (gaps < np.inf)
        cells = jnp.flatnonzero(holds, size=most, fill_value=jnp.argmax(holds))
        return cells, np.arange(most) < holds.sum()

    return holding_of(*jax.lax.map(of_one, jnp.asarray(points), batch_size=POINTS_AT_ONCE))


def _holds(mesh: Any, batch: CellBatch, point: Array) -> tuple[Array, Array]:
    corners = ops.take(mesh.points, mesh.cells_by_kind[batch.kind][batch.cells])
    sizes = (corners.max(1) - corners.min(1)).max(1)
    distance, residual, gap = _distances(mesh.geometry(batch.kind, batch.cells), point[None])
    return jnp.maximum(distance, residual / sizes) <= _slack(corners, sizes), gap


def _slack(corners: Float[Array, "cells vertices d"], sizes: Array) -> Array:
    return RELATIVE_SLACK + ROUNDINGS * EPSILON * ops.absolute(corners).max((1, 2)) / sizes
