"""`adapt` runs on NumPy, and `train` in JAX. Both must see the same loss, and the host must compile nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import compilations, mesh, poisson, triangulated_square, uniform_mesh

import rfem_core as rfem
from rfem_core.adaptation.loss import mesh_loss
from rfem_core.equations.choice import equation_for
from rfem_core.fem.quadrature import Rule
from rfem_core.objectives.choice import objective_for
from rfem_core.problem.parameters import as_case

HOLED = rfem.Box(x=(-1, 0.3, 1), y=(0, 1), holes=[{"x": (0.3, 1), "y": (0, 0.5)}])
SLOW = pytest.mark.slow


def heat(domain):
    """Every kind of scalar term, all varying, with varying data on two boundaries."""
    return rfem.Problem(
        domain=domain,
        parameters={"k": rfem.Parameter(1, 3)},
        terms=[
            rfem.Diffusion(lambda x, p: p["k"] + jnp.sin(x[0] * x[1])),
            rfem.Source(lambda x, p: jnp.exp(x[0] - x[1])),
            rfem.Robin(2.0, lambda x, p: x[0] ** 2, on="ymax"),
        ],
        dirichlet={"xmin": lambda x, p: jnp.cos(3 * x[1]), "ymin": lambda x, p: 1 + x[0] * (1 + x[0])},
    )


def elastic(domain):
    terms = [rfem.Elasticity(1.0, 0.3), rfem.Neumann((1.0, 0.2, 0.1)[: domain.dimension], on="xmax")]
    return rfem.Problem(domain=domain, terms=terms, dirichlet={"xmin": 0.0})


def hexahedra():
    grid = uniform_mesh(rfem.Box((0, 1), (0, 1), (0, 1)), 2)
    return rfem.make_mesh(grid.points, grid.cells)


@pytest.mark.parametrize(
    ("make", "elements", "degree"),
    [
        pytest.param(lambda: "lshape", 5, 1, id="stencil"),
        pytest.param(lambda: "two-materials", 6, 3, id="separable"),
        pytest.param(lambda: heat(HOLED), 5, 2, id="lifted-box", marks=SLOW),
        pytest.param(lambda: heat(triangulated_square(3)), None, 2, id="lifted-triangles", marks=SLOW),
        pytest.param(lambda: poisson(mesh("lshape")), None, 1, id="triangles"),
        pytest.param(lambda: "sigmoid-2d", 4, 1, id="exact-loads", marks=SLOW),
        pytest.param(lambda: "bracket", 4, 3, id="bracket", marks=SLOW),
        pytest.param(lambda: "fichera", 4, 2, id="fichera", marks=SLOW),
        pytest.param(lambda: elastic(mesh("lshape_triangles_and_quads")), None, 2, id="mixed", marks=SLOW),
        pytest.param(lambda: elastic(hexahedra()), None, 2, id="hexahedra", marks=SLOW),
        pytest.param(lambda: poisson(mesh("fichera")), None, 1, id="tetrahedra", marks=SLOW),
    ],
)
def test_the_gradient_on_the_host_is_the_one_of_jax_and_of_differences(make, elements, degree):
    loss = mesh_loss(objective_for(equation_for(make(), elements, degree, "auto")), "adapt", None, None, 0.1)
    parameters = as_case(loss.minimised.form.parameters)
    rule = Rule(degree + 2)
    x, direction = 0.02 * np.random.default_rng(0).normal(size=(2, loss.mesh_map.size))
    assert loss.runs_on_host
    on_host = loss.slope(rule, x, parameters, 1.0)
    in_jax = jax.jit(jax.value_and_grad(lambda y: loss(rule, y, parameters, 1.0)[0]))
    value, gradient = jax.device_get(in_jax(x))
    assert on_host.loss == pytest.approx(value, rel=1e-11)
    assert on_host.gradient == pytest.approx(gradient, abs=1e-9 * np.abs(gradient).max())
    ahead, behind = (loss.slope(rule, x + t * direction, parameters, 1.0).loss for t in (1e-4, -1e-4))
    assert on_host.gradient @ direction == pytest.approx((ahead - behind) / 2e-4, rel=1e-4)


def first_answers(problem, elements=None, degree=1, **options):
    for solution in (
        rfem.solve(problem, elements, degree=degree, **options),
        rfem.adapt(problem, elements, degree=degree, steps=3),
    ):
        assert solution.estimate_error() > 0
        assert np.isfinite(solution(solution.mesh.points)).all()


@pytest.mark.parametrize("name", ["two-materials", "sigmoid-2d", "lshape", "bracket", "fichera"])
def test_another_size_compiles_nothing(name):
    first_answers(name, 4)
    with compilations() as compiled:
        first_answers(name, 5)
    assert not compiled


def test_another_degree_and_other_parameters_compile_nothing():
    problem = heat(HOLED)
    first_answers(problem, 3)
    with compilations() as compiled:
        first_answers(problem, (4, 3), degree=2, parameters={"k": 2.5})
    assert not compiled


def test_another_mesh_compiles_nothing_even_in_a_new_problem():
    first_answers(heat(triangulated_square(2)))
    with compilations() as compiled:
        first_answers(heat(triangulated_square(3)), mesh=triangulated_square(4))
    assert not compiled


def test_constant_coefficients_and_a_tolerance_compile_nothing_at_all():
    with compilations() as compiled:
        assert rfem.adapt(poisson(mesh("lshape")), tolerance=0.05).estimate_error() < 0.05
    assert not compiled


def test_compilations_are_counted():
    with compilations() as compiled:
        jax.jit(lambda x: 0.12345 * x)(1.0)
    assert compiled
