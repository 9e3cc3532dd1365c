"""The element matrices of a tensor mesh, reduced to the system for the unknowns."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from rfem_core.fem.condensation import CondensationTables, Condensed, CondensedCombination, CondensedMatrices
from rfem_core.fem.reduction import CellDofs, Reduction, skeleton_constraints
from rfem_core.fem.system import System
from rfem_core.fem.tensor.grid_patch import MatrixTerm, Reference, reference_matrix
from rfem_core.fem.tensor.stencil import Stencil, WindowConstraints
from rfem_core.problem.weak_form import WeakForm
from rfem_core.util import ops
from rfem_core.util.arrays import Array
from rfem_core.util.caching import cached_on_owner


class StencilElements:
    """Scalar elements of degree 1."""

    def __init__(self, may_be_free: Bool[np.ndarray, "1 ..."]) -> None:
        self.constraints = WindowConstraints(may_be_free[0])
        self._stencil = Stencil(self.constraints)
        self.pattern = self._stencil.pattern

    def systems(self, terms: Sequence[MatrixTerm], loads: Sequence[Array]) -> list[System]:
        factors = [term.factor[0, 0] for term in terms]
        references = [term.reference and reference_matrix(term.reference) for term in terms]

        def entry(i: int, j: int) -> Array:
            return ops.total(f[i, j] if matrix is None else f * matrix[i, j] for f, matrix in zip(factors, references))

        return self._stencil.systems(entry, loads)


class CondensedElements:
    """Elements of any degree and with any number of components."""

    def __init__(
        self,
        form: WeakForm,
        may_be_free: Bool[np.ndarray, "m ..."],
        shape: tuple[int, ...],
        degree: int,
        representatives: np.ndarray | None,
    ) -> None:
        self.components, *grid = may_be_free.shape
        self._is_general = form.is_general
        self.cell_count = math.prod(shape)
        d = len(shape)
        local = np.array(list(itertools.product(range(degree + 1), repeat=d))).T
        is_interior = np.tile(((local > 0) & (local < degree)).all(0), self.components) & form.is_minimum
        # From the order (component, function) to that with the shared coefficients first.
        self.order = np.argsort(is_interior, kind="stable")
        self.shared = int((~is_interior).sum())
        first_nodes = np.ravel_multi_index(tuple(np.indices(shape).reshape(d, -1) * degree), grid)
        offsets = np.add.outer(np.arange(self.components) * math.prod(grid), np.ravel_multi_index(tuple(local), grid))
        dofs = np.add.outer(first_nodes, offsets.ravel()[self.order])
        cell_dofs = [CellDofs(dofs[:, : self.shared], dofs[:, self.shared :])]
        self.constraints = skeleton_constraints(cell_dofs, may_be_free.reshape(self.components, -1), representatives)
        self._reduction = Reduction(
            cell_dofs, self.constraints, np.indices(grid, float).reshape(d, -1).T // degree, form.is_general
        )
        self.pattern = self._reduction.pattern

    def systems(self, terms: Sequence[MatrixTerm], loads: Sequence[Array]) -> list[System]:
        return self._reduction.systems([self._condensed(terms)], loads)

    def _reordered(self, matrices: Array) -> Array:
        if self.shared == len(self.order):
            return matrices
        return matrices[:, self.order][:, :, self.order]

    @cached_on_owner
    def _tables(self, references: tuple[Reference, ...]) -> CondensationTables | None:
        matrices = np.asarray(self._reordered(np.stack([reference_matrix(reference) for reference in references])))
        return CondensationTables(matrices, self.shared) if CondensationTables.suit(matrices, self.shared) else None

    def _condensed(self, terms: Sequence[MatrixTerm]) -> Condensed:
        m, cells, size = self.components, self.cell_count, len(self.order)
        # Each part has the axes (cell, component, function, component, function).
        parts = [
            term.factor.reshape(m, m, size // m, size // m, cells).transpose(4, 0, 2, 1, 3)
            for term in terms
            if term.reference is None
        ]
        references = tuple(term.reference for term in terms if term.reference is not None)
        if references:
            factors = ops.concatenate([t.factor.reshape(m, m, cells, 1) for t in terms if t.reference is not None], -1)
            tables = self._tables(references) if m == 1 and not parts and not self._is_general else None
            if tables is not None:
                return CondensedCombination(tables, factors[0, 0])
            parts.append(ops.einsum("ijct,tab->ciajb", factors, np.stack([reference_matrix(r) for r in references])))
        return CondensedMatrices(
            self._reordered(ops.total(parts).reshape(cells, size, size)), self.shared, self._is_general
        )
