"""Two problems whose solutions are made of the front w(t) = atan(alpha (t - s)) + atan(alpha s) on (0, 1).

On the interval, -u'' = f with u = w (Aballay et al., 4.2.1). On the unit square, -laplace u = f with u = w1(x) w2(y)
(their 4.3.1).
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import rfem_core as rfem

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


on_interval = rfem.Problem(
    name="sigmoid-1d",
    description="a steep front on an interval",
    domain=rfem.Box(x=(0.0, 1.0)),
    parameters={
        "alpha": rfem.Parameter(1, 50, default=10, values=steepness_grid(50, 100)),
        "s": rfem.Parameter(0.2, 0.8, default=0.5, values=np.linspace(0.2, 0.8, 100)),
    },
    terms=[
        rfem.Diffusion(1.0),
        rfem.Source(rfem.SecondDerivative(lambda t, p: -front(t, p["alpha"], p["s"]))),
        rfem.Neumann(lambda x, p: slope(1.0, p["alpha"], p["s"]), on="xmax"),
    ],
    dirichlet={"xmin": 0.0},
    exact_solution=lambda x, p: front(x[0], p["alpha"], p["s"]),
    exact_energy=lambda p: -integral_of_slope_squared(p["alpha"], p["s"]) / 2,
)


# f = f1(x) w2(y) + w1(x) f2(y), with fi = -wi''. Each factor is given by a function whose second derivative it is.
w1 = rfem.SecondDerivative(lambda t, p: twice_integrated(t, p["alpha"], p["s1"]))
w2 = rfem.SecondDerivative(lambda t, p: twice_integrated(t, p["alpha"], p["s2"]))
f1 = rfem.SecondDerivative(lambda t, p: -front(t, p["alpha"], p["s1"]))
f2 = rfem.SecondDerivative(lambda t, p: -front(t, p["alpha"], p["s2"]))
position = rfem.Parameter(0.1, 0.9, default=0.05, values=np.linspace(0.1, 0.9, 10))


def exact_energy(alpha: Array, s1: Array, s2: Array) -> Array:
    """Return J = -(|w1'|^2 |w2|^2 + |w2'|^2 |w1|^2) / 2, in the norm of L2(0, 1)."""
    along_x = integral_of_slope_squared(alpha, s1) * integral_of_front_squared(alpha, s2)
    along_y = integral_of_slope_squared(alpha, s2) * integral_of_front_squared(alpha, s1)
    return -(along_x + along_y) / 2


on_square = rfem.Problem(
    name="sigmoid-2d",
    description="two crossing fronts on a square",
    domain=rfem.Box(x=(0.0, 1.0), y=(0.0, 1.0)),
    parameters={
        "alpha": rfem.Parameter(1, 20, default=10, values=steepness_grid(20, 20)),
        "s1": position,
        "s2": position,
    },
    requires={"the steepness alpha must not be zero": lambda p: p["alpha"] != 0},
    terms=[
        rfem.Diffusion(1.0),
        rfem.Source(rfem.Separable((f1, w2), (w1, f2))),
        rfem.Neumann(rfem.Separable((lambda t, p: slope(t, p["alpha"], p["s1"]), w2)), on="xmax"),
        rfem.Neumann(rfem.Separable((w1, lambda t, p: slope(t, p["alpha"], p["s2"]))), on="ymax"),
    ],
    dirichlet={"xmin": 0.0, "ymin": 0.0},
    exact_solution=lambda x, p: front(x[0], p["alpha"], p["s1"]) * front(x[1], p["alpha"], p["s2"]),
    exact_energy=lambda p: exact_energy(p["alpha"], p["s1"], p["s2"]),
)
