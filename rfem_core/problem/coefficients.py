"""Coefficients: numbers, functions of a point and the parameters, and functions with known structure."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.kernels.case import Point
from rfem_core.mesh.names import Place
from rfem_core.util.errors import RfemError

# A user's f(x, p). Its arguments are tracers, which it may declare as any kind of array.
PointFunction: TypeAlias = Callable[[Any, Mapping[str, Any]], Any]
Coefficient: TypeAlias = float | Array | Sequence[Any] | PointFunction


def coefficient_value(
    coefficient: Coefficient, x: Point, p: Mapping[str, Any], what: str, *shapes: tuple[int, ...]
) -> Array:
    """Return the value at one point of a number, an array or a function `f(x, p)`.

    It must have one of `shapes`, or else be a scalar. `what` names the coefficient in the error if it does not.
    """
    raw: Any
    if isinstance(coefficient, list | tuple):
        raw = [entry(x, p) if callable(entry) else entry for entry in coefficient]
    else:
        raw = coefficient(x, p) if callable(coefficient) else coefficient
    # Numbers stay with NumPy, so that a constant needs no compiled code.
    xp = ops.namespace(raw)
    given = xp.asarray(raw)
    if not any(jnp.issubdtype(given.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        if jnp.issubdtype(given.dtype, jnp.complexfloating):
            raise RfemError(
                f"{what} must give real numbers, and not complex ones. Solve for the real and the imaginary part as "
                "two components, which a Bilinear form with general=True couples."
            )
        raise RfemError(f"{what} must give real numbers; got {raw!r}.")
    value = given.astype(float)
    shapes = shapes or ((),)
    if value.size == 1 and () in shapes:
        return value.reshape(())
    if value.shape not in shapes:
        wanted = " or ".join(f"shape {shape}" if shape else "a scalar" for shape in shapes)
        hint = " It is called with one point x at a time, whose coordinates are x[0], x[1], ..." * callable(coefficient)
        raise RfemError(f"{what} gives shape {value.shape}, but must give {wanted}.{hint}")
    return value


def is_plain_zero(coefficient: object) -> bool:
    return isinstance(coefficient, int | float) and coefficient == 0


def field_value(
    coefficient: Coefficient, x: Point, p: Mapping[str, Any], what: str, components: int
) -> Float[Array, " m"]:
    """Return a value with one entry for each component of the solution. A plain zero suits any field."""
    if is_plain_zero(coefficient):
        return np.zeros(components)
    shape = (components,) if components > 1 else ()
    return coefficient_value(coefficient, x, p, what, shape).reshape(components)


class SecondDerivative:
    """The function w'' of one variable, given by `w(t, p)`, so that its loads are exact integrals.

    Use it as a source in 1D, or as a factor of a `Separable`. At degree 1 it needs no quadrature, and w''
    may be infinite at a Dirichlet end.
    """

    def __init__(self, w: PointFunction) -> None:
        self.w = w

    def __call__(self, t: Array, p: Mapping[str, Any]) -> Array:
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

    def __call__(self, x: Point, p: Mapping[str, Any]) -> Array:
        total = jnp.zeros(())
        for factors in self.products:
            if not isinstance(factors, list | tuple) or len(factors) != len(x):
                raise RfemError(f"Each product of a Separable must be a tuple of {len(x)} factors, one an axis.")
            total += ops.product(factor_value(factor, x[axis], p) for axis, factor in enumerate(factors))
        return total


def factor_value(factor: Coefficient, t: Array, p: Mapping[str, Any]) -> Array:
    return coefficient_value(factor, t, p, "A factor of Separable")


def point_or_name(given: Any, dimension: int, owner: str) -> np.ndarray | Place:
    """Return the coordinates or the name of a point. In 2D and 3D, a whole number names a physical point."""
    if isinstance(given, str) or (isinstance(given, int) and dimension > 1):
        return given
    try:
        point = np.array(given, float).reshape(dimension)
    except (TypeError, ValueError):
        point = np.full(1, np.nan)
    if not np.isfinite(point).all():
        raise RfemError(f"{owner} needs a point with {dimension} coordinates, or the name of a physical point.")
    return point
