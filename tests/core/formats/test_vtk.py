"""VTK's formats, against VTK itself."""

import numpy as np
import pytest
from support import DATA, bar, measures, mesh, poisson, volume
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonDataModel import vtkCellTypeUtilities
from vtkmodules.vtkFiltersSources import vtkCellTypeSource
from vtkmodules.vtkIOLegacy import vtkUnstructuredGridWriter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader, vtkXMLUnstructuredGridWriter

import rfem_core as rfem


def row_of_three(cell="vtkQuad", order=1):
    """Three unit blocks along x, with material 5 in the first and 8 in the others."""
    source = vtkCellTypeSource()
    source.SetCellType(vtkCellTypeUtilities.GetTypeIdFromClassName(cell))
    source.SetCellOrder(order)
    source.SetBlocksDimensions(3, 1, 1)
    source.Update()
    grid = source.GetOutput()
    far_ends = np.array([grid.GetCell(i).GetBounds()[1] for i in range(grid.GetNumberOfCells())])
    materials = numpy_to_vtk(np.where(far_ends < 1.01, 5, 8).astype(np.int32), deep=True)
    materials.SetName("MaterialID")
    grid.GetCellData().AddArray(materials)
    return grid


def written(path, grid, settings=""):
    writer = vtkXMLUnstructuredGridWriter() if path.suffix == ".vtu" else vtkUnstructuredGridWriter()
    writer.SetFileName(str(path))
    writer.SetInputData(grid)
    for setting in settings.split():
        name, _, value = setting.partition("=")
        getattr(writer, name)(*([int(value)] if value else []))
    assert writer.Write()
    return path


@pytest.mark.parametrize(
    ("suffix", "settings"),
    [
        (".vtu", "SetDataModeToAscii"),
        (".vtu", "SetDataModeToBinary"),
        (".vtu", "SetDataModeToBinary SetCompressorTypeToNone SetHeaderTypeToUInt64"),
        (".vtu", "SetDataModeToAppended SetBlockSize=16"),
        (".vtu", "SetDataModeToAppended EncodeAppendedDataOff SetCompressorTypeToLZMA"),
        (".vtu", "SetDataModeToAppended EncodeAppendedDataOff SetCompressorTypeToNone SetByteOrderToBigEndian"),
        (".vtu", "SetDataModeToAppended SetCompressorTypeToNone"),
        (".vtk", "SetFileTypeToASCII"),
        (".vtk", "SetFileTypeToBinary"),
        (".vtk", "SetFileTypeToASCII SetFileVersion=42"),
        (".vtk", "SetFileTypeToBinary SetFileVersion=42"),
    ],
)
def test_every_way_that_vtk_writes(tmp_path, suffix, settings):
    assert bar(rfem.read_mesh(written(tmp_path / f"row{suffix}", row_of_three(), settings)), 8) == pytest.approx(1.2)


@pytest.mark.parametrize(
    ("cell", "order"),
    [
        *((f"vtk{shape}", 1) for shape in ("Triangle", "Tetra", "Hexahedron")),
        *((f"vtkQuadratic{shape}", 2) for shape in ("Triangle", "Quad", "Tetra", "Hexahedron")),
        *((f"vtkLagrange{shape}", 3) for shape in ("Triangle", "Quadrilateral", "Tetra", "Hexahedron")),
    ],
)
def test_cells_of_every_order(tmp_path, cell, order):
    row = rfem.read_mesh(written(tmp_path / "row.vtu", row_of_three(cell, order)))
    assert measures(row) == pytest.approx({"MaterialID=5": 1, "MaterialID=8": 2})


def test_all_pieces_are_read_and_joined(tmp_path):
    pieces = DATA / "meshes" / "other-formats" / "two_pieces.vtu"
    whole = rfem.read_mesh(pieces)
    assert len(whole.cells) == 4 and volume(whole) == pytest.approx(2)
    (tmp_path / "part.vtu").write_bytes(pieces.read_bytes())
    (tmp_path / "all.pvtu").write_text(
        '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid><Piece Source="part.vtu"/></PUnstructuredGrid></VTKFile>'
    )
    assert np.array_equal(rfem.read_mesh(tmp_path / "all.pvtu").points, whole.points)


def read_by_vtk(path):
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def test_vtk_reads_a_solution(tmp_path):
    solution = rfem.solve(poisson(mesh("lshape_triangles_and_quads")))
    solution.save(tmp_path / "u.vtu")
    grid = read_by_vtk(tmp_path / "u.vtu")
    assert grid.GetNumberOfCells() == 34 + 152
    assert np.array_equal(vtk_to_numpy(grid.GetPoints().GetData())[:, :2], solution.mesh.points)
    assert np.array_equal(vtk_to_numpy(grid.GetPointData().GetArray("u")), solution.values)


@pytest.mark.parametrize("name", ["R&D", "T<0", "Träger", "σ > 1", "12"])
def test_names_stay_text(tmp_path, name):
    text = (DATA / "meshes" / "lshape.msh").read_text().replace("plate", name)
    (tmp_path / "in.msh").write_text(text, encoding="utf-8")
    for suffix in (".msh", ".vtu"):
        rfem.read_mesh(tmp_path / "in.msh").save(tmp_path / f"out{suffix}")
        assert measures(rfem.read_mesh(tmp_path / f"out{suffix}"))[name] == pytest.approx(0.75)
    arrays = read_by_vtk(tmp_path / "out.vtu").GetCellData()
    assert any(arrays.GetArrayName(i).endswith(name) for i in range(arrays.GetNumberOfArrays()))
