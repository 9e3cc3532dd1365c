"""Meshes from arrays, and from other meshes."""

import numpy as np
import pytest
from support import bar, drop_energy, mesh, poisson, triangulated_square, volume

import rfem_core as rfem


def test_a_mixed_mesh_is_made_again_from_its_own_arrays():
    mixed = mesh("lshape_triangles_and_quads")
    again = rfem.make_mesh(mixed.points, mixed.cells)
    assert rfem.solve(poisson(again)).energy == pytest.approx(rfem.solve(poisson(mixed)).energy, rel=1e-12)


def test_a_quadrilateral_may_lie_in_another_plane():
    assert volume(rfem.make_mesh([[0, 5, 0], [2, 5, 0], [2, 5, 3], [0, 5, 3]], [[0, 1, 2, 3]])) == pytest.approx(6)


def test_a_moved_mesh_selects_by_its_new_coordinates():
    square = triangulated_square(4)
    for domain in (square.moved(2 * square.points), rfem.make_mesh(2 * square.points, square.cells)):
        assert bar(domain, {"x": (0, 1)}) == pytest.approx(1.1)


def test_a_physical_point_is_called_one(gmsh, tmp_path):
    gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [1], name="plate")
    gmsh.model.addPhysicalGroup(0, [1], name="pin")
    gmsh.model.mesh.generate(2)
    gmsh.write(path := str(tmp_path / "pinned.msh"))
    terms = [rfem.Diffusion(1.0), rfem.Neumann(1.0, on="pin")]
    with pytest.raises(rfem.RfemError, match="'pin' is a Physical Point") as caught:
        rfem.solve(rfem.Problem(domain=rfem.read_mesh(path), terms=terms, dirichlet={"xmax": 0.0}))
    assert "Did you mean" not in str(caught.value)


def test_a_poor_start_is_brought_up_to_the_quality_that_is_asked():
    square = triangulated_square(4)
    points = square.points.copy()
    points[np.abs(points - 0.5).max(1) < 0.01] += (0.23, 0.0)
    start = square.moved(points)
    assert start.quality.min() < 0.15
    for problem in (poisson(square), poisson(start)):
        assert rfem.adapt(problem, start=start, min_quality=0.6).mesh.quality.min() >= 0.6


def test_a_side_of_the_box_holds_what_a_file_rounds_and_tells_of_a_near_miss():
    square = triangulated_square(4)

    def with_step(size):
        points = square.points.copy()
        points[(points[:, 0] == 0) & (points[:, 1] > 0.5), 0] += size
        return rfem.make_mesh(points, square.cells)

    assert drop_energy(with_step(1e-6)) == pytest.approx(0.5, rel=1e-5)
    with pytest.warns(rfem.RfemWarning, match="'xmin' leaves out faces near"):
        assert drop_energy(with_step(1e-4)) < 0.49
