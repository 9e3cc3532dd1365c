"""Problems with an output "q" whose value is known, from a closed form or from the literature."""

from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import rfem_core as rfem

MESHES = Path(__file__).parent / "data" / "meshes"


class Case(NamedTuple):
    problem: rfem.Problem
    reference: float
    # The size and the degree at which meshes are compared.
    elements: object = None
    degree: int = 1
    tolerance: float = 1e-3

    def error(self, solution):
        return abs(solution.outputs["q"] / self.reference - 1)


def value(u, x, p):
    return u.value


def poisson(domain, **more):
    return rfem.Problem(
        domain=domain, terms=[rfem.Diffusion(1.0), rfem.Source(1.0)], dirichlet={"boundary": 0.0}, **more
    )


def t4():
    terms = [rfem.Diffusion(52.0), rfem.Robin(750.0, 0.0, on=["xmax", "ymax"])]
    outputs = {"q": rfem.AtPoint(value, (0.6, 0.2))}
    return rfem.Problem(domain=rfem.Box((0, 0.6), (0, 1)), terms=terms, dirichlet={"ymin": 100.0}, outputs=outputs)


def cook(material, shear, point):
    return rfem.Problem(
        domain=rfem.read_mesh(MESHES / "parts" / "cook.msh"),
        terms=[material, rfem.Neumann((0.0, shear / 16), on="load")],
        dirichlet={"clamp": 0.0},
        outputs={"q": rfem.AtPoint(lambda u, x, p: u.value[1], point)},
    )


def tube():
    return rfem.Problem(
        domain=rfem.Box((0.1, 0.2), (0, 0.1)),
        axisymmetric=True,
        terms=[rfem.Elasticity(210e9, 0.3), rfem.Pressure(100e6, on="xmin")],
        dirichlet={("ymin", "ymax"): {"normal": 0.0}},
        outputs={"q": rfem.Maximum(lambda u, x, p: u.stress[2, 2])},
    )


def le1(order):
    return rfem.Problem(
        domain=rfem.read_mesh(MESHES / "parts" / f"le1_order{order}.msh"),
        terms=[rfem.Elasticity(210e9, 0.3, plane="stress"), rfem.Pressure(-10e6, on="BC")],
        dirichlet={("AB", "CD"): {"normal": 0.0}},
        outputs={"q": rfem.AtPoint(lambda u, x, p: u.stress[1, 1], (2.0, 0.0))},
    )


def le10():
    return rfem.Problem(
        domain=rfem.read_mesh(MESHES / "parts" / "le10_order3.msh"),
        terms=[rfem.Elasticity(210e9, 0.3), rfem.Pressure(1e6, on="upper")],
        dirichlet={"AB": {"x": 0.0}, "DC": {"y": 0.0}, "BC": {"x": 0.0, "y": 0.0}, "midline": {"z": 0.0}},
        outputs={"q": rfem.AtPoint(lambda u, x, p: u.stress[1, 1], (2.0, 0.0, 0.3))},
    )


def fibre_cell():
    """The temperature is x + u, with u periodic. The fibre fills half of the cell."""
    conductivities = {"matrix": 1.0, "fibre": 10.0}
    terms = [rfem.Diffusion(k, region=name) for name, k in conductivities.items()]
    terms += [rfem.Linear(lambda v, x, p, k=k: -k * v.grad[0], region=name) for name, k in conductivities.items()]
    return rfem.Problem(
        domain=rfem.read_mesh(MESHES / "parts" / "fibre_cell_order3.msh"),
        terms=terms,
        periodic=[("xmin", "xmax"), ("ymin", "ymax")],
        zero_mean=True,
        outputs={"q": rfem.Mean(lambda u, x, p: 5.5 - u.flux[0])},
    )


def on_square(output, **more):
    return poisson(rfem.Box((0, 1), (0, 1)), outputs={"q": output}, **more)


def square_series(term):
    """For -laplace u = 1 in the unit square, u = sum 16 sin(m pi x) sin(n pi y) / (pi^4 m n (m^2 + n^2))."""
    m, n = np.meshgrid(*[np.arange(1.0, 2000, 2)] * 2)
    return float((16 / np.pi**4 / (m * n * (m**2 + n**2)) * term(np.pi * m, np.pi * n)).sum())


def corner_mean():
    box = rfem.Box((0, 0.25, 1), (0, 0.25, 1))
    problem = poisson(box, outputs={"q": rfem.Mean(value, region={"x": (0, 0.25), "y": (0, 0.25)})})
    return problem, square_series(lambda a, b: 16 * (1 - np.cos(a / 4)) * (1 - np.cos(b / 4)) / (a * b))


def harmonic(output):
    exact = lambda x, p: jnp.exp(3 * x[0]) * jnp.cos(3 * x[1])  # noqa: E731
    box = rfem.Box((0, 1), (0, 1))
    return rfem.Problem(domain=box, terms=[rfem.Diffusion(1.0)], dirichlet={"boundary": exact}, outputs={"q": output})


FIN = rfem.get_problem("fin")
POINT_VALUE = {"q": rfem.AtPoint(value, (0.75, 0.75))}
PLANE_STRESS, RUBBER = rfem.Elasticity(1.0, 1 / 3, plane="stress"), rfem.Elasticity(250.0, 0.4999)
# The references of T4, Cook's membranes, the fin and the L-shape are from NGSolve, at high order on graded meshes.
BENCHMARKS = {
    "NAFEMS T4": Case(t4(), 18.253756, (6, 10), 2),
    "Cook": Case(cook(PLANE_STRESS, 1.0, (48, 52)), 23.9677, None, 2),
    "Cook, corner": Case(cook(PLANE_STRESS, 1.0, "tip"), 25.1894, None, 2),
    "Cook, nearly incompressible": Case(cook(RUBBER, 100.0, "tip"), 7.7713, None, 2),
    "thick tube": Case(tube(), 500e6 / 3, (8, 2), 2),
    "fin": Case(FIN.replace(outputs={"q": FIN.outputs["root"]}), 1.7352776, (8, 24), 2),
    "L-shape": Case(rfem.get_problem("lshape").replace(outputs=POINT_VALUE), 0.02559053941, 12),
}
OTHERS = {
    "L-shape, triangles": Case(poisson(rfem.read_mesh(MESHES / "lshape.msh"), outputs=POINT_VALUE), 0.02559053941),
    "mean in a corner": Case(*corner_mean(), 12),
    "peak flux": Case(
        on_square(rfem.Maximum(lambda u, x, p: u.grad[0])),
        0.5 - 4 / np.pi**2 * sum(1 / (n**2 * np.cosh(n * np.pi / 2)) for n in range(1, 30, 2)),
        12,
    ),
    "flux in a point": Case(
        harmonic(rfem.AtPoint(lambda u, x, p: u.flux[1], (0.3, 0.6))), 3 * np.exp(0.9) * np.sin(1.8), 8, 2
    ),
    "reaction": Case(harmonic(rfem.BoundaryReaction("xmin")), -np.sin(3), 12),
    "square of the value": Case(
        on_square(rfem.Integral(lambda u, x, p: u.value**2)),
        square_series(lambda a, b: 4 / (a * b * (a**2 + b**2))),
        12,
    ),
}


def curved_benchmarks():
    """Their references are from NGSolve too."""
    return {
        "NAFEMS LE1": Case(le1(4), 92.658e6, tolerance=1e-2),
        "NAFEMS LE10": Case(le10(), -5.383e6, tolerance=2e-2),
        "fibre cell": Case(fibre_cell(), 2.415467, tolerance=2e-4),
    }


# The stress at the top of the hole for each radius, from NGSolve.
HOLE_PEAKS = {0.5: 3.086085, 1.0: 3.360116, 2.0: 4.783072}


def plate_with_hole():
    """A quarter of a square plate of side 10, under unit tension."""
    return rfem.Problem(
        domain=rfem.read_mesh(MESHES / "parts" / "kirsch_order3.msh"),
        parameters={"radius": rfem.Parameter(0.5, 2.0)},
        shape={"hole": lambda x, p: p["radius"] * x},
        terms=[rfem.Elasticity(1.0, 0.3, plane="stress"), rfem.Pressure(-1.0, on="right")],
        dirichlet={"left": {"normal": 0.0}, "bottom": {"normal": 0.0}},
        outputs={"q": rfem.Maximum(lambda u, x, p: u.von_mises)},
    )
