"""Abaqus files, written as its manual allows."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DATA, bar, drop_energy, measures, volume

import rfem_core as rfem
from rfem_core.formats import mesh_reader

FILES = DATA / "meshes" / "other-formats"
# Three unit squares in a row.
NODES = "*Node\n" + "".join(f"{1 + i + 4 * j}, {i}., {j}.\n" for j in range(2) for i in range(4))
ROW = NODES + "*Element, type=CPS4\n1, 1, 2, 6, 5\n2, 2, 3, 7, 6\n3, 3, 4, 8, 7\n"
BRICK = np.array([[0, 0, 0], [1, 0, 0], [1, 2, 0], [0, 2, 0], [0, 0, 3], [1, 0, 3], [1, 2, 3], [0, 2, 3]], float)


@pytest.fixture
def read(tmp_path):
    def read(text, **others):
        for name, contents in others.items():
            (tmp_path / f"{name}.inp").write_text(contents)
        (tmp_path / "job.inp").write_text(text)
        return rfem.read_mesh(tmp_path / "job.inp")

    return read


def one_cell(kind, points):
    nodes = "".join(f"{i}, {', '.join(map(str, point))}\n" for i, point in enumerate(np.asarray(points).tolist(), 1))
    numbers = [str(n) for n in [1, *range(1, len(points) + 1)]]
    lines = ",\n".join(", ".join(numbers[start : start + 16]) for start in range(0, len(numbers), 16))
    return f"*Node\n{nodes}*Element, type={kind}, elset=cell\n{lines}\n"


def with_midpoints(corners, edges):
    return np.vstack([corners, *((corners[int(a)] + corners[int(b)]) / 2 for a, b in edges.split())])


@pytest.mark.parametrize(
    ("name", "region", "expected"),
    [
        ("elset_on_second_block", "STIFF", 4.2),
        ("elset_on_two_blocks", "stiff", 0.6),
        ("elset_given_twice", "STIFF", 1.5),
        ("two_materials", "b", 1.1),
    ],
)
def test_materials_are_on_the_right_cells(name, region, expected):
    assert bar(rfem.read_mesh(FILES / f"{name}.inp"), region) == pytest.approx(expected)


def test_the_other_samples():
    assert volume(rfem.read_mesh(FILES / "two_parts.inp")) == pytest.approx(3)
    assert volume(rfem.read_mesh(FILES / "plane_strain.inp")) == pytest.approx(6)
    assert drop_energy(rfem.read_mesh(FILES / "nset_surface.inp"), "HELD", "PUSHED") == pytest.approx(1 / 12)
    assert drop_energy(rfem.read_mesh(FILES / "tet10.inp")) == pytest.approx(0.5)


@pytest.mark.parametrize(
    "sets",
    [
        "*Elset, elset=ends\n1, 3",
        "*ELSET,ELSET=ENDS,GENERATE\n1,3,2",
        "*elset, elset = Ends, gen\n1, 1\n3, 3,",
        "*Elset, elset=ends\n1,\n** a comment\n\n3,\n3",
        "*Elset, elset=a\n1\n*Elset, elset=b\n3\n*Elset, elset=ends\nA, b",
        '*Elset,\n elset="ends"\n1\n*Elset, elset=ends\n3',
        "*Elset, elset=s\n1, 3\n*Solid Section, elset=s, material=ends\n1.,",
    ],
)
def test_the_ways_to_write_a_set(read, sets):
    assert bar(read(ROW + sets), "ends") == pytest.approx(1.2)


@pytest.mark.parametrize(
    "surface",
    [
        "*Surface, name=top\n1, S3\n2, s3",
        "*Elset, elset=two\n1, 2\n*Surface, type=ELEMENT, name=top\ntwo, S3",
        "*Nset, nset=top, generate\n5, 7",
        "*Nset, nset=n\n5, 6, 7\n*Surface, type=NODE, name=top\nn, 1.",
        "*Surface, name=a\n1, S3\n*Surface, name=b\n2, S3\n*Surface, name=top, combine=UNION\na, b",
    ],
)
def test_the_ways_to_write_a_surface(read, surface):
    mesh = read(ROW + surface)
    faces = mesh.points[mesh.topology.side_vertices[mesh.topology.boundary("top")]]
    assert sorted(faces.mean(1).tolist()) == [[0.5, 1], [1.5, 1]]


@pytest.mark.parametrize(
    ("kinds", "points", "size", "faces"),
    [
        ("CPS3 CPE3H CAX3 DC2D3", [[0, 0], [3, 0], [0, 4]], 6, [3, 5, 4]),
        ("CPS6M DCAX6", with_midpoints(np.array([[0, 0], [3, 0], [0, 4]]), "01 12 20"), 6, [3, 5, 4]),
        ("CPS4R CPE4I CPEG4 CAX4RT", [[0, 0], [5, 0], [2, 4], [0, 4]], 14, [5, 5, 2, 4]),
        ("CPE8RH DC2D8", with_midpoints(BRICK[:4, :2], "01 12 23 30"), 2, [1, 2, 1, 2]),
        ("C3D4 DC3D4 C3D4H", BRICK[[0, 1, 3, 4]], 1, [1, 1.5, 3.5, 3]),
        ("C3D10 C3D10MH", with_midpoints(BRICK[[0, 1, 3, 4]], "01 12 20 03 13 23"), 1, [1, 1.5, 3.5, 3]),
        ("C3D8R C3D8I DC3D8", BRICK, 6, [2, 2, 3, 6, 3, 6]),
        ("C3D20R", with_midpoints(BRICK, "01 12 23 30 45 56 67 74 04 15 26 37"), 6, [2, 2, 3, 6, 3, 6]),
    ],
)
def test_every_family_of_cells_and_the_numbers_of_its_faces(read, kinds, points, size, faces):
    surfaces = "".join(f"*Surface, name=S{i}\ncell, S{i}\n" for i in range(1, len(faces) + 1))
    expected = {"cell": size, **{f"S{i}": face for i, face in enumerate(faces, 1)}}
    for kind in kinds.split():
        assert measures(read(one_cell(kind, points) + surfaces)) == pytest.approx(expected)


@given(st.floats(-180, 180), st.floats(5, 50))
def test_an_instance_is_moved_and_then_turned(read, degrees, shift):
    mesh = read(
        f"*Part, name=row\n{ROW}*Elset, elset=first\n1\n*End Part\n*Assembly, name=a\n"
        "*Instance, name=home, part=row\n*End Instance\n"
        f"*Instance, name=away, part=ROW\n{shift}, 0., 0.\n1., 0., 0., 1., 0., 1., {degrees}\n*End Instance\n"
        "*Elset, elset=far, instance=away\n2, 3\n*End Assembly\n*Step\n*Static\n*End Step\n"
    )
    home, away = (points @ [1, 1j] for points in np.split(mesh.points, 2))
    assert away == pytest.approx(1 + (home + shift - 1) * np.exp(1j * np.radians(degrees)))
    expected = {"first": 2, "home.first": 1, "away.first": 1, "far": 2, "home": 3, "away": 3}
    assert measures(mesh) == pytest.approx(expected)


def test_nodes_in_other_coordinates(read):
    cell = "*Element, type=CPS3\n1, 1, 2, 3"
    polar = read(f"*Node, system=C\n1, 0.\n2, 2.D0, 90.\n3, 3., 180., 0.\n{cell}")
    assert polar.points == pytest.approx(np.array([[0, 0], [0, 2], [-3, 0]]))
    turned = read(f"*System\n1., 1., 0., 1., 5., 0.\n*Node\n1, 0., 0.\n2, 2., 0.\n*System\n*Node\n3, 0., 1.\n{cell}")
    assert turned.points == pytest.approx(np.array([[1, 1], [1, 3], [0, 1]]))


def test_includes(read):
    nodes, cells = ROW.removeprefix("*Node\n").split("*Element")
    mesh = read("*Node, input=nodes.inp\n*INCLUDE, INPUT=Cells.INP\n", nodes=nodes, cells=f"*Element{cells}")
    assert volume(mesh) == pytest.approx(3)
    with pytest.raises(rfem.RfemError, match="line 1 of .*second.inp, the include of 'job.inp' loops"):
        read("*Include, input=second.inp", second="*Include, input=job.inp")


def test_includes_that_multiply_are_past_the_size_limit(read, monkeypatch):
    monkeypatch.setattr(mesh_reader, "MAX_BYTES", 10**7)
    doubling = {f"f{i}": f"*Include, input=f{i + 1}.inp\n" * 2 for i in range(40)}
    with pytest.raises(rfem.RfemError, match="size limit"):
        read("*Include, input=f0.inp", **doubling, f40="** nothing")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("*Ngen\n1, 4", r"line 14 .*\*Ngen changes the mesh"),
        ("*Elcopy, old set=a", r"line 14 .*\*Elcopy"),
        ("*Node, scale=2\n20, 0., 0.", "line 14 .*SCALE"),
        ("*Node\n20, <width>, 0.", "line 15 .*plain numbers"),
        ("*Node\n1, 9., 9.", "two different nodes have the same number, 1"),
        ("*Element, type=COH2D4\n9, 1, 2, 6, 5", "line 14 .*COH2D4"),
        ("*Element, type=CPS3\n9, 1, 2, 99", "line 15 .*node 99"),
        ("*Element, type=CPS4\n9, 1, 2", "line 15 .*truncated"),
        ("*Element, type=B21\n9, 1, 8", "B21 in line 14 .*beams"),
        ("*Elset, elset=a\nabsent", "line 15 .*no element set 'absent'"),
        ("*Surface, name=a\n1, S5", "line 15 .*no face S5"),
        ("*Include, input=absent.inp", "line 14 .*no file 'absent.inp'"),
        ("*Part, name=a", "truncated"),
    ],
)
def test_what_is_not_understood_is_refused_by_name_and_line(read, more, message):
    with pytest.raises(rfem.RfemError, match=message):
        read(ROW + more)


def test_ties_are_told_of(read):
    with pytest.warns(rfem.RfemWarning, match=r"join nothing: \*Tie in line 14"):
        read(ROW + "*Tie, name=t\na, b")
