"""The backend "tridiagonal": elimination inside the compiled program, or by LAPACK for a single system."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.linalg import lapack

import rfem_core as rfem

# Nominal seconds, by which `auto` ranks the backends. They put this one before all others.
SECONDS_PER_ROW = 1e-8


class Diagonals(NamedTuple):
    """The main diagonal, and the entry to the left of each. Elimination is too cheap to be worth keeping."""

    main: jax.Array
    left: jax.Array


class Tridiagonal(rfem.DeviceBackend, rfem.HostBackend):
    """The Thomas algorithm, for scalar problems on an interval, at any degree."""

    name = "tridiagonal"

    def cost(self, pattern: rfem.Pattern) -> float | None:
        return SECONDS_PER_ROW * pattern.size if (pattern.cols - pattern.rows <= 1).all() else None

    def for_pattern(self, pattern: rfem.Pattern) -> Tridiagonal:
        if self.cost(pattern) is None:
            raise ValueError("the matrix is not tridiagonal, as it is for a scalar 1D problem; use backend='auto'")
        return self

    def factor(self, pattern: rfem.Pattern, values: jax.Array) -> Diagonals:
        n = pattern.size
        if np.array_equal(pattern.cols[n:], np.arange(1, n)):
            return Diagonals(values[:n], jnp.pad(values[n:], (1, 0)))
        return Diagonals(values[:n], jnp.zeros(n).at[pattern.cols[n:]].set(values[n:]))

    def substitute(self, pattern: rfem.Pattern, factors: Diagonals, rhs: jax.Array) -> jax.Array:
        """Return the solution. Row i, a x_(i-1) + b x_i + c x_(i+1) = d, is reduced to x_i + c' x_(i+1) = d'."""

        def eliminate(previous: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
            a, b, c, d = row
            pivot = b - a * previous[0]
            reduced = jnp.stack([c, d - a * previous[1]]) / jnp.where(pivot > 0, pivot, jnp.nan)
            return reduced, reduced

        def back_substitute(following: jax.Array, reduced: jax.Array) -> tuple[jax.Array, jax.Array]:
            x = reduced[1] - reduced[0] * following
            return x, x

        right = jnp.append(factors.left[1:], 0.0)
        if jax.default_backend() != "cpu" and pattern.size > 2:  # there a loop starts a kernel for each row
            return jax.lax.linalg.tridiagonal_solve(factors.left, factors.main, right, rhs[:, None])[:, 0]
        _, reduced = jax.lax.scan(eliminate, jnp.zeros(2), jnp.stack([factors.left, factors.main, right, rhs], 1))
        _, x = jax.lax.scan(back_substitute, jnp.zeros(()), reduced, reverse=True)
        return x

    def solve(self, matrix: sparse.csr_array, rhs: np.ndarray) -> np.ndarray:
        return _solved(matrix.diagonal(), matrix.diagonal(1), rhs)

    def factorize_batch(self, pattern: rfem.Pattern, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        n = pattern.size
        upper = np.zeros((len(values), n - 1))
        upper[:, pattern.rows[n:]] = values[:, n:]
        return lambda rhs: np.array([_solved(*system) for system in zip(values[:, :n], upper, rhs)])


def _solved(main: np.ndarray, upper: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Return the solution by LAPACK, or NaN if the matrix is not positive definite."""
    if len(main) == 1:
        return rhs / np.where(main > 0, main, np.nan)
    *_, x, failed_pivot = lapack.dptsv(main, upper, rhs)
    return np.full(len(rhs), np.nan) if failed_pivot else x
