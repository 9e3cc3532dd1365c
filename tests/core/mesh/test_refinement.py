"""A refined mesh is conforming, and has the groups of the coarse one."""

import numpy as np
import pytest
from support import LSHAPE_ENERGY, block, measures, mesh, poisson, volume

import rfem_core as rfem
from rfem_core.mesh.refine.local import graded
from rfem_core.mesh.unstructured.mesh import UnstructuredMesh


def at_a_corner(coarse):
    fine = graded(coarse.topology, [coarse.points.sum(1).argmin()])
    return UnstructuredMesh(fine, fine.points)


def halved(coarse):
    return coarse.refined()


def sheared(x):
    return x + 0.3 * np.roll(x, 1, axis=1)


@pytest.mark.parametrize("refine", [halved, at_a_corner])
@pytest.mark.parametrize(
    "coarse", [mesh("lshape_triangles_and_quads"), block((2, 2, 2), True, sheared), block((2, 2, 2), False, sheared)]
)
def test_nothing_changes_but_the_cells(coarse, refine):
    once = refine(coarse)
    fine = refine(once)
    assert fine.cell_count > once.cell_count > coarse.cell_count
    assert volume(fine) == pytest.approx(volume(coarse)) and measures(fine) == pytest.approx(measures(coarse))
    assert fine.quality.min() > 0.7 * once.quality.min() > 0
    # A hanging node would show as a face of the boundary, on which u = 0.
    problem = poisson(fine, outputs={"area": rfem.Integral(lambda u, x, p: 1.0, on="boundary")})
    assert rfem.solve(problem).outputs == pytest.approx(rfem.solve(problem, mesh=coarse).outputs)


def test_a_tolerance_that_the_degree_cannot_meet_refines_the_mesh():
    problem = poisson(mesh("lshape"), "wall", exact_energy=LSHAPE_ENERGY)
    solution = rfem.adapt(problem, tolerance=0.08, degree=1)
    assert solution.relative_error < 0.08 and solution.mesh.cell_count > problem.domain.cell_count
