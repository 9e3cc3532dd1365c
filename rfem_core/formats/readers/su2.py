"""Reads SU2 files. Their markers are boundaries, and their cells are VTK's."""

from __future__ import annotations

import itertools
from array import array
from collections.abc import Iterator

import numpy as np

from rfem_core.formats.common.errors import DamagedMeshError, unsupported_cells
from rfem_core.formats.common.mesh_file import MeshFile
from rfem_core.formats.common.raw_mesh import CellBlock, RawMesh
from rfem_core.formats.common.text import Line, quoted
from rfem_core.formats.common.vtk_cells import LINEAR_TYPES
from rfem_core.mesh.data import Label, Origin
from rfem_core.mesh.reference.tables import VERTICES

MARKER = Origin("marker")
_KINDS = {str(number): kind for kind, number in LINEAR_TYPES.items()}


def _numbers(words: list[str], count: int, kind: type, line: Line) -> list:
    try:
        if len(words) >= count:
            return [kind(word) for word in words[:count]]
    except ValueError:
        pass
    raise line.refusal(f"{quoted(line.text)} lacks some of its numbers. Is the file truncated?")


def _following(lines: Iterator[Line], heading: Line, value: str) -> Iterator[Line]:
    """Yield as many lines as the heading announces."""
    (count,) = _numbers(value.split(), 1, int, heading)
    for line in itertools.islice(lines, max(count, 0)):
        count -= 1
        yield line
    if count:
        raise DamagedMeshError(f"it ends within the list that starts in {heading.place}")


def _cells(lines: Iterator[Line]) -> list[CellBlock]:
    """Return the cells of these lines. Each line holds a type, its points, and perhaps the cell's number."""
    rows: dict[str, array[int]] = {}
    for line in lines:
        number, *words = line.text.split()
        if number not in _KINDS:
            raise line.refusal(unsupported_cells(f"type {quoted(number)}"))
        rows.setdefault(_KINDS[number], array("q")).extend(_numbers(words, VERTICES[_KINDS[number]], int, line))
    return [CellBlock(kind, np.array(nodes).reshape(-1, VERTICES[kind])) for kind, nodes in rows.items()]


def read_su2(file: MeshFile) -> RawMesh:
    lines = (line for line in file.lines() if not line.text.lstrip().startswith("%"))
    dimension, coordinates = 3, array("d")
    blocks, groups = [], []
    label, markers, missing_markers = Label(None), 0, 0
    for line in lines:
        key, _, value = (part.strip() for part in line.text.partition("%")[0].partition("="))
        key = key.upper()
        if key == "NDIME":
            (dimension,) = _numbers([value], 1, int, line)
        elif key == "NZONE" and value != "1":
            raise line.refusal("it has several zones. Write the one that you want as a file of its own.")
        elif key == "NELEM":
            blocks += _cells(_following(lines, line, value))
        elif key == "NPOIN":
            for row in _following(lines, line, value):
                coordinates.extend(_numbers(row.text.split(), dimension, float, row))
        elif key == "NMARK":
            (missing_markers,) = _numbers([value], 1, int, line)
        elif key == "MARKER_TAG":
            markers += 1
            label = Label(value, None if value.isdecimal() else markers, MARKER)
        elif key == "MARKER_ELEMS":
            missing_markers -= 1
            groups += [label.group(block.kind, block.nodes) for block in _cells(_following(lines, line, value))]
    if missing_markers > 0:
        raise DamagedMeshError("it has fewer markers than NMARK says")
    return RawMesh(np.array(coordinates).reshape(-1, dimension), blocks, groups)
