"""Which cell of an unstructured mesh holds a point, and where in it."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from rfem_core.mesh.cells import CELLS, Cell, cofactors, determinant, jacobian
from rfem_core.mesh.topology import Topology
from rfem_core.util.arrays import EPSILON, Array


def reference_points(
    cell: Cell, corners: Float[Array, "vertices d n"], points: Float[Array, "d n"]
) -> list[Float[Array, " n"]]:
    """Invert the map from the reference cell by Newton's method, which is exact at once on a simplex."""
    d = cell.dimension
    xi = [centre + 0 * points[0] for centre in cell.vertices.mean(0)]
    offsets, target = corners - corners[0], points - corners[0]
    for _ in range(1 if cell.simplex else 9):
        values, slopes = cell.shape_functions(xi)
        miss = target - sum(value * offset for value, offset in zip(values, offsets))
        matrix = jacobian(corners, slopes)
        inverse, volume = cofactors(matrix), determinant(matrix)
        xi = [xi[r] + sum(inverse[a][r] * miss[a] for a in range(d)) / volume for r in range(d)]
    return xi


def locate(top: Topology, nodes: Float[Array, "nodes d"], points: Float[Array, "n d"]) -> Int[Array, " n"]:
    """The index of a cell that holds each point, or -1 outside the mesh."""
    found, best = np.full(len(points), -1), np.full(len(points), np.inf)
    finite = np.flatnonzero(np.isfinite(points).all(1))
    if not len(finite):
        return found
    tree = KDTree(points[finite])
    for kind, block in top.blocks.items():
        corners = nodes[block]
        centres = corners.mean(1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(1)
        slack = 1e-9 + 64 * EPSILON * np.abs(nodes).max() / radii
        near = tree.query_ball_point(centres, radii * (1 + 2 * slack), return_sorted=False)
        cells = np.repeat(np.arange(len(block)), [len(hits) for hits in near])
        if not len(cells):
            continue
        which = finite[np.concatenate([hits for hits in near if hits])]
        for start in range(0, len(cells), 200_000):
            c, w = cells[start : start + 200_000], which[start : start + 200_000]
            local, target = corners[c].transpose(1, 2, 0), points[w].T
            with np.errstate(all="ignore"):
                xi = reference_points(CELLS[kind], local, target)
                image = sum(v * (x - local[0]) for v, x in zip(CELLS[kind].shape_functions(xi)[0], local))
                miss = np.abs(image - (target - local[0])).max(0) / radii[c]
                distance = CELLS[kind].outside(np.array(xi))
            inside = np.flatnonzero((np.maximum(distance, miss) <= slack[c]) & (distance < best[w]))
            inside = inside[np.argsort(-distance[inside])]
            found[w[inside]], best[w[inside]] = top.ranges[kind].start + c[inside], distance[inside]
    return found
