"""A first derivative outside jit is taken on the host. It must equal that of the compiled program."""

import jax
import jax.numpy as jnp
import numpy as np
import parts
import pytest
from manufactured.problems import manufactured

import rfem_core as rfem
from rfem_core.solution import adjoint, traced


@pytest.fixture
def no_program(monkeypatch):
    """Fail if a solve is compiled."""
    for module in (adjoint, traced):
        monkeypatch.setattr(module, "_program", lambda *_: pytest.fail("A solve was compiled."))


def differences(function, x, step=1e-4):
    near, far = (function(x + k * step) - function(x - k * step) for k in (1, 2))
    return (8 * near - far) / (12 * step)


def test_the_peak_of_the_shaft_in_its_radius(no_program):
    shaft = parts.shaft()

    def peak(radius):
        return rfem.solve(shaft, degree=3, parameters={"radius": radius}).outputs["peak"]

    value, slope = jax.value_and_grad(peak)(1.0)
    assert value == pytest.approx(parts.SHAFT_PEAKS[1.0], rel=1e-2)
    assert slope == pytest.approx(differences(peak, 1.0, 1e-3), rel=1e-5)


@pytest.mark.filterwarnings("ignore::rfem_core.RfemWarning")
@pytest.mark.parametrize("seed", [3004, 3006, 3007, 3008, 3014])
def test_every_kind_of_result_of_a_manufactured_problem(seed, no_program):
    case = manufactured(seed)

    def total(a):
        solution = rfem.solve(case.problem, case.elements, degree=case.degree, parameters={"a": a})
        parts = [solution.outputs[name] / true for name, true in case.references.items()]
        return sum(np.sqrt(i + 1) * part for i, part in enumerate(parts))

    assert jax.grad(total)(1.0) == pytest.approx(differences(total, 1.0), rel=1e-4)


WALL = rfem.Problem(
    domain=rfem.Box(x=(0, "joint", 1), y=(0, 1)),
    parameters={"joint": rfem.Parameter(0.2, 0.8), "k": rfem.Parameter(1, 3, shape=2)},
    terms=[rfem.Diffusion(lambda x, p: p["k"][0] + p["k"][1] * x[1]), rfem.Source(1.0, region={"x": (0, "joint")})],
    dirichlet={"xmax": lambda x, p: p["k"][0] * x[1] ** 2},
    outputs={"flow": rfem.BoundaryReaction("xmax")},
)


def results(parameters):
    solution = rfem.solve(WALL, 4, degree=2, parameters=parameters)
    return jnp.stack([solution.energy, solution.values[3], solution([0.1, 0.3])[0], solution.outputs["flow"]])


def test_every_mode_of_differentiation_agrees_with_the_compiled_program():
    case, weights = {"joint": 0.4, "k": np.array([1.5, 2.5])}, np.array([1.0, 2.0, 3.0, 4.0])
    expected = jax.jit(jax.jacfwd(results))(case)
    assert expected["joint"][3] == pytest.approx(-1.0)  # the flow out equals the heated area
    gradient, pullback = jax.grad(lambda case: weights @ results(case))(case), jax.vjp(results, case)[1]
    for name in case:
        for jacobian in (jax.jacfwd(results)(case), jax.jacrev(results)(case)):
            np.testing.assert_allclose(jacobian[name], expected[name], rtol=1e-8, atol=1e-10)
        for found in (gradient, jax.jit(pullback)(weights)[0]):
            np.testing.assert_allclose(found[name], weights @ expected[name], rtol=1e-8)
