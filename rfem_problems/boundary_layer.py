"""-eps^2 u'' + u = 1 on (0, 1), with u = 0 at both ends: layers of width eps."""

import jax.numpy as jnp
from jax import Array

import rfem_core as rfem


def exact_solution(x: Array, eps: Array) -> Array:
    """Return u = 1 - cosh((x - 1/2) / eps) / cosh(1 / (2 eps)), in a form that does not overflow."""
    left_layer = jnp.exp(-x / eps)
    right_layer = jnp.exp((x - 1) / eps)
    return 1 - (left_layer + right_layer) / (1 + jnp.exp(-1 / eps))


problem = rfem.Problem(
    name="boundary-layer",
    description="reaction-diffusion with two thin layers",
    domain=rfem.Box(x=(0.0, 1.0)),
    parameters={"eps": rfem.Parameter(1e-4, 1e-1, default=1e-2, scale="log")},
    requires={"eps must be positive": lambda p: p["eps"] > 0},
    terms=[rfem.Diffusion(lambda x, p: p["eps"] ** 2), rfem.Reaction(1.0), rfem.Source(1.0)],
    dirichlet={"boundary": 0.0},
    exact_solution=lambda x, p: exact_solution(x[0], p["eps"]),
    exact_energy=lambda p: p["eps"] * jnp.tanh(1 / (2 * p["eps"])) - 0.5,
)
