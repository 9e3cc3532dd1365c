"""Problems in which the richer space has nearly the error of the given one."""

import jax.numpy as jnp
import numpy as np
import pytest
from manufactured.checks import watched
from support import block, triangulated_square, value

import rfem_core as rfem

PEAK = {"peak": rfem.Maximum(value)}
SQUARE = rfem.Box((0, 1), (0, 1))


def layer(domain, k=1e-6):
    """The solution is 1 - exp(-x / sqrt(k)). Every coarse space overshoots it."""
    terms = [rfem.Diffusion(k), rfem.Reaction(1.0), rfem.Source(1.0)]
    return rfem.Problem(domain=domain, terms=terms, dirichlet={"xmin": 0.0}, outputs=PEAK)


def bump(domain, width=0.01):
    def data(x, p):
        return x[0] + 1.5 * jnp.exp(-(((x[0] - 0.3) / width) ** 2))

    dirichlet = {"boundary": lambda x, p: x[0], "ymax": data}
    return rfem.Problem(domain=domain, terms=[rfem.Diffusion(1.0)], dirichlet=dirichlet, outputs=PEAK)


@pytest.mark.parametrize("degree", [1, 2, 4])
def test_an_overshoot_that_every_degree_has(degree):
    solution = rfem.solve(layer(triangulated_square(4)), degree=degree)
    with pytest.warns(rfem.RfemWarning, match="too coarse for its error estimates"):
        assert solution.estimate_error("peak") > (solution.outputs["peak"] - 1) / 2 > 0.1


@pytest.mark.parametrize("width", [3e-3, 1e-3])
@pytest.mark.parametrize(
    ("domain", "elements"), [(triangulated_square(4), None), (SQUARE, 4), (block((2, 2, 2), True), None)]
)
def test_dirichlet_data_between_all_nodes(domain, elements, width):
    solution = rfem.solve(bump(domain, width if domain.dimension == 3 else width / 10), elements, degree=2)
    for name in (None, "peak"):
        with pytest.warns(rfem.RfemWarning, match=r"do not resolve its Dirichlet data near \(0\.(3|29)"):
            assert solution.estimate_error(name) > 0.3


@pytest.mark.parametrize(("make", "peak"), [pytest.param(layer, 1.0, marks=pytest.mark.slow), (bump, 1.8)])
def test_a_tolerance_goes_on_until_the_peak_is_right(make, peak):
    best = rfem.adapt(make(triangulated_square(4)), goal="peak", tolerance=1e-2)
    assert best.outputs["peak"] == pytest.approx(peak, rel=1e-2)


@pytest.mark.slow
def test_so_does_it_on_a_box_and_for_a_family():
    assert rfem.adapt(bump(SQUARE), goal="peak", tolerance=1e-2).outputs["peak"] == pytest.approx(1.8, rel=1e-2)
    family = layer(triangulated_square(4), 1e-5).replace(parameters={"unused": rfem.Parameter(0, 1)})
    model = rfem.train(family, goal="peak", tolerance=0.1, steps=10, samples=8, degree=2)
    assert model.solve().outputs["peak"] == pytest.approx(1.0, rel=0.1)


def test_the_flow_from_a_thin_wire():
    wire = rfem.Problem(
        domain=block((4, 4), True, lambda x: x + [[1e-6, 0]]),
        terms=[rfem.Diffusion(1.0)],
        dirichlet={"left": 1.0, "right": 0.0},
        axisymmetric=True,
        outputs={"flow": rfem.BoundaryReaction("left")},
    )
    solution = rfem.solve(wire, degree=2)
    assert solution.outputs["flow"] > 3 * 2 * np.pi / np.log(1e6)
    with pytest.warns(rfem.RfemWarning, match="too coarse for its error estimates"):
        assert solution.estimate_error("flow") > 0.5


def test_an_insulating_layer_far_thinner_than_the_richer_cells():
    """It halves the flow, but each degree shows only a little more of that."""

    def k(x, p):
        return 1 / (1 + jnp.exp(-(((x[0] - 0.3712) / 3e-4) ** 2)) / 3e-4 / np.pi**0.5)

    outputs, dirichlet = {"flow": rfem.BoundaryReaction("xmin")}, {"xmin": 1.0, "xmax": 0.0}
    wall = rfem.Problem(domain=rfem.Box((0, 1)), terms=[rfem.Diffusion(k)], dirichlet=dirichlet, outputs=outputs)
    solution = rfem.solve(wall, 8, degree=2)
    for name in (None, "flow"):
        with pytest.warns(rfem.RfemWarning, match="too coarse for its error estimates"):
            solution.estimate_error(name)


def test_a_peak_of_the_data_beside_a_vertex():
    """Every degree has its peak in the vertex at y = 0.5. The data reach 1 beside it, and the solution no more."""
    data = {"xmin": lambda x, p: 1 / (1 + ((x[1] - 0.503) / 0.05) ** 2)}
    problem = rfem.Problem(
        domain=rfem.Box((0, 1), (0, 1)),
        terms=[rfem.Diffusion(1.0)],
        dirichlet=data,
        outputs={"q": rfem.Maximum(lambda u, x, p: u.value)},
    )
    solution = rfem.solve(problem, 4, degree=2)
    estimate, _ = watched(solution.estimate_error, "q")
    assert estimate > 0.9 * (1 - solution.outputs["q"]) > 1e-3
