"""Reads Ansys Fluent's `.msh` files, as text or binary. They list faces, each with the cell on either side.

A section is `(index (zone first last ...) (body))`, with whole numbers in hexadecimal. In a binary one, the index
is 2000 higher for single precision and 3000 for double.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rfem_core.formats.common.errors import DamagedMeshError, FormatError, unsupported_cells
from rfem_core.formats.common.mesh_file import MeshFile
from rfem_core.formats.common.raw_mesh import CellBlock, CellList, RawMesh, split_by
from rfem_core.formats.common.text import decoded_name, parse_numbers
from rfem_core.mesh.data import Label, Origin

ZONE = Origin("zone")
NODES, CELLS, FACES = 10, 12, 13
_SECTION = re.compile(rb"\(\s*([23]0)?(1[023]|5[89])\s*\(([0-9a-fA-F\s]+)\)\s*(\()?")
_ZONE_NAME = re.compile(rb"\(\s*(?:39|45)\s*\(\s*(\d+)\s+\S+\s+([^\s()]+)")
_INTERIOR = 2
_FACE_KINDS = {2: "line", 3: "triangle", 4: "quad"}
# By the number of faces, and how many of them have three corners and four.
_CELL_KINDS = {
    **{(3, 0, 0): "triangle", (4, 0, 0): "quad"},
    **{(4, 4, 0): "tetra", (5, 4, 1): "pyramid", (5, 2, 3): "wedge", (6, 0, 6): "hexahedron"},
}


class _Section(NamedTuple):
    kind: int
    header: list[int]
    body: bytes
    # The bytes of a real number, or None for text.
    precision: int | None

    def integers(self) -> np.ndarray:
        if self.precision:
            return np.frombuffer(self.body, "<i4").astype(int)
        return np.array([int(word, 16) for word in self.body.split()], int)


def _sections(data: bytes) -> Iterator[_Section]:
    position = 0
    while match := _SECTION.search(data, position):
        position = end = match.end()
        if match[4] and match[1]:
            position = data.find(b"End of Binary Section", end)
            end = data.rfind(b")", end, position)
        elif match[4]:
            position = end = data.find(b")", end)
        if min(position, end) < 0:
            raise DamagedMeshError(f"section {int(match[2])} has no end")
        precision = {b"20": 4, b"30": 8}.get(match[1])
        yield _Section(int(match[2]), [int(word, 16) for word in match[3].split()], data[match.end() : end], precision)


def _face_tables(section: _Section) -> list[np.ndarray]:
    """Return a table for each size of face, with a row for each: its points, then its two cells."""
    _, first, last, _, corners = section.header
    numbers = section.integers()
    if corners in _FACE_KINDS:
        return [numbers.reshape(last - first + 1, corners + 2)]
    # In a mixed zone, each row starts with its number of points.
    starts, listed = [0], numbers.tolist()
    for _ in range(last - first + 1):
        if listed[starts[-1]] not in _FACE_KINDS:
            raise FormatError(unsupported_cells("polyhedron"))
        starts.append(starts[-1] + listed[starts[-1]] + 3)
    if starts.pop() != len(numbers):
        raise DamagedMeshError
    by_size = split_by(numbers[starts])
    return [numbers[np.array(starts)[rows, None] + np.arange(1, size + 3)] for size, rows in by_size]


def _corners(kind: str, faces: np.ndarray) -> np.ndarray:
    """Return each cell's corners: those of its first face, then the far end of the edge that leaves each of them."""
    base = faces[:, 0, : 3 if kind in ("tetra", "wedge") else None]
    starts, ends = faces.reshape(len(faces), -1), np.roll(faces, 1, axis=2).reshape(len(faces), -1)
    starts, ends = np.hstack([starts, ends]), np.hstack([ends, starts])
    leaves = (ends[..., None] != base[:, None]).all(2)
    far = np.take_along_axis(ends, ((starts[:, None] == base[..., None]) & leaves[:, None]).argmax(2), 1)
    return np.hstack([base, {"quad": far[:, ::-1], "hexahedron": far, "wedge": far}.get(kind, far[:, :1])])


def _blocks(tables: list[np.ndarray]) -> tuple[list[CellBlock], np.ndarray]:
    """Return the cells that the faces bound, and the number that each cell has in the file."""
    sizes = np.concatenate([np.full(len(table), table.shape[1] - 2) for table in tables])
    # A triangle among quadrilaterals repeats its last point.
    points = np.concatenate([table[:, np.arange(sizes.max()).clip(max=table.shape[1] - 3)] for table in tables]) - 1
    owners = np.concatenate([table[:, -2:] for table in tables]).ravel()
    sides = np.flatnonzero(owners)
    faces = sides[np.lexsort((sizes[sides // 2], owners[sides]))] // 2
    numbers, starts, counts = np.unique(np.sort(owners[sides]), return_index=True, return_counts=True)
    tallies = np.column_stack([counts, *(np.add.reduceat(1 * (sizes[faces] == size), starts) for size in (3, 4))])
    distinct, tally_of = np.unique(tallies, axis=0, return_inverse=True)
    blocks, order = [], []
    for tally, (_, cells) in zip(distinct.tolist(), split_by(tally_of.ravel())):
        kind = _CELL_KINDS.get(tuple(tally))
        if kind is None:
            raise FormatError(unsupported_cells(f"{tally[0]}-sided"))
        of_cells = points[faces[starts[cells, None] + np.arange(tally[0])]]
        blocks.append(CellBlock(kind, _corners(kind, of_cells[:, ::-1] if kind == "pyramid" else of_cells)))
        order.append(numbers[cells])
    return blocks, np.concatenate(order)


def read_fluent(file: MeshFile) -> RawMesh | None:
    """Return the mesh, or None for a file that lists no faces, as some converters write."""
    sections = [section for section in _sections(file.data) if section.header[0]]  # zone 0 only declares the totals
    if not any(section.kind == FACES for section in sections):
        return None
    names = {int(zone): decoded_name(name) for zone, name in _ZONE_NAME.findall(file.data)}
    parts, tables, groups = [], [], []
    for section in sorted(sections, key=lambda section: section.header[1]):
        zone, first, last, condition = section.header[:4]
        if section.kind == NODES:
            size = section.precision
            reals = np.frombuffer(section.body, f"<f{size}") if size else parse_numbers(section.body, float)
            parts.append(reals.reshape(last - first + 1, -1).astype(float))
        elif section.kind == FACES:
            for table in _face_tables(section):
                tables.append(table)
                if condition != _INTERIOR:
                    faces = table[:, :-2] - 1
                    groups.append(Label(names.get(zone), zone, ZONE).group(_FACE_KINDS[faces.shape[1]], faces))
        elif section.kind != CELLS:
            raise FormatError(
                "it has a tree of refined cells, and so hanging nodes. Export the mesh before it is adapted."
            )

    blocks, numbers = _blocks(tables)
    cells = CellList(blocks)
    for zone, first, last, *_ in (section.header for section in sections if section.kind == CELLS):
        groups += cells.groups(
            Label(names.get(zone), zone, ZONE), np.flatnonzero((first <= numbers) & (numbers <= last))
        )
    return RawMesh(np.concatenate(parts), blocks, groups)
