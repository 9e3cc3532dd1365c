"""Dense algebra on the stack of fronts of one level."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


def map_fronts(function: Callable[..., Any], *stacks: jax.Array) -> Any:
    """On a CPU, one front after another. JAX would share a stack out to its threads and wait for them on one of the
    same threads, so that as many such calls at once as there are cores would never end.
    """
    if jax.default_backend() != "cpu":
        return jax.vmap(function)(*stacks)
    single = jax.custom_batching.sequential_vmap(function)
    return jax.lax.map(lambda front: single(*front), stacks)


def _triangular(matrix: jax.Array, rhs: jax.Array, **keywords: bool) -> jax.Array:
    return jax.lax.linalg.triangular_solve(matrix, rhs, left_side=True, **keywords)


class CholeskyFronts(NamedTuple):
    """L L^T = F11, and C = L^-1 F12. The update matrix is F22 - C^T C."""

    lower: jax.Array
    coupling: jax.Array

    @staticmethod
    def of(pivot_rows: jax.Array) -> CholeskyFronts:
        def factor(rows: jax.Array) -> CholeskyFronts:
            lower = jax.lax.linalg.cholesky(rows[:, : len(rows)], symmetrize_input=False)
            return CholeskyFronts(lower, _triangular(lower, rows[:, len(rows) :], lower=True))

        return map_fronts(factor, pivot_rows)

    @property
    def left(self) -> jax.Array:
        return self.coupling

    def forward(self, b: jax.Array, transposed: bool) -> tuple[jax.Array, jax.Array]:
        """y = L^-1 b1, and what comes off b2."""
        y = map_fronts(lambda lower, b: _triangular(lower, b, lower=True), self.lower, b[..., None])
        return y[..., 0], (self.coupling * y).sum(1)

    def backward(self, y: jax.Array, x: jax.Array, transposed: bool) -> jax.Array:
        """x1 = L^-T (y - C x2)."""
        rest = (y - (self.coupling * x[:, None]).sum(2))[..., None]
        return map_fronts(lambda lower, b: _triangular(lower, b, lower=True, transpose_a=True), self.lower, rest)[
            ..., 0
        ]


class GeneralFronts(NamedTuple):
    """F11^-1, by LU with pivoting inside it; C = F11^-1 F12; and F21^T. The update matrix is F22 - F21 C."""

    inverse: jax.Array
    coupling: jax.Array
    left: jax.Array

    @staticmethod
    def of(pivot_rows: jax.Array, pivot_columns: jax.Array) -> GeneralFronts:
        """`pivot_columns` is [F11^T F21^T]."""
        count = pivot_rows.shape[1]

        def solved(rows: jax.Array) -> jax.Array:
            return jnp.linalg.solve(rows[:, :count], jnp.hstack([jnp.eye(count), rows[:, count:]]))

        both = map_fronts(solved, pivot_rows)
        return GeneralFronts(both[..., :count], both[..., count:], pivot_columns[..., count:])

    def forward(self, b: jax.Array, transposed: bool) -> tuple[jax.Array, jax.Array]:
        if transposed:
            return b, (self.coupling * b[..., None]).sum(1)
        y = (self.inverse * b[:, None]).sum(2)
        return y, (self.left * y[..., None]).sum(1)

    def backward(self, y: jax.Array, x: jax.Array, transposed: bool) -> jax.Array:
        if transposed:
            return (self.inverse * (y - (self.left * x[:, None]).sum(2))[..., None]).sum(1)
        return y - (self.coupling * x[:, None]).sum(2)
