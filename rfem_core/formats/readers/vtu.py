"""Reads VTK's XML files of unstructured grids: `.vtu`, and `.pvtu`, which lists several."""

from __future__ import annotations

import base64
import lzma
import math
import re
import zlib
from collections.abc import Callable
from xml.etree.ElementTree import Element

import numpy as np

from rfem_core.formats.common.errors import DamagedMeshError, FormatError
from rfem_core.formats.common.mesh_file import MeshFile, xml_root
from rfem_core.formats.common.raw_mesh import RawMesh, join_pieces
from rfem_core.formats.common.text import parse_numbers
from rfem_core.formats.common.vtk_cells import mesh_from_vtk_cells

_APPENDED = re.compile(rb"<AppendedData\b([^>]*)>\s*_")
_DECOMPRESSORS: dict[str, Callable] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}
_NUMBER_TYPE = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")
# Before the sizes of its blocks, a packed array gives their number, their size unpacked, and that of the last.
_PACKED_HEADER = 3


class _Stream:
    """The bytes of one array, raw or in base 64. There, its header may be encoded apart from its data, or with them."""

    def __init__(self, data: bytes | memoryview, is_encoded: bool) -> None:
        self._data = memoryview(data)
        self._is_encoded = is_encoded
        self._decoded = b""

    def take(self, size: int) -> bytes:
        missing = size - len(self._decoded)
        if missing > 0:
            length = 4 * math.ceil(missing / 3) if self._is_encoded else missing
            part, self._data = self._data[:length], self._data[length:]
            self._decoded += base64.b64decode(part) if self._is_encoded else part
        if not 0 <= size <= len(self._decoded):
            raise DamagedMeshError("an array ends early")
        taken, self._decoded = self._decoded[:size], self._decoded[size:]
        return taken


class _Document:
    """One XML file, with the binary data that may be appended to it."""

    def __init__(self, file: MeshFile, data: bytes) -> None:
        self.file = file
        self.appended, self.is_encoded = memoryview(b""), True
        if match := _APPENDED.search(data):  # what follows is no XML
            self.appended, self.is_encoded = memoryview(data)[match.end() :], b"base64" in match[1]
            data = data[: match.start()] + b"</VTKFile>"
        self.root = xml_root(data)
        self.byte_order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self.size_type = self._dtype(self.root.get("header_type", "UInt32"))

    def _dtype(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder(self.byte_order)  # type: ignore[arg-type]

    def array(self, element: Element | None, name: str) -> np.ndarray:
        if element is None or not _NUMBER_TYPE.fullmatch(element.get("type", "")):
            raise DamagedMeshError(f"it has no array of {name}")
        dtype = self._dtype(element.attrib["type"])
        text = "".join([element.text or "", *(child.tail or "" for child in element)]).encode()
        wide = float if dtype.kind == "f" else int
        if element.get("format", "ascii") == "ascii":
            return parse_numbers(text, wide).astype(dtype).astype(wide)
        if element.get("format") == "appended":
            stream = _Stream(self.appended[int(element.attrib["offset"]) :], self.is_encoded)
        else:
            stream = _Stream(b"".join(text.split()), is_encoded=True)
        return np.frombuffer(self._unpacked(stream), dtype).astype(wide)

    def _sizes(self, stream: _Stream, count: int) -> list[int]:
        return np.frombuffer(stream.take(count * self.size_type.itemsize), self.size_type).tolist()

    def _unpacked(self, stream: _Stream) -> bytes:
        compressor = self.root.get("compressor")
        if not compressor:
            return stream.take(*self._sizes(stream, 1))
        if compressor not in _DECOMPRESSORS:
            raise FormatError(f"it is packed by {compressor}, which is not read. Save it with zlib, or with none.")
        count, block_size, last_size = self._sizes(stream, _PACKED_HEADER)
        packed_sizes = self._sizes(stream, count)
        sizes = ([block_size] * (count - 1) + [last_size or block_size])[:count]
        self.file.spend(sum(sizes), "its arrays unpacked")
        blocks = [stream.take(size) for size in packed_sizes]
        return b"".join(_DECOMPRESSORS[compressor]().decompress(b, max(size, 1)) for b, size in zip(blocks, sizes))

    def piece(self, piece: Element) -> RawMesh:
        points = self.array(piece.find("Points/DataArray"), "points")
        if len(points) != 3 * int(piece.attrib["NumberOfPoints"]):
            raise DamagedMeshError("it does not hold the points that it declares")
        lists = [
            self.array(piece.find(f"Cells/DataArray[@Name='{name}']"), name)
            for name in ("connectivity", "offsets", "types")
        ]
        connectivity, ends, types = (numbers.astype(int) for numbers in lists)
        if len(types) != int(piece.attrib["NumberOfCells"]):
            raise DamagedMeshError("it does not hold the cells that it declares")
        arrays = {
            element.get("Name", ""): self.array(element, "cell data")
            for element in piece.findall("CellData/DataArray")
            if _NUMBER_TYPE.fullmatch(element.get("type", "")) and element.get("NumberOfComponents", "1") in ("1", "")
        }
        return mesh_from_vtk_cells(points.reshape(-1, 3), connectivity, ends, types, arrays)

    def pieces(self) -> list[RawMesh]:
        grid = self.root.find("UnstructuredGrid")
        if grid is None:
            kind = self.root.get("type", self.root.tag)
            raise FormatError(
                f"it holds a {kind}, and no UnstructuredGrid. In ParaView, apply Append Datasets and save that."
            )
        return [self.piece(piece) for piece in grid.findall("Piece") if int(piece.get("NumberOfCells", 0))]


def read_vtu(file: MeshFile) -> RawMesh:
    """Return the mesh of all pieces, in this file or in those that it lists."""
    document = _Document(file, file.data)
    sources = document.root.findall("PUnstructuredGrid/Piece")
    pieces = [] if sources else document.pieces()
    for source in sources:
        path = file.find(source.attrib["Source"], file.path, "its list of pieces")
        pieces += _Document(file, file.read(path, "its list of pieces")).pieces()
    if not pieces:
        raise FormatError("it has no cells. Save the whole mesh.")
    return join_pieces(pieces)
