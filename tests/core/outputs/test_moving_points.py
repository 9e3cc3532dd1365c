"""Point loads and point values whose places depend on the parameters."""

import jax
import numpy as np
import pytest
from support import mesh

import rfem_core as rfem

RANGES = {"s": rfem.Parameter(0.1, 0.4), "t": rfem.Parameter(0.6, 0.9)}


def value(u, x, p):
    return u.value


# Green's function of a held string is s (1 - t), for s < t. Elements give it exactly if a node lies between the two.
STRING = rfem.Problem(
    domain=rfem.Box((0, 1)),
    parameters=RANGES,
    terms=[rfem.Diffusion(1.0), rfem.PointLoad(1.0, at=lambda p: p["s"])],
    dirichlet={"boundary": 0.0},
    outputs={"u": rfem.AtPoint(value, lambda p: p["t"])},
)


def plate(domain, load, probe):
    terms = [rfem.Diffusion(1.0), rfem.PointLoad(1.0, at=load)]
    outputs = {"u": rfem.AtPoint(value, probe)}
    return rfem.Problem(domain=domain, parameters=RANGES, terms=terms, dirichlet={"boundary": 0.0}, outputs=outputs)


@pytest.mark.parametrize("s", [0.17, 0.25], ids=["in a cell", "on a node"])
def test_greens_function_and_its_derivatives(s):
    def green(point):
        return rfem.solve(STRING, 4, degree=2, parameters=dict(zip("st", point))).outputs["u"]

    point = np.array([s, 0.8])
    assert green(point) == pytest.approx(s * 0.2)
    assert jax.grad(green)(point) == pytest.approx([0.2, -s])
    assert jax.hessian(green)(point) == pytest.approx(np.array([[0, -1], [-1, 0]]), abs=1e-5)


@pytest.mark.parametrize("count", [5, 300])
def test_a_sweep_in_which_one_point_leaves_the_domain(count):
    s, t = np.linspace(0.1, 0.4, count), np.linspace(0.9, 0.6, count)
    t[3] = 1.2
    with pytest.warns(rfem.RfemWarning, match="row 3.*outside the domain"):
        sweep = rfem.solve_many(STRING, {"s": s, "t": t}, elements=4)
    assert np.delete(sweep.outputs["u"], 3) == pytest.approx(np.delete(s * (1 - t), 3))


@pytest.mark.filterwarnings("ignore:The error estimate .* leaves out")
@pytest.mark.parametrize("name", ["box", "lshape"])
def test_all_is_as_with_fixed_points(name):
    domain, elements = (rfem.Box((0, 1), (0, 1)), 6) if name == "box" else (mesh(name), None)
    problems = plate(domain, lambda p: (p["s"], 0.7), lambda p: (p["t"], 0.8)), plate(domain, (0.37, 0.7), (0.85, 0.8))
    moving, fixed = (rfem.solve(each, elements, degree=2, parameters={"s": 0.37, "t": 0.85}) for each in problems)
    assert moving.outputs["u"] == pytest.approx(fixed.outputs["u"])
    assert moving.estimate_error("u") == pytest.approx(fixed.estimate_error("u"), rel=0.05)
    assert moving.estimate_error() == pytest.approx(fixed.estimate_error(), rel=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The error estimate .* leaves out")
def test_a_network_follows_both_points_and_its_file_knows_them(tmp_path):
    square = rfem.Box((0, 1), (0, 1))
    problem = plate(square, lambda p: (p["s"], 0.5), lambda p: (p["t"], 0.5))
    model = rfem.train(problem, 8, goal="u", steps=300, checkpoint=(path := tmp_path / "run.rfem"))
    for s in (0.15, 0.35):
        [x, _] = model.mesh({"s": s}).axes
        assert np.diff(x)[np.searchsorted(x, s) - 1] < 1 / 8
    with pytest.raises(rfem.RfemError, match="has other values"):
        rfem.load(path, plate(square, lambda p: (0.5 - p["s"], 0.5), lambda p: (p["t"], 0.5)))


def test_a_function_with_too_few_coordinates():
    with pytest.raises(rfem.RfemError, match="2 coordinates; its function gives 1"):
        rfem.solve(plate(rfem.Box((0, 1), (0, 1)), lambda p: p["s"], (0.5, 0.5)), 2)
