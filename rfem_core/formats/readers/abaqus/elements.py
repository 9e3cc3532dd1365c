"""Abaqus's element types: their shapes, their nodes and their faces."""

from __future__ import annotations

import re
from array import array
from typing import NamedTuple

import numpy as np

from rfem_core.formats.common.errors import unsupported_cells
from rfem_core.formats.readers.abaqus.syntax import Keyword, fields, integers
from rfem_core.mesh.reference.tables import EDGES, corner_lists

# A name is a family, the number of nodes, and letters for the formulation.
_SOLID = re.compile(r"(?:C3D|DC3D|DCC3D|AC3D|EC3D|FC3D|EMC3D|Q3D|QEC3D|SC|CSS)(\d+)[A-Z]*")
_PLANE = re.compile(r"(?:CPS|CPE|CPEG|CAX|CGAX|DC2D|DCAX|DCC2D|DCCAX|AC2D|ACAX|EMC2D|WARP2D)(\d)[A-Z]*")
_SHELL = re.compile(r"(?:S|STRI|DS|M3D|SFM3D)(\d)[A-Z]*5?W?")
_TRUSS = re.compile(r"(?:T[23]D|DC1D|DCC1D|AC1D)([23])[A-Z]*")
# These give the order in place of the number of nodes. The third order has two.
_BEAM = re.compile(r"(?:B[23]|PIPE[23]|SAX|DSAX|MAX)([123])[A-Z]*")
# These elements take up no room, and act at a single node.
POINT_ELEMENT = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING1|DASHPOT1")
# These elements only join nodes.
LINK_ELEMENT = re.compile(r"SPRING[2A]|DASHPOT[2A]|CONN[23]D2|JOINT\w+|D?GAP\w+|DCOUP[23]D|RB?[23]D[234]|RAX2")

_SOLID_KINDS = {
    **{4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge"},
    **dict.fromkeys((8, 20, 27), "hexahedron"),
}
_FLAT_KINDS = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
# Any of the last nodes of a C3D27 may be left out, so only these are read.
_HEXAHEDRON_NODES = 20

# The corners of the faces S1, S2 and so on; for a shell, of the edges E1, E2 and so on.
SIDES = {
    "triangle": EDGES["triangle"],
    "quad": EDGES["quad"],
    "tetra": corner_lists("012 031 132 230"),
    "hexahedron": corner_lists("0123 4765 0451 1562 2673 3740"),
    "wedge": corner_lists("0122 3544 0341 1452 2530"),
    "pyramid": corner_lists("0123 0411 1422 2433 3400"),
}


class ElementType(NamedTuple):
    name: str
    kind: str
    node_count: int
    is_shell: bool = False


class Elements(NamedTuple):
    """The elements of one *Element: for each its number, its nodes' numbers, and the index of its first data line."""

    keyword: Keyword
    type: ElementType
    numbers: np.ndarray
    nodes: np.ndarray
    starts: np.ndarray


def element_type(keyword: Keyword, name: str) -> ElementType:
    """Return the shape of the element type `name`, such as C3D10, or refuse the type."""
    if match := _SOLID.fullmatch(name):
        count = int(match[1])
        if count in _SOLID_KINDS:
            return ElementType(name, _SOLID_KINDS[count], min(count, _HEXAHEDRON_NODES))
    for family in (_PLANE, _SHELL):
        if (match := family.fullmatch(name)) and int(match[1]) in _FLAT_KINDS:
            return ElementType(name, _FLAT_KINDS[int(match[1])], int(match[1]), is_shell=family is _SHELL)
    if match := _TRUSS.fullmatch(name):
        return ElementType(name, "line", int(match[1]))
    if match := _BEAM.fullmatch(name):
        return ElementType(name, "line", 3 if match[1] == "2" else 2)
    raise keyword.line.refusal(unsupported_cells(name))


def read_elements(keyword: Keyword, element: ElementType) -> Elements:
    """Read the data of *Element. An element may span lines. Nodes beyond those of its shape are passed over."""
    width = 1 + element.node_count
    may_be_longer = element.kind == "line" or element.name.startswith(("C3D27", "C3D15V", "CPEG"))
    rows, starts = array("q"), array("q")
    record: list[int] = []
    # Whether the line starts an element, or is announced by a comma. Surplus nodes on another hide a missing one.
    is_expected = True
    for index, line in enumerate(keyword.data):
        numbers = integers([word or "0" for word in fields(line.text)], line)
        if numbers and not record:
            starts.append(index)
        record += numbers
        if len(record) > width and not (may_be_longer or is_expected):
            raise line.refusal(f"a {element.name} element should have {element.node_count} nodes. Correct the line.")
        if len(record) >= width:
            rows.extend(record[:width])
            record = []
        is_expected = not record or line.text.rstrip().endswith(",")
    if record:
        raise keyword.data[-1].refusal(f"a {element.name} element lacks nodes. Is the file truncated?")
    table = np.array(rows, np.int64).reshape(-1, width)
    if element.kind == "line" and element.node_count == 3:  # Abaqus lists the middle node second
        table = table[:, [0, 1, 3, 2]]
    return Elements(keyword, element, table[:, 0], table[:, 1:], np.array(starts))
