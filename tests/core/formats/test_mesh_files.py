import meshio
import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st
from support import DATA, LSHAPE_ENERGY, measures, mesh, poisson, skfem_poisson, uniform_mesh

import rfem_core as rfem
from rfem_core.formats import mesh_reader

ENERGY = -0.00649821925912
MESHES = DATA / "meshes"


def same_as_lshape(other, wall="wall"):
    """The same triangles and the same wall, whatever their order."""

    def shapes(m, cells):
        return sorted(sorted(map(tuple, corners)) for corners in m.points[cells].round(12).tolist())

    def walls(m, name):
        return shapes(m, m.topology.side_vertices[m.topology.boundary(name)])

    reference = mesh("lshape")
    return shapes(other, other.cells) == shapes(reference, reference.cells) and walls(other, wall) == walls(
        reference, "wall"
    )


@pytest.mark.parametrize("name", ["v22", "binary", "saveall", "unnamed_groups", "overlapping_groups", "second_order"])
def test_the_lshape_however_it_was_saved(name):
    other = mesh(f"lshape_{name}")
    assert same_as_lshape(other, 10 if name == "unnamed_groups" else "wall")
    assert other.quality.min() > 0.5


def test_energies():
    assert rfem.solve(poisson(mesh("lshape_clockwise"), "wall")).energy == pytest.approx(ENERGY, rel=1e-11)
    assert LSHAPE_ENERGY < rfem.solve(poisson(mesh("lshape_triangles_and_quads"), "wall")).energy < 0.97 * LSHAPE_ENERGY
    far = rfem.make_mesh(1000 * mesh("lshape").points + 1e8, mesh("lshape").cells)
    assert rfem.solve(poisson(far)).energy == pytest.approx(1e12 * ENERGY, rel=1e-9)


@pytest.mark.parametrize("name", ["lshape", "lshape_v22"])
@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "  \n\n").rstrip().encode(),
        lambda text: text.replace("plate", "tôle").encode("cp1252"),
    ],
    ids=["windows", "mark", "utf-16", "padded", "code-page"],
)
def test_text_files_as_editors_leave_them(tmp_path, name, change):
    (path := tmp_path / "PART.MSH").write_bytes(change((MESHES / f"{name}.msh").read_text()))
    assert same_as_lshape(rfem.read_mesh(path))


@given(st.sampled_from(["lshape", "lshape_v22", "lshape_binary"]), st.floats(0, 0.999))
def test_a_truncated_file_is_an_error(tmp_path, name, share):
    data = (MESHES / f"{name}.msh").read_bytes()
    (path := tmp_path / "cut.msh").write_bytes(data[: int(share * len(data))])
    with pytest.raises(rfem.RfemError, match="cut.msh"):
        rfem.read_mesh(path)


def test_other_faults(tmp_path, monkeypatch):
    points, cells = mesh("lshape").points, mesh("lshape").cells
    tangled = points.copy()
    tangled[100] += 0.1
    (tmp_path / "noise.vtu").write_text("not XML")
    (tmp_path / "part.xyz").write_text("1 2 3")
    faults = {
        "add a Physical Surface": lambda: mesh("lshape_no_surface_group"),
        "No such file": lambda: rfem.read_mesh(tmp_path / "absent.msh"),
        "Cannot read the mesh.*noise": lambda: rfem.read_mesh(tmp_path / "noise.vtu"),
        "Cannot read the mesh.*xyz": lambda: rfem.read_mesh(tmp_path / "part.xyz"),
        "tangled": lambda: rfem.make_mesh(tangled, cells),
        "not convex": lambda: rfem.make_mesh([[0, 0], [1, 0], [0.2, 0.2], [0, 1]], [[0, 1, 2, 3]]),
        "not flat": lambda: rfem.make_mesh(np.column_stack([points, points[:, 0] ** 2]), cells),
        "indices from 0 to 196": lambda: rfem.make_mesh(points, cells + 1),
        "invert": lambda: mesh("lshape").moved(tangled),
    }
    for message, fault in faults.items():
        with pytest.raises(rfem.RfemError, match=message):
            fault()
    pieces = rfem.make_mesh(np.vstack([points, points + 2]), np.vstack([cells, cells + len(points)]))
    with pytest.raises(rfem.RfemError, match="nothing holds.*piece"):
        rfem.solve(poisson(pieces, "xmin"))
    with pytest.warns(rfem.RfemWarning, match="share no nodes"):
        rfem.make_mesh(np.vstack([points, points * (-1, 1)]), np.vstack([cells, cells + len(points)]))
    monkeypatch.setattr(mesh_reader, "MAX_BYTES", 1000)
    with pytest.raises(rfem.RfemError, match="size limit"):
        rfem.read_mesh(MESHES / "lshape.msh")


def two_squares(gmsh, **options):
    for x in (0, 1):
        gmsh.model.occ.addRectangle(x, 0, 0, 1, 1)
    gmsh.model.occ.fragment([(2, 1)], [(2, 2)])
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [1, 2], 1, "both")
    gmsh.model.addPhysicalGroup(2, [2], 2, "right side")
    gmsh.model.addPhysicalGroup(1, [tag for _, tag in gmsh.model.getBoundary([(2, 1), (2, 2)])], 1, "wall")
    for name, value in {"MeshSizeMax": 0.4, **options}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.mesh.generate(2)


@pytest.mark.parametrize(
    "options",
    [
        {"MshFileVersion": 2.2},
        {"MshFileVersion": 2.2, "Binary": 1},
        {"SaveAll": 1, "Binary": 1},
        {"ElementOrder": 3},
        {"ElementOrder": 2, "RecombineAll": 1, "SecondOrderIncomplete": 1},
        {"FirstNodeTag": 1000, "FirstElementTag": 5000},
    ],
    ids=str,
)
def test_files_from_gmsh(gmsh, tmp_path, options):
    two_squares(gmsh, **options)
    gmsh.write(path := str(tmp_path / "squares.msh"))
    assert measures(rfem.read_mesh(path)) == pytest.approx({"both": 2, "right side": 1, "wall": 6})


def test_curved_cells(gmsh, tmp_path):
    gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    gmsh.write(path := str(tmp_path / "part.msh"))
    disc = rfem.solve(poisson(rfem.read_mesh(path), "boundary"), degree=2)
    assert disc.energy == pytest.approx(-np.pi / 16, rel=1e-4)


def test_gmsh_and_scikit_fem_carry_on_from_an_adapted_mesh(gmsh, tmp_path):
    problem = poisson(mesh("lshape_overlapping_groups"), "wall")
    solution = rfem.adapt(problem, steps=20)
    solution.save(path := str(tmp_path / "adapted.msh"))
    gmsh.open(path)
    assert {gmsh.model.getPhysicalName(*group): group for group in gmsh.model.getPhysicalGroups()} == {
        "notch": (1, 1),
        "wall": (1, 10),
        "plate": (2, 20),
    }
    assert len(gmsh.model.mesh.getNodesForPhysicalGroup(1, 10)[0]) == 54
    assert np.ravel(gmsh.view.getModelData(gmsh.view.getTags()[0], 0)[2]) == pytest.approx(solution.values)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    points = coordinates.reshape(-1, 3)[np.argsort(tags), :2]
    cells = gmsh.model.mesh.getElementsByType(2)[1].reshape(-1, 3).astype(int) - 1
    assert skfem_poisson(skfem.MeshTri(points.T.copy(), cells.T.copy())) == pytest.approx(solution.energy, rel=1e-10)
    assert skfem_poisson(skfem.Mesh.load(path)) == pytest.approx(solution.energy, rel=1e-10)
    assert rfem.solve(problem, mesh=rfem.read_mesh(path)).energy == pytest.approx(solution.energy, rel=1e-10)
    solution.save(tmp_path / "u.vtu")
    assert meshio.read(tmp_path / "u.vtu").point_data["u"] == pytest.approx(solution.values)


@pytest.mark.parametrize("suffix", [".msh", ".vtu"])
@pytest.mark.parametrize("name", ["lshape_triangles_and_quads", "plate_with_hole", "fichera"])
def test_groups_survive_a_round_trip(tmp_path, name, suffix):
    mesh(name).save(path := tmp_path / f"mesh{suffix}")
    assert measures(rfem.read_mesh(path)) == pytest.approx(measures(mesh(name)), rel=1e-14)


def test_a_tensor_mesh_is_saved_with_its_boundaries(tmp_path):
    uniform_mesh(rfem.get_problem("lshape").domain, 6).save(path := tmp_path / "box.msh")
    assert measures(rfem.read_mesh(path)) == pytest.approx(
        {"domain": 0.75, "xmin": 1, "xmax": 0.5, "ymin": 0.5, "ymax": 1, "holes": 1}
    )
