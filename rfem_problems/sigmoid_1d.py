"""-u'' = f on (0, 1), where u is an arctangent front of steepness alpha at s (Aballay et al., 4.2.1)."""

import numpy as np

import rfem_core as rfem
from rfem_problems.arctangent import front, integral_of_slope_squared, slope, steepness_grid

problem = rfem.Problem(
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
