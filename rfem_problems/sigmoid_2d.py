"""-laplace u = f on the unit square, where u = w1(x) w2(y) is a product of fronts (Aballay et al., 4.3.1)."""

import numpy as np

import rfem_core as rfem
from rfem_problems.arctangent import front, front_squared, slope, slope_squared, steepness_grid, twice_integrated

w1 = rfem.SecondDerivative(lambda t, p: twice_integrated(t, p["alpha"], p["s1"]))
w2 = rfem.SecondDerivative(lambda t, p: twice_integrated(t, p["alpha"], p["s2"]))
f1 = rfem.SecondDerivative(lambda t, p: -front(t, p["alpha"], p["s1"]))
f2 = rfem.SecondDerivative(lambda t, p: -front(t, p["alpha"], p["s2"]))
position = rfem.Parameter(0.1, 0.9, default=0.05, values=np.linspace(0.1, 0.9, 10))

problem = rfem.Problem(
    name="sigmoid-2d",
    description="two crossing fronts on a square",
    domain=rfem.Box(x=(0.0, 1.0), y=(0.0, 1.0)),
    parameters={
        "alpha": rfem.Parameter(1, 20, default=10, values=steepness_grid(20, 20)),
        "s1": position,
        "s2": position,
    },
    requires={"the steepness alpha must not be zero": lambda p: p["alpha"] != 0},
    terms=[
        rfem.Diffusion(1.0),
        rfem.Source(rfem.Separable((f1, w2), (w1, f2))),
        rfem.Neumann(rfem.Separable((lambda t, p: slope(t, p["alpha"], p["s1"]), w2)), on="xmax"),
        rfem.Neumann(rfem.Separable((w1, lambda t, p: slope(t, p["alpha"], p["s2"]))), on="ymax"),
    ],
    dirichlet={"xmin": 0.0, "ymin": 0.0},
    exact_solution=lambda x, p: front(x[0], p["alpha"], p["s1"]) * front(x[1], p["alpha"], p["s2"]),
    exact_energy=lambda p: sum(
        -slope_squared(p["alpha"], p[a]) * front_squared(p["alpha"], p[b]) / 2 for a, b in (("s1", "s2"), ("s2", "s1"))
    ),
)
