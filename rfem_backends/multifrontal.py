"""Sparse Cholesky in JAX alone: the backend for accelerators."""

from __future__ import annotations

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

import rfem_core as rfem
from rfem_backends.dissection import Level, dissect

# For each level, the Cholesky factors L of its own blocks, and L^-1 times their couplings to the border.
Factors: TypeAlias = list[tuple[jax.Array, jax.Array]]


class Multifrontal(rfem.DeviceBackend):
    """Multifrontal Cholesky on the device, for any pattern. Being direct, it is indifferent to grading."""

    name = "jax"
    _levels: list[Level]

    def cost(self, pattern: rfem.Pattern) -> float | None:
        if jax.default_backend() != "cpu":
            return 1e-8 * pattern.size + 1e-5
        # On a CPU in 2D it gains too little on SuperLU to repay its compilation and memory.
        return None if pattern.dimension < 3 else 1.0 + 6e-10 * pattern.size**2

    def for_pattern(self, pattern: rfem.Pattern) -> Multifrontal:
        prepared = self.with_options()
        prepared._levels = dissect(pattern)
        return prepared

    def factor(self, pattern: rfem.Pattern, values: jax.Array) -> Factors:
        values, factors = jnp.concatenate([values, np.array([0.0, 1.0])]), []
        update = jnp.zeros(())
        for level in self._levels:
            s, rows = level.own.shape[1], _take(values, level.entries)
            rest: jax.Array | float = 0.0
            if level.inherited is not None:
                below = jax.vmap(lambda u, i: _take(_take(jnp.pad(u, (0, 1)), i).T, i))(update, level.inherited)
                below = below[0::2] + below[1::2]
                rows, rest = rows + below[:, :s], below[:, s:, s:]
            lower = jax.lax.linalg.cholesky(rows[:, :, :s], symmetrize_input=False)
            coupling = _forward(lower, rows[:, :, s:])
            update = rest - jnp.einsum("fia,fib->fab", coupling, coupling)
            factors.append((lower, coupling))
        return factors

    def substitute(self, pattern: rfem.Pattern, factors: Factors, rhs: jax.Array) -> jax.Array:
        x, reduced = jnp.append(rhs, 0.0), []
        for level, (lower, coupling) in zip(self._levels, factors):
            reduced.append(_forward(lower, _take(x, level.own)[..., None]))
            x = x.at[level.border].add(-(coupling * reduced[-1]).sum(1), mode="promise_in_bounds")
        for level, (lower, coupling), y in reversed(list(zip(self._levels, factors, reduced))):
            y = y - (coupling * _take(x, level.border)[:, None]).sum(2, keepdims=True)
            x = x.at[level.own].set(_forward(lower, y, transposed=True)[..., 0], mode="promise_in_bounds")
        return x[:-1]


def _take(array: jax.Array, indices: np.ndarray | jax.Array) -> jax.Array:
    """`array[indices]`, without the checks on constant indices that XLA would fold slowly."""
    rest = tuple(range(indices.ndim, indices.ndim + array.ndim - 1))
    numbers = jax.lax.GatherDimensionNumbers(rest, (0,), (0,))
    return jax.lax.gather(array, indices[..., None], numbers, (1, *array.shape[1:]), mode="promise_in_bounds")


def _forward(lower: jax.Array, rhs: jax.Array, transposed: bool = False) -> jax.Array:
    return jax.lax.linalg.triangular_solve(lower, rhs, left_side=True, lower=True, transpose_a=transposed)
