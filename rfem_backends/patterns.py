"""The base of the backends that analyse a pattern once, and then take the bare values of each matrix."""

from __future__ import annotations

import functools
from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy import sparse

import rfem_core as rfem


def pattern_and_values(
    matrix: sparse.csr_array, points: np.ndarray, nodes: np.ndarray
) -> tuple[rfem.Pattern, np.ndarray]:
    """Return the pattern of a symmetric matrix, of which the upper triangle is enough, and its values."""
    upper, diagonal = sparse.triu(matrix, 1, format="coo"), np.arange(len(points))
    pattern = rfem.Pattern(np.append(diagonal, upper.row), np.append(diagonal, upper.col), points, nodes)
    return pattern, np.append(matrix.diagonal(), upper.data)


class PatternBackend(rfem.HostBackend):
    """A backend whose `for_pattern` gives a copy that has a `solver` for each matrix."""

    @abstractmethod
    def solver(self, values: Float[np.ndarray, " k"]) -> Callable[..., np.ndarray]:
        """Return a function that solves with the matrix of these values."""

    def solve(self, matrix: sparse.csr_array, rhs: np.ndarray) -> np.ndarray:
        """Solve with a bare matrix. Its unknowns are taken to lie on a line, in their order."""
        nodes = np.arange(len(rhs))
        pattern, values = pattern_and_values(matrix, nodes[:, None] * [1.0, 0.0, 0.0], nodes)
        return self.for_pattern(pattern).solver(values)(rhs)

    def factorize_batch(self, pattern: rfem.Pattern, values: np.ndarray) -> Callable[..., np.ndarray]:
        solver = functools.lru_cache(maxsize=1)(lambda index: self.solver(values[index]))
        return lambda rhs, **options: np.array([solver(i)(b, **options) if b.any() else b for i, b in enumerate(rhs)])
