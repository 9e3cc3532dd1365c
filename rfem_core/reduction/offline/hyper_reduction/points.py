"""Points that pass through the cells as the case changes. Only the cells that have been seen to hold them are tried."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.form.points import Located, points_of
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.reduction.full_order import FullOrder

SAME_DISTANCE = 1e-9  # of a cell: a point is in all cells that it is no farther outside than this
MAX_DISTANCE = 0.1  # of a cell: a point that is so far outside all that are tried gives NaN

# From a mesh and a case to some cells, a point for each, and the share of each cell in its point.
Finder = Callable[[Mesh, Case], tuple[np.ndarray, Array, Array]]


def finder_of(part: Located, full: FullOrder, cases: Sequence[Case]) -> Finder:
    """Return the function that finds the points of a load or an output, in cases like these."""
    can_move = full.moves or part.path is not None
    pairs = set()
    for case in cases if can_move else cases[:1]:
        mesh = full.mesh_at(case)
        point, cell, share = mesh.holding(np.asarray(points_of(part, mesh, case)))
        pairs |= set(zip(point.tolist(), np.asarray(cell).tolist()))
    owners, cells = np.transpose(sorted(pairs))

    def found(mesh: Mesh, case: Case) -> tuple[np.ndarray, Array, Array]:
        points = ops.take(points_of(part, mesh, case), owners)
        if not can_move:
            return cells, points, 1 / np.bincount(owners)[owners]
        distances, shares = mesh.distances_outside(cells, points), []
        for owner in np.unique(owners):
            of_point = ops.take(distances, np.flatnonzero(owners == owner))
            holds = 1.0 * (of_point <= ops.at_least(of_point.min(), 0.0) + SAME_DISTANCE)
            shares.append(holds / ops.where(of_point.min() < MAX_DISTANCE, holds.sum(), np.nan))
        return cells, points, ops.concatenate(shares)

    return found
