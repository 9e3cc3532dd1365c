"""Coefficients: numbers, functions of a point and the parameters, and functions with known structure."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Float

from rfem_core.util.arrays import Array
from rfem_core.util.errors import RfemError

Values: TypeAlias = Mapping[str, Array]
Point: TypeAlias = Float[Array, " d"]
Coefficient: TypeAlias = float | Sequence[Any] | Callable[[Point, Values], Any]


def evaluate(coefficient: Any, x: Array, p: Values, what: str, *shapes: tuple[int, ...]) -> Array:
    """The value at one point, which must have one of `shapes` (by default, a scalar)."""
    if isinstance(coefficient, list | tuple):
        raw = [entry(x, p) if callable(entry) else entry for entry in coefficient]
    else:
        raw = coefficient(x, p) if callable(coefficient) else coefficient
    if raw is None or isinstance(raw, str) or jnp.iscomplexobj(jnp.asarray(raw)):
        raise RfemError(f"{what} must give real numbers; got {raw!r}.")
    value = jnp.asarray(raw, float)
    shapes = shapes or ((),)
    if value.size == 1 and () in shapes:
        return value.reshape(())
    if value.shape not in shapes:
        wanted = " or ".join(f"shape {shape}" if shape else "a scalar" for shape in shapes)
        raise RfemError(
            f"{what} gives shape {value.shape}, but must give {wanted}. It is called with one point x at a "
            "time, whose coordinates are x[0], x[1], ..."
        )
    return value


def field_value(coefficient: Any, x: Array, p: Values, what: str, components: int) -> Float[Array, " m"]:
    """A value with one entry for each component of the solution. A plain zero suits any field."""
    if isinstance(coefficient, int | float) and coefficient == 0:
        return jnp.zeros(components)
    return evaluate(coefficient, x, p, what, (components,) if components > 1 else ()).reshape(components)


class SecondDerivative:
    """The function w'' of one variable, given by `w(t, p)`, so that its loads are exact integrals.

    Use it as a source in 1D, or as a factor of a `Separable`. At degree 1 it needs no quadrature, and w''
    may be infinite at a Dirichlet end.
    """

    def __init__(self, w: Callable[[Array, Values], Array]) -> None:
        self.w = w

    def __call__(self, t: Array, p: Values) -> Array:
        if jnp.size(t) != 1:
            raise RfemError("SecondDerivative is a function of one variable; in 2D or 3D, put it in a Separable.")
        return jax.grad(jax.grad(self.w))(jnp.reshape(t, ()), p)


class Separable:
    """A sum of products, with one factor for each axis: `Separable((f1, g1), (f2, g2))` is f1(x) g1(y) + f2(x) g2(y).

    A factor is a number, a function `f(t, p)` of one coordinate, or a `SecondDerivative`. As a source or as
    Neumann data on a box without holes, it is integrated one axis at a time, at a far lower cost.
    """

    def __init__(self, *products: Sequence[Any]) -> None:
        self.products = products

    def __call__(self, x: Point, p: Values) -> Array:
        total = jnp.zeros(())
        for factors in self.products:
            if not isinstance(factors, list | tuple) or len(factors) != len(x):
                raise RfemError(f"Each product of a Separable must be a tuple of {len(x)} factors, one an axis.")
            values = [evaluate(factor, x[a], p, "A factor of Separable") for a, factor in enumerate(factors)]
            total += jnp.prod(jnp.stack(values))
        return total
