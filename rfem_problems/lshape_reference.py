"""The exact energy of the L-shape, for conductivities from 0.1 to 10.

It is analytic in their logarithms, so a polynomial through NGSolve's values at Chebyshev points gives it to
about 1e-9. `data/make_lshape_energies.py` computes those values.
"""

from __future__ import annotations

import functools
from importlib.resources import files

import jax.numpy as jnp
import numpy as np
from jax import Array


@functools.cache
def _series() -> np.ndarray:
    """The Chebyshev coefficients of log(-J) in log10(sigma1) and log10(sigma2)."""
    lines = files("rfem_problems").joinpath("data/lshape_energies.csv").read_text().splitlines()
    _, sigma, energy = np.loadtxt(lines, delimiter=",", skiprows=1).T
    n = round(len(energy) ** 0.5)
    inverse = np.linalg.inv(np.polynomial.chebyshev.chebvander(np.log10(sigma[:n]), n - 1))
    return inverse @ np.log(-energy).reshape(n, n) @ inverse.T


def reference_energy(sigma1: Array, sigma2: Array) -> Array:
    """NaN outside the range."""
    t = jnp.log10(jnp.array([sigma1, sigma2]))
    terms = [jnp.ones(2), t]
    while len(terms) < len(_series()):
        terms.append(2 * t * terms[-1] - terms[-2])
    first, second = jnp.stack(terms, 1)
    return jnp.where(jnp.abs(t).max() <= 1 + 1e-9, -jnp.exp(first @ _series() @ second), jnp.nan)
