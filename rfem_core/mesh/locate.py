"""Which cell of an unstructured mesh holds a point."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Int

from rfem_core.mesh.cells import CELLS
from rfem_core.mesh.geometry import geometry_of
from rfem_core.mesh.topology import Topology
from rfem_core.util.arrays import EPSILON

OUTSIDE = -1
# A point this far outside a cell, as a share of its size, is still in it; so is one within this many roundings.
RELATIVE_SLACK = 1e-9
ROUNDINGS = 64
# The pairs of a cell and a point that are tested at once, which bounds the memory.
PAIRS_AT_ONCE = 200_000


def locate(
    topology: Topology, nodes: Float[np.ndarray, "nodes d"], points: Float[np.ndarray, "n d"]
) -> Int[np.ndarray, " n"]:
    """The index of the cell in which each point lies deepest, or `OUTSIDE`."""
    from scipy.spatial import KDTree

    found = np.full(len(points), OUTSIDE)
    least_distance = np.full(len(points), np.inf)
    finite = np.flatnonzero(np.isfinite(points).all(1))
    if not len(finite):
        return found
    tree = KDTree(points[finite])
    for kind, block in topology.blocks.items():
        centres = nodes[block].mean(1)
        radii = np.linalg.norm(nodes[block] - centres[:, None], axis=2).max(1)
        slack = RELATIVE_SLACK + ROUNDINGS * EPSILON * np.abs(nodes).max() / radii
        nearby = tree.query_ball_point(centres, radii * (1 + 2 * slack), return_sorted=False)
        paired_cells = np.repeat(np.arange(len(block)), [len(hits) for hits in nearby])
        if not len(paired_cells):
            continue
        paired_points = finite[np.concatenate([hits for hits in nearby if hits])]
        for start in range(0, len(paired_cells), PAIRS_AT_ONCE):
            cells = paired_cells[start : start + PAIRS_AT_ONCE]
            which = paired_points[start : start + PAIRS_AT_ONCE]
            distance, residual = _distances(kind, nodes, block[cells], points[which])
            within = np.maximum(distance, residual / radii[cells]) <= slack[cells]
            better = np.flatnonzero(within & (distance < least_distance[which]))
            # The last assignment to a point wins, so the deepest goes last.
            better = better[np.argsort(-distance[better])]
            found[which[better]] = topology.ranges[kind].start + cells[better]
            least_distance[which[better]] = distance[better]
    return found


def _distances(kind: str, nodes: np.ndarray, vertices: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each point lies outside its reference cell, and the residual that Newton's method left."""
    geometry = geometry_of(CELLS[kind], nodes, vertices)
    with np.errstate(all="ignore"):
        xi = geometry.reference_point(points.T)
        residual = np.array(geometry.displacement(xi)) - (points.T - geometry.origin)
        return geometry.cell.distance_outside(np.array(xi)), np.abs(residual).max(0)
