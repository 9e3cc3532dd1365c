"""Nastran's elements."""

from __future__ import annotations

from array import array
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rfem_core.formats.nastran.cards import Card
from rfem_core.formats.numbering import ABSENT, CellList, Numbers
from rfem_core.formats.raw_mesh import CellBlock, cell_type_of
from rfem_core.formats.text import Line
from rfem_core.mesh.reference.tables import EDGES, VERTICES

NO_PROPERTY = 0


class _Layout(NamedTuple):
    """The field of each node, in VTK's order, and whether the second field is a property."""

    kind: str
    fields: tuple[int, ...]
    has_property: bool = True


def _in_order(kind: str, count: int) -> _Layout:
    return _Layout(kind, tuple(range(2, 2 + count)))


LAYOUTS = {
    **dict.fromkeys(("CBAR", "CBEAM", "CBEAM3", "CBEND", "CROD", "CTUBE"), _in_order("line", 2)),
    "CONROD": _Layout("line", (1, 2), has_property=False),
    **dict.fromkeys(("CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3", "CTRAX3"), _in_order("triangle", 3)),
    **dict.fromkeys(("CTRIA6", "CPLSTN6", "CPLSTS6", "CTRAX6", "CTRIAX"), _in_order("triangle", 6)),
    # Corners and mid-side nodes alternate. Its second field is a material, which stands in for the property.
    "CTRIAX6": _Layout("triangle", (2, 4, 6, 3, 5, 7)),
    **dict.fromkeys(("CQUAD4", "CQUADR", "CSHEAR", "CPLSTN4", "CPLSTS4", "CQUADX4"), _in_order("quad", 4)),
    **dict.fromkeys(("CQUAD8", "CPLSTN8", "CPLSTS8", "CQUADX8"), _in_order("quad", 8)),
    **dict.fromkeys(("CQUAD", "CQUAD9", "CQUADX"), _in_order("quad", 9)),
    "CTETRA": _in_order("tetra", 10),
    # The upright edges come before those of the top.
    "CHEXA": _Layout("hexahedron", (*range(2, 14), *range(18, 22), *range(14, 18))),
}


@dataclass
class _Rows:
    """For each element: its number, its property, and its grid points, with 0 for a mid-side node that is left out."""

    table: array[int] = field(default_factory=lambda: array("q"))
    lines: list[Line] = field(default_factory=list)


class Cells(NamedTuple):
    """`points` has the grid points, and then the mid-side nodes that were left out."""

    points: np.ndarray
    cells: CellList
    numbers: Numbers
    properties: np.ndarray


class Elements:
    """Collects the cards, in one block for each name and number of nodes."""

    def __init__(self) -> None:
        self._blocks: dict[tuple[str, int], _Rows] = {}

    @property
    def is_axisymmetric(self) -> bool:
        return any(name.startswith(("CTRAX", "CTRIAX", "CQUADX")) for name, _ in self._blocks)

    def add(self, card: Card) -> None:
        layout = LAYOUTS[card.name]
        corner_count = VERTICES[layout.kind]
        nodes = [card.integer(index) for index in layout.fields[:corner_count]]
        others = [card.integer(index, 0) for index in layout.fields[corner_count:]]
        if any(others):
            nodes += others if others[-1] else others[: len(EDGES[layout.kind])]
        number = card.integer(0)
        rows = self._blocks.setdefault((card.name, len(nodes)), _Rows())
        rows.table.extend([number, card.integer(1, number) if layout.has_property else NO_PROPERTY, *nodes])
        rows.lines.append(card.line)

    def resolved(self, grids: Numbers, points: np.ndarray) -> Cells:
        blocks, heads, lines = [], [np.zeros((0, 2), int)], []
        for (name, node_count), rows in self._blocks.items():
            kind = LAYOUTS[name].kind
            table = np.array(rows.table).reshape(-1, 2 + node_count)
            nodes = grids.find(table[:, 2:])
            is_left_out = (table[:, 2:] == 0) & (np.arange(node_count) >= VERTICES[kind])
            for row, column in np.argwhere((nodes == ABSENT) & ~is_left_out)[:1]:
                raise rows.lines[row].refusal(
                    f"{name} {table[row, 0]} refers to GRID {table[row, 2 + column]}, which does not exist. Is an "
                    "include missing?"
                )
            cells, columns = np.nonzero(is_left_out)
            ends = np.array(EDGES[kind])[columns - VERTICES[kind]]
            nodes[cells, columns] = len(points) + np.arange(len(cells))
            points = np.concatenate([points, points[nodes[cells[:, None], ends]].mean(1)])
            blocks.append(CellBlock(cell_type_of(kind, node_count), nodes, f"{name} in {rows.lines[0].place}"))
            heads.append(table[:, :2])
            lines += rows.lines

        numbers, properties = np.concatenate(heads).T
        index = Numbers(numbers)
        conflict = index.first_conflict()
        if conflict is not None:
            raise lines[conflict].refusal(f"element {numbers[conflict]} has the same number as another. Renumber it.")
        return Cells(points, CellList(blocks), index, properties)
