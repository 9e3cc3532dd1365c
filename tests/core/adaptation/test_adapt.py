import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der
from support import layer_model, poisson

import rfem_core as rfem
from rfem_core.adaptation.lbfgs import Iterate, Stopping, minimise


def test_lbfgs_steps_back_from_where_the_loss_is_undefined():
    def function(x):
        return Iterate(x, rosen(x) if x.max() < 1.05 else np.inf, rosen_der(x))

    assert minimise(function, np.zeros(6), lambda x: lambda g: g, Stopping(500, 1e-20)).x == pytest.approx(
        np.ones(6), abs=1e-4
    )


@pytest.mark.slow
@settings(max_examples=3)
@given(st.floats(-4, 4))
def test_never_worse_than_the_start(exponent):
    options = {"elements": 7, "parameters": {"sigma": 10**exponent}}
    adapted = rfem.adapt("two-materials", **options)
    assert adapted.energy <= rfem.solve("two-materials", **options).energy
    assert rfem.adapt("two-materials", start=adapted.mesh, steps=1, **options).energy <= adapted.energy


def test_a_solution_as_the_start_is_refused_with_the_cure():
    with pytest.raises(rfem.RfemError, match=r"start=solution\.mesh"):
        rfem.adapt("two-materials", start=rfem.solve("two-materials", 4))


def test_a_uniform_mesh_that_is_best_stays():
    assert rfem.adapt(poisson(rfem.Box(x=(0, 1))), 5).mesh.axes[0] == pytest.approx(np.linspace(0, 1, 6))


@pytest.mark.slow
def test_the_papers_recipe_gives_the_published_error():
    assert rfem.adapt("sigmoid-1d", 32, recipe="paper").relative_error == pytest.approx(0.035408, rel=1e-3)
    assert rfem.adapt("two-materials", 7, recipe="paper").energy < rfem.solve("two-materials", 7).energy


@pytest.mark.slow
def test_an_optimiser_with_a_line_search():
    assert rfem.adapt("singular-power", 16, optimizer=optax.lbfgs(), steps=100).relative_error == pytest.approx(
        0.062996, rel=0.02
    )


def test_divergence_is_reported_and_the_best_mesh_kept():
    with pytest.warns(rfem.RfemWarning, match="diverged"):
        solution = rfem.adapt("two-materials", 7, optimizer=optax.sgd(1e6), steps=20)
    assert solution.energy <= rfem.solve("two-materials", 7).energy


@pytest.mark.slow
def test_starting_from_a_model():
    model, parameters = layer_model(), {"eps": 3e-4}
    polished = rfem.adapt("boundary-layer", start=model, parameters=parameters, steps=3)
    assert polished.energy <= model.solve(parameters).energy
    assert polished.energy < rfem.adapt("boundary-layer", 12, parameters=parameters, steps=3).energy


@pytest.mark.parametrize(
    "name",
    [
        "boundary-layer",
        pytest.param("lshape", marks=pytest.mark.slow),
        pytest.param("singular-power", marks=pytest.mark.slow),
    ],
)
def test_a_tolerance_is_met(name):
    assert rfem.adapt(name, tolerance=1e-3).relative_error < 1e-3


def test_a_tolerance_stops_at_the_size_limit():
    with pytest.raises(rfem.ToleranceError, match="limits of 12 unknowns") as caught:
        rfem.adapt("boundary-layer", tolerance=1e-5, max_dofs=12)
    assert caught.value.best.dofs <= 12


def ramp(source):
    terms = [rfem.Diffusion(1.0), rfem.Source(source)]
    parameters = {"a": rfem.Parameter(2, 3)}
    return rfem.Problem(domain=rfem.Box(x=(0, 0.5, 1)), parameters=parameters, terms=terms, dirichlet={"boundary": 0.0})


WITH_WHERE = ramp(lambda x, p: jnp.where(x[0] > 0.5, (x[0] - 0.5) ** p["a"], 0.0))


def test_a_branch_that_is_not_taken_may_be_undefined():
    with_maximum = ramp(lambda x, p: jnp.maximum(x[0] - 0.5, 0.0) ** p["a"])
    error = rfem.adapt(WITH_WHERE, 4).estimate_error()
    assert error == pytest.approx(rfem.adapt(with_maximum, 4).estimate_error(), rel=1e-3)
    assert error < 0.6 * rfem.solve(WITH_WHERE, 4).estimate_error()


@pytest.mark.slow
def test_training_passes_such_a_branch_too():
    predicted = rfem.train(WITH_WHERE, 8, steps=300).solve()
    assert predicted.estimate_error() < 1.05 * rfem.adapt(WITH_WHERE, 8).estimate_error()


def test_dirichlet_data_may_have_their_tip_at_a_node():
    def corner(x, p):
        return jnp.linalg.norm(x) ** (2 / 3) * jnp.sin(2 / 3 * jnp.arctan2(x[1], x[0]))

    problem = rfem.Problem(domain=rfem.Box((0, 1), (0, 1)), terms=[rfem.Diffusion(1.0)], dirichlet={"boundary": corner})
    assert rfem.adapt(problem, 4, steps=20).estimate_error() < 0.8 * rfem.solve(problem, 4).estimate_error()


def test_a_search_that_cannot_start_says_so():
    class Cusp(rfem.MeshMap):
        name, size = "cusp", 1
        supports = classmethod(lambda cls, problem: True)

        def mesh(self, variables):
            return self.initial.moved([jnp.array([0.0, 0.5 + 0.1 * jnp.tanh(jnp.cbrt(variables[0])), 1.0])])

    with pytest.warns(rfem.RfemWarning, match="could not start"):
        rfem.adapt(poisson(rfem.Box(x=(0, 1))), 2, mesh_map=Cusp)
