"""Problems with formulas that release 0.2 could not read, whose models are in tests/data/release-0.2. Frozen."""

import jax.numpy as jnp
from released.stored_problems_0_2 import MESHES

import rfem_core as rfem


def table(t):
    return jnp.interp(t, jnp.array([0.0, 0.5, 2.0]), jnp.array([0.0, 0.8, 2.0]))


def square(shape):
    return rfem.Problem(
        domain=rfem.Box(x=(0, 1), y=(0, 1)),
        parameters={"a": rfem.Parameter(0.5, 2.0)},
        shape=shape,
        terms=[rfem.Diffusion(1.0), rfem.Source(1.0)],
        dirichlet={"boundary": 0.0},
    )


def table_map():
    """The map is separable, but the release gave it an unstructured mesh."""
    return square(lambda x, p: jnp.array([table(x[0]), p["a"] * x[1]]))


def divided_map():
    """The release saw that the map is affine, but not that it is separable."""
    return square(lambda x, p: x / p["a"])


def scaled_map():
    """The release gave it a tensor mesh."""
    return square(lambda x, p: x * p["a"])


def table_hole():
    """The function is affine, but the release curved the cells at the hole and held its nodes."""
    return rfem.Problem(
        domain=rfem.read_mesh(MESHES / "hole.msh"),
        parameters={"a": rfem.Parameter(0.5, 2.0)},
        shape={"hole": lambda x, p: table(p["a"]) * x},
        terms=[rfem.Diffusion(1.0)],
        dirichlet={"hole": 1.0, "right": 0.0},
    )


def table_flow():
    """The release kept the blocks of the form that are zero."""
    form = rfem.Bilinear(lambda u, v, x, p: table(p["a"] * x[0]) * u.grad[0] * v.value, general=True)
    problem = square(None)
    return problem.replace(terms=[*problem.terms, form])


def table_goal():
    """The release gave the goal a mask for the region, on which it does not depend."""
    problem = square(None)
    return problem.replace(
        domain=rfem.Box(x=(0, 0.5, 1), y=(0, 1)),
        terms=[*problem.terms, rfem.Diffusion(lambda x, p: p["a"], region={"x": (0.5, 1)})],
        outputs={"weighted": rfem.Integral(lambda u, x, p: table(x[0]) * u.value)},
    )
