"""Meshes that are chosen for outputs."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from engineering import BENCHMARKS, OTHERS
from support import block, compilations, poisson, rotation, value

import rfem_core as rfem
from rfem_core.adaptation.loss import mesh_loss
from rfem_core.equations.choice import equation_for
from rfem_core.equations.guard import STRICT
from rfem_core.extend import Rule
from rfem_core.kernels.case import Case
from rfem_core.objectives.choice import objective_for

SLOW = pytest.mark.slow
BOX = rfem.Box((0, 0.5, 1), (0, 1), holes=[{"x": (0.5, 1), "y": (0, 0.5)}])
TWO_MATERIALS = [rfem.Diffusion(1.0), rfem.Diffusion(3.0, region={"x": (0, 0.5)}), rfem.Source(1.0)]
HEAT = rfem.Problem(
    domain=BOX,
    terms=TWO_MATERIALS,
    dirichlet={"xmin": 300.0, "xmax": 301.0},
    outputs={
        "flux": rfem.AtPoint(lambda u, x, p: u.flux[1], (0.45, 0.6)),
        "square": rfem.Mean(lambda u, x, p: u.flux @ u.flux, region={"x": (0, 0.5)}),
        "wall": rfem.Integral(lambda u, x, p: u.flux @ u.normal, on="xmax"),
        "heat": rfem.BoundaryReaction("xmin"),
    },
)
ELASTIC = rfem.Problem(
    domain=block((4, 3), True, lambda x: x @ rotation(0.5)),
    terms=[rfem.Elasticity(1.0, 0.3), rfem.Pressure(lambda x, p: x[0] ** 2, on="top")],
    dirichlet={"bottom": {"normal": 0.0}},
    zero_mean=True,
    outputs={
        "peak": rfem.Maximum(lambda u, x, p: u.von_mises, on="bottom"),
        "force": rfem.BoundaryReaction("bottom", "y"),
    },
)


@pytest.mark.parametrize(("problem", "elements"), [(HEAT, 5), (ELASTIC, None)])
def test_the_loss_is_the_sum_of_the_energies_and_has_their_gradient(problem, elements):
    equation = equation_for(problem, elements, 2, "auto")
    objective = objective_for(equation, [Case()], tuple(problem.outputs))
    loss = mesh_loss(objective, "adapt", None, None, 0.1)
    case = objective.prepared(equation.initial, Case())
    x, step = 0.02 * np.random.default_rng(0).normal(size=(2, loss.mesh_map.size))
    apart = objective.assess(loss.mesh(x, case), case, None, STRICT)
    rule = apart.rule._replace(size=12)
    assert objective.measure(loss.mesh(x, case), case, rule).loss == pytest.approx(apart.loss, rel=1e-4)
    ahead, behind = (loss.value(rule, x + sign * 1e-3 * step, case, apart.scale).loss for sign in (1, -1))
    assert loss.slope(rule, x, case, apart.scale).gradient @ step == pytest.approx((ahead - behind) / 2e-3, rel=1e-3)


@pytest.mark.parametrize("domain", [rfem.Box((0, 1), (0, 1)), block((8, 8), True)])
def test_the_dual_of_a_value_is_greens_function(domain):
    problem = poisson(domain, outputs={"q": rfem.AtPoint(value, (0.5, 0.5))})
    equation = equation_for(problem, 8 if isinstance(domain, rfem.Box) else None, 3, "auto")
    objective, grid = objective_for(equation, [Case()], ("q",)), equation.initial
    [dual], case = objective.duals, objective.prepared(grid, Case())
    z = dual.equation.solve(grid, case, Rule(4)).u
    n = np.arange(1, 60, 2)
    green = (np.sinh(n * np.pi / 8) / np.cosh(n * np.pi / 2) / (n * np.pi)).sum()
    mass = np.pi * case[dual.lineariser.key].radius ** 2
    found = dual.equation.space.evaluate(grid, z, np.array([[0.5, 0.125]])).ravel()[0]
    assert found / mass == pytest.approx(green, rel=2e-3)


@functools.cache
def errors(name):
    case = {**BENCHMARKS, **OTHERS}[name]
    runs = [rfem.solve, rfem.adapt, functools.partial(rfem.adapt, goal="q")]
    return [case.error(run(case.problem, case.elements, degree=case.degree)) for run in runs]


@SLOW
def test_goals_halve_the_error_of_the_energys_mesh_and_never_lose_to_the_uniform_one():
    names = ["NAFEMS T4", "thick tube", "L-shape", "L-shape, triangles", "mean in a corner", "peak flux"]
    uniform, energy, goal = np.transpose([errors(name) for name in names])
    assert np.exp(np.log(goal / energy).mean()) < 0.5 and (goal <= uniform).all()


def test_a_first_mesh_that_is_exact_for_the_goal_is_kept():
    """In an interval the values at nodes are exact, and the uniform mesh has a node at the point."""
    problem = poisson(rfem.Box((0, 1)), outputs={"q": rfem.AtPoint(value, 0.25)})
    problem = problem.replace(terms=[rfem.Diffusion(1.0), rfem.Source(lambda x, p: 12 * x[0] ** 2)])
    assert rfem.adapt(problem, 4, goal="q").outputs["q"] == pytest.approx(0.25 - 0.25**4, rel=1e-10)


def test_a_goal_compiles_nothing_and_several_meet_one_tolerance():
    case = OTHERS["mean in a corner"]
    problem = case.problem.replace(outputs={**case.problem.outputs, "top": rfem.Maximum(value)})
    with compilations() as events:
        solution = rfem.adapt(problem, goal=["q", "top"], tolerance=1e-4)
    assert not events
    assert case.error(solution) < 1e-4 and solution.outputs["top"] == pytest.approx(0.0736713533, rel=1e-4)


@pytest.mark.parametrize(
    "name", [name if name in ("NAFEMS T4", "L-shape") else pytest.param(name, marks=SLOW) for name in BENCHMARKS]
)
def test_a_benchmark_meets_its_tolerance(name):
    case = BENCHMARKS[name]
    assert case.error(rfem.adapt(case.problem, goal="q", tolerance=1e-3)) < 1e-3


def test_a_singular_goal_is_named():
    problem = poisson(BOX, outputs={"q": rfem.Maximum(lambda u, x, p: u.grad @ u.grad)})
    with pytest.warns(rfem.RfemWarning, match="'q' of 'problem' is singular"):
        rfem.adapt(problem, 4, goal="q", steps=3)


def front(**outputs):
    """u = atan(30 (x - s)), whose steepest slope is 30."""
    exact = lambda x, p: jnp.arctan(30 * (x[0] - p["s"]))  # noqa: E731
    source = rfem.Source(lambda x, p: 54000 * (x[0] - p["s"]) / (1 + 900 * (x[0] - p["s"]) ** 2) ** 2)
    return rfem.Problem(
        domain=rfem.Box((0, 1)),
        parameters={"s": rfem.Parameter(0.3, 0.7)},
        terms=[rfem.Diffusion(1.0), source],
        dirichlet={"boundary": exact},
        outputs=outputs or {"slope": rfem.Maximum(lambda u, x, p: u.grad[0]), "heat": rfem.BoundaryReaction("xmin")},
    )


@SLOW
def test_a_network_for_a_goal_meets_a_tolerance_and_is_stored(tmp_path):
    problem, s = front(), np.linspace(0.3, 0.7, 41)
    model = rfem.train(problem, goal="slope", tolerance=2e-2, steps=400, checkpoint=tmp_path / "run.ckpt")
    sweep = model.solve_many({"s": s}, estimate=True)
    true_errors = np.abs(sweep.outputs["slope"] / 30 - 1)
    assert true_errors.max() < 2e-2
    assert np.median(sweep.output_errors["slope"] / true_errors) == pytest.approx(1.25, rel=0.2)
    assert sweep.outputs["heat"] == pytest.approx(-30 / (1 + 900 * s**2), rel=1e-6)
    assert sweep.outputs["slope"][3] == pytest.approx(model.solve({"s": s[3]}).outputs["slope"], rel=1e-8)

    model.save(tmp_path / "a.rfem")
    loaded = rfem.load(tmp_path / "a.rfem", problem.replace(outputs={"slope": problem.outputs["slope"]}))
    errors = loaded.evaluate()
    assert "error of slope" in repr(errors) and errors["test"]["adapted"]["mean"] < errors["test"]["fixed"]["mean"]
    for other, message in [
        (front(slope=rfem.Maximum(value)), "'slope', differs"),
        (front(a=rfem.Mean(value)), "is gone"),
    ]:
        with pytest.raises(rfem.RfemError, match=message):
            rfem.load(tmp_path / "a.rfem", other)
    resumed = rfem.train(
        problem, goal="slope", tolerance=2e-2, steps=400, checkpoint=tmp_path / "run.ckpt", resume=True
    )
    assert np.array_equal(resumed.mesh().axes[0], model.mesh().axes[0])


@SLOW
def test_a_tolerance_that_training_cannot_meet_gives_the_best_model():
    with pytest.raises(rfem.ToleranceError, match="not met within the limits of 20 unknowns") as caught:
        rfem.train("boundary-layer", tolerance=1e-4, degree=1, max_dofs=20, steps=20, samples=16)
    assert caught.value.best.degree == 1 and caught.value.best.solve().dofs == pytest.approx(20, abs=2)


@SLOW
def test_training_with_rollers_a_pressure_and_a_peak_as_its_goal():
    load = rfem.Pressure(lambda x, p: 1 + p["a"] * x[0] ** 2, on="top")
    problem = ELASTIC.replace(terms=[ELASTIC.terms[0], load], parameters={"a": rfem.Parameter(1, 2)})
    model = rfem.train(problem, goal="peak", steps=20, samples=8, batch_size=2)
    assert model.history["train"][-1] < model.history["train"][0] + 1e-3
    sweep, single = model.solve_many({"a": [1.2, 1.7]}), model.solve({"a": 1.7})
    assert {name: column[1] for name, column in sweep.outputs.items()} == pytest.approx(single.outputs, rel=1e-7)


@SLOW
def test_training_with_a_point_load_between_periodic_boundaries():
    problem = rfem.Problem(
        domain=rfem.Box((0, 1), (0, 1)),
        parameters={"f": rfem.Parameter(1, 2)},
        terms=[rfem.Diffusion(1.0), rfem.PointLoad(lambda x, p: p["f"], at=(0.3, 0.4))],
        dirichlet={"ymin": 0.0},
        periodic=[("xmin", "xmax")],
        outputs={"top": rfem.Mean(value, on="ymax"), "under": rfem.Maximum(value)},
    )
    model = rfem.train(problem, 6, steps=100, samples=8)
    with pytest.warns(rfem.RfemWarning, match="leaves out|is singular"):
        sweep = model.solve_many({"f": [1.0, 1.5]}, estimate=True)
    assert sweep.outputs["top"] == pytest.approx([0.4, 0.6]) and (sweep.output_errors["under"] == np.inf).all()
    assert model.mesh().sizes().min() > 0.03
