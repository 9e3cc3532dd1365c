"""The rewriter only makes things faster, and the names of JAX's primitives decide nothing."""

import copy
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from released import stored_problems, stored_problems_0_2, stored_tables_0_2
from released.shared import STORED
from released.stored_tables_0_2 import square, table

import rfem_core as rfem
from rfem_core.form.geometry import is_well_placed
from rfem_core.form.lowering.cache import weak_form
from rfem_core.kernels import dependence, kernel
from rfem_core.kernels.case import Case
from rfem_core.kernels.pointwise import Pointwise

FOLDER = stored_problems_0_2.MESHES


def switch(monkeypatch, state):
    """With "off" nothing is rewritten. With "unknown" no primitive is recognised either, so little is proved."""
    monkeypatch.setattr(kernel, "_kernels", {})
    if state != "on":
        monkeypatch.setattr(kernel, "scalar_program", lambda graph: None)
    if state == "unknown":
        monkeypatch.setattr(dependence, "operation_of", lambda primitive: "new")


def plate():
    return square(None).replace(
        domain=rfem.Box(x=(0, 0.5, 1), y=(0, 1)),
        terms=[
            rfem.Diffusion(1.0),
            rfem.Diffusion(lambda x, p: p["a"], region={"x": (0.5, 1)}),
            rfem.Source(lambda x, p: 1 + x[0]),
            rfem.Robin(lambda x, p: 1 + x[1], 300.0, on="xmax"),
        ],
        dirichlet={"xmin": 290.0},
        outputs={
            "mean": rfem.Mean(lambda u, x, p: x[0] * u.value),
            "flow": rfem.Integral(lambda u, x, p: u.flux @ u.normal, on="xmax"),
            "square": rfem.Integral(lambda u, x, p: u.grad[0] ** 2),
        },
    )


def spring_modes():
    terms = [rfem.Diffusion(1.0), rfem.Mass(1.0), rfem.Robin(lambda x, p: p["a"] + x[1], on="xmax")]
    return square(None).replace(terms=terms, dirichlet={"xmin": 0.0}, modes=2)


def written_flow():
    form = rfem.Bilinear(lambda u, v, x, p: (1 + x[1]) * u.grad[0] * v.value, general=True)
    return square(None).replace(terms=[rfem.Diffusion(0.2), form, rfem.Source(1.0)])


PROBLEMS = {
    "outputs": plate,
    "modes": spring_modes,
    "flow": written_flow,
    "separable": lambda: square(lambda x, p: p["a"] * x + x**2),
    "affine": lambda: square(lambda x, p: jnp.array([x[0] + p["a"] * x[1], x[1]])),
    "curved": lambda: square(lambda x, p: jnp.array([x[0], x[1] * (1 + p["a"] * x[0] ** 2)])),
    "affine boundary": lambda: square({"xmax": lambda x, p: x * jnp.array([p["a"], 1.0])}),
    "curved boundary": lambda: square({"xmax": lambda x, p: jnp.array([x[0] + x[1] ** 2 / 5, x[1]])}),
    "named lines": stored_problems_0_2.drum,
}


def results(solution):
    numbers = [solution.energy, solution.estimate_error(), *solution.outputs.values()]
    numbers += [solution.estimate_error(name) for name in solution.outputs]
    return type(solution.mesh), np.hstack([*numbers, np.ravel(solution.mesh.points)])


@pytest.mark.parametrize("state", ["off", pytest.param("unknown", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "name", [name if name in ("modes", "affine") else pytest.param(name, marks=pytest.mark.slow) for name in PROBLEMS]
)
def test_solutions_outputs_and_estimates_are_the_same(name, state, monkeypatch):
    kind, numbers = results(rfem.solve(PROBLEMS[name](), 4, degree=2))
    switch(monkeypatch, state)
    other_kind, other_numbers = results(rfem.solve(PROBLEMS[name](), 4, degree=2))
    assert other_kind is kind
    assert other_numbers == pytest.approx(numbers, rel=1e-6, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "goal"), [("outputs", "mean"), ("flow", None), ("separable", None)])
def test_adapted_meshes_are_the_same(name, goal, monkeypatch):
    points = rfem.adapt(PROBLEMS[name](), 4, goal=goal, steps=5).mesh.points
    switch(monkeypatch, "off")
    assert rfem.adapt(PROBLEMS[name](), 4, goal=goal, steps=5).mesh.points == pytest.approx(points, abs=1e-7)


def frozen_models():
    for name, problem in [("many-terms", stored_problems.many_terms), ("bracket", None), ("sigmoid-2d", None)]:
        yield pytest.param(STORED / name, problem, json.loads((STORED / f"{name}.json").read_text())["cases"], id=name)
    for records, problems in [("expected.json", stored_problems_0_2), ("tables.json", stored_tables_0_2)]:
        for name, cases in json.loads((FOLDER / records).read_text()).items():
            yield pytest.param(FOLDER / name, getattr(problems, name), cases, id=name)


@pytest.mark.slow
@pytest.mark.parametrize("state", ["on", "off", "unknown"])
@pytest.mark.parametrize(("path", "problem", "cases"), list(frozen_models()))
def test_the_models_of_both_releases_open_with_the_same_meshes(path, problem, cases, state, monkeypatch):
    switch(monkeypatch, state)
    model = rfem.load(f"{path}.rfem", problem and problem())
    assert model.mesh(cases[0]["parameters"]).points == pytest.approx(np.array(cases[0]["points"]), abs=1e-9)


@pytest.mark.slow
def test_a_model_holds_its_kind_of_mesh(tmp_path, monkeypatch):
    monkeypatch.setattr(rfem.Model, "evaluate", lambda model: None)  # which `save` would compile
    problem = stored_tables_0_2.table_map()
    model = rfem.load(FOLDER / "table_map.rfem", problem)
    model.save(tmp_path / "again.rfem")
    header = json.loads(np.load(tmp_path / "again.rfem")["header.json"])
    assert header["map_kinds"] == [{"is_affine": False, "is_separable": False}]
    assert rfem.load(tmp_path / "again.rfem", problem).mesh({}).points == pytest.approx(model.mesh({}).points)
    assert type(rfem.solve(problem, 4).mesh) is not type(model.mesh({}))
    with pytest.raises(rfem.RfemError, match="another problem"):
        rfem.load(tmp_path / "again.rfem", stored_tables_0_2.scaled_map())


def beyond_the_range(x, p):
    """Zero for all a in its range, by a table that hides this."""
    return table(p["a"] - 2) * x[0] ** 2 * x[1] / 10


@pytest.mark.parametrize(
    ("shape", "fault"),
    [
        (lambda x, p: x + jnp.array([0.0, beyond_the_range(x, p)]), "not a map of each axis on its own"),
        (lambda x, p: jnp.array([x[0] + x[1], x[1] + beyond_the_range(x, p)]), "not affine"),
        ({"ymax": lambda x, p: x + jnp.array([0.0, beyond_the_range(x, p)])}, "not affine"),
    ],
    ids=["tensor", "affine", "boundary"],
)
def test_a_kind_that_samples_chose_is_tested_in_each_case(shape, fault):
    problem = square(shape)
    assert np.isfinite(rfem.solve(problem, 2).energy)
    with pytest.raises(rfem.RfemError, match=fault):
        rfem.solve(problem, 2, parameters={"a": 3.0})
    form = weak_form(problem)
    passes = jax.jit(lambda mesh, a: is_well_placed(form, form.placed(mesh, Case(a=a))))
    assert [passes(form.domain.coarse_mesh().at_rest(), a) for a in (1.0, 3.0)] == [True, False]
    assert copy.deepcopy(form.shape).maps[0].kind == form.shape.maps[0].kind


def test_an_unknown_operation_hides_only_its_own_results():
    def function(x, p):
        spot = jnp.interp(x[1], np.array([0.5, 0.5 + 1e-9, 0.5 + 2e-9]), np.array([0.0, 1.0, 0.0]))
        return jnp.array([spot, 0 * spot, jnp.sin(x[0]), jnp.cumsum(x)[1]])

    traced = Pointwise(function, 2, Case(), "A function")
    assert traced.is_always_zero.tolist() == [False, True, False, False]
    assert traced.graph.dependence.tolist() == [[False, True], [False, False], [True, False], [True, True]]
    assert traced.may_jump and traced.is_rough


def test_renamed_primitives_are_still_known(monkeypatch):
    program = jax.make_jaxpr(lambda x: jax.grad(lambda y: jnp.where(y[0] > 0, y @ y, y.sum() * y[1]))(x))(np.ones(2))
    for primitive in {equation.primitive for equation in program.eqns}:
        monkeypatch.setattr(primitive, "name", f"new_{primitive.name}")
    assert dependence.ScalarGraph(program).is_complete
