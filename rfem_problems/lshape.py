"""-div(k grad u) = 1 on an L of three square materials, with u = 0 on its boundary (Aballay et al., 4.3.2)."""

import numpy as np

import rfem_core as rfem
from rfem_problems.lshape_reference import reference_energy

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
