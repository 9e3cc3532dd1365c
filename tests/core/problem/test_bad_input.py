import math

import jax.numpy as jnp
import numpy as np
import pytest
from support import mesh

import rfem_core as rfem
from rfem_core import Bilinear, Box, Diffusion, Elasticity, Linear, Neumann, Parameter, Reaction, Robin, Source

LINE, SQUARE = Box(x=(0, 1)), Box(x=(0, 1), y=(0, 1))
HEAT = Diffusion(1.0)


def attempt(*terms, domain=LINE, dirichlet=None, **more):
    dirichlet = {"xmin": 0.0} if dirichlet is None else dirichlet
    problem = rfem.Problem(domain=domain, terms=list(terms), dirichlet=dirichlet, **more)
    return rfem.solve(problem, 4 if isinstance(domain, Box) else None)


CASES = {
    "Did you mean 'lshape'": lambda: rfem.solve("l-shape", 4),
    "Did you mean 'sigma1'": lambda: rfem.adapt("lshape", 4, parameters={"Sigma1": 2}),
    "Did you mean 'scipy'": lambda: rfem.train("lshape", 4, backend="scipi"),
    "Did you mean 'xmin'": lambda: attempt(HEAT, dirichlet={"x_min": 0.0}),
    "Did you mean 'eps'": lambda: attempt(Diffusion(lambda x, p: p["epss"]), parameters={"eps": Parameter(1, 2)}),
    "Known: wall, boundary": lambda: attempt(HEAT, domain=mesh("lshape"), dirichlet={"side": 0.0}),
    "'plate' is a Physical Surface": lambda: attempt(HEAT, domain=mesh("lshape"), dirichlet={"plate": 0.0}),
    "Too few elements.*elements=3": lambda: rfem.solve("thermal-block", 2),
    "needs `elements`": lambda: rfem.solve("lshape"),
    "whole number": lambda: rfem.solve("lshape", 4.5),
    "has 3 entries": lambda: rfem.solve("lshape", (4, 4, 4)),
    "from 1 to 6": lambda: rfem.solve("lshape", 4, degree=7),
    "limit of 4,200,000 cells": lambda: rfem.solve("lshape", 10**5),
    "element matrix entries, past the limit": lambda: rfem.solve("fichera", 40, degree=6),
    "one finite number": lambda: rfem.solve("lshape", 4, parameters={"sigma1": math.nan}),
    "sigma must be above 0.5": lambda: rfem.adapt("singular-power", 4, parameters={"sigma": 0.5}),
    "sigma1 = -1.*must be positive": lambda: rfem.solve("lshape", 4, parameters={"sigma1": -1}),
    r"x = \(0.5.*must be positive": lambda: attempt(Diffusion(lambda x, p: 0.5 - x[0])),
    "k = -1": lambda: rfem.train(
        rfem.Problem(
            domain=LINE,
            terms=[Diffusion(lambda x, p: p["k"])],
            dirichlet={"xmin": 0},
            parameters={"k": Parameter(-1, 1)},
        ),
        4,
    ),
    "positive definite": lambda: attempt(Diffusion([[1, 2], [2, 1]]), domain=SQUARE),
    "must be symmetric": lambda: attempt(Diffusion(np.array([[1, 0.1], [0, 1]])), domain=SQUARE),
    "reaction coefficient": lambda: attempt(HEAT, Reaction(-1.0)),
    "Robin coefficient": lambda: attempt(HEAT, Robin(-1.0, 0.0, on="xmax")),
    "Poisson's ratio": lambda: attempt(Elasticity(1.0, 0.5), domain=SQUARE),
    "nothing holds.*constant": lambda: attempt(HEAT, Reaction(0.0), Source(1.0), dirichlet={}),
    "nothing holds.*rigid motion": lambda: attempt(
        Elasticity(1.0, 0.3), domain=SQUARE, dirichlet={"xmin": {"y": 0}, "ymin": {"x": 0}}
    ),
    "nothing holds.*on the piece": lambda: attempt(HEAT, domain=Box((0, 1), (0, 1), holes=[{"x": (0.4, 0.6)}])),
    "no Diffusion": lambda: attempt(Diffusion(1.0, region={"x": (0, 0.5)}), domain=Box(x=(0, 0.5, 1))),
    "no fixed line. Add it": lambda: attempt(Diffusion(1.0, region={"x": (0, 0.3)})),
    "NaN": lambda: attempt(HEAT, Source(lambda x, p: jnp.sqrt(x[0] - 0.5))),
    "Dirichlet data.*NaN": lambda: attempt(HEAT, dirichlet={"xmin": math.inf}),
    r"gives shape \(2,\)": lambda: attempt(HEAT, Source(lambda x, p: x), domain=SQUARE),
    "must give real numbers": lambda: attempt(HEAT, Source(lambda x, p: None)),
    "Use jax.numpy": lambda: attempt(HEAT, Source(lambda x, p: np.sin(x[0]))),
    "`math` or `float`": lambda: attempt(HEAT, Source(lambda x, p: math.sin(x[0]))),
    "Use jnp.where": lambda: attempt(Diffusion(lambda x, p: 1.0 if x[0] < 0.5 else 2.0)),
    "IndexError": lambda: attempt(HEAT, Source(lambda x, p: x[1])),
    r"f\(x, p\)": lambda: attempt(HEAT, Source(lambda x: 1.0)),
    "needs the boundary": lambda: Neumann(1.0),
    "not symmetric": lambda: attempt(HEAT, Bilinear(lambda u, v, x, p: u.grad[0] * v.value)),
    "must be bilinear": lambda: attempt(HEAT, Bilinear(lambda u, v, x, p: u.value**2 * v.value**2)),
    "must be linear": lambda: attempt(HEAT, Linear(lambda v, x, p: v.value + 1)),
    "not coercive.*no minimum": lambda: attempt(HEAT, Bilinear(lambda u, v, x, p: -30 * u.value * v.value)),
    "increasing numbers": lambda: Box(x=(1, 0)),
    "outside the box": lambda: Box(x=(0, 1), holes=[{"x": (0.5, 2)}]),
    "low < high": lambda: Parameter(2, 1),
    "low > 0": lambda: Parameter(0, 1, scale="log"),
    "include the ends and fixed lines": lambda: rfem.solve("two-materials", mesh=[np.linspace(0, 1, 4)]),
    "nothing to train": lambda: rfem.train(rfem.Problem(domain=LINE, terms=[HEAT], dirichlet={"xmin": 0}), 4),
    "optax optimiser": lambda: rfem.adapt("lshape", 4, optimizer="adam"),
    "Unknown recipe": lambda: rfem.adapt("lshape", 4, recipe="papr"),
    "does not suit": lambda: rfem.adapt("lshape", 4, mesh_map="nodes"),
    r"shape \(n, 2\)": lambda: rfem.solve("lshape", 2)([[1, 2, 3]]),
}


@pytest.mark.parametrize("message", CASES)
def test_the_error_names_the_cause(message):
    with pytest.raises(rfem.RfemError, match=message):
        CASES[message]()
