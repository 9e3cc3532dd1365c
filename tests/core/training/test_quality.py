"""What a default run promises: a gain near that of `adapt`, no harm, an honest control, and an end."""

import jax
import jax.numpy as jnp
import moving_features
import numpy as np
import optax
import parts
import pytest

import rfem_core as rfem
from rfem_core.training.stopping import cooling_of


@pytest.mark.slow
def test_the_narrow_source_that_travels():
    errors = rfem.train("spot", 10, degree=4).evaluate()["test"]
    assert errors["adapted"]["mean"] < 8e-4
    assert errors["adapted"]["max"] < 2.5e-3
    assert 10 * errors["adapted"]["mean"] < errors["fixed"]["mean"] < 0.8 * errors["uniform"]["mean"]


def test_the_exact_energy_of_the_source_is_that_of_a_fine_mesh():
    for case in ({"a": 0.2, "b": 0.2, "w": 0.05}, {"a": 0.15, "b": 0.6, "w": 0.05}):
        energy = rfem.solve("spot", 24, degree=5, parameters=case).energy
        assert energy == pytest.approx(float(rfem.get_problem("spot").exact_energy(case)), rel=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too coarse:rfem_core.RfemWarning")
def test_the_control_beats_a_mesh_that_was_graded_by_hand():
    problem, arguments = moving_features.source_with_decay()
    model = rfem.train(problem, steps=300, **arguments)
    by_hand = [np.concatenate([[0], np.linspace(0.2, 0.8, 9), [1]])] * 2
    errors = model.evaluate()["test"]
    cases = {name: column[-errors["samples"] :] for name, column in model.samples["test"].items()}
    sweep = rfem.solve_many(problem, cases, mesh=by_hand, degree=2, estimate=True)
    assert errors["fixed"]["mean"] < sweep.error_estimate.mean() < 0.8 * errors["uniform"]["mean"]


def test_a_run_that_only_does_harm_returns_the_initial_mesh_and_says_so():
    with pytest.warns(rfem.RfemWarning, match="gained nothing|diverged"):
        model = rfem.train("sigmoid-1d", 8, steps=20, samples=16, optimizer=optax.scale(1e-3))
    np.testing.assert_allclose(model.mesh().axes[0], np.linspace(0, 1, 9), atol=1e-12)


def test_a_family_whose_best_mesh_is_uniform_gains_nothing():
    terms = [rfem.Diffusion(lambda x, p: p["k"]), rfem.Source(1.0)]
    bar = rfem.Problem(
        domain=rfem.Box((0, 1)), parameters={"k": rfem.Parameter(1, 2)}, terms=terms, dirichlet={"boundary": 0.0}
    )
    with pytest.warns(rfem.RfemWarning, match="gained nothing"):
        rfem.train(bar, 8, steps=20, samples=16)


def test_the_gain_is_spent_once_the_loss_is_flat_beside_the_error():
    steps = list(range(0, 410, 10))
    losses = np.exp(-np.array(steps) / 10)
    cooling = cooling_of(steps, losses, squared_error=1.0)
    assert (cooling.first, cooling.last) == (100, 130)  # exp(-5) is the first value below 1 %
    assert cooling_of(steps, losses, squared_error=1e-8) is None
    assert cooling_of(steps, 0 * losses, squared_error=1.0) is None


@pytest.mark.slow
def test_the_default_run_ends_early_and_resumes_as_finished(tmp_path):
    arguments = {"elements": 16, "checkpoint": tmp_path / "run.rfem"}
    model = rfem.train("boundary-layer", **arguments)
    assert model.settings["steps_done"] < model.settings["steps"]
    again = rfem.train("boundary-layer", resume=True, **arguments)
    assert again.settings["steps_done"] == model.settings["steps_done"]
    np.testing.assert_array_equal(again.mesh().axes[0], model.mesh().axes[0])


def test_the_smooth_map_gives_all_cases_one_split():
    model = rfem.train("two-materials", 12, mesh_map="smooth", steps=200)
    meshes = [model.mesh({name: column[i] for name, column in model.samples["train"].items()}) for i in range(8)]
    assert all(np.array_equal(mesh.segments, meshes[0].segments) for mesh in meshes)
    errors = model.evaluate()["test"]
    assert errors["adapted"]["mean"] < 1.05 * errors["fixed"]["mean"] < 0.95 * errors["uniform"]["mean"]
    name, middle = next(iter(model.solve().parameters.items()))

    def node(value):
        return model.mesh({name: value}).axes[0][2]

    assert jax.grad(node)(middle) == pytest.approx((node(middle + 1e-5) - node(middle - 1e-5)) / 2e-5, rel=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The curved cells:rfem_core.RfemWarning")
def test_the_shaft_is_trained_to_a_tolerance_on_the_host():
    model = rfem.train(parts.shaft(), goal="peak", tolerance=1e-2, samples=24)
    assert model._trainer.on_host
    radii, tested = np.array(list(parts.SHAFT_PEAKS)), model.samples["test"]["radius"]
    sweep = model.solve_many({"radius": radii}, estimate=True)
    errors = np.abs(sweep.outputs["peak"] / list(parts.SHAFT_PEAKS.values()) - 1)
    is_covered = (tested.min() < radii) & (radii < tested.max())
    assert is_covered.any()
    assert (errors < np.where(is_covered, 1e-2, 2 * sweep.output_errors["peak"])).all()


def test_a_derivative_through_a_model_has_the_quadrature_that_its_meshes_need():
    def source(x, p):
        t = (x[0] - p["c"]) / 0.02
        return (2 - 4 * t**2) * jnp.exp(-(t**2)) / 0.02**2

    bump = rfem.Problem(
        domain=rfem.Box((0, 1)),
        parameters={"c": rfem.Parameter(0.3, 0.7)},
        terms=[rfem.Diffusion(1.0), rfem.Source(source)],
        dirichlet={"boundary": 0.0},
        outputs={"square": rfem.Integral(lambda u, x, p: u.value**2)},
    )
    model = rfem.train(bump, 16, steps=400)

    def square(c):
        return model.solve({"c": c}).outputs["square"]

    assert jax.grad(square)(0.6) == pytest.approx((square(0.6001) - square(0.5999)) / 2e-4, rel=1e-2)


def test_a_jump_that_only_the_initial_mesh_follows_is_reported_before_the_run():
    terms = [rfem.Diffusion(lambda x, p: jnp.where(x[0] < 0.5, 1.0, p["k"])), rfem.Source(1.0)]
    parameters, domain = {"k": rfem.Parameter(2, 10)}, rfem.Box((0, 1), (0, 1))
    halves = rfem.Problem(domain=domain, parameters=parameters, terms=terms, dirichlet={"boundary": 0.0})
    with pytest.raises(rfem.RfemWarning, match="fixed line"):  # warnings are errors here, so this ends a long run
        rfem.train(halves, 4, steps=10**8)
