"""The element matrices of a tensor mesh, reduced to the system for the unknowns."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.condensation import CondensationTables, Condensed, CondensedCombination, CondensedMatrices
from rfem_core.fem.constraints import Constraints, numbered
from rfem_core.fem.reduction import CellDofs, Reduction, skeleton_constraints
from rfem_core.fem.system import System
from rfem_core.fem.tensor.grid_patch import MatrixTerm, Reference, reference_matrix
from rfem_core.form.weak_form import WeakForm
from rfem_core.solver.pattern import diagonal_pattern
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


class WindowConstraints(Constraints):
    """The unknowns fill the smallest box of grid nodes that holds the free ones, so P is a slice."""

    def __init__(self, is_free: Bool[np.ndarray, "*nodes"]) -> None:
        self.grid = is_free.shape
        self.window = tuple(slice(index.min(), index.max() + 1) for index in np.nonzero(is_free))
        self.shape = is_free[self.window].shape
        self._margins = [(span.start, count - span.stop) for span, count in zip(self.window, self.grid)]
        super().__init__(numbered(np.pad(np.ones(self.shape, bool), self._margins).reshape(1, -1)).unknown_of)

    def extend(self, x: Array) -> Array:
        return ops.pad(x.reshape(self.shape), self._margins).ravel()

    def at_unknowns(self, array: Array) -> Array:
        return array.reshape(self.grid)[self.window].ravel()


class _Coupling(NamedTuple):
    """The entry of two corners of a cell: the `cells` in which both are unknowns, and its place in a diagonal."""

    row_corner: int
    col_corner: int
    cells: tuple[slice, ...]
    margins: list[tuple[int, int]]


class Stencil:
    """A matrix on a box of unknowns, which has at most 3^d diagonals."""

    def __init__(self, constraints: WindowConstraints) -> None:
        self.constraints = constraints
        shape = constraints.shape
        strides = np.cumprod([1, *shape[:0:-1]])[::-1]
        corners = list(itertools.product((0, 1), repeat=len(shape)))
        diagonals: dict[int, list[_Coupling]] = {}
        for (i, row), (j, col) in itertools.product(enumerate(corners), repeat=2):
            step = np.subtract(col, row)
            if col >= row and (np.abs(step) < shape).all():
                diagonals.setdefault(int(strides @ step), []).append(self._coupling(i, j, row, col))
        self._diagonals = dict(sorted(diagonals.items()))
        self.pattern = diagonal_pattern(list(self._diagonals), np.indices(shape, float).reshape(len(shape), -1).T)

    def _coupling(self, i: int, j: int, row: tuple[int, ...], col: tuple[int, ...]) -> _Coupling:
        cells, margins = [], []
        for window, node_count, row_end, col_end in zip(self.constraints.window, self.constraints.grid, row, col):
            first = max(window.start - min(row_end, col_end), 0)
            stop = min(window.stop - max(row_end, col_end), node_count - 1)
            cells.append(slice(first, stop))
            margins.append((first + row_end - window.start, window.stop - stop - row_end))
        return _Coupling(i, j, tuple(cells), margins)

    def systems(self, entry: Callable[[int, int], Array], loads: Sequence[Float[Array, "1 nodes"]]) -> list[System]:
        """`entry(i, j)` is the element matrix entry of two corners, for all cells."""
        diagonals = [
            ops.total(ops.pad(entry(c.row_corner, c.col_corner)[c.cells], c.margins) for c in couplings)
            for couplings in self._diagonals.values()
        ]
        # Stacked before they are flattened: XLA would otherwise divide to find the cell of every entry.
        flat = ops.stack(diagonals).ravel()
        n = self.pattern.size
        values = ops.concatenate([flat[i * n : (i + 1) * n - offset] for i, offset in enumerate(self._diagonals)])

        def expand(x: Array) -> Array:
            return self.constraints.extend(x)[None]

        return [System(values, self.constraints.restrict(load.ravel()), expand) for load in loads]
