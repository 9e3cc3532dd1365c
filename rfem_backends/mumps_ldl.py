"""MUMPS, through python-mumps."""

from __future__ import annotations

import importlib.util
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

import rfem_core as rfem

# MUMPS is not thread-safe, and the wrapper locks each context only.
_lock = threading.RLock()


class Mumps(rfem.HostBackend):
    """Symmetric multifrontal factorisation from MUMPS, analysed once for each pattern. `ordering` is its own."""

    name = "mumps"
    options = {"ordering": "auto"}

    def __init__(self) -> None:
        self._context: Any = None
        self._analysed: sparse.csr_array | None = None

    def missing(self) -> str | None:
        if importlib.util.find_spec("mumps") is None:
            return "in rfem's folder, run ci/system.sh (it installs libmumps-seq-dev), then pip install '.[mumps]'."
        return None

    def cost(self, pattern: rfem.Pattern) -> float:
        fill = 3.5e-9 * pattern.size**1.5 if pattern.dimension < 3 else 3e-10 * pattern.size**2
        return 3e-4 + 2e-7 * len(pattern.rows) + fill

    def for_pattern(self, pattern: rfem.Pattern) -> Mumps:
        return type(self)().with_options(**self.options)

    def factorize(self, matrix: sparse.csr_array) -> Callable[[np.ndarray], np.ndarray]:
        import mumps

        if matrix.nnz >= 2**31:
            raise OverflowError("the matrix has too many entries for MUMPS's 32-bit indices")
        with _lock:
            # The wrapper reuses an analysis without checking the pattern.
            old = self._analysed
            same = (
                old is not None
                and np.array_equal(old.indptr, matrix.indptr)
                and np.array_equal(old.indices, matrix.indices)
            )
            if not same:
                self._context, self._analysed = mumps.Context(), None
            # Symmetry is declared with each matrix: passing the matrix to `factor` would drop half of it.
            context = self._context
            context.set_matrix(matrix, symmetric=True)
            if not same:
                context.analyze(ordering=self.options["ordering"])
                self._analysed = matrix
            context.factor(reuse_analysis=True)

        def solve(rhs: np.ndarray) -> np.ndarray:
            with _lock:
                return context.solve(rhs.copy())

        return solve

    def solve(self, matrix: sparse.csr_array, rhs: np.ndarray) -> np.ndarray:
        with _lock:
            return self.factorize(matrix.copy())(rhs)
