"""`solve` under jit, grad and vmap, on every backend."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import compilations, mesh, need, poisson

import rfem_core as rfem

SENSORS = np.array([[0.3, 0.7], [0.81, 0.62]])
AXIS = np.array([0, 0.2, 0.41, 0.5, 0.56, 0.75, 1])


@pytest.mark.parametrize(
    "backend", ["banded", *(pytest.param(b, marks=pytest.mark.slow) for b in ("scipy", "petsc", "mumps", "jax"))]
)
def test_gradients_match_finite_differences(backend):
    need(backend)

    def measured(z):
        x = jnp.asarray(AXIS).at[1].add(z[2]).at[4].add(z[3])
        solution = rfem.solve("lshape", mesh=(x, AXIS), parameters={"sigma1": z[0], "sigma2": z[1]}, backend=backend)
        return solution(SENSORS) @ np.array([1.0, -2.0]) + 10 * solution.energy

    z, steps = np.array([2.0, 0.5, 0.0, 0.0]), 1e-5 * np.eye(4)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(measured)))(np.vstack([z, z + steps, z - steps]))
    assert gradients[0] == pytest.approx(np.array(values[1:5] - values[5:]) / 2e-5, rel=1e-5)
    plain = rfem.solve("lshape", mesh=(AXIS, AXIS), parameters={"sigma1": 2.0, "sigma2": 0.5})
    assert values[0] == pytest.approx(plain(SENSORS) @ [1, -2] + 10 * plain.energy, rel=1e-8)


@pytest.mark.slow
def test_gradients_in_the_points_of_an_unstructured_mesh():
    problem = poisson(mesh("lshape"))
    direction = np.random.default_rng(0).normal(size=problem.domain.points.shape)

    @jax.jit
    @jax.value_and_grad
    def value(t):
        return rfem.solve(problem, mesh=problem.domain.points + t * direction, degree=2)(SENSORS).sum()

    assert value(0.0)[1] == pytest.approx(float(value(1e-7)[0] - value(-1e-7)[0]) / 2e-7, rel=1e-5)


def test_first_and_second_derivatives_of_the_energy_in_closed_form():
    """With u(0) = g and a unit flux at 1, J = -1 / (2 k) - g, and one cell is exact."""
    problem = rfem.Problem(
        domain=rfem.Box(x=(0, 1)),
        parameters={"k": rfem.Parameter(1, 3), "g": rfem.Parameter(0, 1)},
        terms=[rfem.Diffusion(lambda x, p: p["k"]), rfem.Neumann(1.0, on="xmax")],
        dirichlet={"xmin": lambda x, p: p["g"]},
    )

    def energy(k, g):
        return rfem.solve(problem, 3, parameters={"k": k, "g": g}).energy

    assert jax.grad(energy, (0, 1))(2.0, 0.5) == pytest.approx((1 / 8, -1))
    assert jax.grad(jax.grad(energy))(2.0, 0.5) == pytest.approx(-1 / 8)


def test_vmap_returns_a_batch_of_solutions():
    sigmas = np.array([0.6, 0.9, 2.0])
    batch = jax.vmap(lambda s: rfem.solve("singular-power", 16, parameters={"sigma": s}))(sigmas)
    assert batch.values == pytest.approx(np.linspace(0, 1, 17) ** sigmas[:, None])


def test_failures_inside_jit_are_nan():
    def energy(name, parameter):
        return jax.jit(jax.vmap(lambda v: rfem.solve(name, 6, parameters={parameter: v}).energy))

    assert np.isnan(energy("singular-power", "sigma")(np.array([0.4, 0.7]))).tolist() == [True, False]
    assert np.isnan(energy("lshape", "sigma1")(np.array([1.0, -1.0, 0.0, 2.0]))).tolist() == [False, True, True, False]
    assert np.isnan(jax.jit(lambda x: rfem.solve("lshape", mesh=(x, AXIS)).energy)(AXIS[[0, 2, 1, 3, 4, 5, 6]]))


def test_a_second_call_does_not_compile():
    def work(sigma):
        solution = rfem.adapt("two-materials", 12, parameters={"sigma": sigma})
        return (solution.relative_error, solution([0.3]), rfem.solve("two-materials", 12, parameters={"sigma": sigma}))

    work(3.0)
    with compilations() as compiled:
        work(0.01)
    assert not compiled


@pytest.mark.parametrize(
    "backend",
    ["banded", *(pytest.param(b, marks=pytest.mark.slow) for b in ("scipy", "petsc", "mumps", "jax", "tridiagonal"))],
)
def test_forward_mode_and_hessians_in_closed_form(backend):
    """For -k u'' = f with u = 0 at both ends, u(1/2) = f / (8 k) at a node."""
    problem = rfem.Problem(
        domain=rfem.Box(x=(0, 1)),
        parameters={"k": rfem.Parameter(1, 3), "f": rfem.Parameter(1, 5)},
        terms=[rfem.Diffusion(lambda x, p: p["k"]), rfem.Source(lambda x, p: p["f"])],
        dirichlet={"boundary": 0.0},
    )

    def middle(z):
        return 8 * rfem.solve(problem, 4, parameters={"k": z[0], "f": z[1]}, backend=need(backend)).values[2]

    z = np.array([2.0, 3.0])
    slopes, curvatures = jax.jit(lambda z: (jax.jacfwd(middle)(z), jax.hessian(middle)(z)))(z)
    assert slopes == pytest.approx(np.array([-3 / 4, 1 / 2]))
    assert curvatures == pytest.approx(np.array([[3 / 4, -1 / 4], [-1 / 4, 0]]), abs=1e-9)


def test_compiled_solves_outlive_buffer_callback(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.buffer_callback", None)

    def energy(sigma):
        return rfem.solve(problem, 4, parameters={"sigma1": sigma}, backend="scipy").energy

    problem, sigmas = rfem.get_problem("lshape").replace(), np.array([0.5, 2.0])
    assert "pure_callback" in str(jax.make_jaxpr(energy)(1.0))
    assert jax.jit(jax.vmap(energy))(sigmas) == pytest.approx(np.array([energy(sigma) for sigma in sigmas]))
