"""Writes a VTU file: XML in UTF-8, with its arrays packed by zlib and encoded in base 64."""

from __future__ import annotations

import base64
import zlib
from collections.abc import Mapping
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np

from rfem_core.formats.common.raw_mesh import GROUP_PREFIX
from rfem_core.formats.common.text import printable
from rfem_core.formats.common.vtk_cells import LAGRANGE_TYPES, LINEAR_TYPES, with_edges_swapped
from rfem_core.mesh.data import LagrangeCells, MeshData, all_cells, in_group

_TYPE_NAMES = {"<f8": "Float64", "<i8": "Int64", "|u1": "UInt8", "|i1": "Int8"}


def _add_array(parent: Element, name: str, array: np.ndarray, dtype: str) -> None:
    """Add an array as one block, after a header with the number of blocks and their sizes, unpacked and packed."""
    data = array.astype(dtype).tobytes()
    packed = zlib.compress(data)
    header = np.array([1, len(data), len(data), len(packed)], "<u8").tobytes()
    element = SubElement(parent, "DataArray", type=_TYPE_NAMES[dtype], Name=name, format="binary")
    if array.ndim == 2:
        element.set("NumberOfComponents", str(array.shape[1]))
    element.text = (base64.b64encode(header) + base64.b64encode(packed)).decode()


def write_vtu(path: Path, data: MeshData, fields: Mapping[str, np.ndarray], lagrange: LagrangeCells | None) -> None:
    """Write a mesh whose points have three coordinates. With fields, faces are left out: they would hide the cells."""
    blocks = data.blocks if fields else all_cells(data)
    points, nodes = lagrange or (data.points, blocks)
    if lagrange is not None and "hexahedron" in nodes:
        nodes = {**nodes, "hexahedron": with_edges_swapped(nodes["hexahedron"])}
    types = LINEAR_TYPES if lagrange is None else LAGRANGE_TYPES
    counts = [len(cells) for cells in blocks.values()]
    root = Element("VTKFile", type="UnstructuredGrid", version="1.0", byte_order="LittleEndian")
    root.attrib.update(header_type="UInt64", compressor="vtkZLibDataCompressor")
    grid = SubElement(root, "UnstructuredGrid")
    piece = SubElement(grid, "Piece", NumberOfPoints=str(len(points)), NumberOfCells=str(sum(counts)))
    _add_array(SubElement(piece, "Points"), "Points", points, "<f8")

    lists = SubElement(piece, "Cells")
    lengths = np.repeat([cells.shape[1] for cells in nodes.values()], counts)
    _add_array(lists, "connectivity", np.concatenate([cells.ravel() for cells in nodes.values()]), "<i8")
    _add_array(lists, "offsets", np.cumsum(lengths), "<i8")
    _add_array(lists, "types", np.repeat([types[kind] for kind in blocks], counts), "|u1")

    point_data = SubElement(piece, "PointData")
    for name, field in fields.items():
        _add_array(point_data, printable(name), field if field.ndim < 3 else field.reshape(len(field), -1), "<f8")
    indicators: dict[str, np.ndarray] = {}
    for group in data.groups:
        if group.members.keys() & blocks.keys():
            name = GROUP_PREFIX + printable(group.title)
            is_member = np.concatenate([in_group(group, kind, cells) for kind, cells in blocks.items()])
            indicators[name] = is_member | indicators.get(name, False)
    cell_data = SubElement(piece, "CellData")
    for name, is_member in indicators.items():
        _add_array(cell_data, name, is_member, "|i1")
    indent(root)
    ElementTree(root).write(path, "utf-8", xml_declaration=True)
