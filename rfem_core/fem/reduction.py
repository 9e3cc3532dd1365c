"""From condensed element matrices to the system for the unknowns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array, consecutive_slices
from rfem_core.fem.condensation import Condensed
from rfem_core.fem.constraints import Constraints, numbered
from rfem_core.fem.system import System
from rfem_core.solver.pattern import general_pattern_of, pattern_of


class CellDofs(NamedTuple):
    """The coefficients of the cells of one kind, as indices into the flattened (m, nodes) array.

    A cell's local order has first those that it shares with other cells, then the interior ones.
    """

    shared: Int[np.ndarray, "cells shared"]
    interior: Int[np.ndarray, "cells interior"]


def skeleton_constraints(
    cell_dofs: Sequence[CellDofs], is_free: Bool[np.ndarray, "m nodes"], representatives: np.ndarray | None
) -> Constraints:
    """An unknown for each free coefficient that condensation leaves."""
    is_unknown = is_free.copy()
    for dofs in cell_dofs:
        is_unknown.flat[dofs.interior] = False
    return numbered(is_unknown, representatives)


class Reduction:
    """Assembles P^T K P and P^T f, with K and f condensed. `points` places each node, for the pattern."""

    def __init__(
        self, cell_dofs: Sequence[CellDofs], constraints: Constraints, points: np.ndarray, is_general: bool = False
    ) -> None:
        self.cell_dofs = cell_dofs
        self.constraints = constraints
        self.node_count = len(points)
        rows, cols = [], []
        # Where a cell spans a period, an entry off its diagonal and its mirror image both lie on the matrix's.
        self._doubled = []
        for dofs in cell_dofs:
            unknowns = constraints.unknown_of[dofs.shared]
            size = unknowns.shape[1]
            local_rows, local_cols = np.indices((size, size)).reshape(2, -1) if is_general else np.triu_indices(size)
            rows.append(unknowns[:, local_rows].ravel())
            cols.append(unknowns[:, local_cols].ravel())
            is_off_diagonal = np.tile((local_rows != local_cols) & (not is_general), len(unknowns))
            self._doubled.append(np.flatnonzero(is_off_diagonal & (rows[-1] == cols[-1]) & (rows[-1] >= 0)))
        unknown_points = points[constraints.representatives % self.node_count]
        scatter = general_pattern_of if is_general else pattern_of
        self.pattern, positions = scatter(np.concatenate(rows), np.concatenate(cols), unknown_points)
        self._positions = [positions[span] for span in consecutive_slices([len(part) for part in rows])]
        # Where each coefficient stands in (P x, the interior coefficients of each kind of cell).
        coefficient_count = len(constraints.unknown_of)
        interiors = np.concatenate([dofs.interior.ravel() for dofs in cell_dofs])
        self._source = np.arange(coefficient_count)
        self._source[interiors] = coefficient_count + np.arange(len(interiors))

    def systems(self, matrices: Sequence[Condensed], loads: Sequence[Float[Array, "m nodes"]]) -> list[System]:
        """`matrices` holds the element matrices of each kind of cell."""
        values: Array = ops.namespace([matrix.entries for matrix in matrices]).zeros(len(self.pattern.rows))
        for matrix, positions, doubled in zip(matrices, self._positions, self._doubled):
            values = ops.add_at(values, positions, matrix.entries.ravel())
            if len(doubled):
                values = ops.add_at(values, positions[doubled], ops.take(matrix.entries.ravel(), doubled))
        return [self._system(values, matrices, load.ravel()) for load in loads]

    def _system(self, values: Array, matrices: Sequence[Condensed], load: Array) -> System:
        with_interior = [(matrix, dofs) for matrix, dofs in zip(matrices, self.cell_dofs) if dofs.interior.size]
        interior_loads = [ops.take(load, dofs.interior) for _, dofs in with_interior]
        for (matrix, dofs), interior_load in zip(with_interior, interior_loads):
            load = ops.add_at(load, dofs.shared, -matrix.passed_on(interior_load))

        def expand(x: Float[Array, " n"]) -> Float[Array, "m nodes"]:
            u = self.constraints.extend(x)
            interiors = [
                matrix.interior(interior_load, ops.take(u, dofs.shared)).ravel()
                for (matrix, dofs), interior_load in zip(with_interior, interior_loads)
            ]
            if interiors:
                u = ops.take(ops.concatenate([u, *interiors]), self._source)
            return u.reshape(-1, self.node_count)

        return System(values, self.constraints.restrict(load), expand)
