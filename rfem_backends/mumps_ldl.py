"""The backend "mumps": MUMPS, through python-mumps."""

from __future__ import annotations

import importlib.util
import inspect
import math
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

import rfem_core as rfem

if TYPE_CHECKING:
    import mumps

# Nominal seconds and bytes, by which `auto` ranks the backends.
SECONDS_PER_CALL = 3e-4
SECONDS_PER_VALUE = 2e-7
SECONDS_2D = 3.5e-9  # times n^1.5, the operations of a sparse factorisation in 2D
SECONDS_3D = 3e-10  # times n^2, the same in 3D
BYTES_2D = 50  # times n log2 n, the fill of the factors in 2D
BYTES_3D = 200  # times n^(4/3), the same in 3D

# MUMPS's indices have 32 bits.
MAX_ENTRIES = 2**31 - 1
# The control that is 1 to solve with the matrix, and anything else for its transpose.
WHICH_SYSTEM = 9

# MUMPS is not thread-safe, and the wrapper locks each context only.
_lock = threading.RLock()


class Mumps(rfem.HostBackend):
    """Multifrontal factorisation from MUMPS, analysed once for each pattern. `ordering` is its own."""

    name = "mumps"
    general = True
    options = {"ordering": "auto"}

    def __init__(self) -> None:
        self._context: mumps.Context | None = None
        self._analysed: sparse.csr_array | None = None
        self._is_general = False

    def __getstate__(self) -> dict[str, object]:
        """Leave MUMPS's context out of a pickle or a copy, which then analyses its first matrix anew."""
        return {**vars(self), "_context": None, "_analysed": None}

    def missing(self) -> str | None:
        if importlib.util.find_spec("mumps") is None:
            return "in rfem's folder, run ci/system.sh (it installs libmumps-seq-dev), then pip install '.[mumps]'."
        try:
            import mumps
        except ImportError as error:
            return f"its module fails to load ({error}); install python-mumps again."
        if not hasattr(mumps, "Context"):
            return "the module `mumps` is another package's, such as PyMUMPS; uninstall that, and install python-mumps."
        return None

    def cost(self, pattern: rfem.Pattern) -> float:
        overhead = SECONDS_PER_CALL + SECONDS_PER_VALUE * len(pattern.rows)
        if pattern.dimension < 3:
            return overhead + SECONDS_2D * pattern.size**1.5
        return overhead + SECONDS_3D * pattern.size**2

    def bytes_needed(self, pattern: rfem.Pattern) -> float:
        n = pattern.size
        return BYTES_3D * n ** (4 / 3) if pattern.dimension == 3 else BYTES_2D * n * math.log2(n + 1)

    def for_pattern(self, pattern: rfem.Pattern) -> Mumps:
        import mumps

        ordering = self.options["ordering"]
        with _lock:
            if ordering != "auto" and ordering not in mumps.possible_orderings():  # it would silently use another
                raise ValueError(f"this MUMPS lacks the ordering {ordering!r}; use one of {mumps.possible_orderings()}")
        prepared = type(self)().with_options(**self.options)
        prepared._is_general = pattern.general
        return prepared

    def factorize(self, matrix: sparse.csr_array) -> Callable[..., np.ndarray]:
        if matrix.nnz > MAX_ENTRIES:
            raise OverflowError("the matrix has too many entries for MUMPS's 32-bit indices")
        with _lock:
            if self._context is None or not self._has_analysis_for(matrix):
                self._context = _single_process_context()
                self._analysed = None
            context = self._context
            # Symmetry is declared with each matrix: passing the matrix to `factor` would drop half of it.
            context.set_matrix(matrix, symmetric=not self._is_general)
            if self._analysed is None:
                context.analyze(ordering=self.options["ordering"])
                self._analysed = matrix
            context.factor(reuse_analysis=True)

        def solve(rhs: np.ndarray, transposed: bool = False) -> np.ndarray:
            with _lock:
                context.mumps_instance.icntl[WHICH_SYSTEM] = 0 if transposed else 1
                return context.solve(rhs.copy())

        return solve

    def solve(self, matrix: sparse.csr_array, rhs: np.ndarray) -> np.ndarray:
        with _lock:
            return self.factorize(matrix.copy())(rhs)

    def _has_analysis_for(self, matrix: sparse.csr_array) -> bool:
        """Return whether the matrix has the analysed pattern. The wrapper reuses an analysis without checking that."""
        return (
            self._analysed is not None
            and np.array_equal(self._analysed.indptr, matrix.indptr)
            and np.array_equal(self._analysed.indices, matrix.indices)
        )


def _single_process_context() -> mumps.Context:
    """Return a context for this process alone. Under mpirun, later versions would share each solve among all."""
    import mumps

    if "comm" in inspect.signature(mumps.Context).parameters and importlib.util.find_spec("mpi4py") is not None:
        from mpi4py import MPI

        return mumps.Context(comm=MPI.COMM_SELF)
    return mumps.Context()
