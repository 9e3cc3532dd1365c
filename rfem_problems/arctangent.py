"""The front w(t) = atan(alpha (t - s)) + atan(alpha s) on (0, 1), and its integrals."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


def front(t: ArrayLike, alpha: Array, s: Array) -> Array:
    return jnp.arctan(alpha * (t - s)) + jnp.arctan(alpha * s)


def slope(t: ArrayLike, alpha: Array, s: Array) -> Array:
    return alpha / (1 + (alpha * (t - s)) ** 2)


def twice_integrated(t: Array, alpha: Array, s: Array) -> Array:
    """A function whose second derivative is the front."""
    z = alpha * (t - s)
    return ((z**2 - 1) * jnp.arctan(z) - z * jnp.log1p(z**2) + z) / (2 * alpha**2) + jnp.arctan(alpha * s) * t**2 / 2


def slope_squared(alpha: Array, s: Array) -> Array:
    """The integral of w'^2."""
    z = alpha * (np.array([0.0, 1.0]) - s)
    return alpha / 2 * jnp.diff(jnp.arctan(z) + z / (1 + z**2))[0]


def front_squared(alpha: Array, s: Array) -> Array:
    """The integral of w^2. Gauss's rule gives it to rounding error in the variable v, where alpha (t - s) = sinh v."""
    low, high = jnp.arcsinh(-alpha * s), jnp.arcsinh(alpha * (1 - s))
    nodes, weights = np.polynomial.legendre.leggauss(120)
    v = (low + high) / 2 + (high - low) / 2 * nodes
    return (high - low) / (2 * alpha) * weights @ ((jnp.arctan(jnp.sinh(v)) + jnp.arctan(alpha * s)) ** 2 * jnp.cosh(v))


def steepness_grid(high: float, count: int) -> np.ndarray:
    """Values from 1 to `high` that crowd towards the steep end."""
    return 1 + high - np.geomspace(high, 1, count)
