"""Reads VTK's legacy files of unstructured grids and of polygons, as text or binary, of any version."""

from __future__ import annotations

import re
from urllib.parse import unquote

import numpy as np

from rfem_core.formats.common.errors import DamagedMeshError, FormatError
from rfem_core.formats.common.mesh_file import MeshFile
from rfem_core.formats.common.raw_mesh import RawMesh
from rfem_core.formats.common.text import SAMPLE_BYTES, decoded, marked_encoding, parse_numbers, quoted
from rfem_core.formats.common.vtk_cells import POLY_LINE, POLY_VERTEX, POLYGON, TRIANGLE_STRIP, mesh_from_vtk_cells

# Binary numbers are big-endian.
_TYPES = {
    **{"char": "i1", "signed_char": "i1", "unsigned_char": "u1", "short": "i2", "unsigned_short": "u2"},
    **{"int": "i4", "vtkidtype": "i4", "unsigned_int": "u4", "long": "i8", "unsigned_long": "u8"},
    **{"float": "f4", "double": "f8", "vtktypefloat32": "f4", "vtktypefloat64": "f8"},
    **{f"vtktype{sign}int{8 * size}": f"{sign or 'i'}{size}" for sign in ("", "u") for size in (1, 2, 4, 8)},
}
# The lists of polygonal data, in the order in which their cells are counted.
_POLY_LISTS = {"VERTICES": POLY_VERTEX, "LINES": POLY_LINE, "POLYGONS": POLYGON, "TRIANGLE_STRIPS": TRIANGLE_STRIP}
# The components of each attribute that is passed over.
_COMPONENTS = {
    "VECTORS": 3,
    "NORMALS": 3,
    "TENSORS": 9,
    "TENSORS6": 6,
    "GLOBAL_IDS": 1,
    "PEDIGREE_IDS": 1,
    "EDGE_FLAGS": 1,
}
_LINE = re.compile(rb"\s*([^\r\n]*)(?:\r\n?|\n|$)")
_HEADER = re.compile(rb"\s*# vtk[^\r\n]*(?:\r\n?|\n).*?^\s*(ASCII|BINARY)\s+DATASET\s+(\w+)", re.I | re.S | re.M)
_BLANK_LINE = re.compile(rb"\n[ \t\r]*\n|$")


class _Cursor:
    """A position in the file, which each method moves past what it reads."""

    def __init__(self, data: bytes, position: int, is_binary: bool) -> None:
        self.data = data
        self.position = position
        self.is_binary = is_binary

    def words(self) -> list[str]:
        """Return the words of the next line that is neither blank nor metadata; none at the end of the file."""
        match = _LINE.match(self.data, self.position)
        assert match is not None
        self.position = match.end()
        if match[1].strip().upper() == b"METADATA":
            self.position = next(_BLANK_LINE.finditer(self.data, match.end(1))).end()
            return self.words()
        return match[1].decode("utf-8", "replace").split()

    def skip(self, word: bytes) -> bytes | None:
        """If the next line starts with this word, pass it and return the rest of it."""
        match = re.compile(rb"\s*" + word + rb"[ \t]+([^\r\n]*)(?:\r\n?|\n)", re.I).match(self.data, self.position)
        if match:
            self.position = match.end()
        return match[1] if match else None

    def numbers(self, count: int, type_name: str) -> np.ndarray:
        if type_name.lower() not in _TYPES:
            raise FormatError(f"it has an array of type {quoted(type_name)}, which is not read. Save it as .vtu.")
        dtype = np.dtype(">" + _TYPES[type_name.lower()])
        wide = float if dtype.kind == "f" else int
        start = self.position
        if self.is_binary:
            self.position += count * dtype.itemsize
        elif 0 <= count <= len(self.data):
            match = re.compile(rb"(?:\s*+\S++){%d}+" % count).match(self.data, start)
            self.position = match.end() if match else len(self.data) + 1
        if not start + count <= self.position <= len(self.data) or count < 0:
            raise DamagedMeshError("an array ends early")
        if self.is_binary:
            return np.frombuffer(self.data, dtype, count, start).astype(wide)
        return parse_numbers(self.data[start : self.position], wide).astype(dtype).astype(wide)

    def cells(self, first: int, second: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the points of all cells, and the length of each. Before version 5, a cell starts with its length."""
        if (offset_type := self.skip(b"OFFSETS")) is not None:
            offsets = self.numbers(first, offset_type.decode().strip())
            return self.numbers(second, self.words()[1]), np.diff(offsets)
        numbers = self.numbers(second, "int")
        is_point = np.ones(second, bool)
        start = 0
        for _ in range(first):
            if start >= second or numbers[start] < 0:
                raise DamagedMeshError("its lists of cells do not agree")
            is_point[start] = False
            start += 1 + numbers[start]
        return numbers[is_point], numbers[~is_point]

    def arrays(self, words: list[str], count: int) -> dict[str, np.ndarray]:
        """Return the scalar arrays in one attribute of `count` points or cells, and pass over any others."""
        keyword = words[0].upper()
        if keyword == "SCALARS":
            self.skip(b"LOOKUP_TABLE")
            return {unquote(words[1]): self.numbers(count * int((words[3:] or ["1"])[0]), words[2])}
        if keyword == "FIELD":
            headers = (self.words() for _ in range(int(words[2])))
            return {unquote(h[0]): self.numbers(int(h[1]) * int(h[2]), h[3]) for h in headers if h != ["NULL_ARRAY"]}
        colour_type = "unsigned_char" if self.is_binary else "float"
        if keyword in _COMPONENTS:
            self.numbers(count * _COMPONENTS[keyword], words[2])
        elif keyword == "TEXTURE_COORDINATES":
            self.numbers(count * int(words[2]), words[3])
        elif keyword in ("COLOR_SCALARS", "LOOKUP_TABLE"):
            self.numbers(int(words[2]) * (count if keyword == "COLOR_SCALARS" else 4), colour_type)
        else:
            raise DamagedMeshError(f"{quoted(' '.join(words))} stands where a keyword should")
        return {}


def read_legacy_vtk(file: MeshFile) -> RawMesh | None:
    """Return the mesh, or None for a structured grid, which meshio reads."""
    data = file.data
    if not data.startswith(b"#") and marked_encoding(data[:SAMPLE_BYTES]):
        data = decoded(data).encode()
    header = _HEADER.match(data, 0, SAMPLE_BYTES)
    if header is None:
        raise FormatError("it does not start as a legacy VTK file does. Check that its name has the right ending.")
    if header[2].upper() not in (b"UNSTRUCTURED_GRID", b"POLYDATA"):
        return None

    cursor = _Cursor(data, header.end(), header[1].upper() == b"BINARY")
    points, types = np.zeros(0), np.zeros(0, int)
    lists: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    cell_arrays: dict[str, np.ndarray] = {}
    section, count = "", 0
    while words := cursor.words():
        keyword = words[0].upper()
        if keyword == "POINTS":
            points = cursor.numbers(3 * int(words[1]), words[2])
        elif keyword in ("CELLS", *_POLY_LISTS):
            lists[keyword] = cursor.cells(int(words[1]), int(words[2]))
        elif keyword == "CELL_TYPES":
            types = cursor.numbers(int(words[1]), "int")
        elif keyword in ("CELL_DATA", "POINT_DATA"):
            section, count = keyword, int(words[1])
        else:
            arrays = cursor.arrays(words, count)
            cell_arrays.update(arrays if section == "CELL_DATA" else {})

    if not lists:
        raise DamagedMeshError("it lists no cells")
    names = [name for name in ("CELLS", *_POLY_LISTS) if name in lists]
    connectivity, lengths = (np.concatenate([lists[name][part] for name in names]) for part in (0, 1))
    if "CELLS" not in lists:
        types = np.concatenate([np.full(len(lists[name][1]), _POLY_LISTS[name]) for name in names])
    return mesh_from_vtk_cells(points.reshape(-1, 3), connectivity, np.cumsum(lengths), types, cell_arrays)
