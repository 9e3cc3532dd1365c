"""Array operations that work alike on NumPy arrays, on `Taped` ones and in JAX.

The finite element algebra is written once, with these and with the operators of an array. It then runs on the
host with no compilation, and in compiled programs. Code that is never differentiated on the host may use all of
NumPy or JAX instead, through `namespace`.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from rfem_core.arrays import tape
from rfem_core.arrays.tape import Taped, record, value_of
from rfem_core.arrays.types import Array, Scalar, consecutive_slices

Tree = TypeVar("Tree")
MAX_FUSED_ENTRIES = 16  # up to so many, XLA runs a matrix product faster when it is spelt out, since it then fuses
MAX_BROADCAST_ARRAYS = 64  # the limit of `np.broadcast`
_HOST_TYPES = frozenset({np.ndarray, Taped, float, int, np.float64})


def on_jax(*arrays: object) -> bool:
    """Return whether any of these is a JAX array or a tracer."""
    for array in arrays:  # noqa: SIM110 (a generator would double the cost of most operations)
        if type(array) not in _HOST_TYPES and isinstance(array, jax.Array):
            return True
    return False


def namespace(*trees: object) -> ModuleType:
    """Return `jax.numpy` if any leaf belongs to JAX, and otherwise NumPy."""
    return jnp if on_jax(*jax.tree.leaves(trees)) else np


def stop_gradient(tree: Tree) -> Tree:
    """Return the same values, as constants to any derivative."""
    if type(tree) in _HOST_TYPES:
        return value_of(tree)
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if on_jax(leaf) else value_of(leaf), tree)


def gradient(function: Callable[[Array], Scalar], x: Array, *context: object) -> Array:
    """Return the gradient of a scalar function. `context` holds the other arrays that the function uses."""
    if namespace(x, context) is jnp:
        return jax.grad(function)(jnp.asarray(x))
    return tape.value_and_gradient(lambda y: (function(y), None), np.asarray(x))[2]


def total(parts: Iterable[Any]) -> Any:
    """Return the sum, without the copy that starting from zero makes. It is 0.0 for no parts."""
    iterator = iter(parts)
    return functools.reduce(operator.add, iterator, next(iterator, 0.0))


def product(factors: Iterable[Any]) -> Any:
    """Return the product; 1.0 for no factors."""
    iterator = iter(factors)
    return functools.reduce(operator.mul, iterator, next(iterator, 1.0))


def absolute(x: Scalar) -> Array:
    """Return |x|. It is not taped."""
    return jnp.abs(x) if on_jax(x) else np.abs(x)


def exp(x: Array) -> Array:
    if on_jax(x):
        return jnp.exp(x)
    result = np.exp(value_of(x))
    return record(result, (x, lambda g: g * result))


def sinh(x: Array) -> Array:
    if on_jax(x):
        return jnp.sinh(x)
    return record(np.sinh(value_of(x)), (x, lambda g: g * np.cosh(value_of(x))))


def log(x: Array) -> Array:
    if on_jax(x):
        return jnp.log(x)
    return record(np.log(value_of(x)), (x, lambda g: g / value_of(x)))


def where(condition: Array, a: Scalar, b: Scalar) -> Array:
    if on_jax(condition, a, b):
        return jnp.where(condition, a, b)
    result = np.where(condition, value_of(a), value_of(b))
    return record(result, (a, lambda g: np.where(condition, g, 0.0)), (b, lambda g: np.where(condition, 0.0, g)))


def at_least(x: Array, bound: float) -> Array:
    return jnp.maximum(x, bound) if on_jax(x) else where(x < bound, bound, x)


def at_most(x: Array, bound: float) -> Array:
    return jnp.minimum(x, bound) if on_jax(x) else where(x > bound, bound, x)


def with_value(value: Array, x: Array) -> Array:
    """Return an array that equals `value`, and has the derivatives of `x`."""
    if on_jax(value, x):
        return jax.lax.stop_gradient(value) + (x - jax.lax.stop_gradient(x))
    return record(value_of(value), (x, lambda g: g))


def along(vector: Array, axis: int, ndim: int) -> Array:
    """Return a vector reshaped to lie along one of `ndim` axes."""
    shape = [1] * ndim
    shape[axis] = -1
    return vector.reshape(shape)


def sliced(array: Array, axis: int, start: int | None, stop: int | None, step: int | None = None) -> Array:
    """Return `array[start:stop:step]` along one axis."""
    if on_jax(array):
        return jax.lax.slice_in_dim(array, start, stop, step or 1, axis)
    return array[(slice(None),) * axis + (slice(start, stop, step),)]


def moveaxis(array: Array, source: int, destination: int) -> Array:
    order = list(range(array.ndim))
    order.insert(destination % array.ndim, order.pop(source))
    return array.transpose(*order)


def broadcast_to(array: Scalar, shape: tuple[int, ...]) -> Array:
    if on_jax(array):
        return jnp.broadcast_to(array, shape)
    return record(np.broadcast_to(value_of(array), shape), (array, lambda g: g))


def concatenate(arrays: Sequence[Array], axis: int = 0) -> Array:
    if on_jax(*arrays):
        return jnp.concatenate(arrays, axis)
    result = np.concatenate([value_of(array) for array in arrays], axis)
    if not any(type(array) is Taped for array in arrays):
        return result
    before = (slice(None),) * (axis % result.ndim)
    spans = consecutive_slices([array.shape[axis] for array in arrays])
    return record(result, *((array, operator.itemgetter((*before, span))) for array, span in zip(arrays, spans)))


def stack(arrays: Sequence[Array]) -> Array:
    """Return the arrays, broadcast against each other, along a new first axis."""
    if on_jax(*arrays):
        return jnp.stack(jnp.broadcast_arrays(*arrays))
    values = [value_of(array) for array in arrays]
    are_few = len(values) < MAX_BROADCAST_ARRAYS
    shape = np.broadcast(*values, 0).shape if are_few else np.broadcast_shapes(*map(np.shape, values))
    result = np.empty((len(values), *shape), np.result_type(*values))
    for i, value in enumerate(values):
        result[i] = value
    return record(result, *((array, operator.itemgetter(i)) for i, array in enumerate(arrays)))


def pad(array: Array, widths: Sequence[tuple[int, int]]) -> Array:
    """Return the array with these numbers of zeros before and after each axis."""
    if on_jax(array):
        return jnp.pad(array, widths)
    value = value_of(array)
    window = tuple(slice(before, before + n) for (before, _), n in zip(widths, value.shape))
    result = np.zeros([before + n + after for (before, after), n in zip(widths, value.shape)], value.dtype)
    result[window] = value
    return record(result, (array, operator.itemgetter(window)))


def take(array: Array, indices: Array) -> Array:
    """Return `array[indices]`, for valid indices."""
    if on_jax(indices):
        return jnp.asarray(array)[indices]
    if on_jax(array):
        return _gather(array, np.asarray(indices))
    value = value_of(array)
    return record(value.take(indices, 0), (array, lambda g: _summed_rows(np.asarray(indices), g, value.shape)))


def _gather(array: Array, indices: np.ndarray) -> jax.Array:
    """Gather rows without the checks on constant indices, which XLA would fold slowly."""
    trailing = tuple(range(indices.ndim, indices.ndim + array.ndim - 1))
    numbers = jax.lax.GatherDimensionNumbers(trailing, (0,), (0,))
    starts = indices.astype(np.int32)[..., None]
    return jax.lax.gather(array, starts, numbers, (1, *array.shape[1:]), mode="promise_in_bounds")


def _summed_rows(indices: np.ndarray, rows: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the array of this shape whose row i is the sum of the `rows` with index i."""
    columns = rows.reshape(indices.size, math.prod(shape[1:])).T
    sums = [np.bincount(indices.ravel(), column, shape[0]) for column in columns]
    return np.array(sums, float).T.reshape(shape)


def add_at(vector: Array, indices: np.ndarray, updates: Array) -> Array:
    """Return `vector.at[indices].add(updates)`, where indices past the end are dropped."""
    if on_jax(vector, updates):
        numbers = jax.lax.ScatterDimensionNumbers((), (0,), (0,))
        return jax.lax.scatter_add(vector, indices.astype(np.int32)[..., None], updates, numbers, mode="drop")
    sums = np.bincount(indices.ravel(), value_of(updates).ravel(), len(vector))[: len(vector)]
    return vector + record(sums, (updates, lambda g: np.append(g, 0.0).take(indices, mode="clip")))


def contract(table: np.ndarray, array: Array, axis: int) -> Array:
    """Multiply one axis of `array` by a constant matrix."""
    if not on_jax(array):
        return record(_contracted(table, value_of(array), axis), (array, lambda g: _contracted(table.T, g, axis)))
    if table.size > MAX_FUSED_ENTRIES:
        return jnp.moveaxis(jnp.tensordot(table, array, (1, axis)), 0, axis)
    parts = jnp.split(array, table.shape[1], axis)
    return total(along(column, axis, array.ndim) * part for column, part in zip(table.T, parts))


def _contracted(table: np.ndarray, array: np.ndarray, axis: int) -> np.ndarray:
    before, after = array.shape[:axis], array.shape[axis + 1 :]
    if math.prod(after) == 1:
        result = array.reshape(math.prod(before), table.shape[1]) @ table.T
    else:
        result = table @ array.reshape(math.prod(before), table.shape[1], math.prod(after))
    return result.reshape(*before, len(table), *after)


def cumsum(array: Array) -> Array:
    """Return the running sums along the last axis."""
    if on_jax(array):
        return _blocked_cumsum(array)
    return record(value_of(array).cumsum(-1), (array, lambda g: g[..., ::-1].cumsum(-1)[..., ::-1]))


def _blocked_cumsum(array: Array, block: int = 16) -> Array:
    """Return running sums by small triangular products, which XLA runs and differentiates faster than its own."""
    *leading, n = array.shape
    if n <= 2 * block:
        return array @ np.tri(n).T
    untouched = [(0, 0)] * len(leading)
    rows = math.ceil(n / block)
    within = _blocked_cumsum(jnp.pad(array, [*untouched, (0, block * rows - n)]).reshape(*leading, rows, block))
    before = jnp.pad(_blocked_cumsum(within[..., :-1, -1]), [*untouched, (1, 0)])
    return (within + before[..., None]).reshape(*leading, -1)[..., :n]


def einsum(subscripts: str, *operands: Array) -> Array:
    """Return Einstein's sum. Each index of a taped operand must also be in another, or in the result."""
    if on_jax(*operands):
        return jnp.einsum(subscripts, *operands)
    values = [value_of(operand) for operand in operands]

    def pullback(i: int, g: np.ndarray) -> np.ndarray:
        inputs, output = subscripts.split("->")
        indices = inputs.split(",")
        swapped = ",".join([*indices[:i], output, *indices[i + 1 :]]) + "->" + indices[i]
        return np.einsum(swapped, *values[:i], g, *values[i + 1 :])

    result = np.einsum(subscripts, *values, optimize=True)
    return record(result, *((operand, partial(pullback, i)) for i, operand in enumerate(operands)))


def while_loop(goes_on: Callable[[Tree], Array], step: Callable[[Tree], Tree], start: Tree) -> Tree:
    """Apply `step` for as long as `goes_on` holds. It has no derivative."""
    if namespace(start) is jnp:
        return jax.lax.while_loop(goes_on, step, start)
    while goes_on(start):
        start = step(start)
    return start


def repeated(step: Callable[[Array], Array], count: int, start: Array) -> Array:
    """Apply `step` so many times. A compiled program holds it once."""
    if on_jax(start):
        return jax.lax.fori_loop(0, count, lambda _, state: step(state), start)
    for _ in range(count):
        start = step(start)
    return start


def applied(matrices: Array, vectors: Array) -> Array:
    """Return each of a stack of small matrices, times its vector."""
    return (matrices * vectors[:, None, :]).sum(2)
