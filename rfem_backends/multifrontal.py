"""Sparse Cholesky in JAX alone: the backend for accelerators.

A front is a dense matrix over its pivots (1) and its border (2), which factorises as

    [F11  F12]   [L    0] [I  0] [L^T  C]
    [F21  F22] = [C^T  I] [0  U] [0    I],    L L^T = F11,  C = L^-1 F12,  U = F22 - C^T C.

The update matrix U is added into the parent's front. All fronts of a level are worked at once.
"""

from __future__ import annotations

import math
import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import rfem_core as rfem
from rfem_backends.dissection import Level, dissect

# Nominal seconds, by which `auto` ranks the backends. On an accelerator, they put this one before those on the host.
ACCELERATOR_SECONDS_PER_CALL = 1e-5
ACCELERATOR_SECONDS_PER_UNKNOWN = 1e-8
CPU_SECONDS_PER_CALL = 1.0  # a small system does not repay the compilation
CPU_SECONDS_3D = 6e-10  # times n^2, the operations of nested dissection in 3D
# The factors, the tables of indices and the largest level together, for each entry of the fill.
BYTES_2D = 350
BYTES_3D = 900
# One system may take this share of the device's memory.
MEMORY_SHARE = 0.5


class LevelFactors(NamedTuple):
    """L and C, for each front of a level."""

    lower: jax.Array
    coupling: jax.Array


class Multifrontal(rfem.DeviceBackend):
    """Multifrontal Cholesky on the device, for any pattern. Being direct, it is indifferent to grading."""

    name = "jax"
    _levels: list[Level]

    def cost(self, pattern: rfem.Pattern) -> float | None:
        if _nominal_bytes(pattern) > _memory():
            return None
        if jax.default_backend() != "cpu":
            return ACCELERATOR_SECONDS_PER_CALL + ACCELERATOR_SECONDS_PER_UNKNOWN * pattern.size
        if pattern.dimension < 3:
            # On a CPU in 2D it gains too little on SuperLU to repay its compilation and memory.
            return None
        return CPU_SECONDS_PER_CALL + CPU_SECONDS_3D * pattern.size**2

    def for_pattern(self, pattern: rfem.Pattern) -> Multifrontal:
        if _nominal_bytes(pattern) > _memory():
            raise MemoryError(
                f"one system would take about {_nominal_bytes(pattern) / 1e9:.2g} GB, past the limit of "
                f"{_memory() / 1e9:.2g} GB on this device; use 'mumps' or 'petsc'"
            )
        prepared = self.with_options()
        prepared._levels = dissect(pattern)
        return prepared

    def factor(self, pattern: rfem.Pattern, values: jax.Array) -> list[LevelFactors]:
        padded_values = jnp.concatenate([values, np.array([0.0, 1.0])])
        factors = []
        update = jnp.zeros(())
        for level in self._levels:
            pivot_count = level.pivots.shape[1]
            pivot_rows = _take(padded_values, level.value_indices)  # [F11 F12]
            border_block: jax.Array | float = 0.0  # F22
            if level.child_columns is not None:
                from_children = _extend_add(update, level.child_columns)
                pivot_rows = pivot_rows + from_children[:, :pivot_count]
                border_block = from_children[:, pivot_count:, pivot_count:]
            lower = jax.lax.linalg.cholesky(pivot_rows[:, :, :pivot_count], symmetrize_input=False)
            coupling = _solve_triangular(lower, pivot_rows[:, :, pivot_count:])
            update = border_block - jnp.einsum("fia,fib->fab", coupling, coupling)
            factors.append(LevelFactors(lower, coupling))
        return factors

    def substitute(self, pattern: rfem.Pattern, factors: list[LevelFactors], rhs: jax.Array) -> jax.Array:
        """From the leaves up, y = L^-1 b1 and b2 -= C^T y. Then from the root down, x1 = L^-T (y - C x2).

        Each b2 is gathered into the parent's front, as U is. Adding it in place would not be repeatable on a GPU.
        """
        x = jnp.append(rhs, 0.0)  # b turns into x in place; the last entry is for padding
        forward_solutions = []
        update = jnp.zeros(())
        for level, factor in zip(self._levels, factors):
            front = jnp.pad(_take(x, level.pivots), [(0, 0), (0, level.border.shape[1])])
            if level.child_columns is not None:
                extended = jax.vmap(_take)(jnp.pad(update, [(0, 0), (0, 1)]), level.child_columns)
                front = front + extended[0::2] + extended[1::2]
            at_pivots, at_border = jnp.split(front, [level.pivots.shape[1]], axis=1)
            y = _solve_triangular(factor.lower, at_pivots[..., None])
            update = at_border - (factor.coupling * y).sum(1)
            forward_solutions.append(y)
        for level, factor, y in reversed(list(zip(self._levels, factors, forward_solutions))):
            from_border = (factor.coupling * _take(x, level.border)[:, None]).sum(2, keepdims=True)
            at_pivots = _solve_triangular(factor.lower, y - from_border, transposed=True)
            x = x.at[level.pivots].set(at_pivots[..., 0], mode="promise_in_bounds")
        return x[:-1]


def _nominal_bytes(pattern: rfem.Pattern) -> float:
    """Nested dissection fills n^(4/3) entries in 3D, and n log n in 2D."""
    n = pattern.size
    return BYTES_3D * n ** (4 / 3) if pattern.dimension == 3 else BYTES_2D * n * math.log2(n + 1)


def _memory() -> float:
    """The bytes that one system may take."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return MEMORY_SHARE * statistics["bytes_limit"]
    if hasattr(os, "sysconf"):
        return MEMORY_SHARE * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return math.inf


def _extend_add(updates: jax.Array, child_columns: np.ndarray) -> jax.Array:
    """The sum of the update matrices of each pair of children, over the members of their parent."""

    def extend(update: jax.Array, columns: np.ndarray) -> jax.Array:
        padded = jnp.pad(update, (0, 1))  # zeros, for the members that the child lacks
        return _take(_take(padded, columns).T, columns)

    extended = jax.vmap(extend)(updates, child_columns)
    return extended[0::2] + extended[1::2]


def _take(array: jax.Array, indices: np.ndarray) -> jax.Array:
    """`array[indices]`, without the checks on constant indices that XLA would fold slowly."""
    trailing_axes = tuple(range(indices.ndim, indices.ndim + array.ndim - 1))
    axes = jax.lax.GatherDimensionNumbers(offset_dims=trailing_axes, collapsed_slice_dims=(0,), start_index_map=(0,))
    return jax.lax.gather(array, indices[..., None], axes, (1, *array.shape[1:]), mode="promise_in_bounds")


def _solve_triangular(lower: jax.Array, rhs: jax.Array, transposed: bool = False) -> jax.Array:
    """L^-1 rhs, or L^-T rhs."""
    return jax.lax.linalg.triangular_solve(lower, rhs, left_side=True, lower=True, transpose_a=transposed)
