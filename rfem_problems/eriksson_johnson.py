"""-eps (u_xx + u_yy) + u_x = 0 on the unit square, with u = sin(pi y) where the flow comes in and 0 elsewhere.

It has a layer of width eps where the flow goes out. The problem is from Eriksson and Johnson, Math. Comp. 60 (1993).
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

import rfem_core as rfem


def exact_solution(x: Array, eps: Array) -> Array:
    """Return u, a sum of exp(s x) and exp(r x) times sin(pi y), for the roots s < 0 < r of eps t^2 - t = eps pi^2."""
    r = (1 + jnp.sqrt(1 + (2 * eps * jnp.pi) ** 2)) / (2 * eps)
    s = -(jnp.pi**2) / r
    return jnp.sin(jnp.pi * x[1]) * (jnp.exp(s * x[0]) - jnp.exp(s + r * (x[0] - 1))) / (1 - jnp.exp(s - r))


problem = rfem.Problem(
    name="eriksson-johnson",
    description="a flow with a thin layer at its outlet",
    domain=rfem.Box(x=(0.0, 1.0), y=(0.0, 1.0)),
    parameters={"eps": rfem.Parameter(1e-5, 1e-1, default=1e-2, scale="log")},
    terms=[rfem.Diffusion(lambda x, p: p["eps"]), rfem.Advection((1.0, 0.0))],
    dirichlet={"xmin": lambda x, p: jnp.sin(jnp.pi * x[1]), ("xmax", "ymin", "ymax"): 0.0},
    exact_solution=lambda x, p: exact_solution(x, p["eps"]),
)
