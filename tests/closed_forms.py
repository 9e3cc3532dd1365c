"""Families of problems whose outputs have closed forms. Each gives its problem, and those outputs for a table."""

import jax.numpy as jnp
import numpy as np

import rfem_core as rfem
from rfem_core.problem.parameters import value_at

LINE, HELD = rfem.Box((0, 1)), {"boundary": 0.0}
MEAN = rfem.Mean(lambda u, x, p: u.value)


def log(low, high):
    return rfem.Parameter(low, high, scale="log")


def random_cases(parameters, count, seed=1):
    rng = np.random.default_rng(seed)
    return {name: value_at(parameter, rng.random((count, *parameter.shape))) for name, parameter in parameters.items()}


def wall():
    """Two layers whose joint moves, between a varying temperature and a film."""
    problem = rfem.Problem(
        name="wall",
        domain=rfem.Box(x=(0, "joint", 1)),
        parameters={"joint": rfem.Parameter(0.2, 0.8), "k": log(0.1, 10), "hot": rfem.Parameter(350, 400)},
        terms=[
            rfem.Diffusion(1.0, region={"x": (0, "joint")}),
            rfem.Diffusion(lambda x, p: p["k"], region={"x": ("joint", 1)}),
            rfem.Robin(5.0, 300.0, on="xmax"),
        ],
        dirichlet={"xmin": lambda x, p: p["hot"]},
        outputs={"flow": rfem.BoundaryReaction("xmin"), "inside": rfem.AtPoint(lambda u, x, p: u.value, 0.5)},
    )

    def exact(joint, k, hot):
        flow = (hot - 300) / (joint + (1 - joint) / k + 1 / 5)
        return {"flow": flow, "inside": hot - flow * (np.minimum(joint, 0.5) + np.maximum(0.5 - joint, 0) / k)}

    return problem, exact


def fin():
    """-u'' + m^2 u = q, with both ends held."""
    problem = rfem.Problem(
        name="cooled rod",
        domain=LINE,
        parameters={"m": log(1, 30), "q": rfem.Parameter(1, 2)},
        terms=[rfem.Diffusion(1.0), rfem.Reaction(lambda x, p: p["m"] ** 2), rfem.Source(lambda x, p: p["q"])],
        dirichlet=HELD,
        outputs={
            "mean": MEAN,
            "peak": rfem.Maximum(lambda u, x, p: u.value),
            "dissipation": rfem.Integral(lambda u, x, p: u.grad @ u.grad),
        },
    )

    def exact(m, q):
        return {
            "mean": q / m**2 * (1 - 2 * np.tanh(m / 2) / m),
            "peak": q / m**2 * (1 - 1 / np.cosh(m / 2)),
            "dissipation": (q / m / np.cosh(m / 2)) ** 2 * (np.sinh(m) / (2 * m) - 1 / 2),
        }

    return problem, exact


def ring():
    """A box that is mapped to a ring."""
    problem = rfem.Problem(
        domain=rfem.Box(x=(1, "outer"), y=(0, 2 * np.pi)),
        parameters={"outer": rfem.Parameter(1.5, 4.0)},
        shape=lambda x, p: x[0] * jnp.array([jnp.cos(x[1]), jnp.sin(x[1])]),
        periodic=[("ymin", "ymax")],
        terms=[rfem.Diffusion(1.0)],
        dirichlet={"xmin": 1.0, "xmax": 0.0},
        outputs={"flow": rfem.BoundaryReaction("xmin")},
    )
    return problem, lambda outer: {"flow": 2 * np.pi / np.log(outer)}


def cube():
    """A sine source in a cube whose conductivity along each axis is an entry of an array."""
    terms = [rfem.Diffusion(lambda x, p: jnp.diag(p["k"])), rfem.Source(lambda x, p: jnp.prod(jnp.sin(np.pi * x)))]
    parameters, domain = {"k": rfem.Parameter(1, 4, shape=3)}, rfem.Box(*[(0, 1)] * 3)
    problem = rfem.Problem(domain=domain, parameters=parameters, terms=terms, dirichlet=HELD, outputs={"mean": MEAN})
    return problem, lambda k: {"mean": 8 / np.pi**5 / k.sum(-1)}


def flow():
    """-u'' + b u' = 1, with both ends held."""
    terms = [rfem.Diffusion(1.0), rfem.Advection(lambda x, p: p["b"] * jnp.ones(1)), rfem.Source(1.0)]
    problem = rfem.Problem(domain=LINE, parameters={"b": log(1, 20)}, terms=terms, dirichlet=HELD, outputs={"u": MEAN})
    return problem, lambda b: {"u": (1 / 2 - 1 / b + 1 / np.expm1(b)) / b}


def wave():
    """-u'' - k^2 u = 1, between its first two resonances."""
    terms, parameters = [rfem.Diffusion(1.0), rfem.Helmholtz(lambda x, p: p["k"]), rfem.Source(1.0)], {"k": log(3.6, 6)}
    problem = rfem.Problem(domain=LINE, parameters=parameters, terms=terms, dirichlet=HELD, outputs={"u": MEAN})
    return problem, lambda k: {"u": (2 * np.tan(k / 2) / k - 1) / k**2}


def drum():
    """The three lowest modes of a rectangle. The second and the third cross where it is a square."""
    terms, parameters = [rfem.Diffusion(1.0), rfem.Mass(1.0)], {"a": rfem.Parameter(0.8, 1.3)}
    problem = rfem.Problem(
        domain=rfem.Box((0, "a"), (0, 1)), parameters=parameters, terms=terms, dirichlet=HELD, modes=3
    )

    def exact(a):
        lowest = np.sort([np.pi**2 * (i**2 / a**2 + j**2) for i in (1, 2, 3) for j in (1, 2, 3)], axis=0)
        return {f"eigenvalue_{i}": lowest[i] for i in range(3)}

    return problem, exact


def tube():
    """Lame's thick tube in plane strain, as a body of revolution with rollers at its ends."""
    problem = rfem.Problem(
        domain=rfem.Box((1, "outer"), (0, 1)),
        parameters={"outer": rfem.Parameter(1.2, 3), "nu": rfem.Parameter(0.1, 0.4)},
        axisymmetric=True,
        terms=[rfem.Elasticity(1.0, lambda x, p: p["nu"]), rfem.Pressure(1.0, on="xmin")],
        dirichlet={("ymin", "ymax"): {"normal": 0.0}},
        outputs={"hoop": rfem.Maximum(lambda u, x, p: u.stress[2, 2])},
    )
    return problem, lambda outer, nu: {"hoop": (outer**2 + 1) / (outer**2 - 1)}


def string():
    """A point load that travels along a string on an elastic bed."""
    terms = [rfem.Diffusion(1.0), rfem.Reaction(4.0), rfem.PointLoad(1.0, at=lambda p: (p["a"],))]
    parameters = {"a": rfem.Parameter(0.2, 0.8)}
    problem = rfem.Problem(domain=LINE, parameters=parameters, terms=terms, dirichlet=HELD, outputs={"u": MEAN})
    return problem, lambda a: {"u": (1 - np.cosh(2 * a - 1) / np.cosh(1)) / 4}
