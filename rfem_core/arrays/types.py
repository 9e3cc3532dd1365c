"""Array types, and questions about JAX's tracing. Importing this module switches JAX to float64."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

# What code that runs on the host and in compiled programs alike takes. A `Taped` array passes for NumPy's.
Array: TypeAlias = np.ndarray | jax.Array
Scalar: TypeAlias = float | np.ndarray | jax.Array
Tree = TypeVar("Tree")

EPSILON = float(np.finfo(float).eps)
# Added to a denominator that may be zero.
TINY = 1e-300


def is_traced(*trees: object) -> bool:
    """Return whether any leaf is being traced by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def inside_trace() -> bool:
    """Return whether even operations on constants are being staged, as they are inside `jit`."""
    return is_traced(jax.device_put(np.zeros(())))


def untraced(function: Callable[[], Tree]) -> Tree:
    """Call `function` outside any running transformation."""
    with jax.core.eval_context():
        return function()


def to_host(tree: Tree) -> Tree:
    """Return the same tree with NumPy leaves."""
    return jax.tree.map(np.asarray, tree)


def user_copy(tree: Tree) -> Tree:
    """Return a copy for users, who may change its arrays. Tracers stay as they are."""
    return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.array(leaf), tree)


def padded(array: np.ndarray, length: int) -> np.ndarray:
    """Return `array` extended to `length` rows by repeating its last one, so that a compiled shape is reused."""
    return array[np.minimum(np.arange(length), len(array) - 1)]


def consecutive_slices(sizes: list[int]) -> list[slice]:
    """Return the slices that cut an array into parts of these sizes."""
    ends = np.cumsum([0, *sizes]).tolist()
    return [slice(start, stop) for start, stop in zip(ends, ends[1:])]
