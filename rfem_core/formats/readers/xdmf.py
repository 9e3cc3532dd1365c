"""Reads XDMF files. Grids that share their points, as FEniCS writes a mesh and its tags, make one mesh."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING
from xml.etree.ElementTree import Element

import numpy as np

from rfem_core.formats.common.errors import DamagedMeshError, FormatError, unsupported_cells
from rfem_core.formats.common.mesh_file import MeshFile, hdf5_file, hdf5_values, xml_root
from rfem_core.formats.common.raw_mesh import GROUP_PREFIX, RawMesh, join_pieces
from rfem_core.formats.common.text import parse_numbers
from rfem_core.formats.common.vtk_cells import POLY_LINE, POLY_VERTEX, POLYGON, mesh_from_vtk_cells
from rfem_core.mesh.data import Label, NodeSet, Origin

if TYPE_CHECKING:
    import h5py

SET = Origin("set")
# For each of XDMF's types: its names, its code in a mixed list, VTK's type, and its points; None where they vary.
_TYPES = [
    ("polyvertex", 1, POLY_VERTEX, None),
    ("polyline", 2, POLY_LINE, None),
    ("polygon", 3, POLYGON, None),
    ("triangle", 4, 5, 3),
    ("quadrilateral", 5, 9, 4),
    ("tetrahedron", 6, 10, 4),
    ("pyramid", 7, 14, 5),
    ("wedge", 8, 13, 6),
    ("hexahedron", 9, 12, 8),
    ("edge_3", 34, 21, 3),
    ("quadrilateral_9 quad_9", 35, 28, 9),
    ("triangle_6 tri_6", 36, 22, 6),
    ("quadrilateral_8 quad_8", 37, 23, 8),
    ("tetrahedron_10 tet_10", 38, 24, 10),
    ("pyramid_13", 39, 27, 13),
    ("wedge_15", 40, 26, 15),
    ("wedge_18", 41, 32, 18),
    ("hexahedron_20 hex_20", 48, 25, 20),
    ("hexahedron_27 hex_27", 50, 29, 27),
]
_BY_NAME = {name: (vtk, count) for names, _, vtk, count in _TYPES for name in names.split()}
_BY_CODE = {code: (vtk, count) for _, code, vtk, count in _TYPES}
_NUMBER_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


def _setting(element: Element, *names: str, default: str = "") -> str:
    """Return the first of these attributes that is set, in lower case. Versions of XDMF name them differently."""
    return next((element.attrib[name] for name in names if name in element.attrib), default).strip().lower()


def _grids(parent: Element) -> Iterator[Element]:
    """Yield the grids that have a topology. Of a series in time, only the first is taken."""
    grids = parent.findall("Grid")
    for grid in grids[:1] if _setting(parent, "CollectionType") == "temporal" else grids:
        if grid.find("Topology") is not None:
            yield grid
        yield from _grids(grid)


class _Reader:
    """Reads arrays and grids, from the XML itself or from the HDF5 and binary files beside it."""

    def __init__(self, file: MeshFile) -> None:
        self.file = file
        self._containers: dict[str, h5py.File] = {}

    def _beside(self, name: str) -> bytes:
        return self.file.read(self.file.find(name, self.file.path, "a DataItem"), "a DataItem")

    def array(self, item: Element | None) -> np.ndarray:
        """Return the numbers of a DataItem as a flat array."""
        if item is None or "Reference" in item.attrib or _setting(item, "ItemType", default="uniform") != "uniform":
            raise FormatError("it has a DataItem that is missing, computed or a reference. Write it with plain arrays.")
        text, layout = (item.text or "").strip(), _setting(item, "Format", default="xml")
        number_type = _setting(item, "NumberType", "DataType", default="float")
        if layout == "xml":
            return parse_numbers(text.encode(), float if number_type == "float" else int)
        if layout == "hdf":
            name, _, path = text.rpartition(":")
            if name not in self._containers:
                self._containers[name] = hdf5_file(self._beside(name))
            return hdf5_values(self.file, self._containers[name][path]).ravel()
        size = 1 if number_type.endswith("char") else int(item.get("Precision", 4))
        dtype = np.dtype(f"{'>' if _setting(item, 'Endian') == 'big' else '<'}{_NUMBER_KINDS[number_type]}{size}")
        count = int(np.prod([int(length) for length in item.attrib["Dimensions"].split()]))
        return np.frombuffer(self._beside(text), dtype, count, int(item.get("Seek", 0)))

    def points(self, geometry: Element) -> np.ndarray:
        layout = _setting(geometry, "GeometryType", "Type", default="xyz")
        if layout in ("xy", "xyz"):
            points = self.array(geometry.find("DataItem")).reshape(-1, len(layout))
        elif layout in ("x_y", "x_y_z"):
            points = np.column_stack([self.array(item) for item in geometry.findall("DataItem")])
        else:
            raise FormatError(f"its geometry is of the type {layout.upper()}. Write it as an unstructured grid.")
        return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])

    def grid(self, grid: Element, points: np.ndarray) -> RawMesh:
        """Return the mesh of one grid, whose cell attributes and sets become groups."""
        topology = grid.findall("Topology")[0]
        connectivity, lengths, types = _cells(topology, self.array(topology.find("DataItem")).astype(int))
        arrays = {
            attribute.get("Name", ""): self.array(attribute.find("DataItem"))
            for attribute in grid.findall("Attribute")
            if _setting(attribute, "Center") == "cell"
            and _setting(attribute, "AttributeType", default="scalar") == "scalar"
        }
        node_sets = []
        for listed in grid.findall("Set"):
            name, content = listed.get("Name", ""), _setting(listed, "SetType", "Type")
            members = self.array(listed.find("DataItem")).astype(int)
            if content == "node":
                node_sets.append(NodeSet(Label(name, None, SET), members))
            elif content == "cell":
                arrays[GROUP_PREFIX + name] = np.isin(np.arange(len(types)), members)
        connectivity = connectivity - int(topology.get("BaseOffset", 0))
        return mesh_from_vtk_cells(points, connectivity, np.cumsum(lengths), types, arrays)._replace(
            node_sets=node_sets
        )


def _cells(topology: Element, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the points of all cells, the number of points in each, and VTK's type of each."""
    name = _setting(topology, "TopologyType", "Type")
    if name == "mixed":
        return _mixed_cells(numbers)
    if name not in _BY_NAME:
        raise FormatError(unsupported_cells(name))
    vtk_type, length = _BY_NAME[name]
    length = length or int(topology.get("NodesPerElement", 1 if vtk_type == POLY_VERTEX else 2))
    count = len(numbers) // length
    return numbers, np.full(count, length), np.full(count, vtk_type)


def _mixed_cells(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return what `_cells` does, from a list in which a cell starts with its code, and its length if that varies."""
    is_point = np.ones(len(numbers), bool)
    lengths, types = [], []
    start = 0
    while start < len(numbers):
        if numbers[start] not in _BY_CODE:
            raise FormatError(unsupported_cells(f"XDMF type {numbers[start]}"))
        vtk_type, length = _BY_CODE[numbers[start]]
        first_point = start + (1 if length else 2)
        lengths.append(length or max(numbers[start + 1], 0))
        types.append(vtk_type)
        is_point[start:first_point] = False
        start = first_point + lengths[-1]
    return numbers[is_point], np.array(lengths, int), np.array(types, int)


def read_xdmf(file: MeshFile) -> RawMesh:
    reader = _Reader(file)
    # For each set of points, by the text that gives them: the grids on it.
    shared: dict[str, list[RawMesh]] = {}
    key = None
    for grid in (grid for domain in xml_root(file.data).findall("Domain") for grid in _grids(domain)):
        geometry = grid.find("Geometry")
        if geometry is not None and "Reference" not in geometry.attrib:
            key = "".join(geometry.itertext()).strip()
        elif len(shared) != 1:
            raise FormatError("a grid borrows its points, and it is not clear from which other. Write one mesh a file.")
        assert key is not None
        points = shared[key][0].points if key in shared or geometry is None else reader.points(geometry)
        shared.setdefault(key, []).append(reader.grid(grid, points))
    if not shared:
        raise DamagedMeshError("it has no grid with a topology")
    return join_pieces([_overlaid(grids) for grids in shared.values()])


def _overlaid(grids: list[RawMesh]) -> RawMesh:
    return RawMesh(
        grids[0].points,
        [block for grid in grids for block in grid.blocks],
        [group for grid in grids for group in grid.groups],
        [node_set for grid in grids for node_set in grid.node_sets],
    )
