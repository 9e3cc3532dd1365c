import numpy as np
import pytest
from support import mesh, poisson

import rfem_core as rfem
from rfem_core import testing


def test_values_points_and_cells_leave_out_the_hole():
    solution = rfem.solve("lshape", (7, 4))
    points, cells = solution.mesh.points, solution.mesh.cells
    assert [len(axis) for axis in solution.mesh.axes] == [8, 5]
    assert np.unique(cells).tolist() == list(range(len(points)))
    assert np.prod(points[cells[:, 2]] - points[cells[:, 0]], axis=1).sum() == pytest.approx(0.75)
    assert solution(points) == pytest.approx(solution.values, abs=1e-15)
    assert solution.dofs == np.count_nonzero(solution.values)
    assert np.isnan(solution.solution([[0.75, 0.25], [1.1, 0.7]])).all()
    assert solution.gradient(np.zeros((0, 2))).shape == (0, 2)


def test_a_parabola_is_exact_at_degree_two():
    solution, x = rfem.solve(poisson(rfem.Box(x=(-3, -1))), 1, degree=2), np.linspace(-3, -1, 3000)
    assert solution(x) == pytest.approx(-(x + 3) * (x + 1) / 2)
    assert solution.gradient(x)[:, 0] == pytest.approx(-(x + 2))
    assert solution.energy == pytest.approx(-1 / 3)
    assert solution.relative_error is None
    assert solution.estimate_error() < 1e-6


def test_a_mesh_with_no_unknowns():
    assert rfem.solve("lshape", 2).relative_error == pytest.approx(1.0)


def test_a_wrong_exact_energy_is_reported():
    with pytest.warns(rfem.RfemWarning, match="below the `exact_energy`"):
        assert np.isnan(rfem.solve(poisson(rfem.Box(x=(0, 1)), exact_energy=-0.01), 4).relative_error)


def test_it_prints_its_facts():
    solution = rfem.solve("lshape", (7, 4), parameters={"sigma1": 2})
    assert "sigma1 = 2" in repr(solution) and "relative error" in solution._repr_html_()
    assert solution.parameters == {"sigma1": 2.0, "sigma2": 1.0}


@pytest.mark.parametrize("make", [lambda: rfem.get_problem("lshape"), lambda: poisson(mesh("lshape"))])
def test_results_own_their_arrays(make):
    problem = make()
    elements = 4 if isinstance(problem.domain, rfem.Box) else None
    first = rfem.solve(problem, elements)
    points, value = first.mesh.points.copy(), first([0.3, 0.7])
    for array in (first.mesh.points, first.mesh.cells, first.values, *(first.mesh.axes if elements else ())):
        array[...] = array[::-1] ** 2
    again = rfem.solve(problem, elements)
    assert again.energy == first.energy and np.array_equal(again.mesh.points, points)
    assert again([0.3, 0.7]) == first([0.3, 0.7]) == value


def test_an_exact_energy_that_is_far_too_large_fails_the_check():
    rod = poisson(rfem.Box((0, 1)), exact_energy=-1 / 24)
    testing.check_problem(rod)
    with pytest.raises(AssertionError, match="check the exact data"):
        testing.check_problem(rod.replace(exact_energy=-100 / 24))
