"""Which cell of an unstructured mesh holds a point."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from rfem_core.mesh.base import Holding, holding_of
from rfem_core.mesh.cells import CELLS
from rfem_core.mesh.geometry import geometry_of
from rfem_core.mesh.point_tree import PointTree
from rfem_core.mesh.topology import Topology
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


def locate(
    topology: Topology, nodes: Float[np.ndarray, "nodes d"], points: Float[np.ndarray, "n d"]
) -> Int[np.ndarray, " n"]:
    """The index of the cell in which each point lies deepest, or `OUTSIDE`."""
    pairs = holders(topology, nodes, points)
    found = np.full(len(points), OUTSIDE)
    # The last assignment to a point wins, so the deepest goes last.
    order = np.argsort(-pairs.distance)
    found[pairs.point[order]] = pairs.cell[order]
    return found


def holders(topology: Topology, nodes: Float[np.ndarray, "nodes d"], points: Float[np.ndarray, "n d"]) -> Holders:
    parts = [Holders(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    finite = np.flatnonzero(np.isfinite(points).all(1))
    tree = PointTree(points[finite])
    for kind, block in topology.blocks.items():
        low, high = nodes[block].min(1), nodes[block].max(1)
        sizes = (high - low).max(1)
        slack = _slack(nodes, sizes)
        margin = (2 * slack * sizes)[:, None]
        for cells, nearby in tree.pairs(low - margin, high + margin):
            which = finite[nearby]
            distance, residual = _distances(kind, nodes, block[cells], points[which])
            within = np.maximum(distance, residual / sizes[cells]) <= slack[cells]
            parts.append(Holders(which[within], topology.ranges[kind].start + cells[within], distance[within]))
    return Holders(*map(np.concatenate, zip(*parts)))


def _distances(kind: str, nodes: Array, vertices: np.ndarray, points: Array) -> tuple[Any, Any]:
    """How far each point lies outside its reference cell, and the residual that Newton's method left."""
    geometry = geometry_of(CELLS[kind], nodes, vertices)
    with np.errstate(all="ignore"):
        xi = geometry.reference_point(points.T)
        residual = ops.stack(geometry.displacement(xi)) - (points.T - geometry.origin)
        return geometry.cell.distance_outside(ops.stack(xi)), ops.absolute(residual).max(0)


def holding(topology: Topology, nodes: Float[Array, "nodes d"], points: Float[Array, "n d"]) -> Holding:
    if not ops.on_jax(nodes, points):
        point, cell, _ = holders(topology, np.asarray(nodes), np.asarray(points))
        return Holding(point, cell, 1 / np.bincount(point)[point])
    # A compiled program tries every cell, which for a few points costs less than a call to the host.
    most = min(
        int(np.bincount(np.concatenate([b.ravel() for b in topology.blocks.values()])).max()), topology.cell_count
    )

    def of_one(point: Array) -> tuple[Array, Array]:
        holds = jnp.concatenate([_holds(kind, nodes, block, point) for kind, block in topology.blocks.items()])
        cells = jnp.flatnonzero(holds, size=most, fill_value=jnp.argmax(holds))
        return cells, np.arange(most) < holds.sum()

    return holding_of(*jax.lax.map(of_one, jnp.asarray(points), batch_size=POINTS_AT_ONCE))


def _holds(kind: str, nodes: Array, block: np.ndarray, point: Array) -> Array:
    corners = ops.take(nodes, block)
    sizes = (corners.max(1) - corners.min(1)).max(1)
    distance, residual = _distances(kind, nodes, block, point[None])
    return jnp.maximum(distance, residual / sizes) <= _slack(nodes, sizes)


def _slack(nodes: Array, sizes: Array) -> Array:
    return RELATIVE_SLACK + ROUNDINGS * EPSILON * ops.absolute(nodes).max() / sizes
