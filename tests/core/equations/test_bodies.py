"""Free bodies have just their rigid motions: at hinges, across periodic boundaries, and under a map."""

import jax.numpy as jnp
import numpy as np
import pytest

import rfem_core as rfem

SOLID = [rfem.Elasticity(2.6, 0.3), rfem.Mass(1.0)]
BOW_TIE = [[0, 0], [-1, -1], [1, -1], [1, 1], [-1, 1]], [[0, 1, 2], [0, 3, 4]]
EDGE_TO_EDGE = [[0, 0, 0], [0, 0, 1], [1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]], [[0, 1, 2, 3], [0, 1, 4, 5]]
CHEQUERED = rfem.Box((0, 2), (0, 2), holes=[{"x": (0, 1), "y": (1, 2)}, {"x": (1, 2), "y": (0, 1)}])


@pytest.mark.parametrize("cells", [BOW_TIE, EDGE_TO_EDGE, None])
def test_a_free_hinge_is_refused_by_its_place(cells):
    domain, elements = (rfem.make_mesh(*cells), None) if cells else (CHEQUERED, 4)
    with pytest.raises(rfem.RfemError, match=r"hinge, near \((0, 0|1, 1)"):
        rfem.solve(rfem.Problem(domain=domain, terms=SOLID, modes=6), elements, degree=2)


def test_heat_through_a_single_point_gets_a_warning():
    problem = rfem.Problem(domain=CHEQUERED, terms=[rfem.Diffusion(1.0)], dirichlet={"xmin": 0.0, "xmax": 1.0})
    with pytest.warns(rfem.RfemWarning, match=r"hinge, near \(1, 1\)"):
        rfem.solve(problem, 4)


def test_pieces_that_a_periodic_boundary_joins_are_one_body():
    """They make a bar of length 3."""
    problem = rfem.Problem(
        domain=rfem.Box((0, 4), (0, 0.1), holes=[{"x": (1, 2)}]),
        terms=[rfem.Diffusion(1.0), rfem.Mass(1.0)],
        periodic=[("xmin", "xmax")],
        modes=3,
    )
    assert rfem.solve(problem, (8, 1), degree=4).eigenvalues == pytest.approx((np.arange(3) * np.pi / 3) ** 2)


def ring(*terms, **more):
    return rfem.Problem(
        domain=rfem.Box(x=(1, 2), y=(0, 2 * np.pi)),
        shape=lambda x, p: x[0] * jnp.array([jnp.cos(x[1]), jnp.sin(x[1])]),
        periodic=[("ymin", "ymax")],
        terms=[rfem.Elasticity(1.0, 0.3), *terms],
        **more,
    )


def test_a_mapped_ring_can_turn():
    eigenvalues = rfem.solve(ring(rfem.Mass(1.0), modes=4), (2, 8), degree=2).eigenvalues
    assert eigenvalues[:3].tolist() == [0, 0, 0] and eigenvalues[3] > 0.05
    solution = rfem.solve(ring(rfem.Pressure(1.0, on="xmin"), zero_mean=True), (2, 8), degree=4)
    assert solution([1.0, 0.0])[0] == pytest.approx([1.3 / 3 * (0.4 + 4), 0], abs=1e-4)


def test_moments_that_balance_are_accepted_on_coarse_mapped_cells():
    def twist(x, p):
        return jnp.array([-x[1], x[0]]) * (x @ x - 2.8)  # its moment, the integral of r^3 (r^2 - 2.8), is zero

    inner = rfem.Neumann(lambda x, p: jnp.array([-x[1], x[0]]), on="xmin")
    outer = rfem.Source(lambda x, p: twist(x, p) - jnp.array([-x[1], x[0]]) * 4 / 15)
    assert np.isfinite(rfem.solve(ring(inner, outer, zero_mean=True), (2, 6), degree=1).energy)


def perforated(hole, **more):
    return rfem.Problem(
        domain=rfem.Box((0, 1), (0, 1), holes=[{"x": hole, "y": hole}]),
        periodic=[("xmin", "xmax"), ("ymin", "ymax")],
        **more,
    )


def test_a_hole_may_touch_one_side_of_a_periodic_box():
    problem = perforated(
        (0, 0.5),
        terms=[rfem.Diffusion(1.0), rfem.Linear(lambda v, x, p: -v.grad[0])],
        zero_mean=True,
        outputs={"k": rfem.Integral(lambda u, x, p: 1 + u.grad[0])},
    )
    best = rfem.adapt(problem, goal="k", tolerance=1e-4)
    assert best.outputs["k"] == pytest.approx(3**-0.5, rel=1e-4)


@pytest.mark.parametrize("degree", [1, 3])
def test_the_side_opposite_such_a_hole_is_its_wall(degree):
    at_side, inside = (
        rfem.solve(
            perforated(hole, terms=[rfem.Diffusion(1.0), rfem.Source(1.0)], dirichlet={"holes": 0.0}), 8, degree=degree
        )
        for hole in ((0, 0.5), (0.25, 0.75))
    )
    assert at_side.energy == pytest.approx(inside.energy)
