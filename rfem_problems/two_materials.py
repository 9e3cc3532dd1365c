"""-(k u')' = 4 pi^2 sin(2 pi x) on (0, 1), with k = 1 for x < 1/2 and sigma beyond (Aballay et al., 4.2.3)."""

import jax.numpy as jnp
import numpy as np

import rfem_core as rfem

problem = rfem.Problem(
    name="two-materials",
    description="two conductivities on an interval",
    domain=rfem.Box(x=(0.0, 0.5, 1.0)),
    parameters={"sigma": rfem.Parameter(1e-4, 1e4, default=10, scale="log", values=np.logspace(-4, 4, 1000))},
    requires={"the conductivity sigma must be positive": lambda p: p["sigma"] > 0},
    terms=[
        rfem.Diffusion(1.0, region={"x": (0.0, 0.5)}),
        rfem.Diffusion(lambda x, p: p["sigma"], region={"x": (0.5, 1.0)}),
        rfem.Source(rfem.SecondDerivative(lambda t, p: -jnp.sin(2 * np.pi * t))),
    ],
    dirichlet={"boundary": 0.0},
    exact_solution=lambda x, p: jnp.sin(2 * np.pi * x[0]) / jnp.where(x[0] < 0.5, 1.0, p["sigma"]),
    exact_energy=lambda p: -(np.pi**2) / 2 * (1 + 1 / p["sigma"]),
)
