"""SciPy's SuperLU."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import rfem_core as rfem


class Scipy(rfem.HostBackend):
    """Sparse LU from SciPy (SuperLU). `ordering` is its `permc_spec`."""

    name = "scipy"
    options = {"ordering": "MMD_AT_PLUS_A"}

    def cost(self, pattern: rfem.Pattern) -> float:
        fill = 8e-9 * pattern.size**1.5 if pattern.dimension < 3 else 5e-9 * pattern.size**2
        return 1e-4 + 4e-7 * len(pattern.rows) + fill

    def factorize(self, matrix: sparse.csr_array) -> Callable[[np.ndarray], np.ndarray]:
        # The matrix is symmetric, so its transpose is the same one in CSC form; and definite, so it needs no pivoting.
        matrix.eliminate_zeros()
        return splu(matrix.T, self.options["ordering"], diag_pivot_thresh=0.0, options={"SymmetricMode": True}).solve

    def solve(self, matrix: sparse.csr_array, rhs: np.ndarray) -> np.ndarray:
        return self.factorize(matrix.copy())(rhs)
