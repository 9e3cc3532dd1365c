"""Writes a VTU file: XML in UTF-8, with its arrays packed by zlib and encoded in base 64."""

from __future__ import annotations

import base64
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np

from rfem_core.files.mesh_data import GROUP_PREFIX, MeshData, all_cells, in_group
from rfem_core.files.text import printable
from rfem_core.files.vtk.cells import LINEAR_TYPES

_TYPE_NAMES = {"<f8": "Float64", "<i8": "Int64", "|u1": "UInt8", "|i1": "Int8"}


def _add_array(parent: Element, name: str, array: np.ndarray, dtype: str) -> None:
    """As one block, after a header with the number of blocks, their sizes unpacked, and their sizes packed."""
    data = array.astype(dtype).tobytes()
    packed = zlib.compress(data)
    header = np.array([1, len(data), len(data), len(packed)], "<u8").tobytes()
    element = SubElement(parent, "DataArray", type=_TYPE_NAMES[dtype], Name=name, format="binary")
    if array.ndim == 2:
        element.set("NumberOfComponents", str(array.shape[1]))
    element.text = (base64.b64encode(header) + base64.b64encode(packed)).decode()


def write_vtu(path: Path, data: MeshData, field: np.ndarray | None) -> None:
    """The points have three coordinates. Beside a field, faces would only hide the cells in a viewer."""
    blocks = all_cells(data) if field is None else data.blocks
    counts = [len(cells) for cells in blocks.values()]
    root = Element("VTKFile", type="UnstructuredGrid", version="1.0", byte_order="LittleEndian")
    root.attrib.update(header_type="UInt64", compressor="vtkZLibDataCompressor")
    grid = SubElement(root, "UnstructuredGrid")
    piece = SubElement(grid, "Piece", NumberOfPoints=str(len(data.points)), NumberOfCells=str(sum(counts)))
    _add_array(SubElement(piece, "Points"), "Points", data.points, "<f8")

    lists = SubElement(piece, "Cells")
    lengths = np.repeat([cells.shape[1] for cells in blocks.values()], counts)
    _add_array(lists, "connectivity", np.concatenate([cells.ravel() for cells in blocks.values()]), "<i8")
    _add_array(lists, "offsets", np.cumsum(lengths), "<i8")
    _add_array(lists, "types", np.repeat([LINEAR_TYPES[kind] for kind in blocks], counts), "|u1")

    if field is not None:
        _add_array(SubElement(piece, "PointData"), "u", field, "<f8")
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
