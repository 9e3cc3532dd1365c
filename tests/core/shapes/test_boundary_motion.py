"""Shapes that move named boundaries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from engineering import HOLE_PEAKS, plate_with_hole
from hypothesis import given
from hypothesis import strategies as st
from support import block, mesh, poisson, value

import rfem_core as rfem

ONE = rfem.Integral(lambda u, x, p: 1.0)
PLATE = plate_with_hole()
AREA = poisson(PLATE.domain, parameters=PLATE.parameters, shape=PLATE.shape, outputs={"area": ONE})
AMOUNT = {"a": rfem.Parameter(-0.3, 0.3)}


@given(st.floats(0.3, 3))
def test_the_hole_is_round_and_the_other_sides_stay(radius):
    solution = rfem.solve(AREA, parameters={"radius": radius})
    assert solution.outputs["area"] == pytest.approx(25 - np.pi / 4 * radius**2, rel=1e-6)
    for side, axis, position in [("left", 0, 0), ("right", 0, 5), ("bottom", 1, 0), ("top", 1, 5)]:
        np.testing.assert_allclose(solution.mesh.points[solution.mesh.boundary_faces(side), axis], position, atol=1e-8)
    on_hole = solution(radius * np.array([[np.cos(0.37), np.sin(0.37)], [0.7, 0.7]]))
    np.testing.assert_allclose(on_hole, [0, np.nan], atol=1e-4)


@pytest.mark.parametrize("radius", HOLE_PEAKS)
def test_the_peak_stress_at_each_radius(radius):
    solution = rfem.solve(PLATE, degree=4, parameters={"radius": radius})
    assert solution.outputs["q"] == pytest.approx(HOLE_PEAKS[radius], rel=5e-3)


@pytest.mark.slow
def test_a_goal_is_met_and_its_mesh_serves_other_cases():
    best = rfem.adapt(PLATE, goal="q", tolerance=1e-2, parameters={"radius": 0.5})
    assert best.outputs["q"] == pytest.approx(HOLE_PEAKS[0.5], rel=1e-2)
    other = rfem.solve(PLATE, mesh=best.mesh.refined(), degree=3, parameters={"radius": 1.0})
    assert other.outputs["q"] == pytest.approx(HOLE_PEAKS[1.0], rel=1e-2)


@pytest.mark.slow
def test_the_gradient_in_the_radius_is_that_of_finite_differences():
    def peak(radius):
        return rfem.solve(PLATE, degree=2, parameters={"radius": radius}).outputs["q"]

    assert jax.grad(peak)(1.5) == pytest.approx((peak(1.5001) - peak(1.4999)) / 2e-4, rel=1e-6)


def test_deeply_refined_cells_follow_the_hole():
    fine = PLATE.domain
    for _ in range(12):
        fine = fine.refined(np.linalg.norm(fine.points[fine.cells] - [0.6, 0.8], axis=2).min(1).argsort()[:4])
    for radius in (0.5, 2.0):
        solution = rfem.solve(AREA, mesh=fine, parameters={"radius": radius})
        assert solution.mesh.quality.min() > 0.4 * fine.quality.min()
        assert solution.outputs["area"] == pytest.approx(25 - np.pi / 4 * radius**2, rel=1e-6)


def bump(x, p):
    return x + p["a"] * x[1] * jnp.prod(jnp.sin(np.pi * x[::2])) * jnp.eye(len(x))[1]


@pytest.mark.parametrize("counts", [(4, 4), (3, 2, 3)])
@pytest.mark.parametrize("simplices", [False, True])
def test_a_bent_side_gives_the_domain_of_the_whole_map(counts, simplices):
    terms = [rfem.Diffusion(1.0)]
    whole = rfem.Problem(
        domain=block(counts, simplices),
        parameters=AMOUNT,
        shape=bump,
        terms=terms,
        dirichlet={"bottom": 0.0, "top": 1.0},
        outputs={"volume": ONE},
    )
    exact, bent = (
        rfem.solve(own, degree=3, parameters={"a": 0.2}) for own in (whole, whole.replace(shape={"top": bump}))
    )
    assert bent.outputs["volume"] == pytest.approx(1 + 0.2 * (2 / np.pi) ** (len(counts) - 1), rel=2e-4)
    assert bent.energy == pytest.approx(exact.energy, rel=5e-4)


def test_a_bent_side_of_a_box_is_refined_towards_its_function():
    problem = poisson(rfem.Box((0, 1), (0, 1)), parameters=AMOUNT, shape={"ymax": bump}, outputs={"area": ONE})
    coarse = rfem.solve(problem, 2, degree=2, parameters={"a": 0.3})
    fine = rfem.solve(problem, mesh=coarse.mesh.refined(), parameters={"a": 0.3})
    errors = [abs(own.outputs["area"] / (1 + 0.6 / np.pi) - 1) for own in (coarse, fine)]
    assert errors[1] < errors[0] / 30
    assert coarse.estimate_error("area") == pytest.approx(errors[0], rel=0.4)


def test_a_region_travels_across_a_periodic_cell():
    """Its conductivity does not depend on where the fibre lies."""
    conductivities = {"matrix": 1.0, "fibre": 10.0}
    terms = [rfem.Diffusion(k, region=name) for name, k in conductivities.items()]
    terms += [rfem.Linear(lambda v, x, p, k=k: -k * v.grad[0], region=name) for name, k in conductivities.items()]
    cell = rfem.Problem(
        domain=mesh("parts/fibre_cell_order3"),
        parameters={"a": rfem.Parameter(-0.05, 0.05)},
        shape={"fibre": lambda x, p: x + p["a"] * jnp.array([1, 0.5])},
        terms=terms,
        periodic=[("xmin", "xmax"), ("ymin", "ymax")],
        zero_mean=True,
        outputs={"k": rfem.Mean(lambda u, x, p: 5.5 - u.flux[0]), "x": rfem.Mean(lambda u, x, p: x[0], region="fibre")},
    )
    centred, shifted = (rfem.solve(cell, degree=3, parameters={"a": a}).outputs for a in (0, 0.05))
    assert shifted["x"] - centred["x"] == pytest.approx(0.05)
    assert shifted["k"] == pytest.approx(2.415467, rel=1e-4)


def test_a_face_slides_along_a_cylinder():
    part = mesh("parts/le10_order3")
    problem = poisson(part, parameters=AMOUNT, shape={"upper": lambda x, p: x + jnp.array([0, 0, p["a"]])})
    volumes = [rfem.solve(problem.replace(outputs={"v": ONE}), parameters={"a": a}).outputs["v"] for a in (0, 0.15)]
    assert volumes[1] / volumes[0] == pytest.approx(0.75 / 0.6, rel=1e-5)


def test_a_loaded_patch_and_a_named_point_keep_their_places():
    square = block((8, 8), probe=lambda x, y: np.isclose(x, 0.5) & np.isclose(y, 0.5))
    top = square.boundary_faces("top")
    groups = {"patch": top[square.points[top, 0].max(1) < 0.51], "probe": [[40]], "end": square.boundary_faces("right")}
    problem = rfem.Problem(
        domain=rfem.make_mesh(square.points, square.cells, boundaries=groups),
        parameters=AMOUNT,
        shape={"end": lambda x, p: x + jnp.array([p["a"], 0])},
        terms=[rfem.Diffusion(1.0), rfem.Neumann(1.0, on="patch")],
        dirichlet={"ymin": 0.0},
        outputs={"heat": rfem.BoundaryReaction("ymin"), "x": rfem.AtPoint(lambda u, x, p: x[0], "probe")},
    )
    assert rfem.solve(problem, parameters={"a": -0.3}).outputs == pytest.approx({"heat": -0.5, "x": 0.5})


@pytest.mark.parametrize("at", ["tip", (1.0, 0.5)])
def test_a_force_in_a_point_is_left_out_where_it_now_is(at):
    """A moved domain is adapted and estimated as one that was built there."""
    square = block((6, 6), True, tip=lambda x, y: np.isclose(x, 0.5) & np.isclose(y, 0.5))
    terms = [rfem.Diffusion(1.0), rfem.PointLoad(1.0, at=at)]
    shaped = rfem.Problem(
        domain=square,
        parameters={"size": rfem.Parameter(1.5, 6)},
        shape=lambda x, p: p["size"] * x,
        terms=terms,
        dirichlet={"boundary": 0.0},
        outputs={"u": rfem.AtPoint(value, (0.4, 1.4))},
    )
    built = shaped.replace(domain=square.moved(2 * square.points), shape=None)
    with pytest.warns(rfem.RfemWarning, match="leaves out"):
        errors = [rfem.adapt(own, goal="u", parameters={"size": 2}).estimate_error() for own in (shaped, built)]
    assert errors[0] == pytest.approx(errors[1], rel=0.05)


def square(**shape):
    return poisson(block((4, 4)), parameters=AMOUNT, shape=shape)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: rfem.solve(PLATE, parameters={"radius": 5.5}), "radius = 5.5, the shape turns the domain inside out"),
        (lambda: rfem.adapt(PLATE, parameters={"radius": -1}), "inside out"),
        (lambda: PLATE.replace(shape={"whole": lambda x, p: x}), "Unknown boundary 'whole'"),
        (lambda: rfem.solve(square(top=lambda x, p: 2 * x)), "off a boundary"),
        (
            lambda: rfem.solve(square(top=lambda x, p: x + np.eye(2)[1], right=lambda x, p: x + np.eye(2)[0])),
            "two places",
        ),
        (
            lambda: rfem.solve(square(top=lambda x, p: x * jnp.array([1, jnp.sqrt(1 + p["a"])])), parameters={"a": -2}),
            "NaN",
        ),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(rfem.RfemError, match=message):
        build()


def test_a_saved_mesh_does_not_get_the_shape_twice(tmp_path):
    plate, case = plate_with_hole(), {"radius": 1.5}
    solution = rfem.solve(plate, parameters=case)
    solution.mesh.save(tmp_path / "moved.msh")
    saved = rfem.read_mesh(tmp_path / "moved.msh")
    with pytest.raises(rfem.RfemError, match="whether it has that already"):
        rfem.solve(plate, mesh=saved, parameters=case)
    assert rfem.solve(plate.replace(domain=saved, shape=None)).energy == pytest.approx(solution.energy, rel=1e-5)


def test_the_parts_of_a_curved_cell_follow_it():
    """The spaces are then nested, so that the energy falls as it does on the mesh that was moved first."""
    plate, case = plate_with_hole(), {"radius": 2.0}
    moved = plate.replace(domain=rfem.solve(plate, parameters=case).mesh, shape=None)
    own, first = (rfem.solve(each, mesh=each.domain.refined(), parameters=case) for each in (plate, moved))
    assert own.energy == pytest.approx(first.energy, rel=1e-9)
