"""Gives values that were computed on the host a first derivative in JAX.

Outside `jit` and `vmap`, `jax.grad` knows all values. So its backward pass can run in NumPy, with no compilation.
`jax.custom_vjp` would allow that too, but it forbids forward mode.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from rfem_core.arrays.types import Array, inside_trace, is_traced

Arrays = Sequence[Array]


def is_differentiated_once(tree: Any) -> bool:
    """Return whether a first derivative is being taken in some leaves, and no other transformation is running."""
    are_known = []

    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        are_known.append(not is_traced(primals))
        return primals[0], tangents[0]

    probe: Any = jax.custom_jvp(lambda leaves: leaves)
    probe.defjvp(rule)
    if not inside_trace():
        probe([leaf for leaf in jax.tree.leaves(tree) if is_traced(leaf)])
    return are_known == [True] and not is_traced(jax.lax.stop_gradient(tree))


def with_derivative(
    values: Arrays, inputs: Arrays, function: Callable[[Arrays], Arrays], pullback: Callable[[Arrays], Arrays | None]
) -> list[Array]:
    """Return the `values` of `function(inputs)`, with its first derivative. The inputs are differentiated once.

    `pullback` takes NumPy cotangents of the values to those of the inputs; it may return None. `function` is the same
    map in JAX. It is only called for forward mode, for a batch of cotangents, and after such a None.
    """
    primals = [np.asarray(array) for array in jax.lax.stop_gradient(list(inputs))]
    shapes = [jax.core.ShapedArray(np.shape(value), np.float64) for value in values]

    def forward(*tangents: Array) -> Arrays:
        return jax.jvp(function, (primals,), (list(tangents),))[1]

    def backward(cotangents: list[Array]) -> Arrays:
        is_known = not is_traced(cotangents) and not inside_trace()
        on_host = pullback([np.asarray(cotangent) for cotangent in cotangents]) if is_known else None
        return on_host or jax.vjp(function, primals)[1](cotangents)[0]

    known = [jax.device_put(np.asarray(value, float)) for value in values]
    result: Any = jax.custom_jvp(lambda inputs: known)
    settings = {"forward": forward, "backward": backward, "shapes": tuple(shapes)}
    result.defjvp(lambda primals, tangents: (known, _linear_map.bind(*tangents[0], **settings)))
    return result(list(inputs))


def _applied(*tangents: Array, forward: Callable[..., Arrays], **_: Any) -> Arrays:
    return forward(*tangents)


def _transposed(cotangents: Any, *tangents: Any, backward: Callable[..., Arrays], shapes: Any, **_: Any) -> list[Any]:
    dense = [np.zeros(shape.shape) if type(each) is ad.Zero else each for each, shape in zip(cotangents, shapes)]
    return [each if ad.is_undefined_primal(tangent) else None for each, tangent in zip(backward(dense), tangents)]


def _batched(tangents: Arrays, axes: Any, *, forward: Callable[..., Arrays], shapes: Any, **_: Any) -> Any:
    return jax.vmap(forward, tuple(axes))(*tangents), [0] * len(shapes)


# A linear map, which is given by one function for itself and one for its transpose.
_linear_map = Primitive("linear_map")
_linear_map.multiple_results = True
_linear_map.def_impl(_applied)
_linear_map.def_abstract_eval(lambda *tangents, shapes, **_: shapes)
ad.deflinear2(_linear_map, _transposed)
batching.primitive_batchers[_linear_map] = _batched
mlir.register_lowering(_linear_map, mlir.lower_fun(_applied, multiple_results=True))
