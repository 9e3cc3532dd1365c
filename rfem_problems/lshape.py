"""-div(k grad u) = 1 on an L of three square materials, with u = 0 on its boundary (Aballay et al., 4.3.2).

The exact energy of the L-shape, for conductivities from 0.1 to 10.

It is analytic in their logarithms, so a polynomial through NGSolve's values at Chebyshev points gives it to
about 1e-9. `ci/benchmarks/lshape_energies.py` computes those values.
"""

from __future__ import annotations

import functools
from importlib.resources import files

import jax.numpy as jnp
import numpy as np
from jax import Array

import rfem_core as rfem

# Rounding in log10 must not put the ends of the range outside it.
RANGE_TOLERANCE = 1e-9


@functools.cache
def _chebyshev_coefficients() -> np.ndarray:
    """Return C = V^-1 log(-J) V^-T, where V[i, k] = T_k(log10 sigma_i) and J is the table of energies."""
    lines = files("rfem_problems").joinpath("data/lshape_energies.csv").read_text().splitlines()
    _, sigma2, energy = np.loadtxt(lines, delimiter=",", skiprows=1, unpack=True)
    n = round(len(energy) ** 0.5)
    vandermonde = np.polynomial.chebyshev.chebvander(np.log10(sigma2[:n]), n - 1)
    inverse = np.linalg.inv(vandermonde)
    return inverse @ np.log(-energy).reshape(n, n) @ inverse.T


def reference_energy(sigma1: Array, sigma2: Array) -> Array:
    """Return J = -exp(sum of C[k, l] T_k(t1) T_l(t2)), with t = log10 sigma; or NaN outside the range."""
    coefficients = _chebyshev_coefficients()
    t = jnp.log10(jnp.array([sigma1, sigma2]))
    polynomials = [jnp.ones(2), t]
    while len(polynomials) < len(coefficients):
        polynomials.append(2 * t * polynomials[-1] - polynomials[-2])
    at_t1, at_t2 = jnp.stack(polynomials, 1)
    in_range = jnp.abs(t).max() <= 1 + RANGE_TOLERANCE
    return jnp.where(in_range, -jnp.exp(at_t1 @ coefficients @ at_t2), jnp.nan)


LOW = (0.0, 0.5)
HIGH = (0.5, 1.0)
conductivity = rfem.Parameter(0.1, 10, default=1, scale="log", values=np.logspace(-1, 1, 20))

problem = rfem.Problem(
    name="lshape",
    description="three materials around a re-entrant corner",
    domain=rfem.Box(x=(0.0, 0.5, 1.0), y=(0.0, 0.5, 1.0), holes=[{"x": HIGH, "y": LOW}]),
    parameters={"sigma1": conductivity, "sigma2": conductivity},
    terms=[
        rfem.Diffusion(1.0, region={"x": LOW, "y": HIGH}),
        rfem.Diffusion(lambda x, p: p["sigma1"], region={"x": LOW, "y": LOW}),
        rfem.Diffusion(lambda x, p: p["sigma2"], region={"x": HIGH, "y": HIGH}),
        rfem.Source(1.0),
    ],
    dirichlet={"boundary": 0.0},
    exact_energy=lambda p: reference_energy(p["sigma1"], p["sigma2"]),
)
