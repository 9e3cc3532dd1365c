"""Resonances, and meshes that are too coarse for a wave."""

import flows
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import mesh, value

import rfem_core as rfem

STRING = flows.string(outputs={"middle": rfem.AtPoint(value, 0.5)})


def middle(k):
    return (1 / np.cos(k / 2) - 1) / k**2


@pytest.mark.parametrize(("k", "n", "degree"), [(1, 16, 1), (1, 4, 1), (1, 8, 6), (2, 16, 2), (1.001, 16, 1)])
def test_a_resonance_gives_no_number(k, n, degree):
    with pytest.raises(rfem.RfemError, match="resonance"):
        rfem.solve(STRING, n, degree=degree, parameters={"k": k * np.pi})


def test_nor_does_that_of_a_singular_mode():
    terms = [rfem.Diffusion(1.0), rfem.Helmholtz(np.sqrt(38.558895)), rfem.Source(1.0)]
    with pytest.raises(rfem.RfemError, match="resonance"):
        rfem.solve(rfem.Problem(domain=mesh("lshape"), terms=terms, dirichlet={"boundary": 0.0}), degree=2)


def test_near_one_that_is_resolved_the_number_is_right_and_the_user_is_told():
    with pytest.warns(rfem.RfemWarning, match="within 1.0e-04 of a resonance"):
        solution = rfem.solve(STRING, 8, degree=4, parameters={"k": 1.0001 * np.pi})
    assert solution.outputs["middle"] == pytest.approx(middle(1.0001 * np.pi), rel=1e-6)


@pytest.mark.parametrize(("k", "n"), [(27.0, 16), (100.0, 8), (35.3, 60)])
def test_too_few_nodes_to_a_wavelength(k, n):
    with pytest.warns(rfem.RfemWarning, match="too coarse for its waves"):
        assert rfem.solve(STRING, n, parameters={"k": k}).relative_error > 0.3
    assert rfem.solve(STRING, 2 * n + 10, degree=5, parameters={"k": k}).relative_error < 0.01


@pytest.mark.slow
def test_a_sweep_and_a_transformation_give_nan_at_a_resonance():
    model, k = rfem.train(STRING, 8, degree=2, steps=40, samples=16, goal="middle"), np.array([2.0, np.pi, 5.0])
    with pytest.warns(rfem.RfemWarning, match="row 1.*resonance"):
        swept = model.solve_many({"k": k}).outputs["middle"]
    traced = jax.vmap(lambda k: rfem.solve(STRING, 8, degree=2, parameters={"k": k}).outputs["middle"])(k)
    for values in (swept, np.asarray(traced)):
        assert np.isnan(values[1]) and values[::2] == pytest.approx(middle(k[::2]), rel=1e-2)


@pytest.mark.parametrize(("k", "source"), [(4.0, 0.0), (5.0, 1.0)])
def test_no_cell_hides_half_a_wave(k, source):
    """On such a cell the solution is even, so that its residual is orthogonal to the next, odd, polynomial."""
    wave = rfem.Problem(
        domain=rfem.Box(x=(0, 1)),
        terms=[rfem.Diffusion(1.0), rfem.Helmholtz(k), rfem.Source(source)],
        dirichlet={"xmin": 0.0, "xmax": 1 - source},
        exact_solution=lambda x, p: STRING.exact_solution(x, {"k": k}) if source else jnp.sin(k * x[0]) / np.sin(k),
    )
    assert rfem.adapt(wave, 8, degree=2, steps=60).relative_error < 0.95 * rfem.solve(wave, 8, degree=2).relative_error


def test_a_wave_that_dies_in_an_absorbing_layer_gets_no_warning():
    """A perfectly matched layer stretches x by s = 1 + i sigma beyond x = 1. The components are Re u and Im u."""
    k, turn = 9.0, np.array([[0.0, -1.0], [1.0, 0.0]])

    def form(u, v, x, p):
        sigma = 20 * jnp.maximum(x[0] - 1, 0) ** 2
        s, inverse = np.eye(2) + sigma * turn, (np.eye(2) - sigma * turn) / (1 + sigma**2)
        return v.grad[:, 0] @ inverse @ u.grad[:, 0] - k**2 * v.value @ s @ u.value

    problem = rfem.Problem(
        domain=rfem.Box(x=(0, 1, 2)),
        terms=[rfem.Bilinear(form, components=2, general=True)],
        dirichlet={"xmin": (1.0, 0.0), "xmax": 0.0},
    )
    assert rfem.solve(problem, 32, degree=5)([1.0])[0] == pytest.approx([np.cos(k), np.sin(k)], abs=1e-6)
