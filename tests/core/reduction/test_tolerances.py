"""A reduced model meets its tolerance against the exact solution, in cases that it has not seen."""

import closed_forms as known
import jax
import jax.numpy as jnp
import numpy as np
import parts
import pytest
from manufactured import checks
from manufactured.problems import manufactured

import rfem_core as rfem
from rfem_core.reduction.sweeps import ReducedSweeper


def assert_meets(errors, tolerance):
    assert np.mean(errors <= tolerance) >= 0.995
    assert errors.max() <= 1.5 * tolerance


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


SLOW_FAMILIES = slow(known.fin, known.drum, known.ring, known.cube, known.wave, known.tube, known.string)


@pytest.mark.parametrize("family", [known.wall, known.flow, *SLOW_FAMILIES])
def test_outputs_in_ten_thousand_cases(family):
    problem, exact = family()
    cases = known.random_cases(problem.parameters, 10_000)
    true = exact(**cases)
    sweep = rfem.reduce(problem, tolerance=1e-3, goal=list(true)).solve_many(cases)
    assert not sweep.flagged.any()
    assert_meets(np.max([np.abs(sweep.outputs[name] / true[name] - 1) for name in true], axis=0), 1e-3)


def test_the_energy_norm_and_its_estimate():
    model = rfem.reduce("lshape", tolerance=1e-2)
    cases = known.random_cases(model.parameters, 10_000)
    sweep = model.solve_many(cases, estimate=True)
    errors = np.sqrt(1 - sweep.energy / np.asarray(jax.lax.map(model.problem.exact_energy, cases, batch_size=500)))
    assert_meets(errors, 1e-2)
    assert np.mean(sweep.error_estimate >= errors / 2) >= 0.99
    assert not model.evaluate()["network"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sigmoid-1d", "spot"])
def test_a_feature_that_moves_gets_a_network(name, monkeypatch):
    """Where data are interpolated, a row's energy is too, so each function's own energy is integrated."""
    model = rfem.reduce(name, tolerance=1e-2)
    cases = known.random_cases(model.parameters, 400)
    monkeypatch.setattr(ReducedSweeper, "reasons", lambda *_: {})  # so that no case is solved in full
    errors = np.array([model.solve(dict(zip(cases, row))).relative_error for row in zip(*cases.values())])
    assert_meets(errors, 1e-2)
    ratios = model.solve_many(cases, estimate=True).error_estimate / errors
    assert np.mean(ratios >= 1 / 2) >= 0.95 and ratios.min() >= 1 / 5
    assert model.size <= 80 and model.evaluate()["network"]


@pytest.mark.slow
def test_the_shaft_against_ngsolve():
    peaks = rfem.reduce(parts.shaft(), tolerance=1e-2, goal="peak").solve_many({"radius": list(parts.SHAFT_PEAKS)})
    np.testing.assert_allclose(peaks.outputs["peak"], list(parts.SHAFT_PEAKS.values()), rtol=1e-2)


@pytest.mark.slow
def test_a_family_that_does_not_compress_gives_its_best_model_and_the_reason():
    waves = np.pi * np.arange(1, 201)
    problem = rfem.Problem(
        domain=rfem.Box((0, 1)),
        parameters={"f": rfem.Parameter(-1, 1, shape=200)},
        terms=[rfem.Diffusion(1.0), rfem.Source(lambda x, p: p["f"] @ (waves * jnp.sin(waves * x[0])))],
        dirichlet={"boundary": 0.0},
    )
    with pytest.raises(rfem.ToleranceError, match="vary in too many ways") as caught:
        rfem.reduce(problem, tolerance=5e-2)
    assert caught.value.best.evaluate()["errors"]["basis"] > 5e-2


@pytest.mark.slow
def test_a_trained_model_and_a_table_stand_for_the_problem_and_its_ranges():
    problem, exact = known.fin()
    table = {"m": np.linspace(1, 3, 200), "q": np.linspace(1, 2, 200)}
    trained = rfem.train(problem, 6, degree=4, steps=100)
    model = rfem.reduce(trained, tolerance=1e-3, goal="mean", samples=table)
    assert model.evaluate()["network"]
    assert model.solve_many(table).outputs["mean"] == pytest.approx(exact(**table)["mean"], rel=1e-3)


@pytest.mark.slow
def test_fifty_strong_conductivities_end_with_the_best_model_and_the_reason():
    lines = [tuple(np.linspace(0, 1, count + 1)) for count in (10, 5)]
    blocks = [{"x": lines[0][i : i + 2], "y": lines[1][j : j + 2]} for i in range(10) for j in range(5)]
    terms = [rfem.Diffusion(lambda x, p, i=i: p["k"][i], region=block) for i, block in enumerate(blocks)]
    problem = rfem.Problem(
        domain=rfem.Box(*lines),
        parameters={"k": rfem.Parameter(0.3, 3, scale="log", shape=50)},
        terms=[*terms, rfem.Source(1.0)],
        dirichlet={"boundary": 0.0},
    )
    with pytest.raises(rfem.ToleranceError, match="vary in too many ways") as caught:
        rfem.reduce(problem, tolerance=5e-2)
    assert 5e-2 < caught.value.best.evaluate()["errors"]["total"] < 1


@pytest.mark.slow
def test_a_peak_that_moves():
    def load(x, p, width=0.1):
        return jnp.exp(-(((x[0] - p["place"]) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))

    problem = rfem.Problem(
        domain=known.LINE,
        parameters={"place": rfem.Parameter(0.2, 0.8)},
        terms=[rfem.Diffusion(1.0), rfem.Source(load)],
        dirichlet=known.HELD,
        outputs={"peak": rfem.Maximum(lambda u, x, p: u.value)},
    )
    cases = known.random_cases(problem.parameters, 300)
    true = rfem.solve_many(problem, cases, elements=40, degree=4).outputs["peak"]
    peaks = rfem.reduce(problem, goal="peak", tolerance=1e-3).solve_many(cases).outputs["peak"]
    assert_meets(np.abs(peaks / true - 1), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2, 13])
def test_a_manufactured_problem(seed):
    assert checks.reduced(manufactured(seed), np.random.default_rng(seed)) <= 1
