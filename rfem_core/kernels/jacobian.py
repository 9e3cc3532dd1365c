"""Derivatives of users' functions that JAX cannot differentiate in reverse mode.

A `while_loop` has forward mode only, and a `pure_callback` has no derivative at all.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from rfem_core.arrays.types import EPSILON, Array
from rfem_core.util.errors import RfemError

# From the point and each parameter to one vector.
Flat: TypeAlias = Callable[..., jax.Array]

# The step of a central difference, relative to the point, that balances its truncation and its rounding.
RELATIVE_STEP = EPSILON ** (1 / 3)


def _can_trace(function: Callable[..., Any], inputs: Sequence[Array]) -> bool:
    try:
        jax.eval_shape(function, *inputs)
    except Exception:
        return False
    return True


def has_reverse_mode(function: Flat, inputs: Sequence[Array]) -> bool:
    return _can_trace(jax.jacrev(function, tuple(range(len(inputs)))), inputs)


def with_jacobian(function: Flat) -> Flat:
    """Return the same function, with derivatives from its Jacobian. That comes from forward mode if it can.

    If not, the derivatives in the point are central differences, and those in a parameter are refused.
    """
    wrapped: Any = jax.custom_jvp(function)

    def jacobian(index: int, inputs: Sequence[Array]) -> Array:
        if _can_trace(jax.jacfwd(function, index), inputs):
            return jax.jacfwd(function, index)(*inputs)
        if index:
            raise RfemError(
                "A function of the problem passes a parameter to something that JAX cannot differentiate, such as "
                "jax.pure_callback. Give that a derivative with jax.custom_jvp, or write it with jax.numpy."
            )
        x, *parameters = inputs
        size = jax.lax.stop_gradient(jnp.abs(x).max())
        step = RELATIVE_STEP * jnp.where(size > 0, size, 1.0)
        changes = [wrapped(x + step * e, *parameters) - wrapped(x - step * e, *parameters) for e in np.eye(len(x))]
        return jnp.stack(changes, 1) / (2 * step)

    def jvp(inputs: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
        values = wrapped(*inputs)
        change = jnp.zeros_like(values)
        for index, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero):
                change += jnp.tensordot(jacobian(index, inputs), tangent, tangent.ndim)
        return values, change

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped
