"""A narrow source that travels: -laplace u = g(x - a) g(y - b) on the unit square, with u = 0 on its boundary.

g is the normal density of width w. No fixed mesh suits all places of the source, and no small basis on one does.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

import rfem_core as rfem

WAVE_NUMBERS = np.pi * np.arange(1, 201)  # the last term of the series is exp(-39) at w = 0.01
PANELS, POINTS_PER_PANEL = 50, 16  # of Gauss's rule for the sine coefficients


def density(distance: Array, w: Array) -> Array:
    return jnp.exp(-((distance / w) ** 2) / 2) / (np.sqrt(2 * np.pi) * w)


def exact_energy(a: Array, b: Array, w: Array) -> Array:
    """Return J = -2 sum A_k^2 B_l^2 / (k^2 + l^2), or NaN for a source that is too narrow for the series.

    A_k is the integral of g(x - a) sin(k x) over (0, 1), and B_l likewise. Far from the boundary,
    A_k = sin(k a) exp(-k^2 w^2 / 2).
    """
    k, (nodes, weights) = WAVE_NUMBERS, np.polynomial.legendre.leggauss(POINTS_PER_PANEL)
    x = ((np.arange(PANELS)[:, None] + (nodes + 1) / 2) / PANELS).ravel()
    sines = np.sin(k[:, None] * x) * np.tile(weights, PANELS) / (2 * PANELS)
    along_x, along_y = ((sines @ density(jnp.asarray(x) - centre, w)) ** 2 for centre in (a, b))
    return jnp.where(w * k[-1] > 6, -2 * along_x @ (1 / (k[:, None] ** 2 + k**2)) @ along_y, np.nan)


position = rfem.Parameter(0.2, 0.8)
problem = rfem.Problem(
    name="spot",
    description="a narrow source that travels",
    domain=rfem.Box(x=(0.0, 1.0), y=(0.0, 1.0)),
    parameters={"a": position, "b": position, "w": rfem.Parameter(0.01, 0.05, scale="log")},
    requires={"the width w must be positive": lambda p: p["w"] > 0},
    terms=[
        rfem.Diffusion(1.0),
        rfem.Source(
            rfem.Separable((lambda t, p: density(t - p["a"], p["w"]), lambda t, p: density(t - p["b"], p["w"])))
        ),
    ],
    dirichlet={"boundary": 0.0},
    exact_energy=lambda p: exact_energy(p["a"], p["b"], p["w"]),
)
