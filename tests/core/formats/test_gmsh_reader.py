import subprocess
import sys

import meshio
import numpy as np
import pytest
from support import DATA

import rfem_core as rfem
from rfem_core.formats.mesh_reader import read_mesh_data
from rfem_core.formats.readers.gmsh.reader import read_gmsh

SQUARE_2 = """$MeshFormat
2.2 0 8
$EndMeshFormat
$Nodes
4
1 0 0 0
2 1 0 0
3 1 1 0
4 0 1 0
$EndNodes
$Elements
3
1 1 2 7 1 1 2
2 2 2 5 1 1 2 3
3 2 2 5 1 1 3 4
$EndElements
"""
SQUARE_4 = """$MeshFormat
4.1 0 8
$EndMeshFormat
$Nodes
1 4 1 4
2 1 0 4
1
2
3
4
0 0 0
1 0 0
1 1 0
0 1 0
$EndNodes
$Elements
1 2 1 2
2 1 2 2
1 1 2 3
2 1 3 4
$EndElements
"""
TRIANGLES = [[0, 1, 2], [0, 2, 3]]


def read(tmp_path, text):
    path = tmp_path / "square.msh"
    path.write_text(text)
    return read_mesh_data(path)


@pytest.mark.parametrize("hexahedra", [False, True])
@pytest.mark.parametrize(("order", "incomplete"), [(1, 0), (2, 0), (2, 1), (3, 0), (4, 0)])
def test_all_nodes_of_all_cells_match_meshio(gmsh, tmp_path, hexahedra, order, incomplete):
    gmsh.model.occ.addBox(0, 0, 0, 1, 2, 3)
    gmsh.model.occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMin", 2)
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
    if hexahedra:
        gmsh.model.mesh.setTransfiniteAutomatic()
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(order)
    path = tmp_path / "box.msh"
    for version, binary in [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)]:
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(str(path))
        mesh = read_gmsh(path.read_bytes())
        expected = meshio.gmsh.read(path)
        assert mesh.blocks[-1].cell_type.startswith("hexahedron" if hexahedra else "tetra")
        assert np.array_equal(mesh.points, expected.points)
        for block, expected_block in zip(mesh.blocks, expected.cells, strict=True):
            assert block.cell_type == expected_block.type
            # From order 3 on, meshio keeps Gmsh's order of a cell's nodes, and we have VTK's.
            arranged = np.sort if order > 2 else np.asarray
            assert np.array_equal(arranged(block.nodes), arranged(expected_block.data))


@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize("binary", [False, True])
def test_files_that_meshio_writes(tmp_path, version, binary):
    path = tmp_path / "square.msh"
    points = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
    meshio.gmsh.write(path, meshio.Mesh(points, {"triangle": TRIANGLES}), version, binary)
    mesh = read_mesh_data(path)
    assert np.array_equal(mesh.points, points)
    assert mesh.blocks["triangle"].tolist() == TRIANGLES


@pytest.mark.parametrize("tag", [0, 9, 10**15])
def test_node_tags_may_have_gaps_and_any_order(tmp_path, tag):
    text = SQUARE_4.replace("\n2\n", f"\n{tag}\n").replace("1 1 2 3", f"1 1 {tag} 3")
    assert read(tmp_path, text).blocks["triangle"].tolist() == TRIANGLES
    with pytest.raises(rfem.RfemError, match="a node that does not exist"):
        read(tmp_path, text.replace("2 1 3 4", "2 1 3 2"))


def test_elements_may_differ_in_their_number_of_tags(tmp_path):
    mesh = read(tmp_path, SQUARE_2.replace("2 2 2 5 1 1 2 3", "2 2 0 1 2 3"))
    assert mesh.blocks["triangle"].tolist() == TRIANGLES
    assert [group.number for group in mesh.groups] == [7, 5]
    assert mesh.groups[1].members["triangle"].tolist() == TRIANGLES[1:]


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (SQUARE_2, "$Elements\n3", "$Elements\n2", "damaged"),
        (SQUARE_2, "1 1 3 4", "1 1 3", "damaged"),
        (SQUARE_2, "1 1 3 4", "1 1 3 0", "a node that does not exist"),
        (SQUARE_2, "4 0 1 0", "3 0 1 0", "the same number"),
        (SQUARE_2, "4 0 1 0", "4 0 1 0,5", "damaged"),
        (SQUARE_2, "4 0 1 0", "4.5 0 1 0", "damaged"),
        (SQUARE_4, "2 1 2 2", "2 1 2 1", "damaged"),
        (SQUARE_4, "2 1 2 2", "2 1 999 2", "damaged"),
        (SQUARE_4, "2 1 0 4", "2 1 0 4000000000000", "damaged"),
        (SQUARE_4, "2 1 0 4", "2 1 1 4", "parametric nodes"),
        (SQUARE_4, "2 1 3 4", "2 1 3 5", "a node that does not exist"),
    ],
    ids=lambda value: value[:20],
)
def test_damage_is_refused(tmp_path, text, old, new, message):
    with pytest.raises(rfem.RfemError, match=message):
        read(tmp_path, text.replace(old, new))


def test_reading_a_gmsh_file_does_not_import_meshio():
    code = (
        "import sys; from rfem_core.formats import mesh_reader, mesh_writer;"
        "mesh_reader.read_mesh_data(sys.argv[1]); assert 'meshio' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, DATA / "meshes" / "lshape.msh"], check=True)
