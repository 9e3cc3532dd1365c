"""The lowest modes of K x = lambda M x, by ARPACK with a backend's factorisation, or for few unknowns by LAPACK.

Both use the spectral transformation of Ericsson and Ruhe, Math. Comp. 35 (1980): they find the largest mu of
M x = mu S x, with S = K + shift M and mu = 1 / (lambda + shift). That keeps the digits of the lowest modes on a
graded mesh, and lets M be singular.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.linalg import LinAlgError, eigh
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh, splu

from rfem_core.arrays import ops
from rfem_core.arrays.devices import one_blas_thread
from rfem_core.arrays.elimination import inverse_factor
from rfem_core.arrays.types import Array
from rfem_core.solver.backend import HostBackend, fastest_backend
from rfem_core.solver.linear import LinearSolver
from rfem_core.solver.pattern import Pattern, matrix_product
from rfem_core.solver.status import NOT_FINITE, SINGULAR, SOLVED, solution_status


@dataclass(frozen=True)
class EigenSettings:
    """The tuned numbers of the eigensolver."""

    max_dense_size: int = 320  # up to so many unknowns, LAPACK is faster than ARPACK
    min_unknowns_per_mode: int = 4  # ARPACK needs more than so many for each mode
    min_unknowns_with_mass: int = 40  # with no more than these, condensation replaces ARPACK
    # A free body is shifted by this share of trace K / trace M. Less would drown in rounding, and more would crowd
    # the modes of a slender body together.
    relative_shift: float = 1e-9
    max_restarts: int = 300  # of one run of ARPACK
    tolerance: float = 1e-10  # ARPACK's relative residual for the modes
    search_tolerance: float = 1e-8  # ARPACK's relative residual in the search for a mode that it missed
    min_share_in_run: float = 1e-5  # a mu below this share of the largest of its run is sought again
    min_relative_gap: float = 1e-9  # eigenvalues that differ by less are the same
    min_relative_mu: float = 1e-15  # below this share of the largest mu, a mode has no mass
    max_sensitivity: float = 1e8  # past this lambda / (its gap to the next), an eigenvalue counts as repeated


SETTINGS = EigenSettings()
Solve: TypeAlias = Callable[[np.ndarray], np.ndarray]


def nominal_solves(count: int) -> int:
    """Return about how many solves it takes to find so many modes."""
    return 40 + 4 * count


class Modes(NamedTuple):
    """The modes from the lowest up, scaled to x . M x = 1. Unless `status` is `SOLVED`, they are NaN."""

    x: Float[Array, "modes n"]
    status: Array


class EigenSolver:
    """Finds the lowest `count` modes. `is_free` says that K is singular, `must_use_backend` that the user chose it."""

    def __init__(self, solver: LinearSolver, count: int, *, is_free: bool, must_use_backend: bool) -> None:
        self.solver = solver
        self.pattern = solver.pattern
        self.count = count
        self.is_free = is_free
        self._arpack_size = SETTINGS.min_unknowns_per_mode * (count + 1)
        self._dense_size = max(self._arpack_size, 0 if must_use_backend else SETTINGS.max_dense_size)

    def __call__(self, stiffness: Float[Array, " k"], mass: Float[Array, " k"]) -> Modes:
        """Return the modes of the matrices with these values. They have no derivative: see `differentiable_mode`."""
        if not ops.on_jax(stiffness, mass):
            packed = self._packed(self.solver, np.asarray(stiffness), np.asarray(mass))
        else:
            shape = jax.ShapeDtypeStruct((self.count, self.pattern.size + 1), np.float64)
            on_host = partial(self._packed, self._host_solver)
            packed = jax.pure_callback(on_host, shape, stiffness, mass, vmap_method="broadcast_all")
        return Modes(packed[:, :-1], packed[0, -1])

    @cached_property
    def _host_solver(self) -> LinearSolver:
        """The solver for calls from a compiled program. It runs on the host, which may not call JAX again."""
        if self.solver.host_call is not None:
            return self.solver
        return LinearSolver(fastest_backend(self.pattern, HostBackend), self.pattern)

    def _packed(self, solver: LinearSolver, stiffness: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """Return, for each pair of matrices of a batch, one row for each mode: the mode, and then the status."""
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
        """Return the modes of one pair of matrices and their status, by the method that suits their size."""
        n = self.pattern.size
        if not np.isfinite(stiffness.sum() + mass.sum()):
            return np.nan, NOT_FINITE
        if np.count_nonzero(mass[:n]) < self.count:
            return np.nan, SINGULAR
        shifted = stiffness
        if self.is_free:
            shifted = stiffness + SETTINGS.relative_shift * stiffness[:n].sum() / mass[:n].sum() * mass
        is_coupled = self._is_coupled(shifted, mass)
        if np.count_nonzero(is_coupled) <= self._dense_size:
            mu, x = self._by_lapack(shifted, mass, is_coupled)
            return x / np.sqrt(mu)[:, None], SOLVED if mu[-1] > SETTINGS.min_relative_mu * mu[0] else SINGULAR
        m = self.pattern.matrix(mass)
        has_few_masses = np.count_nonzero(mass[:n]) <= max(SETTINGS.min_unknowns_with_mass, self._arpack_size)
        with solver.factorisation(shifted) as solve:
            mu, x = (_by_condensation if has_few_masses else _by_arpack)(m, partial(_finite, solve), self.count)
            # One more step of inverse iteration rids them of noise, and is what the backend is judged by.
            loads = (m @ x.T).T / mu[:, None]
            x = np.array([solve(load) for load in loads])
        status = max(int(solution_status(self.pattern, shifted, load, mode)) for load, mode in zip(loads, x))
        return np.asarray(inverse_factor((x @ (m @ x.T))[None]))[0] @ x, status

    def _is_coupled(self, shifted: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """Return whether each unknown has a mass or a neighbour. The unknowns in holes have neither."""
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
    """A `LinearOperator` without SciPy's checks of each product, which cost more than a small product does."""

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
    """Return mu and the modes, as combinations of the responses S^-1 M e_i for the few unknowns i with a mass."""
    with_mass = np.flatnonzero(m.diagonal())
    inertias = m[with_mass].toarray()
    responses = np.array([solve(inertia) for inertia in inertias])
    mu, weights = eigh(
        responses @ inertias.T, inertias[:, with_mass], subset_by_index=(len(with_mass) - count, len(with_mass) - 1)
    )
    return mu[::-1], ((weights / mu).T @ responses)[::-1]


def _by_arpack(m: sparse.csr_array, solve: Solve, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return mu and the modes, by runs of Lanczos's method, each with the known modes projected out.

    A run can miss a copy of a repeated eigenvalue. And its errors are relative to its largest mu, so they spoil the
    modes with a far smaller one. So the runs go on until the next eigenvalue lies above all that are wanted.
    """
    rng = np.random.default_rng(0)
    mu, x = np.zeros(0), np.zeros((0, m.shape[0]))
    for _ in range(m.shape[0]):
        missing = count - len(mu)
        tolerance = SETTINGS.tolerance if missing > 0 else SETTINGS.search_tolerance
        new_mu, new_x = _lanczos(m, partial(_deflated, solve, x, (m @ x.T).T), max(missing, 1), tolerance, rng)
        if missing <= 0 and not new_mu[0] > (1 + SETTINGS.min_relative_gap) * mu[count - 1]:
            break
        is_accurate = new_mu >= SETTINGS.min_share_in_run * new_mu[0]
        mu, x = np.append(mu, new_mu[is_accurate]), np.vstack([x, new_x[is_accurate]])
        order = np.argsort(-mu, kind="stable")
        mu, x = mu[order], x[order]
    return mu[:count], x[:count]


def _deflated(solve: Solve, modes: np.ndarray, inertias: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Solve in the space that is orthogonal to the modes. `inertias` holds M x for each."""
    y = solve(rhs - (modes @ rhs) @ inertias)
    return y - (inertias @ y) @ modes


def _lanczos(
    m: sparse.csr_array, solve: Solve, count: int, tolerance: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the largest mu and their modes, by one run of ARPACK from a random start."""
    # ARPACK's test of convergence is absolute for small eigenvalues, so they are taken in units of a low one.
    probe = rng.normal(size=m.shape[0])
    start = solve(m @ probe)
    unit = (m @ probe) @ start / (probe @ (m @ probe))
    mass = _UncheckedOperator(m.__matmul__, m.shape)
    inverse = _UncheckedOperator(lambda rhs: solve(rhs) / unit, m.shape)
    inverses, x = eigsh(mass, count, mass, 0.0, v0=start, maxiter=SETTINGS.max_restarts, tol=tolerance, OPinv=inverse)
    order = np.argsort(-1 / inverses)
    return unit / inverses[order], x.T[order]


def differentiable_mode(pattern: Pattern, stiffness: Array, mass: Array, x: Float[Array, " n"]) -> jax.Array:
    """Return the mode x with its derivative, which is NaN if the eigenvalue is repeated.

    (x, lambda) is differentiated as the root of (K - lambda M) x = 0 and (1 - x . M x) / 2 = 0.
    """
    held = jax.lax.stop_gradient((stiffness, mass))
    eigenvalue = x @ matrix_product(pattern, held[0], x)

    def equations(root: jax.Array) -> jax.Array:
        inertia = matrix_product(pattern, mass, root[:-1])
        return jnp.append(
            matrix_product(pattern, stiffness, root[:-1]) - root[-1] * inertia, (1 - root[:-1] @ inertia) / 2
        )

    def solve(_: object, rhs: jax.Array) -> jax.Array:
        shape = jax.ShapeDtypeStruct(rhs.shape, np.float64)
        return jax.pure_callback(
            partial(_solve_bordered, pattern), shape, *held, x, eigenvalue, rhs, vmap_method="sequential"
        )

    def tangent_solve(jacobian: Callable[[jax.Array], jax.Array], rhs: jax.Array) -> jax.Array:
        return jax.lax.custom_linear_solve(jacobian, rhs, solve, symmetric=True)

    return jax.lax.custom_root(equations, jnp.append(x, eigenvalue), lambda _, root: root, tangent_solve)[:-1]


def _solve_bordered(pattern: Pattern, *arrays: Array) -> np.ndarray:
    """Solve with the Jacobian [[K - lambda M, -M x], [-x^T M, 0]]. It is indefinite, so no backend is asked."""
    stiffness, mass, x, eigenvalue, rhs = map(np.asarray, arrays)
    if not rhs.any() or not np.isfinite(x.sum() + rhs.sum()):
        return rhs * x.sum()
    m = pattern.matrix(mass)
    border = sparse.csr_array(-(m @ x)[None])
    blocks = [[pattern.matrix(stiffness - eigenvalue * mass), border.T], [border, None]]
    try:
        factors = splu(sparse.block_array(blocks, format="csc"))
    except RuntimeError:
        return np.full(len(rhs), np.nan)
    probe = np.random.default_rng(0).normal(size=len(x))
    response = factors.solve(np.append(eigenvalue * (m @ probe), 0.0))[:-1]
    is_simple = response @ m @ response < SETTINGS.max_sensitivity**2 * (probe @ m @ probe) / len(x)
    return factors.solve(rhs) if is_simple else np.full(len(rhs), np.nan)
