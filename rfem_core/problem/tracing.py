"""Traces a user's function once: to see whether it varies in space, and to explain why it cannot be traced."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from rfem_core.problem.coefficients import Values
from rfem_core.util.arrays import Array
from rfem_core.util.errors import RfemError, unknown


class Named(dict[str, Array]):
    """Parameter values, with a helpful error for a misspelt name."""

    def __missing__(self, name: str) -> Array:
        raise unknown("parameter", name, self, "Declare it in Problem(parameters=...).")


def point_cost(function: Callable[[Array, Values], Any], dimension: int, names: Iterable[str], what: str) -> int:
    """The number of operations in `function(x, p)` that depend on x: zero for one that is constant in space.

    Raises an `RfemError` if JAX cannot trace it.
    """
    names = list(names)
    point, values = np.full(dimension, 0.5), np.ones(len(names))
    try:
        traced = jax.make_jaxpr(lambda x, v: function(x, Named(zip(names, v))))(point, values)
        _check_indices(lambda v: function(point, Named(zip(names, v))), values)
    except RfemError:
        raise
    except jax.errors.TracerBoolConversionError as error:
        raise RfemError(
            f"{what} uses `if`, `and`, `or`, `min` or `max` on a traced value. Use jnp.where(condition, a, b), "
            "& and |, jnp.minimum and jnp.maximum."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise RfemError(
            f"{what} passes a traced value to NumPy, `math` or `float`. Use jax.numpy: jnp.sin(x[0]), say."
        ) from error
    except Exception as error:
        raise RfemError(
            f"{what} failed with {type(error).__name__}: {error}. A coefficient is a number or a function f(x, p) "
            f"of one point x, of shape ({dimension},), and the dict p; a form takes u and v, or v, before them."
        ) from error
    if any(isinstance(constant, jax.core.Tracer) for constant in traced.consts):
        raise RfemError(f"{what} holds a traced value. Declare a Parameter for it, and pass it in `parameters`.")
    tainted, count = {id(traced.jaxpr.invars[0])}, 0
    for equation in traced.jaxpr.eqns:
        if any(id(variable) in tainted for variable in equation.invars):
            tainted.update(map(id, equation.outvars))
            count += 1
    return (1 + count) * any(id(variable) in tainted for variable in traced.jaxpr.outvars)


def _check_indices(function: Callable[[Array], Any], values: Array) -> None:
    """JAX clamps an index that is out of range, so x[1] on an interval would pass; NumPy raises."""
    try:
        with np.errstate(all="ignore"):
            jax.eval_shape(function, values)
    except IndexError:
        raise
    except Exception:  # the function may use what only JAX arrays have
        return
