"""Assembly on a tensor mesh, one slab of cells at a time."""

from __future__ import annotations

import itertools
import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.bilinear import BilinearForm
from rfem_core.fem.condensation import CondensationTables, CondensedCombination, ElementMatrices, condensed_elements
from rfem_core.fem.pieces import cells_per_chunk
from rfem_core.fem.tensor.grid_patch import MatrixTerm, Reference, reference_matrix
from rfem_core.fem.tensor.pieces import slabs_of
from rfem_core.fem.unknowns import (
    CellDofs,
    Chunk,
    Constraints,
    Scatter,
    SparseMatrix,
    System,
    Unknowns,
    numbered,
    skeleton_constraints,
)
from rfem_core.solver.pattern import diagonal_pattern, with_identity_rows
from rfem_core.util.caching import cached_on_owner


class WindowConstraints(Constraints):
    """Constraints whose unknowns fill the smallest box of grid nodes that holds the free ones, so P is a slice."""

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
        self.corner_pairs = [coupling[:2] for couplings in self._diagonals.values() for coupling in couplings]
        self.pattern = diagonal_pattern(list(self._diagonals), np.indices(shape, float).reshape(len(shape), -1).T)

    def _coupling(self, i: int, j: int, row: tuple[int, ...], col: tuple[int, ...]) -> _Coupling:
        cells, margins = [], []
        for window, node_count, row_end, col_end in zip(self.constraints.window, self.constraints.grid, row, col):
            first = max(window.start - min(row_end, col_end), 0)
            stop = min(window.stop - max(row_end, col_end), node_count - 1)
            cells.append(slice(first, stop))
            margins.append((first + row_end - window.start, window.stop - stop - row_end))
        return _Coupling(i, j, tuple(cells), margins)

    def matrix(self, entries: Mapping[tuple[int, int], Float[Array, "*cells"]]) -> SparseMatrix:
        """Sum the element matrices. `entries` holds their entry for each of the `corner_pairs`, in all cells."""
        diagonals = [
            ops.total(ops.pad(entries[c.row_corner, c.col_corner][c.cells], c.margins) for c in couplings)
            for couplings in self._diagonals.values()
        ]
        # Stacked before they are flattened: XLA would otherwise divide to find the cell of every entry.
        flat = ops.stack(diagonals).ravel()
        n = self.pattern.size
        values = ops.concatenate([flat[i * n : (i + 1) * n - offset] for i, offset in enumerate(self._diagonals)])

        def expand(x: Array) -> Array:
            return self.constraints.extend(x)[None]

        return SparseMatrix(values, lambda load: System(values, self.constraints.restrict(load.ravel()), expand))


class TensorUnknowns(Unknowns):
    """An unknown for each coefficient that is free on some mesh of the topology.

    The nodes that lie in a hole, or on its boundary, change as the mesh moves. They get rows of the identity, so that
    the pattern stays the same.
    """

    def __init__(self, shape: tuple[int, ...], components: int, degree: int) -> None:
        self._shape = shape
        self._components = components
        self._functions = (degree + 1) ** len(shape)

    def assemble(self, form: BilinearForm, free: Array) -> SparseMatrix:
        matrix = self._summed(self._slabs(form), is_compiled=form.is_compiled)
        is_active = self.constraints.at_unknowns(free.ravel())
        if isinstance(is_active, np.ndarray) and is_active.all():
            return matrix
        values = with_identity_rows(self.pattern, matrix.values, is_active)

        def system(load: Array) -> System:
            _, rhs, expand = matrix.system(load)
            return System(values, ops.where(is_active, rhs, 0.0), expand)

        return SparseMatrix(values, system, ~is_active)

    def _slabs(self, form: BilinearForm) -> Iterator[tuple[slice, list[MatrixTerm]]]:
        """Yield each slab, with the terms whose sum is the matrix of each of its cells."""
        points = max(piece.point_count(form.rule) for piece in form.pieces)
        m, n = self._components, self._functions
        for slab in slabs_of(self._shape, cells_per_chunk(m * m * max(n * n, points), is_compiled=form.is_compiled)):
            parts = map(form.blocks_in, filter(None, (piece.within(slab) for piece in form.pieces)))
            terms = [term for patch, blocks in parts for term in patch.matrix_terms(blocks)]
            if not terms:  # a mass may lie on one face alone
                terms = [MatrixTerm(np.zeros((m, m, n, n, slab.stop - slab.start, *self._shape[1:])), None)]
            yield slab, terms

    @abstractmethod
    def _summed(self, slabs: Iterable[tuple[slice, list[MatrixTerm]]], *, is_compiled: bool) -> SparseMatrix: ...


class StencilUnknowns(TensorUnknowns):
    """Scalar elements of degree 1, whose symmetric matrix has a few whole diagonals."""

    def __init__(self, shape: tuple[int, ...], may_be_free: Bool[np.ndarray, "1 ..."]) -> None:
        super().__init__(shape, 1, 1)
        self.constraints = WindowConstraints(may_be_free[0])
        self._stencil = Stencil(self.constraints)
        self.pattern = self._stencil.pattern

    def _summed(self, slabs: Iterable[tuple[slice, list[MatrixTerm]]], *, is_compiled: bool) -> SparseMatrix:
        entries: dict[tuple[int, int], list[Array]] = {pair: [] for pair in self._stencil.corner_pairs}
        for _, terms in slabs:
            factors = [term.factor[0, 0] for term in terms]
            references = [term.reference and reference_matrix(term.reference) for term in terms]
            for pair, by_slab in entries.items():
                products = (f[pair] if matrix is None else f * matrix[pair] for f, matrix in zip(factors, references))
                by_slab.append(ops.total(products))
        joined = {pair: ops.concatenate(parts) if len(parts) > 1 else parts[0] for pair, parts in entries.items()}
        return self._stencil.matrix(joined)


class ElementUnknowns(TensorUnknowns):
    """Elements of any degree, with any number of components."""

    def __init__(
        self,
        shape: tuple[int, ...],
        degree: int,
        may_be_free: Bool[np.ndarray, "m ..."],
        representatives: np.ndarray | None,
        *,
        is_condensed: bool,
        is_symmetric: bool,
    ) -> None:
        (m, *grid), d = may_be_free.shape, len(shape)
        super().__init__(shape, m, degree)
        self._is_symmetric = is_symmetric
        local = np.array(list(itertools.product(range(degree + 1), repeat=d))).T
        is_interior = np.tile(((local > 0) & (local < degree)).all(0), m) & is_condensed
        # From the order (component, function) to that with the shared coefficients first.
        self._order = np.argsort(is_interior, kind="stable")
        self._shared = int((~is_interior).sum())
        first_nodes = np.ravel_multi_index(tuple(np.indices(shape).reshape(d, -1) * degree), grid)
        offsets = np.add.outer(np.arange(m) * math.prod(grid), np.ravel_multi_index(tuple(local), grid))
        dofs = np.add.outer(first_nodes, offsets.ravel()[self._order])
        cell_dofs = [CellDofs(dofs[:, : self._shared], dofs[:, self._shared :])]
        self.constraints = skeleton_constraints(cell_dofs, may_be_free.reshape(m, -1), representatives)
        points = np.indices(grid, float).reshape(d, -1).T // degree
        self._scatter = Scatter(cell_dofs, self.constraints, points, is_symmetric=is_symmetric)
        self.pattern = self._scatter.pattern

    def _summed(self, slabs: Iterable[tuple[slice, list[MatrixTerm]]], *, is_compiled: bool) -> SparseMatrix:
        layer = math.prod(self._shape[1:])
        chunks = (
            Chunk(0, slice(slab.start * layer, slab.stop * layer), self._elements(terms)) for slab, terms in slabs
        )
        return self._scatter.matrix(chunks, is_compiled=is_compiled)

    def _reordered(self, matrices: Array) -> Array:
        if self._shared == len(self._order):
            return matrices
        return matrices[:, self._order][:, :, self._order]

    @cached_on_owner
    def _tables(self, references: tuple[Reference, ...]) -> CondensationTables | None:
        matrices = np.asarray(self._reordered(np.stack([reference_matrix(reference) for reference in references])))
        return CondensationTables(matrices, self._shared) if CondensationTables.suit(matrices, self._shared) else None

    def _elements(self, terms: Sequence[MatrixTerm]) -> ElementMatrices:
        m, n = self._components, self._functions
        # Each part has the axes (cell, component, function, component, function).
        parts = [
            term.factor.reshape(m, m, n, n, -1).transpose(4, 0, 2, 1, 3) for term in terms if term.reference is None
        ]
        references = tuple(term.reference for term in terms if term.reference is not None)
        if references:
            factors = ops.concatenate([t.factor.reshape(m, m, -1, 1) for t in terms if t.reference is not None], -1)
            tables = self._tables(references) if m == 1 and not parts and self._is_symmetric else None
            if tables is not None:
                return CondensedCombination(tables, factors[0, 0]).elements()
            parts.append(ops.einsum("ijct,tab->ciajb", factors, np.stack([reference_matrix(r) for r in references])))
        matrices = self._reordered(ops.total(parts).reshape(-1, m * n, m * n))
        return condensed_elements(matrices, self._shared, is_symmetric=self._is_symmetric)
