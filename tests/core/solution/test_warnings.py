"""Problems whose answer, or whose estimate, must come with a warning."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import mesh, poisson, triangulated_square

import rfem_core as rfem

SQUARE = rfem.Box((0, 1), (0, 1))
INSIDE = np.stack(np.meshgrid(*[np.arange(1, 20) / 20] * 2), -1).reshape(-1, 2)
AT_THE_CORNERS = r"jump at \(0, 1\) and \(1, 1\).*infinite energy"


def hot_wall(domain=SQUARE):
    dirichlet = {"xmin": 0.0, "xmax": 0.0, "ymin": 0.0, "ymax": 1.0}
    return rfem.Problem(domain=domain, terms=[rfem.Diffusion(1.0)], dirichlet=dirichlet)


def hot_wall_error(solution):
    """The largest inside, against the Fourier series."""
    k = np.pi * np.arange(1, 200, 2)[:, None]
    x, y = INSIDE.T
    return np.abs(solution(INSIDE) - (4 / k * np.sin(k * x) * np.sinh(k * y) / np.sinh(k)).sum(0)).max()


@pytest.mark.parametrize(
    ("domain", "elements"),
    [(lambda: SQUARE, 16), pytest.param(lambda: triangulated_square(10), None, marks=pytest.mark.slow)],
)
def test_a_hot_wall_is_named_and_its_mesh_is_better_away_from_the_corners(domain, elements):
    with pytest.warns(rfem.RfemWarning, match=AT_THE_CORNERS):
        uniform = rfem.solve(hot_wall(domain()), elements)
    with pytest.warns(rfem.RfemWarning, match=AT_THE_CORNERS):
        adapted = rfem.adapt(hot_wall(domain()), elements)
    assert hot_wall_error(adapted) < hot_wall_error(uniform) / 2
    with pytest.warns(rfem.RfemWarning, match=AT_THE_CORNERS):
        assert adapted.estimate_error() > 0.05


@pytest.mark.filterwarnings("ignore:The Dirichlet data")
def test_no_tolerance_is_met_at_infinite_energy():
    with pytest.raises(rfem.ToleranceError, match=AT_THE_CORNERS) as caught:
        rfem.adapt(hot_wall(), tolerance=1e-5)
    assert caught.value.best([0.5, 0.5]) == pytest.approx(0.25, abs=0.01)


def test_a_step_within_one_boundary_is_found_and_a_ramp_is_not():
    def heated(profile):
        return rfem.Problem(domain=SQUARE, terms=[rfem.Diffusion(1.0)], dirichlet={"ymin": 0.0, "ymax": profile})

    with pytest.warns(rfem.RfemWarning, match=r"jump at \(0.3, 1\)"):
        rfem.solve(heated(lambda x, p: jnp.where(x[0] < 0.3, 1.0, 0.0)), 4)
    assert rfem.solve(heated(lambda x, p: jnp.clip(100 * (x[0] - 0.3), 0, 1)), 4).values.max() == 1


@pytest.mark.slow
def test_facets_that_stand_for_a_curve_limit_a_tolerance():
    """NAFEMS LE1, on straight cells."""

    def pull(x, p):
        normal = x / jnp.array([3.25, 2.75]) ** 2
        return 10e6 * normal / jnp.linalg.norm(normal)

    problem = rfem.Problem(
        domain=mesh("parts/le1_order1"),
        terms=[rfem.Elasticity(210e9, 0.3, plane="stress"), rfem.Neumann(pull, on="BC")],
        dirichlet={"AB": {"x": 0.0}, "CD": {"y": 0.0}},
    )
    with pytest.warns(rfem.RfemWarning, match="facets.*limit the accuracy.*Mesh the curve more finely"):
        rfem.adapt(problem, tolerance=0.01, steps=10)


def test_the_corners_of_a_polygon_are_no_facets():
    assert rfem.solve(poisson(mesh("parts/cook")), degree=5).estimate_error() < 0.01


def test_a_periodic_file_is_not_solved_with_zero_flux_in_silence():
    cell = mesh("parts/fibre_cell_order3")
    ends = {"xmin": 0.0, "xmax": 1.0}
    with pytest.warns(rfem.RfemWarning, match="declares periodic"):
        silent = rfem.solve(rfem.Problem(domain=cell, terms=[rfem.Diffusion(1.0)], dirichlet=ends))
    terms = [rfem.Diffusion(1.0), rfem.Neumann(0.0, on=["ymin", "ymax"])]
    assert rfem.solve(rfem.Problem(domain=cell, terms=terms, dirichlet=ends)).energy == pytest.approx(silent.energy)


def test_a_flux_through_a_held_boundary_is_told_of():
    terms = [rfem.Diffusion(1.0), rfem.Neumann(1.0, on="xmax")]
    with pytest.warns(rfem.RfemWarning, match="Neumann.*no effect"):
        rfem.solve(rfem.Problem(domain=SQUARE, terms=terms, dirichlet={"boundary": 0.0}), 2)


@pytest.mark.slow
def test_an_estimate_that_cannot_see_the_data_says_so():
    terms = [rfem.Diffusion(lambda x, p: jnp.where(x[0] < 0.31, 1.0, 100.0)), rfem.Source(1.0)]
    with pytest.warns(rfem.RfemWarning, match="do not converge"):
        solution = rfem.solve(rfem.Problem(domain=SQUARE, terms=terms, dirichlet={"xmin": 0.0}), 4)
    with (
        pytest.warns(rfem.RfemWarning, match="too coarse for its error estimates"),
        pytest.warns(rfem.RfemWarning, match="cannot be trusted.*fixed line"),
    ):
        solution.estimate_error()


def test_a_point_load_just_beside_a_node_makes_the_estimate_doubtful():
    terms, outputs = (
        [rfem.Diffusion(1.0), rfem.PointLoad(1.0, at=0.5)],
        {"u": rfem.AtPoint(lambda u, x, p: u.value, 0.5)},
    )
    string = rfem.Problem(domain=rfem.Box((0, 1)), terms=terms, dirichlet={"boundary": 0.0}, outputs=outputs)
    for name in (None, "u"):
        with pytest.warns(rfem.RfemWarning, match="just beside a node"):
            rfem.solve(string, mesh=[np.array([0, 0.49999, 1])]).estimate_error(name)
        assert rfem.solve(string, 2).estimate_error(name) < 1e-7
