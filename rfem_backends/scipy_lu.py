"""The backend "scipy": SciPy's SuperLU."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import rfem_core as rfem

# Nominal seconds and bytes, by which `auto` ranks the backends.
SECONDS_PER_CALL = 1e-4
SECONDS_PER_VALUE = 4e-7
SECONDS_2D = 8e-9  # times n^1.5, the operations of a sparse factorisation in 2D
SECONDS_3D = 5e-9  # times n^2, the same in 3D
BYTES_2D = 120  # times n log2 n, the fill of the factors in 2D
BYTES_3D = 400  # times n^(4/3), the same in 3D
# In a general matrix, a diagonal entry is the pivot if it has this share of the largest in its column.
PIVOT_THRESHOLD = 0.01
# SuperLU's own choice merges unlike columns, which takes three times as long on a refined mesh of triangles.
SUPERNODES: dict[str, Any] = {"relax": 1, "panel_size": 4}


class Scipy(rfem.HostBackend):
    """Sparse LU from SciPy (SuperLU). `ordering` is its `permc_spec`."""

    name = "scipy"
    general = True
    options = {"ordering": "MMD_AT_PLUS_A"}
    _is_general = False

    def cost(self, pattern: rfem.Pattern) -> float:
        overhead = SECONDS_PER_CALL + SECONDS_PER_VALUE * len(pattern.rows)
        if pattern.dimension < 3:
            return overhead + SECONDS_2D * pattern.size**1.5
        return overhead + SECONDS_3D * pattern.size**2

    def bytes_needed(self, pattern: rfem.Pattern) -> float:
        n = pattern.size
        return BYTES_3D * n ** (4 / 3) if pattern.dimension == 3 else BYTES_2D * n * math.log2(n + 1)

    def for_pattern(self, pattern: rfem.Pattern) -> Scipy:
        if not pattern.general:
            return self
        prepared = self.with_options()
        prepared._is_general = True
        return prepared

    def factorize_batch(self, pattern: rfem.Pattern, values: np.ndarray) -> Callable[..., np.ndarray]:
        """Return the batch's solver. It keeps all factors of general matrices, since their adjoints follow."""
        if not pattern.general:
            return super().factorize_batch(pattern, values)
        solves = [self.factorize(pattern.matrix(entries)) for entries in values]
        return lambda rhs, transposed=False: np.array([solve(b, transposed) for solve, b in zip(solves, rhs)])

    def _pivoted(self, matrix: sparse.csr_array) -> Callable[..., np.ndarray]:
        """Return a solver that pivots, on rows and columns scaled to like sizes. A singular matrix gives NaN."""
        scales = 1 / np.sqrt(abs(matrix).sum(1))
        scaled = sparse.csc_array(sparse.diags_array(scales) @ matrix @ sparse.diags_array(scales))
        # An ordering for the diagonal fills in badly once the pivots leave it, as they do in a fast flow.
        ordering = self.options["ordering"]
        if ordering == Scipy.options["ordering"] and np.abs(scaled.diagonal()).min() < PIVOT_THRESHOLD:
            ordering = "COLAMD"
        try:
            factors = splu(
                scaled, ordering, PIVOT_THRESHOLD, options={"SymmetricMode": ordering != "COLAMD"}, **SUPERNODES
            )
        except RuntimeError:
            return lambda rhs, transposed=False: np.full(len(rhs), np.nan)
        return lambda rhs, transposed=False: scales * factors.solve(scales * rhs, "T" if transposed else "N")

    def factorize(self, matrix: sparse.csr_array) -> Callable[..., np.ndarray]:
        matrix.eliminate_zeros()
        if self._is_general:
            return self._pivoted(matrix)
        factors = splu(
            matrix.T,  # the matrix is symmetric, so this is the same one in CSC form
            permc_spec=self.options["ordering"],
            diag_pivot_thresh=0.0,  # it is definite, so it needs no pivoting
            options={"SymmetricMode": True},
            **SUPERNODES,
        )
        return factors.solve

    def solve(self, matrix: sparse.csr_array, rhs: np.ndarray) -> np.ndarray:
        return self.factorize(matrix.copy())(rhs)
