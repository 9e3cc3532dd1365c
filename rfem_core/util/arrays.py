"""Array types and small helpers. Importing this module switches JAX to float64."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)

# A NumPy array, a JAX array or a tracer: most functions here take all three.
Array: TypeAlias = Any
T = TypeVar("T")
EPSILON = float(np.finfo(float).eps)


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being traced by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def inside_trace() -> bool:
    """Whether even operations on constants are being staged, as they are inside `jit`."""
    return is_traced(_identity(np.zeros(())))


_identity = jax.jit(lambda x: x)


def untraced(function: Callable[[], T]) -> T:
    """Call `function` outside any running transformation. JAX keeps its traces for each thread."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def to_host(tree: T) -> T:
    """The same tree with NumPy leaves."""
    return jax.tree.map(np.asarray, tree)


def along(array: Array, axis: int, ndim: int) -> Array:
    """A vector reshaped to lie along one of `ndim` axes."""
    return array.reshape([-1 if k == axis else 1 for k in range(ndim)])


def contract(table: np.ndarray, array: Array, axis: int) -> Array:
    """Multiply one axis of `array` by a constant matrix."""
    if table.size > 16:
        return jnp.moveaxis(jnp.tensordot(table, array, (1, axis)), 0, axis)
    # Spelt out, a tiny product fuses with its neighbours; a matrix product would not.
    parts = jnp.split(array, table.shape[1], axis)
    return sum(along(column, axis, array.ndim) * part for column, part in zip(table.T, parts))


def padded(array: np.ndarray, length: int) -> np.ndarray:
    """`array` extended to `length` rows by repeating its last one, so that a compiled shape is reused."""
    return array[np.minimum(np.arange(length), len(array) - 1)]


def take(vector: Array, indices: np.ndarray) -> Array:
    """`vector[indices]` for constant, valid indices, without the checks that XLA would fold slowly."""
    numbers = jax.lax.GatherDimensionNumbers((), (0,), (0,))
    return jax.lax.gather(vector, indices.astype(np.int32)[..., None], numbers, (1,), mode="promise_in_bounds")


def add_at(vector: Array, indices: np.ndarray, updates: Array) -> Array:
    """`vector.at[indices].add(updates)` for constant indices; those past the end are dropped."""
    numbers = jax.lax.ScatterDimensionNumbers((), (0,), (0,))
    return jax.lax.scatter_add(vector, indices.astype(np.int32)[..., None], updates, numbers, mode="drop")
