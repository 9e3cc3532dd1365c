"""-laplace u = f on the unit square, where u = w1(x) w2(y) is a product of fronts (Aballay et al., 4.3.1)."""

import numpy as np
from jax import Array

import rfem_core as rfem
from rfem_problems.arctangent import (
    front,
    integral_of_front_squared,
    integral_of_slope_squared,
    slope,
    steepness_grid,
    twice_integrated,
)

# f = f1(x) w2(y) + w1(x) f2(y), with fi = -wi''. Each factor is given by a function whose second derivative it is.
w1 = rfem.SecondDerivative(lambda t, p: twice_integrated(t, p["alpha"], p["s1"]))
w2 = rfem.SecondDerivative(lambda t, p: twice_integrated(t, p["alpha"], p["s2"]))
f1 = rfem.SecondDerivative(lambda t, p: -front(t, p["alpha"], p["s1"]))
f2 = rfem.SecondDerivative(lambda t, p: -front(t, p["alpha"], p["s2"]))
position = rfem.Parameter(0.1, 0.9, default=0.05, values=np.linspace(0.1, 0.9, 10))


def exact_energy(alpha: Array, s1: Array, s2: Array) -> Array:
    """Return J = -(|w1'|^2 |w2|^2 + |w2'|^2 |w1|^2) / 2, in the norm of L2(0, 1)."""
    along_x = integral_of_slope_squared(alpha, s1) * integral_of_front_squared(alpha, s2)
    along_y = integral_of_slope_squared(alpha, s2) * integral_of_front_squared(alpha, s1)
    return -(along_x + along_y) / 2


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
    exact_energy=lambda p: exact_energy(p["alpha"], p["s1"], p["s2"]),
)
