"""Local refinement of triangles and tetrahedra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import measure, measures, mesh

import rfem_core as rfem

PAIRS = [("xmin", "xmax"), ("ymin", "ymax")]


def volumes(part):
    corners = part.points[part.cells]
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))


def outer_measure(part):
    return measure(part.points, {"faces": part.boundary_faces("boundary")})


@settings(max_examples=6)
@given(st.sampled_from(["lshape_overlapping_groups", "fichera"]), st.integers(0, 2**16))
def test_any_choice_of_cells_gives_a_conforming_mesh_with_the_same_groups(name, seed):
    """A hanging node would add to the outer boundary."""
    random, coarse = np.random.default_rng(seed), mesh(name)
    fine = coarse
    for _ in range(3):
        chosen = random.choice(fine.cell_count, 5, replace=False)
        centres, before = fine.centres()[chosen], volumes(fine)[chosen]
        fine = fine.refined(chosen)
        assert (volumes(fine)[fine.locate(centres)] <= before / 2**fine.dimension * (1 + 1e-9)).all()
    assert measures(fine) == pytest.approx(measures(coarse))
    assert outer_measure(fine) == pytest.approx(outer_measure(coarse))


@pytest.mark.parametrize(("name", "corner", "least"), [("lshape", (0.5, 0.5), 0.4), ("fichera", (0, 0, 0), 0.15)])
def test_quality_stops_falling(name, corner, least):
    part, qualities = mesh(name), []
    for _ in range(12):
        qualities.append(part.quality.min())
        part = part.refined(np.linalg.norm(part.points[part.cells] - corner, axis=2).min(1) < 1e-12)
    assert part.sizes().min() < 1e-3 * mesh(name).sizes().min()
    assert min(qualities) == pytest.approx(min(qualities[:7]))
    assert min(qualities) > least * qualities[0]


def test_periodic_boundaries_go_on_matching():
    part = mesh("parts/fibre_cell_order3")
    for _ in range(3):
        part = part.refined([part.centres().sum(1).argmin()], periodic=PAIRS)
    for axis, (low, high) in enumerate(PAIRS):
        ends = [np.sort(part.points[np.unique(part.boundary_faces(on)), 1 - axis]) for on in (low, high)]
        assert ends[0] == pytest.approx(ends[1])
        assert len(ends[0]) > len(np.unique(mesh("parts/fibre_cell_order3").boundary_faces(low)))


def test_new_nodes_lie_on_the_curve():
    part = mesh("parts/kirsch_order3")
    radius = np.linalg.norm(part.points[part.boundary_faces("hole")], axis=2).mean()
    for _ in range(3):
        part = part.refined(np.isin(part.cells, part.boundary_faces("hole")).any(1))
    assert len(part.boundary_faces("hole")) == 8 * len(mesh("parts/kirsch_order3").boundary_faces("hole"))
    assert np.linalg.norm(part.points[part.boundary_faces("hole")], axis=2) == pytest.approx(radius, rel=1e-4)


@pytest.mark.parametrize("cells", [[-1000], [10**6], [0.5], [True, False]])
def test_cells_that_do_not_exist_are_refused(cells):
    with pytest.raises(rfem.RfemError, match="cells"):
        mesh("lshape").refined(cells)
