"""Outputs with no limit are told from those with one. The powers at these corners are textbook results."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import DATA, block, mesh, poisson, value

import rfem_core as rfem

SQUARE = rfem.Box((0, 1), (0, 1))
L_SHAPE = rfem.Box((0, 1), (0, 1), holes=[{"x": (0.5, 1), "y": (0, 0.5)}])


def slope(u, x, p):
    return jnp.linalg.norm(u.grad)


def stress(u, x, p):
    return u.von_mises


def wedge(degrees):
    """A parallelogram, held at its bottom and insulated at its left, which meet at this angle."""
    shear = 1 / np.tan(np.radians(degrees))
    return poisson(block((4, 4), True, lambda x: x + shear * x[:, ::-1] * [1, 0]), "bottom")


def bar(held):
    terms = [rfem.Elasticity(1.0, 0.3), rfem.Pressure(-1.0, on="xmax")]
    return rfem.Problem(domain=rfem.Box((0, 2), (0, 1)), terms=terms, dirichlet=held)


def blocks(*conductivities):
    regions = [{"x": x, "y": y} for x in ((0, 0.5), (0.5, 1)) for y in ((0, 0.5), (0.5, 1))]
    terms = [rfem.Diffusion(k, region=region) for k, region in zip(conductivities, regions)]
    return rfem.Problem(domain=rfem.Box((0, 0.5, 1), (0, 0.5, 1)), terms=terms, dirichlet={"xmin": 0.0, "xmax": 1.0})


POINT_LOAD = poisson(SQUARE).replace(terms=[rfem.Diffusion(1.0), rfem.PointLoad(1.0, at=(0.4, 0.3))])
HOT_WALL = rfem.Problem(domain=SQUARE, terms=[rfem.Diffusion(1.0)], dirichlet={"boundary": 0.0, "ymax": 1.0})
PRISM = poisson(rfem.Box((0, 1), (0, 1), (0, 1), holes=[{"x": (0.5, 1), "y": (0, 0.5)}]))
SINGULAR = {
    "re-entrant corner": (poisson(L_SHAPE), rfem.Maximum(slope), r"\(0.5, 0.5\)"),
    "the same on triangles": (poisson(mesh("lshape")), rfem.AtPoint(slope, (0.5, 0.5)), r"\(0.5, 0.5\)"),
    "the same, hidden by a larger value": (
        poisson(L_SHAPE),
        rfem.Maximum(lambda u, x, p: slope(u, x, p) + 5 * x[1]),
        r"\(0.5, 0.5\)",
    ),
    "a high power there": (poisson(L_SHAPE), rfem.Integral(lambda u, x, p: slope(u, x, p) ** 8), r"\(0.5, 0.5\)"),
    "a weak corner": (wedge(95), rfem.AtPoint(slope, (0.0, 0.0)), r"\(0, 0\)"),
    "a clamp": (bar({"xmin": 0.0}), rfem.Maximum(stress), r"\(0, [01]\)"),
    "a chequerboard": (blocks(1.0, 2.0, 2.0, 1.0), rfem.Maximum(slope), r"\(0.5, 0.5\)"),
    "a logarithm": (
        poisson(SQUARE, "xmin").replace(terms=[rfem.Diffusion(1.0), rfem.Neumann(1.0, on="ymax")]),
        rfem.Maximum(slope),
        r"\(0, 1\)",
    ),
    "the value under a point load": (POINT_LOAD, rfem.Maximum(value), r"\(0.4, 0.3\)"),
    "its energy": (POINT_LOAD, rfem.Integral(lambda u, x, p: u.grad @ u.grad), r"\(0.4, 0.3\)"),
    "the heat from a hot wall": (HOT_WALL, rfem.BoundaryReaction("ymax"), r"\([01], 1\)"),
    "the same as an integral": (HOT_WALL, rfem.Integral(lambda u, x, p: u.flux @ u.normal, on="ymax"), r"\([01], 1\)"),
    "a point support": (bar({(0, 0): 0.0, (0, 1): {"x": 0.0}}), rfem.Maximum(stress), r"\(0, [01]\)"),
    "a power in an interval": (
        rfem.get_problem("singular-power").replace(parameters={"sigma": rfem.Parameter(0.6, 0.9)}),
        rfem.Maximum(slope),
        r"\(0\)",
    ),
    "an edge in 3D": (PRISM, rfem.Maximum(slope), r"\(0.5, 0.5, "),
}
REGULAR = {
    "a convex corner": (poisson(SQUARE), rfem.Maximum(slope)),
    "the value at a re-entrant corner": (poisson(L_SHAPE, "xmin"), rfem.AtPoint(value, (0.5, 0.5))),
    "a region away from it": (
        poisson(rfem.Box((0, 0.25, 1), (0, 1), holes=[{"x": (0.5, 1), "y": (0, 0.5)}])),
        rfem.Maximum(slope, region={"x": (0, 0.25)}),
    ),
    "the energy there": (poisson(L_SHAPE), rfem.Integral(lambda u, x, p: u.grad @ u.grad)),
    "the flux through its sides": (poisson(L_SHAPE), rfem.Integral(lambda u, x, p: u.flux @ u.normal, on="holes")),
    "an acute corner": (wedge(85), rfem.AtPoint(lambda u, x, p: 1 + slope(u, x, p), (0.0, 0.0))),
    "rollers": (bar({"xmin": {"x": 0.0}, "ymin": {"y": 0.0}}), rfem.Maximum(stress)),
    "layers": (blocks(1.0, 1.0, 5.0, 5.0), rfem.Maximum(slope)),
    "the least value beside a point load": (POINT_LOAD, rfem.Maximum(lambda u, x, p: 1 - u.value)),
    "a thin layer": (rfem.get_problem("boundary-layer"), rfem.Maximum(slope)),
    "a cube": (poisson(rfem.Box((0, 1), (0, 1), (0, 1))), rfem.Maximum(slope)),
}


def estimate(problem, output):
    elements = 4 if isinstance(problem.domain, rfem.Box) else None
    return rfem.solve(problem.replace(outputs={"q": output}), elements).estimate_error("q")


@pytest.mark.filterwarnings("ignore:The Dirichlet data .* jump")
@pytest.mark.parametrize("name", SINGULAR)
def test_an_output_with_no_limit_is_singular(name):
    problem, output, where = SINGULAR[name]
    with pytest.warns(rfem.RfemWarning, match=f"'q' .* is singular: it grows without limit at {where}"):
        assert estimate(problem, output) == np.inf


@pytest.mark.parametrize("name", REGULAR)
def test_an_output_with_a_limit_is_not(name):
    assert estimate(*REGULAR[name]) < 2


def test_it_never_meets_a_tolerance():
    """The polygon for the ellipse of NAFEMS LE1."""
    problem = rfem.Problem(
        domain=rfem.read_mesh(DATA / "meshes/parts/le1_order1.msh"),
        terms=[rfem.Elasticity(210e9, 0.3, plane="stress"), rfem.Pressure(-10e6, on="BC")],
        dirichlet={("AB", "CD"): {"normal": 0.0}},
        outputs={"q": rfem.AtPoint(lambda u, x, p: u.stress[1, 1], (2.0, 0.0))},
    )
    with pytest.raises(rfem.ToleranceError, match=r"No mesh meets.*singular.*\(2, 0\)"):
        rfem.adapt(problem, goal="q", tolerance=0.5, steps=3)


def test_the_estimate_of_an_integral_that_converges_slowly():
    """All the heat leaves by half of one side, and the flux at its end grows as r^(-1/2)."""
    grid = block((4, 2))
    floor = grid.boundary_faces("bottom")
    domain = rfem.make_mesh(grid.points, grid.cells, boundaries={"half": floor[grid.points[floor, 0].mean(1) < 0.5]})
    flow = rfem.Integral(lambda u, x, p: u.flux @ u.normal, on="half")
    solution = rfem.solve(poisson(domain, "half", outputs={"q": flow}), degree=5)
    assert solution.estimate_error("q") == pytest.approx(abs(solution.outputs["q"] - 1), rel=0.25)


def test_an_estimate_says_what_it_cannot_see():
    with pytest.warns(rfem.RfemWarning, match="may be far too low.*force in a point"):
        estimate(POINT_LOAD, rfem.AtPoint(value, (0.45, 0.3)))
    cell = blocks(1.0, 5.0, 5.0, 1.0).replace(dirichlet={"ymin": 0.0, "ymax": 1.0}, periodic=[("xmin", "xmax")])
    with (
        pytest.warns(rfem.RfemWarning, match="uncertain by"),
        pytest.warns(rfem.RfemWarning, match=r"cannot tell whether it is singular at \(0, 0.5\)"),
    ):
        estimate(cell, rfem.AtPoint(slope, (0.0, 0.5)))
