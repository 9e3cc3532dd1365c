"""Derivatives that do not exist, which JAX would give as plain numbers. These functions make them NaN, or say so."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from rfem_core.arrays.types import Array, is_traced
from rfem_core.util.errors import warn


def _variables(tree: Any) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)]


def undefined_where(is_undefined: Array, value: Array, culprits: Any, inputs: Any, order: int = 1) -> Array:
    """Return `value`, whose derivatives of this order and higher in the `culprits` are NaN where `is_undefined`.

    `inputs` holds all that the value depends on, for mixed derivatives. A derivative stays finite if it does not
    involve the culprits, or if it gives no weight to the undefined entries.
    """
    if not _variables(culprits):
        return value
    is_undefined = jnp.broadcast_to(is_undefined, jnp.shape(value))
    return value + _compiled_zero(order, is_undefined, _variables(culprits), _variables(inputs))


def with_nan_slopes(value: Array, inputs: Any) -> Array:
    """Return `value`, whose derivatives are NaN wherever it is NaN itself."""
    return undefined_where(jnp.isnan(value), value, inputs, ())


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _zero(order: int, is_undefined: Array, culprits: list[Array], others: list[Array]) -> Array:
    """Return zeros. They depend on all arguments in form, since `vmap` must batch them whenever it does their slope."""
    return 0.0 * (is_undefined | jnp.concatenate([leaf.ravel()[:1] for leaf in culprits + others]).any())


def _zero_jvp(order: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Return a derivative of zero, made of terms that have the NaN of the next order in them."""
    is_undefined, culprits, others = primals
    of_culprits, of_others = ([t.ravel() for t in group if not isinstance(t, SymbolicZero)] for group in tangents[1:])
    zero = _zero(order, *primals)
    slope = jnp.zeros_like(zero)
    if of_others:
        slope += zero * jnp.concatenate(of_others).sum()
    if of_culprits:
        changes = jnp.concatenate(of_culprits)
        next_culprits = culprits + others if order == 1 else culprits
        slope += _zero(max(order - 1, 1), is_undefined, next_culprits, others) * changes.sum()
        if order == 1:
            slope += _nan_unless_zero(jnp.where(is_undefined, _nan_unless_zero(changes).sum(), 0.0))
    return zero, slope


_zero.defjvp(_zero_jvp, symbolic_zeros=True)
_compiled_zero = jax.jit(_zero, static_argnums=0)


def _nan_unless_zero(tangent: Array) -> Array:
    """Multiply by NaN, with 0 NaN = 0. JAX takes this for a linear solve, so that reverse mode can transpose it."""
    return jax.lax.custom_linear_solve(
        lambda x: x, tangent, lambda _, b: jnp.where(b == 0, 0.0, np.nan), symmetric=True
    )


def warn_if_differentiated(tree: Any, message: str, order: int = 1) -> None:
    """Warn if a derivative of this order is being taken in any leaf, or is taken later of the function being traced."""
    if variables := _variables(tree):
        _notice(order, message, variables)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _notice(order: int, message: str, variables: list[Array]) -> list[Array]:
    return variables


@_notice.defjvp
def _(order: int, message: str, primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[Any, Any]:
    if order > 1:
        return _notice(order - 1, message, *primals), *tangents
    warn(message)
    return *primals, *tangents
