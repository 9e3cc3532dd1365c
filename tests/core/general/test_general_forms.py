"""Forms that are not symmetric or not coercive: their solutions, outputs, derivatives and backends."""

import flows
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st
from skfem.helpers import dot
from support import block, mesh, need, to_skfem, value

import rfem_core as rfem
from rfem_core.adaptation.loss import mesh_loss
from rfem_core.equations.choice import equation_for
from rfem_core.fem.quadrature import Rule
from rfem_core.objectives.choice import objective_for
from rfem_core.problem.parameters import from_table
from rfem_core.solver.backend import BACKENDS


def smooth(x, p):
    return jnp.sin(2 * x[0] + 1) * jnp.exp(x.sum() / 2)


def swirl(x, p):
    return jnp.array([3 * x[1], -2 * x[0] + 1])


@pytest.mark.parametrize("backend", ["scipy", "banded", "petsc", "mumps"])
@pytest.mark.parametrize("degree", [1, 3])
def test_against_skfem(degree, backend):
    terms = [rfem.Diffusion(0.5), rfem.Advection(swirl), rfem.Helmholtz(3.0), rfem.Source(1.0)]
    part = mesh("lshape")
    custom = rfem.solve(
        rfem.Problem(domain=part, terms=terms, dirichlet={"boundary": 2.0}), degree=degree, backend=need(backend)
    )
    basis = skfem.Basis(to_skfem(part), {1: skfem.ElementTriP1, 3: skfem.ElementTriP3}[degree](), intorder=8)
    matrix = skfem.BilinearForm(
        lambda u, v, w: dot(u.grad, v.grad) / 2 + (3 * w.x[1] * u.grad[0] + (1 - 2 * w.x[0]) * u.grad[1] - 9 * u) * v
    ).assemble(basis)
    load = skfem.LinearForm(lambda v, w: v).assemble(basis)
    u = skfem.solve(*skfem.condense(matrix, load, x=np.full(basis.N, 2.0), D=basis.get_dofs()))
    assert custom.values == pytest.approx(u[: len(part.points)], rel=1e-8)
    assert custom.energy == pytest.approx(u @ matrix @ u / 2 - load @ u, rel=1e-8)


@pytest.mark.parametrize(("dimension", "degree", "n"), [(1, 4, 3), (2, 1, 6), (2, 2, 4), (3, 2, 2)])
def test_rates_and_estimates(dimension, degree, n):
    problem = flows.manufactured(smooth, (1.0, -2.0, 0.5)[:dimension], 1.5, rfem.Box(*[(0, 1)] * dimension))
    coarse, fine = (rfem.solve(problem, count, degree=degree, parameters={"eps": 1.0}) for count in (n, 2 * n))
    assert np.log2(coarse.relative_error / fine.relative_error) == pytest.approx(degree, abs=0.15)
    assert fine.estimate_error() == pytest.approx(fine.relative_error, rel=0.05)


def test_a_written_form_with_an_absorbing_end():
    """The real and imaginary parts of exp(i k x), for which u' = i k u at the end."""
    k, turn = 9.0, np.array([[0.0, 1.0], [-1.0, 0.0]])
    wave = rfem.Problem(
        domain=rfem.Box(x=(0, 1)),
        terms=[
            rfem.Bilinear(
                lambda u, v, x, p: (u.grad * v.grad).sum() - k**2 * u.value @ v.value, components=2, general=True
            ),
            rfem.Bilinear(lambda u, v, x, p: k * v.value @ turn @ u.value, on="xmax", general=True),
        ],
        dirichlet={"xmin": (1.0, 0.0)},
    )
    x = np.linspace(0, 1, 7)
    assert rfem.solve(wave, 10, degree=5)(x) == pytest.approx(np.column_stack([np.cos(k * x), np.sin(k * x)]), abs=1e-5)


@given(st.floats(-20, 20).filter(lambda b: abs(b) > 0.1), st.floats(-300, 300))
def test_the_heat_flow_of_a_moving_bar_in_any_offset(b, offset):
    solution = rfem.solve(BAR, 12, degree=5, parameters={"b": b, "cold": offset})
    assert solution.outputs["in"] == pytest.approx(b / -np.expm1(-b), rel=1e-6, abs=1e-6)


BAR = rfem.Problem(
    domain=rfem.Box(x=(0, 1)),
    parameters={"b": rfem.Parameter(-20, 20, default=3), "cold": rfem.Parameter(-300, 300)},
    terms=[rfem.Diffusion(1.0), rfem.Advection(lambda x, p: p["b"])],
    dirichlet={"xmin": lambda x, p: p["cold"], "xmax": lambda x, p: p["cold"] + 1},
    outputs={"in": rfem.BoundaryReaction("xmax")},
)


@pytest.mark.slow
def test_derivatives_in_closed_form():
    def flow(b):
        return rfem.solve(BAR, 8, degree=5, parameters={"b": b}).outputs["in"]

    def exact(b):
        return b / -jnp.expm1(-b)

    for derivative in (jax.grad, jax.hessian):
        assert float(jax.jit(derivative(flow))(3.0)) == pytest.approx(float(derivative(exact)(3.0)), rel=1e-7)


def elastic_wave():
    return rfem.Problem(
        domain=block((3, 3), True, lambda x: x @ np.array([[0.9, 0.3], [-0.2, 1.0]])),
        parameters=flows.EPS,
        terms=[rfem.Elasticity(1.0, 0.3), rfem.Helmholtz(1.0), rfem.Pressure(lambda x, p: jnp.sin(4 * x[0]), on="top")],
        dirichlet={"left": 0.0, "bottom": {"normal": 0.0}},
    )


def holed():
    return rfem.Problem(
        domain=rfem.Box((0, 1), (0, 1), holes=[{"x": (0.5, 1), "y": (0.5, 1)}]),
        parameters=flows.EPS,
        terms=[flows.diffusion(), rfem.Advection(swirl), rfem.Source(smooth), rfem.Neumann(smooth, on="ymin")],
        dirichlet={"xmin": smooth, "holes": 0.0},
        outputs={"probe": rfem.AtPoint(value, (0.3, 0.3))},
    )


@pytest.mark.parametrize(
    ("make", "elements", "goal"), [(holed, 4, ()), (holed, 4, ("probe",)), (elastic_wave, None, ())]
)
def test_the_gradient_of_the_residual_is_that_of_finite_differences(make, elements, goal):
    equation = equation_for(make(), elements, 2, "auto")
    parameters = from_table(equation.form.parameters, np.array([0.2]))
    loss = mesh_loss(objective_for(equation, [parameters], goal), "adapt", None, None, 0.1)
    case = loss.objective.prepared(equation.initial, parameters)
    x, direction = 0.03 * np.random.default_rng(0).normal(size=(2, loss.mesh_map.size))
    above, below = (loss.value(Rule(5), x + t * direction, case, 1.0).loss for t in (1e-4, -1e-4))
    assert loss.slope(Rule(5), x, case, 1.0).gradient @ direction == pytest.approx((above - below) / 2e-4, rel=1e-5)


def test_a_backend_for_definite_matrices_is_handed_no_other(monkeypatch):
    class Released(type(rfem.get_backend("scipy"))):
        name = "released"

        def cost(self, pattern):
            return 0.0

        def factorize(self, matrix):
            assert (matrix != matrix.T).nnz == 0 and np.linalg.eigvalsh(matrix.toarray()).min() > 0
            return lambda rhs: np.linalg.solve(matrix.toarray(), rhs)

    with pytest.raises(rfem.RfemError, match="only symmetric positive definite"):
        rfem.solve(flows.string(), 8, backend=Released())
    known = BACKENDS.entries()
    monkeypatch.setattr(BACKENDS, "entries", lambda: {**known, "released": Released()})
    assert rfem.adapt(flows.string(), 8, steps=3).backend != "released"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"terms": [rfem.Advection(1.0)]}, "ellipticity"),
        ({"terms": [rfem.Diffusion(1.0), rfem.Advection((1.0, 2.0))]}, "velocity"),
        ({"terms": [rfem.Bilinear(lambda u, v, x, p: u.grad @ v.grad + u.grad[0] * v.value)]}, "general=True"),
        ({"terms": [rfem.Bilinear(lambda u, v, x, p: -u.grad @ v.grad, general=True)]}, "must not be negative"),
        ({"terms": [rfem.Diffusion(1.0), rfem.Reaction(-1.0)]}, "Helmholtz"),
        ({"dirichlet": {}}, "nothing holds"),
        ({"dirichlet": {}, "zero_mean": True}, "Dirichlet condition"),
        ({"exact_energy": 1.0}, "exact_solution"),
    ],
)
def test_what_is_refused(changes, message):
    with pytest.raises(rfem.RfemError, match=message):
        rfem.solve(flows.outflow_layer().replace(**changes), 4)
