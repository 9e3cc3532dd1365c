"""Families of problems whose features move or sharpen. The defaults of `train` were chosen on `TUNED` alone."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from support import block, mesh

import rfem_core as rfem

LINE, SQUARE, CUBE = (rfem.Box(*[(0, 1)] * d) for d in (1, 2, 3))
PLACE = rfem.Parameter(0.25, 0.75)


class Family(NamedTuple):
    problem: rfem.Problem
    arguments: dict  # those that `train` and `adapt` share


def family(domain, parameters, terms, arguments, dirichlet=None, **more):
    held = dirichlet or {"boundary": 0.0}
    return Family(rfem.Problem(domain=domain, parameters=parameters, terms=terms, dirichlet=held, **more), arguments)


def log(low, high):
    return rfem.Parameter(low, high, scale="log")


def gaussian(distance, width):
    return jnp.exp(-jnp.sum((distance / width) ** 2) / 2)


def travelling(dimension, low, high):
    """A source about the point c, of width w."""
    parameters = {"c": rfem.Parameter(0.25, 0.75, shape=dimension), "w": log(low, high)}
    return parameters, [rfem.Diffusion(1.0), rfem.Source(lambda x, p: gaussian(x - p["c"], p["w"]))]


def source_in_1d():
    return family(LINE, *travelling(1, 0.003, 0.03), {"elements": 8, "degree": 3})


def source_with_decay():
    parameters, terms = travelling(2, 0.015, 0.05)
    parameters["decay"] = rfem.Parameter(0, 50)
    return family(SQUARE, parameters, [*terms, rfem.Reaction(lambda x, p: p["decay"])], {"elements": 10, "degree": 2})


def outflow_in_1d():
    terms = [rfem.Diffusion(lambda x, p: p["eps"]), rfem.Advection((1.0,)), rfem.Source(1.0)]
    return family(LINE, {"eps": log(1e-4, 1e-1)}, terms, {"elements": 12, "degree": 2})


def source_on_triangles():
    return family(block((8, 8), simplices=True), *travelling(2, 0.04, 0.08), {"degree": 2})


def peak_of_a_source():
    outputs = {"peak": rfem.AtPoint(lambda u, x, p: u.value, lambda p: p["c"])}
    return family(SQUARE, *travelling(2, 0.03, 0.06), {"elements": 8, "degree": 1, "goal": "peak"}, outputs=outputs)


def two_sources_in_1d():
    parameters = {"a": rfem.Parameter(0.15, 0.35), "b": rfem.Parameter(0.6, 0.85), "w": log(0.005, 0.02)}
    source = rfem.Source(lambda x, p: gaussian(x - p["a"], p["w"]) + gaussian(x - p["b"], 2 * p["w"]))
    return family(LINE, parameters, [rfem.Diffusion(1.0), source], {"elements": 12, "degree": 6})


def ridge():
    source = rfem.Source(lambda x, p: gaussian(x[0] - p["a"], p["w"]) * jnp.sin(np.pi * x[1]))
    parameters = {"a": PLACE, "w": log(0.01, 0.05)}
    return family(SQUARE, parameters, [rfem.Diffusion(1.0), source], {"elements": (8, 2), "degree": 5})


def source_in_3d():
    return family(CUBE, *travelling(3, 0.06, 0.1), {"elements": 7, "degree": 1})


def wheel_on_a_slab():
    wheel = rfem.Neumann(lambda x, p: (0.0, -gaussian(x[0] - p["a"], p["w"])), on="ymax")
    arguments, held = {"elements": (10, 5), "degree": 3}, {"ymin": 0.0, ("xmin", "xmax"): {"x": 0.0}}
    return family(SQUARE, {"a": PLACE, "w": log(0.01, 0.05)}, [rfem.Elasticity(1.0, 0.3), wheel], arguments, held)


def torch_along_an_edge():
    torch = rfem.Neumann(lambda x, p: gaussian(x[0] - p["a"], 0.04), on="ymax")
    return family(mesh("lshape"), {"a": PLACE}, [rfem.Diffusion(1.0), torch], {"degree": 1}, {"ymin": 0.0})


def outflow_in_2d():
    return Family(rfem.get_problem("eriksson-johnson"), {"elements": 8, "degree": 4})


def dissipation():
    parameters, terms = travelling(2, 0.03, 0.06)
    outputs = {"gradient": rfem.Integral(lambda u, x, p: u.grad @ u.grad)}
    return family(SQUARE, parameters, terms, {"elements": 6, "degree": 2, "goal": "gradient"}, outputs=outputs)


def source_on_tetrahedra():
    return family(block((4, 4, 4), simplices=True), *travelling(3, 0.1, 0.15), {"degree": 1})


TUNED = [source_in_1d, source_with_decay, outflow_in_1d, source_on_triangles, peak_of_a_source]
HELD_OUT = [two_sources_in_1d, ridge, source_in_3d, wheel_on_a_slab, torch_along_an_edge, outflow_in_2d]
HELD_OUT += [dissipation, source_on_tetrahedra]
