"""SciPy's SuperLU."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import rfem_core as rfem

# Nominal seconds, by which `auto` ranks the backends.
SECONDS_PER_CALL = 1e-4
SECONDS_PER_VALUE = 4e-7
SECONDS_2D = 8e-9  # times n^1.5, the operations of a sparse factorisation in 2D
SECONDS_3D = 5e-9  # times n^2, the same in 3D


class Scipy(rfem.HostBackend):
    """Sparse LU from SciPy (SuperLU). `ordering` is its `permc_spec`."""

    name = "scipy"
    options = {"ordering": "MMD_AT_PLUS_A"}

    def cost(self, pattern: rfem.Pattern) -> float:
        overhead = SECONDS_PER_CALL + SECONDS_PER_VALUE * len(pattern.rows)
        if pattern.dimension < 3:
            return overhead + SECONDS_2D * pattern.size**1.5
        return overhead + SECONDS_3D * pattern.size**2

    def factorize(self, matrix: sparse.csr_array) -> Callable[[np.ndarray], np.ndarray]:
        matrix.eliminate_zeros()
        factors = splu(
            matrix.T,  # the matrix is symmetric, so this is the same one in CSC form
            permc_spec=self.options["ordering"],
            diag_pivot_thresh=0.0,  # it is definite, so it needs no pivoting
            options={"SymmetricMode": True},
        )
        return factors.solve

    def solve(self, matrix: sparse.csr_array, rhs: np.ndarray) -> np.ndarray:
        return self.factorize(matrix.copy())(rhs)
