import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import LSHAPE_ENERGY, mesh, poisson

import rfem_core as rfem
from rfem_core.fem.adaptive import integrate
from rfem_core.fem.quadrature import gauss
from rfem_core.fem.tensor.basis import line_basis


def sines(dimension):
    """u is a product of sines; its energy is -d pi^2 / 2^(d + 1)."""
    first = [lambda t, p: dimension * np.pi**2 * jnp.sin(np.pi * t)]
    source = rfem.Separable(first + [lambda t, p: jnp.sin(np.pi * t)] * (dimension - 1))
    return rfem.Problem(
        domain=rfem.Box(*[(0, 1)] * dimension),
        terms=[rfem.Diffusion(1.0), rfem.Source(source)],
        dirichlet={"boundary": 0.0},
        exact_energy=-dimension * np.pi**2 / 2 ** (dimension + 1),
    )


SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("dimension", "degree"),
    [
        (1, 1),
        (1, 4),
        (2, 2),
        (3, 1),
        *(pytest.param(*case, marks=SLOW) for case in [(1, 6), (2, 5), (2, 6), (3, 3), (3, 6)]),
    ],
)
def test_smooth_solutions_converge_at_the_degree(dimension, degree):
    sizes = (2, 3) if degree > 3 else (3, 5)
    errors = [rfem.solve(sines(dimension), n, degree=degree).relative_error for n in sizes]
    assert -np.log(errors[1] / errors[0]) / np.log(sizes[1] / sizes[0]) == pytest.approx(degree, abs=0.12)


def test_a_polynomial_is_reproduced_on_mixed_cells():
    def cubic(x, p=None):
        return x[0] ** 3 - 3 * x[0] * x[1] ** 2 + x[1] ** 2

    domain = mesh("lshape_triangles_and_quads")
    problem = rfem.Problem(domain=domain, terms=[rfem.Diffusion(1.0), rfem.Source(-2.0)], dirichlet={"wall": cubic})
    solution, points = rfem.solve(problem, degree=3), np.random.default_rng(0).uniform((0, 0.5), 1, (200, 2))
    x, y = points.T
    assert solution(points) == pytest.approx(cubic(points.T), abs=1e-9)
    assert solution.gradient(points) == pytest.approx(
        np.column_stack([3 * x**2 - 3 * y**2, 2 * y - 6 * x * y]), abs=1e-8
    )
    assert np.isnan(solution([[0.75, 0.25], [-0.01, 0.5], [np.nan, 0.5]])).all()
    assert solution(domain.points) == pytest.approx(solution.values, abs=1e-12)


def test_degree_six_on_triangles_stays_above_the_exact_energy():
    energies = [rfem.solve(poisson(mesh("lshape")), degree=degree).energy for degree in (1, 6)]
    assert 0 < energies[1] - LSHAPE_ENERGY < (energies[0] - LSHAPE_ENERGY) / 100


def test_the_line_basis_is_well_conditioned():
    t, w = gauss(8)
    slopes = line_basis(6).slopes(t)[:, 1:]
    assert np.linalg.cond(slopes.T * w @ slopes) == pytest.approx(1.0)


@given(st.floats(1e-6, 1 - 1e-6), st.floats(-0.45, 2.0))
def test_adaptive_integration_finds_jumps_and_singularities(jump, power):
    def function(cells, rules):
        t, weights = rules[0]
        return np.array([t > jump, t**power], float) * weights

    result = integrate(function, np.zeros(1, int), 1, 8, lambda sizes: np.full(2, 1e-10), 2**20)
    assert result.by_cell[:, 0] == pytest.approx([1 - jump, 1 / (power + 1)], abs=1e-9)
