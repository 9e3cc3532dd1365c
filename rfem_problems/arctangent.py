"""The front w(t) = atan(alpha (t - s)) + atan(alpha s) on (0, 1), and its integrals."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

# Enough to give the integral of w^2 to rounding error.
GAUSS_POINTS = 120


def front(t: ArrayLike, alpha: Array, s: Array) -> Array:
    """Return w = atan z + atan(alpha s), with z = alpha (t - s)."""
    return jnp.arctan(alpha * (t - s)) + jnp.arctan(alpha * s)


def slope(t: ArrayLike, alpha: Array, s: Array) -> Array:
    """Return w' = alpha / (1 + z^2)."""
    return alpha / (1 + (alpha * (t - s)) ** 2)


def twice_integrated(t: Array, alpha: Array, s: Array) -> Array:
    """Return W = ((z^2 - 1) atan z - z log(1 + z^2) + z) / (2 alpha^2) + atan(alpha s) t^2 / 2, so that W'' = w."""
    z = alpha * (t - s)
    of_arctangent = ((z**2 - 1) * jnp.arctan(z) - z * jnp.log1p(z**2) + z) / (2 * alpha**2)
    of_constant = jnp.arctan(alpha * s) * t**2 / 2
    return of_arctangent + of_constant


def integral_of_slope_squared(alpha: Array, s: Array) -> Array:
    """Return the integral of w'^2, which is alpha / 2 [atan z + z / (1 + z^2)] from t = 0 to t = 1."""
    z = alpha * (np.array([0.0, 1.0]) - s)
    antiderivative = jnp.arctan(z) + z / (1 + z**2)
    return alpha / 2 * jnp.diff(antiderivative)[0]


def integral_of_front_squared(alpha: Array, s: Array) -> Array:
    """Return the integral of w^2, by Gauss's rule in the variable v, where z = sinh v and dt = cosh v dv / alpha."""
    low = jnp.arcsinh(-alpha * s)
    high = jnp.arcsinh(alpha * (1 - s))
    nodes, weights = np.polynomial.legendre.leggauss(GAUSS_POINTS)
    v = (low + high) / 2 + (high - low) / 2 * nodes
    w = jnp.arctan(jnp.sinh(v)) + jnp.arctan(alpha * s)
    return (high - low) / (2 * alpha) * weights @ (w**2 * jnp.cosh(v))


def steepness_grid(high: float, count: int) -> np.ndarray:
    """Return values from 1 to `high` that crowd towards the steep end."""
    return 1 + high - np.geomspace(high, 1, count)
