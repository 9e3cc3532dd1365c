"""An L-shaped bracket in plane stress, clamped at its foot and pulled at the end of its arm.

The traction has unit size and points at `angle` radians from the x axis.
"""

import jax.numpy as jnp
import numpy as np

import rfem_core as rfem

problem = rfem.Problem(
    name="bracket",
    description="an elastic L-shaped bracket under an end load",
    domain=rfem.Box(x=(0.0, 0.5, 1.0), y=(0.0, 0.5, 1.0), holes=[{"x": (0.5, 1.0), "y": (0.0, 0.5)}]),
    parameters={
        "angle": rfem.Parameter(-np.pi / 2, np.pi / 2, default=-np.pi / 2),
        "poisson": rfem.Parameter(0.1, 0.45, default=0.3),
    },
    terms=[
        rfem.Elasticity(1.0, lambda x, p: p["poisson"], plane="stress"),
        rfem.Neumann(lambda x, p: (jnp.cos(p["angle"]), jnp.sin(p["angle"])), on="xmax"),
    ],
    dirichlet={"ymin": 0.0},
)
