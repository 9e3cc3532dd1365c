"""The formats of other programs, as those programs or meshio write them."""

import sys

import h5py
import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import netcdf_file
from support import DATA, bar, drop_energy, measures, volume

import rfem_core as rfem

FILES = DATA / "meshes" / "other-formats"
# Three unit squares in a row.
POINTS = np.array([[x, y] for y in range(2) for x in range(4)], float)
QUADS = np.array([[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6]])


@pytest.mark.parametrize("suffix", ["med", "msh"])
def test_materials_keep_their_names(suffix):
    assert bar(rfem.read_mesh(FILES / f"two_materials.{suffix}"), "b") == pytest.approx(1.1)


def test_su2_keeps_its_markers():
    found, expected = (measures(rfem.read_mesh(FILES / f"two_materials.{suffix}")) for suffix in ("su2", "msh"))
    assert found and found == pytest.approx({name: expected[name] for name in found})


def test_medit_numbers_are_called_what_they_are(gmsh, tmp_path):
    gmsh.open(str(FILES / "two_materials.msh"))
    gmsh.write(path := str(tmp_path / "bar.mesh"))
    mesh = rfem.read_mesh(path)
    assert bar(mesh, 2) == pytest.approx(1.1)
    with pytest.raises(rfem.RfemError, match="Medit reference"):
        bar(mesh, 99)


@pytest.mark.parametrize("layout", ["XML", "HDF", "Binary"])
def test_xdmf_with_cells_of_several_kinds(tmp_path, layout):
    cells = [("quad", QUADS[:2]), ("triangle", [[2, 3, 7], [2, 7, 6]]), ("line", [[3, 7]])]
    data = meshio.Mesh(POINTS, cells, cell_data={"tags": [[1, 2], [2, 2], [5]]})
    meshio.xdmf.write(tmp_path / "row.xdmf", data, data_format=layout)
    assert measures(rfem.read_mesh(tmp_path / "row.xdmf")) == pytest.approx({"tags=1": 1, "tags=2": 2, "tags=5": 1})


def characters(*names):
    return np.array([list(name.ljust(8, "\0")) for name in names], "S1")


EXODUS = {
    "coordx": POINTS[:, 0],
    "coordy": POINTS[:, 1],
    "connect1": np.int32(QUADS[:1] + 1),
    "connect2": np.int32(QUADS[1:] + 1),
    "eb_prop1": np.int32([10, 20]),
    "eb_names": characters("", "copper"),
    "elem_ss1": np.int32([3]),
    "side_ss1": np.int32([2]),
    "ss_prop1": np.int32([7]),
    "ss_names": characters("outlet"),
    "node_ns1": np.int32([1, 5]),
    "ns_prop1": np.int32([4]),
}


def write_classic_exodus(path):
    with netcdf_file(path, "w") as file:
        for name, values in EXODUS.items():
            axes = [f"{name}_{axis}" for axis in range(values.ndim)]
            for axis, length in zip(axes, values.shape):
                file.createDimension(axis, length)
            variable = file.createVariable(name, values.dtype, axes)
            variable[:], variable.elem_type = values, "QUAD4"


def write_hdf5_exodus(path):
    with h5py.File(path, "w") as file:
        for name, values in EXODUS.items():
            file.create_dataset(name, data=values).attrs["elem_type"] = np.bytes_("quad4")


@pytest.mark.parametrize("write", [write_classic_exodus, write_hdf5_exodus])
def test_exodus_keeps_blocks_and_sets(tmp_path, write):
    write(tmp_path / "row.exo")
    mesh = rfem.read_mesh(tmp_path / "row.exo")
    assert bar(mesh, "copper") == pytest.approx(1.2) and bar(mesh, 10) == pytest.approx(2.1)
    assert drop_energy(mesh, 4, "outlet") == pytest.approx(1 / 6)


def test_an_ansys_file_named_msh(tmp_path):
    (tmp_path / "two.msh").write_text(
        '(0 "two squares")\n(2 2)\n(10 (0 1 6 0 2))\n(10 (1 1 6 1 2)(\n0 0\n1 0\n3 0\n0 1\n1 1\n3 1\n))\n'
        "(12 (2 1 1 1 3))\n(12 (a 2 2 1 3))\n(13 (3 1 1 2 2)(\n2 5 1 2\n))\n(13 (4 2 2 3 2)(\n4 1 1 0\n))\n"
        "(13 (5 3 7 3 2)(\n1 2 1 0\n2 3 2 0\n3 6 2 0\n6 5 2 0\n5 4 1 0\n))\n"
        "(45 (2 fluid air)())\n(45 (10 solid steel)())\n(45 (4 wall inlet)())\n(45 (5 wall rest)())\n"
    )
    assert measures(rfem.read_mesh(tmp_path / "two.msh")) == pytest.approx(
        {"air": 1, "steel": 2, "inlet": 1, "rest": 7}
    )


def test_a_format_that_is_left_to_meshio(tmp_path):
    meshio.write(tmp_path / "two.off", meshio.Mesh(np.pad(POINTS, [(0, 0), (0, 1)]), [("triangle", [[0, 1, 4]])]))
    assert volume(rfem.read_mesh(tmp_path / "two.off")) == pytest.approx(0.5)


@pytest.mark.parametrize("suffix", [".inp", ".bdf", ".vtk", ".mesh"])
def test_triangles_as_meshio_writes_them(tmp_path, suffix):
    data = meshio.Mesh(np.pad(POINTS, [(0, 0), (0, 1)]), [("triangle", [[0, 1, 4], [1, 5, 4]])])
    meshio.write(tmp_path / f"square{suffix}", data)
    assert volume(rfem.read_mesh(tmp_path / f"square{suffix}")) == pytest.approx(1)


@pytest.mark.parametrize("suffix", [".inp", ".bdf", ".vtk", ".mesh"])
def test_second_order_quadrilaterals_as_gmsh_writes_them(gmsh, tmp_path, suffix):
    gmsh.model.occ.addRectangle(0, 0, 0, 2, 1)
    gmsh.model.occ.synchronize()
    gmsh.option.setNumber("Mesh.RecombineAll", 1)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    gmsh.write(path := str(tmp_path / f"plate{suffix}"))
    assert volume(rfem.read_mesh(path)) == pytest.approx(2)


def test_a_missing_library_is_named_with_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(rfem.RfemError, match=r"h5py.*\[formats\]"):
        rfem.read_mesh(FILES / "two_materials.med")


@pytest.mark.filterwarnings("ignore::rfem_core.RfemWarning")
@pytest.mark.parametrize("path", sorted(FILES.iterdir()), ids=lambda path: path.name)
@given(st.floats(0, 1), st.integers(1, 30), st.binary(max_size=5))
def test_a_damaged_file_never_gives_a_bare_exception(tmp_path, path, share, lost, noise):
    data = path.read_bytes()
    start = int(share * len(data))
    (damaged := tmp_path / path.name).write_bytes(data[:start] + noise + data[start + lost :])
    try:
        mesh = rfem.read_mesh(damaged)
    except rfem.RfemError as error:
        assert path.name in str(error)
    else:
        assert volume(mesh) > 0
