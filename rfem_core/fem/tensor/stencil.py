"""The matrix of a scalar problem of degree 1 on a tensor grid, built from slices alone."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.unknowns import Constraints, SparseMatrix, System, numbered
from rfem_core.solver.pattern import diagonal_pattern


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
