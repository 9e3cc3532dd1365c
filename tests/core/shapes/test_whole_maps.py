"""Functions that move every point of a box or of a mesh."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import block, mesh, poisson, value

import rfem_core as rfem

ONE = rfem.Integral(lambda u, x, p: 1.0)


def polar(x, p):
    radius = 1 + (p["outer"] - 1) * x[0]
    return jnp.array([radius * jnp.cos(x[1]), radius * jnp.sin(x[1])])


def ring(angle=np.pi / 2, **more):
    """u = log r / log outer."""
    problem = rfem.Problem(
        domain=rfem.Box((0, 1), (0, angle)),
        parameters={"outer": rfem.Parameter(1.5, 4.0)},
        shape=polar,
        terms=[rfem.Diffusion(1.0)],
        dirichlet={"xmin": 0.0, "xmax": 1.0},
        exact_energy=lambda p: angle / 2 / jnp.log(p["outer"]),
        outputs={"area": ONE, "flow": rfem.BoundaryReaction("xmax"), "probe": rfem.AtPoint(value, (1.0, 1.0))},
    )
    return problem.replace(**more)


RING = ring()


@given(st.floats(1.5, 6), st.floats(0, np.pi / 2))
def test_a_ring_is_exact_on_any_mesh(outer, angle):
    solution = rfem.solve(RING, 2, parameters={"outer": outer})
    assert solution.outputs["area"] == pytest.approx(np.pi / 4 * (outer**2 - 1), rel=1e-10)
    values = solution(np.outer([1, outer, 0.999, 1.001 * outer], [np.cos(angle), np.sin(angle)]))
    np.testing.assert_allclose(values, [0, 1, np.nan, np.nan], atol=1e-9)


@pytest.mark.parametrize("degree", [1, 3, 5])
def test_the_rate_on_a_ring(degree):
    coarse, fine = (rfem.solve(RING, (n, 1), degree=degree, parameters={"outer": 4}).relative_error for n in (6, 12))
    assert np.log2(coarse / fine) == pytest.approx(degree, rel=0.1)


@pytest.mark.slow
def test_derivatives_in_the_shape_are_exact():
    def outputs(outer):
        return rfem.solve(RING, (4, 2), degree=6, parameters={"outer": outer}).outputs

    slopes, of_logarithm = jax.jacrev(outputs)(2.0), -1 / (2 * np.log(2) ** 2)
    assert slopes["area"] == pytest.approx(np.pi)
    assert slopes["flow"] == pytest.approx(np.pi / 2 * of_logarithm, rel=1e-8)
    assert slopes["probe"] == pytest.approx(np.log(2) / 2 * of_logarithm, rel=1e-5)


def test_adapting_keeps_the_ring_and_grades_it():
    best = rfem.adapt(RING, (4, 2), parameters={"outer": 4})
    assert best.problem is RING
    assert best.mesh.elements == (4, 2)
    assert best.outputs["area"] == pytest.approx(15 * np.pi / 4, rel=1e-10)
    geometric = rfem.solve(RING, mesh=[(4 ** np.linspace(0, 1, 5) - 1) / 3, [0, np.pi / 2]], parameters={"outer": 4})
    assert best.relative_error < 1.02 * geometric.relative_error
    other = rfem.solve(RING, mesh=best.mesh.refined(), parameters={"outer": 2})
    assert other.outputs["area"] == pytest.approx(3 * np.pi / 4, rel=1e-10)


def test_a_tolerance_is_met_on_a_ring():
    best = rfem.adapt(RING, tolerance=1e-4, parameters={"outer": 4})
    assert best.relative_error < 1e-4
    assert best.estimate_error() == pytest.approx(best.relative_error, rel=0.1)


def test_periodic_ends_close_a_ring():
    exact = lambda x, p: x[1] * (1 + 1 / (x @ x))  # noqa: E731
    closed = ring(2 * np.pi, periodic=[("ymin", "ymax")], dirichlet={"xmax": exact}, exact_solution=exact)
    assert rfem.solve(closed.replace(exact_energy=None), (3, 4), degree=6).relative_error < 1e-4


def test_rollers_and_a_pressure_follow_the_ring():
    outputs = {"hoop": rfem.Maximum(lambda u, x, p: u.stress[0, 0] + u.stress[1, 1], on="xmin")}
    terms = [rfem.Elasticity(1.0, 0.3), rfem.Pressure(1.0, on="xmin")]
    lame = ring(1.0, terms=terms, dirichlet={("ymin", "ymax"): {"normal": 0.0}}, outputs=outputs, exact_energy=None)
    assert rfem.solve(lame, (6, 2), degree=6, parameters={"outer": 2}).outputs["hoop"] == pytest.approx(2 / 3, rel=1e-5)
    with pytest.raises(rfem.RfemError, match="a rigid motion"):
        rfem.solve(lame.replace(dirichlet={("xmin", "xmax"): {"normal": 0.0}}), 2)


def test_a_hollow_sphere_finds_its_axis():
    sphere = ring(
        axisymmetric=True,
        terms=[rfem.Elasticity(1.0, 0.3), rfem.Pressure(1.0, on="xmin")],
        dirichlet={"ymin": {"normal": 0.0}},
        outputs={},
        exact_energy=None,
    )
    solution = rfem.solve(sphere, (6, 2), degree=6, parameters={"outer": 2})
    assert solution([0.0, 1.0])[0, 0] == pytest.approx(0, abs=1e-12)
    assert solution.stress([0.0, 1.0])[0, 2, 2] == pytest.approx((2 + 8) / (2 * 7), rel=1e-3)


def test_a_tube_in_three_dimensions_with_a_line_for_its_length():
    problem = ring(
        domain=rfem.Box((0, 1), (0, 1), (0, "length")),
        parameters={"outer": rfem.Parameter(1.5, 4.0), "length": rfem.Parameter(1, 2)},
        shape=lambda x, p: (*polar(x, p), x[2]),
        outputs={"flow": rfem.BoundaryReaction("xmax")},
        exact_energy=None,
    )
    solution = rfem.solve(problem, (3, 1, 1), degree=4, parameters={"outer": 2, "length": 3})
    assert solution.outputs["flow"] == pytest.approx(3 / np.log(2), rel=1e-7)


def test_a_bent_box_keeps_its_fixed_lines_and_regions():
    layers = [rfem.Diffusion(1.0), rfem.Diffusion(4.0, region={"x": (0, 0.5)})]
    problem = ring(domain=rfem.Box((0, 0.5, 1), (0, 1)), terms=layers, exact_energy=None, outputs={})
    best = rfem.adapt(problem, (4, 2), degree=3, parameters={"outer": 3})
    assert 2 * best.energy == pytest.approx(1 / (np.log(2) / 5 + np.log(3 / 2)), rel=1e-6)


@pytest.mark.parametrize("name", ["lshape_triangles_and_quads", "parts/kirsch_order3", "fichera"])
def test_a_linear_map_is_as_a_mesh_that_was_built_there(name):
    part = mesh(name)
    matrix = 2 * np.eye(part.dimension) + np.eye(part.dimension, k=1)
    shaped = rfem.solve(poisson(part, shape=lambda x, p: matrix @ x), degree=2)
    assert shaped.energy == pytest.approx(rfem.solve(poisson(part.moved(part.points @ matrix.T)), degree=2).energy)
    assert shaped.energy == pytest.approx(rfem.solve(poisson(part), mesh=shaped.mesh, degree=2).energy)


def test_a_conformal_map_of_curved_cells_keeps_the_energy():
    def conformal(x, p):
        return jnp.exp(x[0] / 4) * jnp.array([jnp.cos(x[1] / 4), jnp.sin(x[1] / 4)])

    plain = rfem.Problem(
        domain=mesh("parts/kirsch_order3"), terms=[rfem.Diffusion(1.0)], dirichlet={"hole": 0, "top": 1}
    )
    energies = [rfem.solve(own, degree=2).energy for own in (plain, plain.replace(shape=conformal))]
    assert energies[0] == pytest.approx(energies[1], rel=1e-9)


def test_a_ring_is_saved_and_drawn_curved(tmp_path):
    solution = rfem.solve(RING, 3, degree=2, parameters={"outer": 2})
    solution.save(tmp_path / "ring.msh")
    solution.save(tmp_path / "ring.vtu")
    for name in ("ring.msh", "ring.vtu"):
        again = rfem.solve(poisson(rfem.read_mesh(tmp_path / name), outputs={"area": ONE}))
        assert again.outputs["area"] == pytest.approx(3 * np.pi / 4, rel=1e-6)
    drawn = solution.plot().images[0].get_array()
    assert drawn.count() / drawn.size == pytest.approx(3 * np.pi / 16, rel=0.01)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: rfem.solve(RING, 2, parameters={"outer": 0.5}), "outer = 0.5, the shape turns the domain inside out"),
        (lambda: rfem.solve(ring(shape=lambda x, p: polar(x, p)[::-1]), 2), "swap two of its axes"),
        (lambda: rfem.solve(ring(shape=lambda x, p: x[0]), 2), r"must give shape \(2,\)"),
        (lambda: ring(shape=2.0), "`shape` is a function"),
        (lambda: rfem.solve(ring(periodic=[("ymin", "ymax")]), 2), "periodic boundaries 'ymin' and 'ymax' apart"),
        (
            lambda: rfem.solve(poisson(mesh("lshape"), shape=lambda x, p: x), mesh=mesh("lshape").points),
            "bare positions",
        ),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(rfem.RfemError, match=message):
        build()


@pytest.mark.parametrize("domain", [rfem.Box((0, 1), (0, 1)), block((3, 2), True)])
@pytest.mark.parametrize(
    "torn",
    [
        lambda x, p: jnp.array([x[0], x[1] * jnp.where(x[0] > 0.5, 1 + p["d"], 1)]),
        lambda x, p: x + (x[0] > 0.41) * jnp.array([p["d"], 0]),
    ],
)
def test_a_map_that_jumps_is_refused_and_one_that_kinks_is_not(domain, torn):
    area = {"area": rfem.Integral(lambda u, x, p: 1.0)}
    problem = poisson(domain, parameters={"d": rfem.Parameter(-0.4, 0.4)}, shape=torn, outputs=area)
    elements = 4 if isinstance(domain, rfem.Box) else None
    assert rfem.solve(problem, elements).outputs["area"] == pytest.approx(1)
    with pytest.raises(rfem.RfemError, match="tears the domain"):
        rfem.solve(problem, elements, parameters={"d": 0.3})
    kink = 0.5 if elements else 1 / 3
    ramp = problem.replace(shape=lambda x, p: x + jnp.where(x[0] > kink, x[0] - kink, 0) * jnp.array([p["d"], 0]))
    assert rfem.solve(ramp, elements, parameters={"d": 0.3}).outputs["area"] == pytest.approx(1 + 0.3 * (1 - kink))
