"""The problems of the files in tests/data/release-0.1 that are not built in."""

import jax.numpy as jnp
import numpy as np

import rfem_core as rfem


def coarse_lshape():
    """24 triangles on the unit square without its lower right quarter."""
    nodes = [(i, j) for i in range(5) for j in range(5) if i <= 2 or j >= 2]
    cells = []
    for i, j in nodes:
        corners = [(i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1)]
        if all(corner in nodes for corner in corners):
            a, b, c, d = map(nodes.index, corners)
            cells += [(a, b, c), (a, c, d)]
    return rfem.make_mesh(np.array(nodes) / 4, np.array(cells))


def triangles():
    return rfem.Problem(
        name="triangles",
        domain=coarse_lshape(),
        parameters={"k": rfem.Parameter(0.1, 10, scale="log")},
        terms=[rfem.Diffusion(lambda x, p: jnp.diag(jnp.array([p["k"], 1.0]))), rfem.Source(1.0)],
        dirichlet={"boundary": 0.0},
    )


def many_terms():
    return rfem.Problem(
        name="many-terms",
        domain=rfem.Box(x=(0, 0.5, 1), y=(0, 1)),
        parameters={"centre": rfem.Parameter(0.2, 0.8), "cooling": rfem.Parameter(0.1, 10, scale="log")},
        terms=[
            rfem.Diffusion(1.0),
            rfem.Source(lambda x, p: 20 * jnp.exp(-10 * ((x[0] - p["centre"]) ** 2 + (x[1] - 0.4) ** 2))),
            rfem.Robin(lambda x, p: p["cooling"], lambda x, p: 0.5 * x[1], on="xmax"),
            rfem.Bilinear(lambda u, v, x, p: (1 + x[1]) * u.grad[0] * v.grad[0] + u.value * v.value),
            rfem.Linear(lambda v, x, p: x[0] * v.grad[1] + p["centre"] * v.value, region={"x": (0.5, 1)}),
        ],
        dirichlet={"xmin": lambda x, p: p["centre"] * jnp.sin(3 * x[1])},
    )
