import numpy as np
import pytest
from support import poisson

import rfem_core as rfem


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
