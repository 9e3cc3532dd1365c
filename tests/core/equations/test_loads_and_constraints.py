"""Several loads on one factorisation, constraints as a map, and the cell indicators of an objective."""

import jax
import numpy as np
import pytest
from scipy.sparse.linalg import splu
from support import mesh, poisson

import rfem_core as rfem
from rfem_core.equations.choice import equation_for
from rfem_core.fem.condensation import condensed_elements
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.sparsity import NO_UNKNOWN
from rfem_core.fem.unknowns import CellDofs, Chunk, Constraints, Scatter
from rfem_core.kernels.case import Case
from rfem_core.objectives.choice import objective_for

ROD = poisson(rfem.Box(x=(0, 1)))
NO_PARAMETERS = Case()


class Counting(rfem.HostBackend):
    name = "counting"
    factorisations = 0

    def solve(self, matrix, rhs):
        raise NotImplementedError

    def factorize(self, matrix):
        self.factorisations += 1
        return splu(matrix.tocsc()).solve


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["host", "jit"])
def test_point_loads_give_greens_function_from_one_factorisation(transform, degree):
    backend = Counting()
    equation = equation_for(ROD, 4, degree, backend)
    unit_loads = [np.eye(4 * degree + 1)[None, vertex * degree] for vertex in (1, 2)]
    solve = transform(lambda m: equation.responses(equation.operator(m, NO_PARAMETERS, Rule(2)), unit_loads))
    (u, *responses), _ = solve(equation.initial)
    x = np.linspace(0, 1, 5)
    for response, s in zip(responses, (0.25, 0.5)):
        assert response[0, ::degree] == pytest.approx(np.minimum(x, s) * (1 - np.maximum(x, s)))
    assert u[0, ::degree] == pytest.approx(x * (1 - x) / 2)
    assert backend.factorisations == 1


def test_a_load_on_interior_coefficients_obeys_reciprocity():
    equation = equation_for(poisson(mesh("lshape")), None, 3, "auto")
    free = equation.space.free(None)
    first, second = np.random.default_rng(0).normal(size=(2, *free.shape)) * free
    operator = equation.operator(equation.initial, NO_PARAMETERS, Rule(4))
    (_, *responses), _ = equation.responses(operator, [first, second])
    stored = operator.stored(responses[0])
    assert (first * responses[1]).sum() == pytest.approx((second * responses[0]).sum())
    assert (first * responses[0]).sum() == pytest.approx(2 * stored)


def test_shared_unknowns_make_a_periodic_matrix():
    """Five nodes on a ring: the last is the first, and the middle one is held."""
    constraints = Constraints(np.array([0, 1, NO_UNKNOWN, 2, 0]))
    cells = np.array([[0, 1], [1, 2], [2, 3], [3, 4]])
    scatter = Scatter([CellDofs(cells, cells[:, :0])], constraints, np.arange(5.0)[:, None], is_symmetric=True)
    springs = condensed_elements(np.tile([[1.0, -1.0], [-1.0, 1.0]], (4, 1, 1)), 2, is_symmetric=True)
    matrix = scatter.matrix([Chunk(0, slice(4), springs)], is_compiled=False)
    system = matrix.system(np.array([[1.0, 2.0, 4.0, 8.0, 16.0]]))
    assert scatter.pattern.matrix(system.values).toarray().tolist() == [[2, -1, -1], [-1, 2, 0], [-1, 0, 2]]
    assert system.rhs.tolist() == [17, 2, 8]
    assert system.expand(np.array([1.0, 2.0, 3.0])).tolist() == [[1, 2, 0, 3, 1]]


def test_the_indicators_of_a_rod_are_the_cubes_of_its_widths():
    """For -u'' = 1, a cell's squared error is h^3 / 12, and the squared norm is 1 / 12."""
    nodes = np.array([0, 0.1, 0.5, 0.7, 1])
    indicators = objective_for(equation_for(ROD, 4, 1, "auto")).indicators(rfem.solve(ROD, mesh=[nodes]))
    assert indicators == pytest.approx(np.diff(nodes) ** 3)


@pytest.mark.parametrize(
    ("make", "elements", "slack"), [(lambda: "lshape", 16, 1e-6), (lambda: poisson(mesh("lshape")), None, 0.5)]
)
def test_the_indicators_sum_to_the_estimate_and_peak_at_the_corner(make, elements, slack):
    """On a box they are the estimate's own shares. On a mesh they come from local problems."""
    problem = make()
    solution = rfem.solve(problem, elements, degree=2)
    indicators = objective_for(equation_for(problem, elements, 2, "auto")).indicators(solution)
    assert indicators.sum() == pytest.approx(solution.estimate_error() ** 2, rel=slack)
    assert np.abs(solution.mesh.centres()[indicators.argmax()] - 0.5).max() < 0.07
