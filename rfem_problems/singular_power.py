"""-u'' = f on (0, 1), where u = x^sigma has an infinite slope at 0 for sigma < 1 (Aballay et al., 4.2.2)."""

import numpy as np

import rfem_core as rfem

problem = rfem.Problem(
    name="singular-power",
    description="the singular solution x^sigma",
    domain=rfem.Box(x=(0.0, 1.0)),
    parameters={"sigma": rfem.Parameter(0.51, 5, default=0.7, scale="log", values=np.geomspace(0.51, 5, 200))},
    requires={"sigma must be above 0.5, or x^sigma has infinite energy": lambda p: p["sigma"] > 0.5},
    terms=[
        rfem.Diffusion(1.0),
        rfem.Source(rfem.SecondDerivative(lambda t, p: -(t ** p["sigma"]))),
        rfem.Neumann(lambda x, p: p["sigma"], on="xmax"),
    ],
    dirichlet={"xmin": 0.0},
    exact_solution=lambda x, p: x[0] ** p["sigma"],
    exact_energy=lambda p: -(p["sigma"] ** 2) / (2 * (2 * p["sigma"] - 1)),
)
