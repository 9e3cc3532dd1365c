"""Tridiagonal elimination inside the compiled program."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

import rfem_core as rfem


class Tridiagonal(rfem.DeviceBackend):
    """The Thomas algorithm in JAX, for scalar problems on an interval, at any degree."""

    name = "tridiagonal"

    def cost(self, pattern: rfem.Pattern) -> float | None:
        return 1e-8 * pattern.size if (pattern.cols - pattern.rows <= 1).all() else None

    def for_pattern(self, pattern: rfem.Pattern) -> Tridiagonal:
        if self.cost(pattern) is None:
            raise ValueError("the matrix is not tridiagonal, as it is for a scalar 1D problem; use backend='auto'")
        return self

    def factor(self, pattern: rfem.Pattern, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The diagonal, and the entry to the left of each; elimination is too cheap to be worth keeping."""
        n = pattern.size
        if np.array_equal(pattern.cols[n:], np.arange(1, n)):
            return values[:n], jnp.pad(values[n:], (1, 0))
        return values[:n], jnp.zeros(n).at[pattern.cols[n:]].set(values[n:])

    def substitute(self, pattern: rfem.Pattern, factors: tuple[jax.Array, jax.Array], rhs: jax.Array) -> jax.Array:
        diagonal, left = factors
        right = jnp.append(left[1:], 0.0)

        def eliminate(previous: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
            pivot = row[1] - row[0] * previous[0]
            current = jnp.stack([row[2], row[3] - row[0] * previous[1]]) / jnp.where(pivot > 0, pivot, jnp.nan)
            return current, current

        def substitute(following: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
            x = row[1] - row[0] * following
            return x, x

        rows = jax.lax.scan(eliminate, jnp.zeros(2), jnp.stack([left, diagonal, right, rhs], 1))[1]
        return jax.lax.scan(substitute, jnp.zeros(()), rows, reverse=True)[1]
