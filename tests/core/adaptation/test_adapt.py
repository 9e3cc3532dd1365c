import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der
from support import layer_model, poisson

import rfem_core as rfem
from rfem_core.adaptation.lbfgs import Point, Stopping, minimise


def test_lbfgs_steps_back_from_where_the_loss_is_undefined():
    def function(x):
        return Point(x, rosen(x) if x.max() < 1.05 else np.inf, rosen_der(x))

    assert minimise(function, np.zeros(6), lambda x: lambda g: g, Stopping(500, 1e-20)).x == pytest.approx(
        np.ones(6), abs=1e-4
    )


@settings(max_examples=3)
@given(st.floats(-4, 4))
def test_never_worse_than_the_start(exponent):
    options = {"elements": 7, "parameters": {"sigma": 10**exponent}}
    adapted = rfem.adapt("two-materials", **options)
    assert adapted.energy <= rfem.solve("two-materials", **options).energy
    assert rfem.adapt("two-materials", start=adapted.mesh, steps=1, **options).energy <= adapted.energy


def test_a_uniform_mesh_that_is_best_stays():
    assert rfem.adapt(poisson(rfem.Box(x=(0, 1))), 5).mesh.axes[0] == pytest.approx(np.linspace(0, 1, 6))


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
