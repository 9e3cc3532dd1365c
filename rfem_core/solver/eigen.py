"""The lowest modes of K x = lambda M x, by ARPACK with a backend's factorisation, or for few unknowns by LAPACK.

Both find the largest mu of M x = mu S x, with S = K + shift M and mu = 1 / (lambda + shift). That keeps the digits
of the lowest modes on a graded mesh, and lets M be singular.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.linalg import LinAlgError, eigh
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from rfem_core.arrays import ops
from rfem_core.arrays.devices import one_blas_thread
from rfem_core.arrays.elimination import inverse_factor
from rfem_core.arrays.types import Array
from rfem_core.solver.backend import HostBackend
from rfem_core.solver.linear import LinearSolver
from rfem_core.solver.selection import cheapest
from rfem_core.solver.status import NOT_FINITE, SINGULAR, SOLVED, solution_status

# Up to so many unknowns, LAPACK is the faster. ARPACK needs so many for each mode in any case.
DENSE_SIZE = 320
UNKNOWNS_PER_MODE = 4
# The shift of a free body, as a share of the ratio of the traces. Less would drown in rounding, and more would crowd
# the modes of a slender body together.
SHIFT_SHARE = 1e-9
# Lanczos's method needs more unknowns with a mass than these, and it restarts at most so often.
FEWEST_MASSES = 40
MOST_RESTARTS = 300
# ARPACK's relative residual, for the modes and for the search for one that it missed.
ACCURACY, SEARCH_ACCURACY = 1e-10, 1e-8
# Eigenvalues that differ by less than this share are the same.
SAME_EIGENVALUE = 1e-9
# Below this share of the largest, a mu is zero: the mode has no mass.
LEAST_MU = 1e-15


Solve: TypeAlias = Callable[[np.ndarray], np.ndarray]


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
        shifted = stiffness + SHIFT_SHARE * stiffness[:n].sum() / mass[:n].sum() * mass if self.is_free else stiffness
        is_coupled = self._is_coupled(shifted, mass)
        if np.count_nonzero(is_coupled) <= self._dense_size:
            mu, x = self._by_lapack(shifted, mass, is_coupled)
            return x / np.sqrt(mu)[:, None], SOLVED if mu[-1] > LEAST_MU * mu[0] else SINGULAR
        m = self.pattern.matrix(mass)
        has_few_masses = np.count_nonzero(mass[:n]) <= max(FEWEST_MASSES, UNKNOWNS_PER_MODE * (self.count + 1))
        with solver.factorisation(shifted) as solve:
            mu, x = (_by_condensation if has_few_masses else _by_arpack)(m, partial(_finite, solve), self.count)
            # One more step of inverse iteration rids them of noise, and is what the backend is judged by.
            loads = (m @ x.T).T / mu[:, None]
            x = np.array([solve(load) for load in loads])
        status = max(int(solution_status(self.pattern, shifted, load, mode)) for load, mode in zip(loads, x))
        return np.asarray(inverse_factor((x @ (m @ x.T))[None]))[0] @ x, status

    def _is_coupled(self, shifted: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """The unknowns in holes have neither a mass nor a neighbour."""
        n, rows, cols = self.pattern.size, self.pattern.rows, self.pattern.cols
        is_coupled, couplings = mass[:n] != 0, n + np.flatnonzero(shifted[n:])
        is_coupled[rows[couplings]] = is_coupled[cols[couplings]] = True
        return is_coupled

    def _by_lapack(self, shifted: np.ndarray, mass: np.ndarray, is_coupled: np.ndarray) -> tuple[np.ndarray, ...]:
        n, count = self.pattern.size, np.count_nonzero(is_coupled)
        # The others go to a last row and column, which are left out.
        places = np.where(is_coupled, np.cumsum(is_coupled) - 1, count)
        both = np.zeros((2, count + 1, count + 1))
        both[:, places[self.pattern.rows], places[self.pattern.cols]] = mass, shifted
        m, s = both[:, :-1, :-1]
        wanted = (len(m) - self.count, len(m) - 1)
        mu, vectors = eigh(m.T, s.T, subset_by_index=wanted, overwrite_a=True, overwrite_b=True, check_finite=False)
        x = np.zeros((self.count, n))
        x[:, is_coupled] = vectors.T[::-1]
        return mu[::-1], x


class _UncheckedOperator(LinearOperator):
    """Without the checks of each product, which cost more than a small one does."""

    def __init__(self, apply: Solve, shape: tuple[int, int]) -> None:
        super().__init__(float, shape)
        self.matvec = self._apply = apply

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        return self._apply(x)


def _finite(solve: Solve, rhs: np.ndarray) -> np.ndarray:
    x = solve(rhs)
    if not np.isfinite(x).all():
        raise LinAlgError
    return x


def _by_condensation(m: sparse.csr_array, solve: Solve, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The modes are combinations of the responses to the inertia of the few unknowns that have a mass."""
    with_mass = np.flatnonzero(m.diagonal())
    inertias = m[with_mass].toarray()
    responses = np.array([solve(inertia) for inertia in inertias])
    mu, weights = eigh(
        responses @ inertias.T, inertias[:, with_mass], subset_by_index=(len(with_mass) - count, len(with_mass) - 1)
    )
    return mu[::-1], ((weights / mu).T @ responses)[::-1]


def _by_arpack(m: sparse.csr_array, solve: Solve, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Lanczos's method can miss a copy of a repeated eigenvalue. So it runs again, from another start and without the
    modes that it has, until the next one lies above them all.
    """
    rng = np.random.default_rng(0)
    # ARPACK's test of convergence is absolute for small eigenvalues, so they are taken in units of a low one.
    probe = rng.normal(size=m.shape[0])
    unit = (m @ probe) @ solve(m @ probe) / (probe @ (m @ probe))
    mass = _UncheckedOperator(m.__matmul__, m.shape)

    def largest(inverse: Solve, count: int, accuracy: float) -> tuple[np.ndarray, np.ndarray]:
        operator = _UncheckedOperator(lambda rhs: inverse(rhs) / unit, m.shape)
        start = rng.normal(size=m.shape[0])
        inverses, x = eigsh(mass, count, mass, 0.0, v0=start, maxiter=MOST_RESTARTS, tol=accuracy, OPinv=operator)
        order = np.argsort(-1 / inverses)
        return unit / inverses[order], x.T[order]

    mu, x = largest(solve, count, ACCURACY)
    for _ in range(m.shape[0]):

        def deflated(rhs: np.ndarray, x: np.ndarray = x) -> np.ndarray:
            y = solve(rhs - m @ ((x @ rhs) @ x))
            return y - (x @ (m @ y)) @ x

        [other_mu], other_x = largest(deflated, 1, SEARCH_ACCURACY)
        if not other_mu > (1 + SAME_EIGENVALUE) * mu[count - 1]:
            break
        place = np.searchsorted(-mu, -other_mu)
        mu, x = np.insert(mu, place, other_mu), np.insert(x, place, other_x, 0)
    return mu[:count], x[:count]
