"""The backend "jax": the multifrontal method in JAX, with all fronts of a level at once.

A general matrix pivots only inside F11, which a few steps of iterative refinement make up for.
"""

from __future__ import annotations

import math
import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import rfem_core as rfem
from rfem_backends.multifrontal.fronts import CholeskyFronts, GeneralFronts
from rfem_backends.multifrontal.levels import TreeLevel, tree_levels

# Nominal seconds, by which `auto` ranks the backends. On an accelerator, they put this one before those on the host.
ACCELERATOR_SECONDS_PER_CALL = 1e-5
ACCELERATOR_SECONDS_PER_UNKNOWN = 1e-8
CPU_SECONDS_PER_CALL = 1.0  # a small system does not repay the compilation
CPU_SECONDS_3D = 6e-10  # times n^2, the operations of nested dissection in 3D
# Nominal bytes of the factors, the tables of indices and the largest level together.
BYTES_2D = 350  # times n log2 n, the fill of nested dissection in 2D
BYTES_3D = 7500  # times n^(4/3), the fill in 3D
# One system may take this share of the device's memory.
MAX_MEMORY_SHARE = 0.5
REFINEMENT_STEPS = 2  # of iterative refinement, for a general matrix


class Factors(NamedTuple):
    """The fronts of each level, and the values of the matrix."""

    levels: list[CholeskyFronts | GeneralFronts]
    values: jax.Array


class Multifrontal(rfem.DeviceBackend):
    """Multifrontal Cholesky and LU on the device, for any pattern. Being direct, it is indifferent to grading."""

    name = "jax"
    general = True
    _levels: list[TreeLevel]

    def cost(self, pattern: rfem.Pattern) -> float | None:
        if _nominal_bytes(pattern) > _memory():
            return None
        if jax.default_backend() != "cpu":
            return ACCELERATOR_SECONDS_PER_CALL + ACCELERATOR_SECONDS_PER_UNKNOWN * pattern.size
        if pattern.dimension < 3:
            # On a CPU in 2D it gains too little on SuperLU to repay its compilation and memory.
            return None
        return CPU_SECONDS_PER_CALL + CPU_SECONDS_3D * pattern.size**2

    def bytes_needed(self, pattern: rfem.Pattern) -> float:
        return _nominal_bytes(pattern) if jax.default_backend() == "cpu" else 0.0

    def for_pattern(self, pattern: rfem.Pattern) -> Multifrontal:
        if _nominal_bytes(pattern) > _memory():
            raise MemoryError(
                f"one system would take about {_nominal_bytes(pattern) / 1e9:.2g} GB, past the limit of "
                f"{_memory() / 1e9:.2g} GB on this device; use 'mumps' or 'petsc', or backend='auto'"
            )
        prepared = self.with_options()
        prepared._levels = tree_levels(pattern)
        return prepared

    def factor(self, pattern: rfem.Pattern, values: jax.Array) -> Factors:
        """Return the factors of all fronts, working from the leaves to the root."""
        padding = np.array([0.0, 1.0])
        padded = jnp.concatenate([values, padding])
        levels: list[CholeskyFronts | GeneralFronts] = []
        update = jnp.zeros(())
        for level in self._levels:
            count = level.pivots.shape[1]
            pivot_rows = _take(padded, level.value_indices)  # [F11 F12]
            from_children = jnp.zeros((1, *[pivot_rows.shape[2]] * 2))
            if level.child_columns is not None:
                from_children = _extend_add(update, level.child_columns)
            pivot_rows = pivot_rows + from_children[:, :count]
            if pattern.general:
                columns = _take(padded, _mirrors(pattern)[level.value_indices]) + from_children.mT[:, :count]
                levels.append(GeneralFronts.of(pivot_rows, columns))
            else:
                levels.append(CholeskyFronts.of(pivot_rows))
            update = from_children[:, count:, count:] - jnp.einsum("fia,fib->fab", levels[-1].left, levels[-1].coupling)
        return Factors(levels, values)

    def substitute(
        self, pattern: rfem.Pattern, factors: Factors, rhs: jax.Array, transposed: bool = False
    ) -> jax.Array:
        if not pattern.general:
            return self._forward_and_back(factors, rhs, transposed=False)
        values = _take(factors.values, _mirrors(pattern)[: len(pattern.rows)]) if transposed else factors.values

        def refined(step: int, x: jax.Array) -> jax.Array:
            return x + self._forward_and_back(factors, rhs - pattern.multiply(values, x), transposed)

        return jax.lax.fori_loop(0, 1 + REFINEMENT_STEPS, refined, jnp.zeros_like(rhs))

    def _forward_and_back(self, factors: Factors, rhs: jax.Array, transposed: bool) -> jax.Array:
        """Return the solution, by forward substitution from the leaves up, and back substitution from the root down.

        Each b2 is gathered into the parent's front, as U is. Adding it in place would not be repeatable on a GPU.
        """
        x = jnp.append(rhs, 0.0)  # b turns into x in place; the last entry is for padding
        forward_solutions = []
        update = jnp.zeros(())
        for level, fronts in zip(self._levels, factors.levels):
            front = jnp.pad(_take(x, level.pivots), [(0, 0), (0, level.border.shape[1])])
            if level.child_columns is not None:
                extended = jax.vmap(_take)(jnp.pad(update, [(0, 0), (0, 1)]), level.child_columns)
                front = front + extended[0::2] + extended[1::2]
            at_pivots, at_border = jnp.split(front, [level.pivots.shape[1]], axis=1)
            y, passed_on = fronts.forward(at_pivots, transposed)
            update = at_border - passed_on
            forward_solutions.append(y)
        for level, fronts, y in reversed(list(zip(self._levels, factors.levels, forward_solutions))):
            at_pivots = fronts.backward(y, _take(x, level.border), transposed)
            x = x.at[level.pivots].set(at_pivots, mode="promise_in_bounds")
        return x[:-1]


def _mirrors(pattern: rfem.Pattern) -> np.ndarray:
    """Return the index of the mirror image of each value of a general matrix, and of the two values of padding."""
    n, k = pattern.size, len(pattern.rows)
    return np.r_[:n, (n + k) // 2 : k, n : (n + k) // 2, k, k + 1].astype(np.int32)


def _nominal_bytes(pattern: rfem.Pattern) -> float:
    """Return roughly the memory that one system of this pattern takes."""
    n = pattern.size
    symmetric = BYTES_3D * n ** (4 / 3) if pattern.dimension == 3 else BYTES_2D * n * math.log2(n + 1)
    return symmetric * (2 if pattern.general else 1)


def _memory() -> float:
    """Return the bytes that one system may take."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return MAX_MEMORY_SHARE * statistics["bytes_limit"]
    if hasattr(os, "sysconf"):
        return MAX_MEMORY_SHARE * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return math.inf


def _extend_add(updates: jax.Array, child_columns: np.ndarray) -> jax.Array:
    """Return the sum of the update matrices of each pair of children, over the members of their parent."""

    def extend(update: jax.Array, columns: np.ndarray) -> jax.Array:
        padded = jnp.pad(update, (0, 1))  # zeros, for the members that the child lacks
        return _take(_take(padded.T, columns).T, columns)

    extended = jax.vmap(extend)(updates, child_columns)
    return extended[0::2] + extended[1::2]


def _take(array: jax.Array, indices: np.ndarray) -> jax.Array:
    """Return `array[indices]`, without the checks on constant indices that XLA would fold slowly."""
    trailing_axes = tuple(range(indices.ndim, indices.ndim + array.ndim - 1))
    axes = jax.lax.GatherDimensionNumbers(offset_dims=trailing_axes, collapsed_slice_dims=(0,), start_index_map=(0,))
    return jax.lax.gather(array, indices[..., None], axes, (1, *array.shape[1:]), mode="promise_in_bounds")
