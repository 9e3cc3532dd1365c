"""The problems of the models and checkpoints in tests/data/release-0.2. Frozen: a changed problem would be refused."""

from pathlib import Path

import jax.numpy as jnp

import rfem_core as rfem

MESHES = Path(__file__).parents[1] / "data" / "release-0.2"


def moving_hole():
    return rfem.Problem(
        domain=rfem.read_mesh(MESHES / "hole.msh"),
        parameters={"radius": rfem.Parameter(0.5, 2.0)},
        shape={"hole": lambda x, p: p["radius"] * x},
        terms=[rfem.Elasticity(1.0, 0.3, plane="stress"), rfem.Pressure(-1.0, on="right")],
        dirichlet={("left", "bottom"): {"normal": 0.0}},
        outputs={"stretch": rfem.Mean(lambda u, x, p: u.value[0], on="right")},
    )


def refined_ring():
    return rfem.Problem(
        domain=rfem.Box(x=(1, "outer"), y=(0, 2 * jnp.pi)),
        parameters={"outer": rfem.Parameter(1.5, 4.0)},
        shape=lambda x, p: x[0] * jnp.array([jnp.cos(x[1]), jnp.sin(x[1])]),
        periodic=[("ymin", "ymax")],
        terms=[rfem.Diffusion(1.0)],
        dirichlet={"xmin": 1.0, "xmax": 0.0},
    )


def drum():
    return rfem.Problem(
        domain=rfem.Box(x=(0, "notch", 1), y=(0, 1), holes=[{"x": ("notch", 1), "y": (0, 0.5)}]),
        parameters={"notch": rfem.Parameter(0.3, 0.7)},
        terms=[rfem.Diffusion(1.0), rfem.Mass(1.0)],
        dirichlet={"boundary": 0.0},
        modes=2,
    )


def flow():
    return rfem.Problem(
        domain=rfem.Box(x=(0, 1)),
        parameters={"eps": rfem.Parameter(1e-3, 1e-1, scale="log")},
        terms=[rfem.Diffusion(lambda x, p: p["eps"]), rfem.Advection(1.0), rfem.Source(1.0)],
        dirichlet={"boundary": 0.0},
    )


def plain_box():
    return rfem.Problem(
        domain=rfem.Box(x=(0, 0.5, 1), y=(0, 1)),
        parameters={"k": rfem.Parameter(0.1, 10, scale="log")},
        terms=[rfem.Diffusion(1.0), rfem.Diffusion(lambda x, p: p["k"], region={"x": (0.5, 1)}), rfem.Source(1.0)],
        dirichlet={"boundary": 0.0},
    )


def cooled_plate():
    return rfem.Problem(
        domain=rfem.Box(x=(0, 1), y=(0, 1)),
        parameters={"c": rfem.Parameter(5, 200, scale="log")},
        terms=[rfem.Diffusion(1.0), rfem.Reaction(lambda x, p: p["c"]), rfem.Source(1.0)],
        dirichlet={"xmin": 0.0, "ymin": 0.0},
        outputs={"edge": rfem.Mean(lambda u, x, p: u.value, on="xmax"), "heat": rfem.BoundaryReaction("xmin")},
    )


def channel():
    return rfem.Problem(
        domain=rfem.Box(x=(0, 1), y=(0, 1)),
        parameters={"eps": rfem.Parameter(0.02, 0.2, scale="log")},
        terms=[rfem.Diffusion(lambda x, p: p["eps"]), rfem.Advection((1.0, 0.5)), rfem.Source(1.0)],
        dirichlet={"boundary": 0.0},
    )


# From the name of an unfinished checkpoint to its problem and to the arguments of its run, beside those of `SMALL_RUN`.
SMALL_RUN = {"steps": 80, "batch_size": 2, "samples": 8, "hidden": (4,)}
RUNS = {
    "box": (plain_box, {"elements": (6, 4)}),
    "goal": (cooled_plate, {"elements": 4, "goal": "heat"}),
    "flow": (channel, {"elements": 4}),
    "shape": (moving_hole, {}),
    "modes": (drum, {"elements": 4}),
}
