"""Vectors whose entries are affine functions of the variables of a program."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse


class Affine:
    """The vector `matrix @ v`, for the variables v. Variable 0 is the constant 1."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix = matrix

    @staticmethod
    def constant(values: Any) -> Affine:
        values = np.ravel(np.asarray(values, float))
        is_stored = values != 0
        starts = np.append(0, np.cumsum(is_stored))
        return Affine(sparse.csr_array((values[is_stored], np.zeros(starts[-1], int), starts), (len(values), 1)))

    @staticmethod
    def variables(numbers: np.ndarray) -> Affine:
        count = len(numbers)
        return Affine(
            sparse.csr_array((np.ones(count), numbers, np.arange(count + 1)), (count, numbers.max(initial=0) + 1))
        )

    @staticmethod
    def joined(parts: Sequence[Affine]) -> Affine:
        if len(parts) == 1:
            return parts[0]
        width = max((part.matrix.shape[1] for part in parts), default=1)
        return Affine(sparse.vstack([sparse.csr_array((0, width)), *(part.widened(width) for part in parts)], "csr"))

    def widened(self, width: int) -> sparse.csr_array:
        """Return the matrix for a program that has gained more variables."""
        matrix = self.matrix
        return matrix if matrix.shape[1] == width else sparse.csr_array(_arrays(matrix), (len(self), width))

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def __getitem__(self, rows: np.ndarray | slice) -> Affine:
        return Affine(self.matrix[rows])

    def __add__(self, other: Affine) -> Affine:
        width = max(self.matrix.shape[1], other.matrix.shape[1])
        return Affine(self.widened(width) + other.widened(width))

    def __sub__(self, other: Affine) -> Affine:
        return self + other.scaled(-1.0)

    def scaled(self, factors: Float[np.ndarray, " n"] | float) -> Affine:
        """Return each entry times its factor. A factor of zero wins over an entry that is infinite."""
        matrix = self.matrix.copy()
        each = np.broadcast_to(factors, len(self)).repeat(np.diff(matrix.indptr))
        matrix.data = np.where(each == 0, 0.0, matrix.data) * each
        matrix.eliminate_zeros()
        return Affine(matrix)

    def mapped(self, matrix: Any) -> Affine:
        """Return a constant matrix times this vector."""
        return Affine(sparse.csr_array(matrix) @ self.matrix)

    def sums(self, length: int) -> Affine:
        """Return the sum of each run of so many entries."""
        count = len(self)
        runs = (np.ones(count), np.arange(count), np.arange(0, count + 1, length))
        return self.mapped(sparse.csr_array(runs, (count // length, count)))

    @property
    def is_constant(self) -> Bool[np.ndarray, " n"]:
        return self._row_sums(self.matrix.indices > 0) == 0

    @property
    def constant_parts(self) -> Float[np.ndarray, " n"]:
        return self._row_sums(np.where(self.matrix.indices == 0, self.matrix.data, 0.0))

    def _row_sums(self, weights: np.ndarray) -> np.ndarray:
        return np.bincount(np.arange(len(self)).repeat(np.diff(self.matrix.indptr)), weights, len(self))


def row_hashes(matrix: sparse.csr_array, *, with_values: bool = True) -> np.ndarray:
    """Return a 64-bit number for each row, which only equal rows share. Without the values, the columns decide."""
    words = mixed(matrix.indices.astype(np.uint64) + np.uint64(1))
    if with_values:
        words = mixed(words ^ matrix.data.view(np.uint64))
    return np.diff(np.append(np.uint64(0), np.cumsum(words))[matrix.indptr])


def mixed(words: np.ndarray) -> np.ndarray:
    """Spread each bit over the whole word, by shifts and by multiplication with the golden ratio in 64 bits."""
    for _ in range(2):
        words = (words ^ (words >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return words ^ (words >> np.uint64(32))


def _arrays(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return matrix.data, matrix.indices, matrix.indptr
