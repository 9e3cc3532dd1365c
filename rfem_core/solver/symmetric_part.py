"""Solves a matrix A that is nearly symmetric, with a backend that takes only symmetric positive definite ones.

That backend solves with (A + A^T) / 2, as the preconditioner of a flexible GMRES. The tangent of a conductivity k(u) is
such a matrix, and multigrid or Cholesky's method then serves a part that is too large for LU.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse

from rfem_core.solver.backend import Backend, HostBackend, can_solve, fastest_backend
from rfem_core.solver.krylov import flexible_gmres
from rfem_core.solver.pattern import Pattern, transposed_values, upper_triangle

TOLERANCE = 1e-10  # of the residual, in the scaling of the diagonal
INNER_TOLERANCE = 1e-2  # of a preconditioner that iterates
STEPS, CYCLES = 60, 3  # of GMRES
# For `auto`, a solve costs as much as so many with the symmetric part, and so many seconds more.
SYMMETRIC_SOLVES, SECONDS_PER_CALL = 3, 3e-2


class BySymmetricPart(HostBackend):
    """Stands for the backend `inner`. Where GMRES fails, `fallback` takes over, if there is one."""

    general = True
    iterative = True
    _upper: Pattern

    def __init__(self, inner: HostBackend, fallback: Backend | None = None) -> None:
        self.name = inner.name or type(inner).__name__
        self._inner = inner
        self._fallback = fallback if isinstance(fallback, HostBackend) else None

    def bytes_needed(self, pattern: Pattern) -> float:
        return self._inner.bytes_needed(upper_triangle(pattern))

    def for_pattern(self, pattern: Pattern) -> BySymmetricPart:
        prepared = copy.copy(self)
        prepared._upper = upper_triangle(pattern)
        prepared._inner = self._inner.for_pattern(prepared._upper)
        return prepared

    def solve(self, matrix: sparse.csr_array, rhs: np.ndarray) -> np.ndarray:
        raise NotImplementedError("the core calls `factorize_batch`, which has the pattern")

    def factorize_batch(self, pattern: Pattern, values: np.ndarray) -> Callable[..., np.ndarray]:
        solver = functools.lru_cache(maxsize=1)(lambda index: self._solver(pattern, values[index]))
        return lambda rhs, **options: np.array([solver(i)(b, **options) if b.any() else b for i, b in enumerate(rhs)])

    def _solver(self, pattern: Pattern, values: np.ndarray) -> Callable[..., np.ndarray]:
        symmetric = (values + transposed_values(pattern, values))[: len(self._upper.rows)] / 2
        inner, matrix = self._inner.factorize_batch(self._upper, symmetric[None]), pattern.matrix(values)
        options = {"tolerance": INNER_TOLERANCE} if self._inner.iterative else {}

        def preconditioner(residual: np.ndarray) -> np.ndarray:
            return inner(residual[None], **options)[0]

        @functools.cache
        def direct() -> Callable[..., np.ndarray]:
            assert self._fallback is not None
            return self._fallback.for_pattern(pattern).factorize_batch(pattern, values[None])

        def solve(rhs: np.ndarray, transposed: bool = False, tolerance: float = TOLERANCE) -> np.ndarray:
            oriented = matrix.T if transposed else matrix
            x, is_met = flexible_gmres(oriented, rhs, preconditioner, tolerance, steps=STEPS, cycles=CYCLES)
            return x if is_met or self._fallback is None else direct()(rhs[None], transposed=transposed)[0]

        return solve


def backend_for_tangents(chosen: Backend | None, pattern: Pattern) -> Backend:
    """Return the backend for the tangents of a nonlinear problem. `chosen` is the user's, or None for `auto`."""
    if chosen is not None:
        return BySymmetricPart(chosen) if isinstance(chosen, HostBackend) and not can_solve(chosen, pattern) else chosen
    direct = fastest_backend(pattern)
    if not pattern.general:
        return direct
    upper = upper_triangle(pattern)
    inner, fits = fastest_backend(upper, HostBackend), direct.fits_in_memory(pattern)
    assert isinstance(inner, HostBackend)
    is_faster = SYMMETRIC_SOLVES * (inner.cost(upper) or 0.0) + SECONDS_PER_CALL < (direct.cost(pattern) or 0.0)
    return BySymmetricPart(inner, direct if fits else None) if is_faster or not fits else direct
