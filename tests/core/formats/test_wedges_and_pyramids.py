"""Meshes with wedges and pyramids, which reading cuts into tetrahedra."""

import itertools

import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import netcdf_file
from support import drop_energy, measures, volume

import rfem_core as rfem

# The unit cube, with a point above it and two beside it: a hexahedron, a pyramid on top, and a wedge at x > 1.
CUBE = np.array([list(map(int, word)) for word in ["000", "100", "110", "010", "001", "101", "111", "011"]])
POINTS = np.vstack([CUBE, [0.5, 0.5, 2.5], [3, 0, 0], [3, 0, 1]])
CELLS = {"hexahedron": [*range(8)], "pyramid": [4, 5, 6, 7, 8], "wedge": [1, 9, 2, 5, 10, 6]}
VOLUME = 1 + 1 / 2 + 1
# The faces of each, in the order of Abaqus and of Exodus, with vertices counted from 1 as their manuals do.
ABAQUS_FACES = {"wedge": "123 465 1452 2563 3641", "pyramid": "1234 152 253 354 451"}
EXODUS_SIDES = {"wedge": "1254 2365 1463 132 456", "pyramid": "125 235 345 415 1432"}


def read(path):
    with pytest.warns(rfem.RfemWarning, match="so all its cells are cut into tetrahedra") as caught:
        mesh = rfem.read_mesh(path)
    assert len(caught) == 1, [str(warning.message) for warning in caught]
    return mesh


def integral(mesh, **place):
    """The volume of a region, or the area of a boundary, with their curves."""
    outputs = {"size": rfem.Integral(lambda u, x, p: 1.0, **place)}
    terms = [rfem.Diffusion(1.0), rfem.Reaction(1.0), rfem.Source(1.0)]
    return rfem.solve(rfem.Problem(domain=mesh, terms=terms, outputs=outputs)).outputs["size"]


def face_points(kind, face):
    return np.array(CELLS[kind])[[int(digit) - 1 for digit in face]]


def vertices_of(mesh, name):
    """The numbers in POINTS of the vertices of a boundary."""
    found = mesh.points[np.unique(mesh.boundary_faces(name))]
    return set(np.linalg.norm(found[:, None] - POINTS, axis=2).argmin(1))


def mesh_a_rod(gmsh, order, is_incomplete):
    """A rod of radius 1: hexahedra and wedges below z = 1, and above that tetrahedra, with pyramids between."""
    gmsh.option.setNumber("General.AbortOnError", 0)  # it reports one for each wedge past the second order
    occ = gmsh.model.occ
    occ.addDisk(0, 0, 0, 1, 1)
    (_, middle), (_, lower), (_, lower_wall) = occ.extrude([(2, 1)], 0, 0, 1, numElements=[2], recombine=True)
    _, (_, upper), _ = occ.extrude([(2, middle)], 0, 0, 1.5)
    occ.synchronize()
    gmsh.model.mesh.setRecombine(2, 1)
    for dimension, tag, name in ((3, lower, "lower"), (3, upper, "upper"), (2, 1, "base"), (2, lower_wall, "wall")):
        gmsh.model.addPhysicalGroup(dimension, [tag], name=name)
    options = {"MeshSizeMax": 0.55, "RecombinationAlgorithm": 0, "ElementOrder": order, "SaveElementTagType": 2}
    for name, value in {**options, "SecondOrderIncomplete": is_incomplete}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.mesh.generate(3)
    assert len(gmsh.model.mesh.getElementTypes(3)) == 4


@pytest.mark.parametrize(
    ("order", "is_incomplete", "miss"),
    [
        (2, True, 3e-4),
        (2, False, 3e-4),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in [(3, False, 5e-5), (4, False, 5e-6)]),
    ],
)
def test_curves_and_groups_survive(gmsh, tmp_path, order, is_incomplete, miss):
    mesh_a_rod(gmsh, order, is_incomplete)
    gmsh.write(path := str(tmp_path / "rod.msh"))
    mesh = read(path)
    assert mesh.order == order
    found = [
        integral(mesh, region="lower"),
        integral(mesh, region="upper"),
        integral(mesh, on="base"),
        integral(mesh, on="wall"),
    ]
    assert np.divide(found, np.pi) == pytest.approx([1, 1.5, 1, 2], rel=miss)


@pytest.mark.parametrize(
    ("suffix", "order", "is_incomplete"),
    [
        *((suffix, 1, False) for suffix in ("inp", "bdf", "vtk", "su2", "med")),
        *((suffix, 2, True) for suffix in ("vtk", "med", "bdf")),
        ("vtk", 2, False),
    ],
)
def test_each_format_gives_the_same_mesh(gmsh, tmp_path, suffix, order, is_incomplete):
    mesh_a_rod(gmsh, order, is_incomplete)
    for ending in ("msh", suffix):
        gmsh.write(str(tmp_path / f"rod.{ending}"))
    expected, found = read(tmp_path / "rod.msh"), read(tmp_path / f"rod.{suffix}")
    assert (found.cell_count, found.order) == (expected.cell_count, order)
    assert drop_energy(found, "zmin", "zmax") == pytest.approx(drop_energy(expected, "zmin", "zmax"), rel=1e-5)


@pytest.mark.parametrize("suffix", ["inp", "bdf"])
def test_wedges_of_the_second_order(gmsh, tmp_path, suffix):
    gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
    gmsh.model.occ.extrude([(2, 1)], 0, 0, 1, numElements=[2], recombine=True)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(3, [1])
    for name, value in {"MeshSizeMax": 0.55, "ElementOrder": 2, "SecondOrderIncomplete": 1}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.mesh.generate(3)
    gmsh.write(path := str(tmp_path / f"rod.{suffix}"))
    assert integral(read(path)) == pytest.approx(np.pi, rel=3e-4)


@pytest.mark.parametrize("suffix", ["vtu", "xdmf", "mesh"])
def test_as_meshio_writes_them(tmp_path, suffix):
    blocks = [(kind, [cell]) for kind, cell in CELLS.items()]
    meshio.Mesh(POINTS, blocks, cell_data={"material": [[1], [2], [3]]}).write(path := tmp_path / f"three.{suffix}")
    assert list(measures(read(path)).values()) == pytest.approx([1, 1 / 2, 1])


def abaqus_file(path, cells, more=""):
    nodes = "".join(f"{i}, {x}, {y}, {z}\n" for i, (x, y, z) in enumerate(POINTS, 1))
    rows = (
        f"*Element, type=C3D{len(c)}, elset=all\n{i}, {str([v + 1 for v in c])[1:-1]}\n" for i, c in enumerate(cells, 1)
    )
    path.write_text(f"*Node\n{nodes}{''.join(rows)}{more}")
    return path


def test_the_faces_of_abaqus(tmp_path):
    faces = {
        f"{kind}{side}": (f"{list(CELLS).index(kind) + 1}, S{side}", face_points(kind, face))
        for kind, text in ABAQUS_FACES.items()
        for side, face in enumerate(text.split(), 1)
    }
    surfaces = "".join(f"*Surface, name={name}\n{line}\n" for name, (line, _) in faces.items())
    mesh = read(abaqus_file(tmp_path / "three.inp", CELLS.values(), surfaces + "*Surface, name=skin\nall,\n"))
    assert all(vertices_of(mesh, name) == set(points) for name, (_, points) in faces.items())
    assert len(mesh.boundary_faces("skin")) == len(mesh.boundary_faces("boundary"))


def test_hexahedra_that_repeat_nodes(tmp_path):
    collapsed = [CELLS["hexahedron"], [4, 5, 6, 7, 8, 8, 8, 8], [1, 9, 2, 2, 5, 10, 6, 6]]
    mesh = read(abaqus_file(tmp_path / "three.inp", collapsed))
    assert (mesh.cell_count, volume(mesh)) == (6 + 2 + 3, pytest.approx(VOLUME))


def test_the_faces_that_nastran_presses(tmp_path):
    cards = [f"GRID,{i},,{x},{y},{z}" for i, (x, y, z) in enumerate(POINTS, 1)]
    cards += ["CHEXA,1,1,1,2,3,4,5,6,+\n+,7,8", "CPYRAM,2,1,5,6,7,8,9", "CPENTA,3,1,2,10,3,6,11,7"]
    cards += ["PLOAD4,1,3,1.,,,,10", "PLOAD4,2,3,1.,,,,10,7", "PLOAD4,3,2,1.,,,,5,6"]
    (path := tmp_path / "three.bdf").write_text("\n".join(cards))
    mesh = read(path)
    assert [vertices_of(mesh, f"PLOAD4={i}") for i in (1, 2, 3)] == [{1, 9, 2}, {9, 2, 6, 10}, {4, 5, 8}]


def test_the_sides_of_exodus(tmp_path):
    sides = [(kind, side, face) for kind, text in EXODUS_SIDES.items() for side, face in enumerate(text.split(), 1)]
    arrays = {f"coord{axis}": column for axis, column in zip("xyz", POINTS.T)}
    arrays |= {f"connect{i}": np.int32([cell]) + 1 for i, cell in enumerate(CELLS.values(), 1)}
    for i, (kind, side, _) in enumerate(sides, 1):
        arrays |= {f"elem_ss{i}": np.int32([list(CELLS).index(kind) + 1]), f"side_ss{i}": np.int32([side])}
    with netcdf_file(path := tmp_path / "three.e", "w") as file:
        for size in {size for array in arrays.values() for size in array.shape}:
            file.createDimension(f"n{size}", size)
        for name, array in arrays.items():
            file.createVariable(name, array.dtype, [f"n{size}" for size in array.shape])[:] = array
        for i, kind in enumerate(CELLS, 1):
            file.variables[f"connect{i}"].elem_type = kind.upper()
    mesh = read(path)
    assert volume(mesh) == pytest.approx(VOLUME)
    for i, (kind, _, face) in enumerate(sides, 1):
        assert vertices_of(mesh, f"sideset={i}") == set(face_points(kind, face))


def test_fluent_with_faces_of_both_kinds_in_one_zone(tmp_path):
    tables = {**ABAQUS_FACES, "hexahedron": "1234 5876 1562 2673 3784 4851"}
    faces = {}
    for number, kind in enumerate(CELLS, 1):
        for points in (face_points(kind, face) + 1 for face in tables[kind].split()):
            faces.setdefault(frozenset(points), [len(points), *points]).append(number)
    rows = "\n".join(" ".join(f"{n:x}" for n in [*row, 0][: row[0] + 3]) for row in faces.values())
    points = "\n".join(" ".join(map(str, point)) for point in POINTS)
    zones = "(12 (2 1 2 1 0))\n(12 (3 3 3 1 6))"
    text = f"(2 3)\n(10 (1 1 b 1 3)(\n{points}))\n{zones}\n(13 (4 1 {len(faces):x} 2 0)(\n{rows}))"
    (path := tmp_path / "three.msh").write_text(text)
    assert measures(read(path)) == pytest.approx({"2": 3 / 2, "3": 1})


@given(seed=st.integers(0, 10**6))
def test_any_numbering_is_cut_conformingly_and_stays_periodic(tmp_path, seed):
    """Each cube of a grid is a hexahedron or six pyramids. A face that two cells cut differently would be a crack."""
    rng = np.random.default_rng(seed)
    points, blocks = [*itertools.product(range(3), repeat=3)], {"pyramid": [], "hexahedron": []}
    for i, low in enumerate(itertools.product(range(2), repeat=3)):
        cube = (CUBE + low) @ [9, 3, 1]
        if i and rng.random() < 1 / 2:
            blocks["hexahedron"].append(cube)
        else:
            faces = ([int(digit) for digit in word] for word in ["0123", "4567", "0154", "1265", "2376", "3047"])
            blocks["pyramid"] += [[*np.roll(cube[face], rng.integers(4)), len(points)] for face in faces]
            points.append(np.add(low, 1 / 2))
    numbers = rng.permutation(len(points))
    cells = [(kind, numbers[np.array(block)]) for kind, block in blocks.items() if block]
    meshio.Mesh(np.array(points, float)[np.argsort(numbers)], cells).write(path := tmp_path / "grid.vtu")
    mesh = read(path)
    assert (volume(mesh), len(mesh.boundary_faces("boundary"))) == (pytest.approx(8), 48)
    low, high = (np.sort(mesh.points[mesh.boundary_faces(side)].mean(1) @ [0, 1, np.pi]) for side in ("xmin", "xmax"))
    assert low == pytest.approx(high)
