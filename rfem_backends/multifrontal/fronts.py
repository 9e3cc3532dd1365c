"""Dense algebra on the stack of fronts of one level."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree


def map_fronts(function: Callable[..., PyTree], *stacks: jax.Array) -> PyTree:
    """Apply the function to each front: all at once on an accelerator, and one after another on a CPU.

    There JAX would share a stack among its threads and wait on one of them, so one such call a core would deadlock.
    """
    if jax.default_backend() != "cpu":
        return jax.vmap(function)(*stacks)
    single = jax.custom_batching.sequential_vmap(function)
    return jax.lax.map(lambda front: single(*front), stacks)


def _triangular(matrix: jax.Array, rhs: jax.Array, **keywords: bool) -> jax.Array:
    return jax.lax.linalg.triangular_solve(matrix, rhs, left_side=True, **keywords)


class CholeskyFronts(NamedTuple):
    """The factors L and C, with L L^T = F11 and C = L^-1 F12. The update matrix is F22 - C^T C."""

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
        """Return y = L^-1 b1, and C^T y, which is subtracted from b2."""
        y = map_fronts(lambda lower, b: _triangular(lower, b, lower=True), self.lower, b[..., None])
        return y[..., 0], (self.coupling * y).sum(1)

    def backward(self, y: jax.Array, x: jax.Array, transposed: bool) -> jax.Array:
        """Return x1 = L^-T (y - C x2)."""
        rest = (y - (self.coupling * x[:, None]).sum(2))[..., None]
        return map_fronts(lambda lower, b: _triangular(lower, b, lower=True, transpose_a=True), self.lower, rest)[
            ..., 0
        ]


class GeneralFronts(NamedTuple):
    """The factors F11^-1 (by LU with pivoting), C = F11^-1 F12 and F21^T. The update matrix is F22 - F21 C."""

    inverse: jax.Array
    coupling: jax.Array
    left: jax.Array

    @staticmethod
    def of(pivot_rows: jax.Array, pivot_columns: jax.Array) -> GeneralFronts:
        """Return the factors of the fronts with `pivot_rows` [F11 F12] and `pivot_columns` [F11^T F21^T]."""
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
