"""The lowest modes of K x = lambda M x, by ARPACK with a backend's factorisation, or for few unknowns by LAPACK.

Both find the largest mu of M x = mu S x, with S = K + shift M and mu = 1 / (lambda + shift). That keeps the digits
of the lowest modes on a graded mesh, and lets M be singular.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.linalg import LinAlgError, eigh
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from rfem_core.solver.backend import HostBackend
from rfem_core.solver.linear import LinearSolver
from rfem_core.solver.selection import cheapest
from rfem_core.solver.status import NOT_FINITE, SINGULAR, SOLVED, solution_status
from rfem_core.util import ops
from rfem_core.util.arrays import Array
from rfem_core.util.blas import one_blas_thread

# Up to so many unknowns, LAPACK is the faster. ARPACK needs so many for each mode in any case.
DENSE_SIZE = 220
UNKNOWNS_PER_MODE = 4
# The shift of a free body, as a share of the least ratio of the two diagonals.
SHIFT_SHARE = 1e-4
# ARPACK's relative residual, for the modes and for the search for one that it missed.
ACCURACY, SEARCH_ACCURACY = 1e-10, 1e-8
# Eigenvalues that differ by less than this share are the same.
SAME_EIGENVALUE = 1e-9
# Below this share of the largest, a mu is zero: the mode has no mass.
LEAST_MU = 1e-15


class Modes(NamedTuple):
    """From the lowest up, and with x . M x = 1. Unless `status` is `SOLVED`, they are NaN."""

    x: Float[Array, "modes n"]
    status: Array


class EigenSolver:
    """For `count` modes. `is_free` says that K is singular, and `must_use_backend` that the user chose it."""

    def __init__(self, solver: LinearSolver, count: int, is_free: bool, must_use_backend: bool) -> None:
        self.solver = solver
        self.pattern = solver.pattern
        self.count = count
        self.is_free = is_free
        self._dense_size = max(UNKNOWNS_PER_MODE * (count + 1), 0 if must_use_backend else DENSE_SIZE)

    def __call__(self, stiffness: Float[Array, " k"], mass: Float[Array, " k"]) -> Modes:
        """It has no derivative."""
        if not ops.on_jax(stiffness, mass):
            packed = self._packed(self.solver, np.asarray(stiffness), np.asarray(mass))
        else:
            shape = jax.ShapeDtypeStruct((self.count, self.pattern.size + 1), np.float64)
            on_host = partial(self._packed, self._host_solver)
            packed = jax.pure_callback(on_host, shape, stiffness, mass, vmap_method="broadcast_all")
        return Modes(packed[:, :-1], packed[0, -1])

    @cached_property
    def _host_solver(self) -> LinearSolver:
        """A compiled program calls the host, which may not call JAX again."""
        if self.solver.host_call is not None:
            return self.solver
        return LinearSolver(cheapest(self.pattern, HostBackend), self.pattern)

    def _packed(self, solver: LinearSolver, stiffness: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """For each pair of matrices of a batch, each mode followed by the status."""
        stiffness, mass = np.asarray(stiffness), np.asarray(mass)
        packed = np.full((*mass.shape[:-1], self.count, self.pattern.size + 1), np.nan)
        with np.errstate(all="ignore"), one_blas_thread():
            for index in np.ndindex(mass.shape[:-1]):
                try:
                    x, status = self._modes(solver, stiffness[index], mass[index])
                except (LinAlgError, ArpackError):
                    x, status = np.nan, SINGULAR
                except (Exception, SystemExit, KeyboardInterrupt) as error:
                    if solver.host_call is None:
                        raise
                    x, status = np.nan, solver.host_call.ticket_for(error)
                packed[index][:, :-1] = x if status == SOLVED else np.nan
                packed[index][:, -1] = status
        return packed

    def _modes(self, solver: LinearSolver, stiffness: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray | float, int]:
        n = self.pattern.size
        if not np.isfinite(stiffness.sum() + mass.sum()):
            return np.nan, NOT_FINITE
        if np.count_nonzero(mass[:n]) < self.count:
            return np.nan, SINGULAR
        shifted = stiffness + SHIFT_SHARE * (stiffness[:n] / mass[:n]).min() * mass if self.is_free else stiffness
        if n <= self._dense_size:
            mu, x = self._by_lapack(shifted, mass)
            return x / np.sqrt(mu)[:, None], SOLVED if mu[-1] > LEAST_MU * mu[0] else SINGULAR
        m = self.pattern.matrix(mass)
        with solver.factorisation(shifted) as solve:
            mu, x = _by_arpack(self.pattern.matrix(shifted), m, solve, self.count)
        status = max(int(solution_status(self.pattern, shifted, m @ own / value, own)) for value, own in zip(mu, x))
        return x / np.sqrt(mu)[:, None], status

    def _by_lapack(self, shifted: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unknowns in holes are left out."""
        n, rows, cols = self.pattern.size, self.pattern.rows, self.pattern.cols
        m, s = np.zeros((2, n, n))
        m[rows, cols], s[rows, cols] = mass, shifted
        is_coupled = (mass[:n] != 0) | (np.bincount(np.append(rows[n:], cols[n:]), np.tile(shifted[n:] != 0, 2), n) > 0)
        if not is_coupled.all():
            m, s = (matrix[is_coupled][:, is_coupled] for matrix in (m, s))
        wanted = (len(m) - self.count, len(m) - 1)
        mu, vectors = eigh(m.T, s.T, subset_by_index=wanted, overwrite_a=True, overwrite_b=True, check_finite=False)
        x = np.zeros((self.count, n))
        x[:, is_coupled] = vectors.T[::-1]
        return mu[::-1], x


def _by_arpack(
    s: sparse.csr_array, m: sparse.csr_array, solve: Callable[[np.ndarray], np.ndarray], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Lanczos's method can miss a copy of a repeated eigenvalue. So it runs again, from another start and without the
    modes that it has, until the next one lies above them all.
    """
    rng = np.random.default_rng(0)
    # ARPACK's test of convergence is absolute for small eigenvalues.
    unit = (m.diagonal() / s.diagonal()).max()

    def finite_solve(rhs: np.ndarray) -> np.ndarray:
        x = solve(rhs)
        if not np.isfinite(x).all():
            raise LinAlgError
        return x

    def largest(
        product: Callable[[np.ndarray], np.ndarray], count: int, accuracy: float
    ) -> tuple[np.ndarray, np.ndarray]:
        operator, inverse = (LinearOperator(s.shape, own, dtype=float) for own in (product, finite_solve))
        start = rng.normal(size=s.shape[0]) / np.sqrt(s.diagonal())
        mu, x = eigsh(operator / unit, count, s, which="LA", v0=start, tol=accuracy, Minv=inverse)
        return unit * mu[::-1], x.T[::-1]

    mu, x = largest(m.dot, count, ACCURACY)
    while True:
        forces = (m @ x.T) / np.sqrt(mu)

        def deflated(y: np.ndarray, forces: np.ndarray = forces) -> np.ndarray:
            return m @ y - forces @ (y @ forces)

        [other_mu], other_x = largest(deflated, 1, SEARCH_ACCURACY)
        if not other_mu > (1 + SAME_EIGENVALUE) * mu[count - 1]:
            return mu[:count], x[:count]
        place = np.searchsorted(-mu, -other_mu)
        mu, x = np.insert(mu, place, other_mu), np.insert(x, place, other_x, 0)
