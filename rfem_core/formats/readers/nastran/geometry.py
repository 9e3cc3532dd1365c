"""Nastran's grid points, the coordinate systems that they are given in, and its elements."""

from __future__ import annotations

from array import array
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rfem_core.formats.common.coordinates import GLOBAL, CartesianSystem, from_cylindrical, from_spherical, right_handed
from rfem_core.formats.common.gmsh_cells import pyramids_in_order
from rfem_core.formats.common.raw_mesh import ABSENT, CellBlock, CellList, Numbering, cell_type_of, split_by
from rfem_core.formats.common.text import Line
from rfem_core.formats.readers.nastran.cards import Card
from rfem_core.mesh.reference.tables import EDGES, VERTICES

SYSTEM_CARDS = ("CORD1R", "CORD1C", "CORD1S", "CORD2R", "CORD2C", "CORD2S")
_BASIC = 0
# Stands for a blank field, until GRDSET is known.
_DEFAULT = -1
# Systems may rest on one another to this depth.
MAX_SYSTEM_DEPTH = 100


class _System(NamedTuple):
    """A coordinate system. `shape` is R for (x, y, z), C for (r, theta, z), or S for (r, theta, phi)."""

    shape: str
    cartesian: CartesianSystem

    def to_basic(self, coordinates: np.ndarray) -> np.ndarray:
        first, second, third = coordinates.T
        if self.shape == "C":
            coordinates = from_cylindrical(first, second, third)
        elif self.shape == "S":  # theta is measured from the z axis
            coordinates = from_spherical(first, third, 90 - second)
        return self.cartesian.to_global(coordinates)


class Grids:
    """Collects the cards of grid points and coordinate systems, which may come in any order."""

    def __init__(self) -> None:
        self._numbers = array("q")
        self._systems = array("q")
        self._coordinates = array("d")
        self._lines: list[Line] = []
        self._default_system = _BASIC
        # Each system's card, and the field at which it starts: CORD1 may define two.
        self._definitions: dict[int, tuple[Card, int]] = {}
        self._resolved = {_BASIC: _System("R", GLOBAL)}

    def add(self, card: Card) -> None:
        if card.name == "GRID":
            self._numbers.append(card.integer(0))
            self._systems.append(card.integer(1, _DEFAULT))
            self._coordinates.extend(card.real(index) for index in (2, 3, 4))
            self._lines.append(card.line)
        elif card.name == "GRDSET":
            self._default_system = card.integer(1, _BASIC)
        else:
            for start in (0, 4) if card.name.startswith("CORD1") and card.text(4) else (0,):
                earlier, _ = self._definitions.setdefault(card.integer(start), (card, start))
                if (earlier.name, earlier.fields) != (card.name, card.fields):
                    raise card.line.refusal(
                        f"a second coordinate system has the number {card.integer(start)}. Renumber it."
                    )

    def resolved(self) -> tuple[Numbering, np.ndarray]:
        """Return the numbers of the grid points, and their positions in the basic system."""
        self._index = Numbering(self._numbers)
        self._local = np.array(self._coordinates).reshape(-1, 3)
        self._system_of = np.array(self._systems)
        self._system_of[self._system_of == _DEFAULT] = self._default_system
        points = np.empty_like(self._local)
        for number, rows in split_by(self._system_of):
            points[rows] = self._system(number, self._lines[rows[0]], ()).to_basic(self._local[rows])
        conflict = self._index.first_conflict(points)
        if conflict is not None:
            raise self._lines[conflict].refusal(
                f"GRID {self._numbers[conflict]} has the same number as another. Renumber it."
            )
        return self._index, points

    def _system(self, number: int, user: Line, unfinished: tuple[int, ...]) -> _System:
        """Return a system from its three points: the origin, one on the z axis, and one in the x-z plane."""
        if number in self._resolved:
            return self._resolved[number]
        if number not in self._definitions:
            raise user.refusal(f"the coordinate system {number} is not defined. Give it as a CORD1 or CORD2 card.")
        card, start = self._definitions[number]
        if number in unfinished or len(unfinished) > MAX_SYSTEM_DEPTH:
            raise card.line.refusal(f"{card.name} {number} is defined by way of itself. Break the loop.")
        unfinished = (*unfinished, number)
        if card.name.startswith("CORD2"):
            given = np.reshape([card.real(index) for index in range(2, 11)], (3, 3))
            a, b, c = self._system(card.integer(1, _BASIC), card.line, unfinished).to_basic(given)
        else:
            a, b, c = (self._position(card.integer(start + index), card, unfinished) for index in (1, 2, 3))
        z, x, y = right_handed(b - a, c - a, card.line)
        self._resolved[number] = _System(card.name[-1], CartesianSystem(a, np.array([x, y, z])))
        return self._resolved[number]

    def _position(self, grid: int, card: Card, unfinished: tuple[int, ...]) -> np.ndarray:
        row = int(self._index.find(np.array(grid)))
        if row == ABSENT:
            raise card.line.refusal(f"{card.name} refers to GRID {grid}, which does not exist. Is an include missing?")
        return self._system(int(self._system_of[row]), self._lines[row], unfinished).to_basic(self._local[row])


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
    **dict.fromkeys(("CTRIA6", "CPLSTN6", "CPLSTS6", "CTRAX6", "CTAXI", "CTRIAX"), _in_order("triangle", 6)),
    # Corners and mid-side nodes alternate. Its second field is a material, which stands in for the property.
    "CTRIAX6": _Layout("triangle", (2, 4, 6, 3, 5, 7)),
    **dict.fromkeys(("CQUAD4", "CQUADR", "CSHEAR", "CPLSTN4", "CPLSTS4", "CQUADX4"), _in_order("quad", 4)),
    **dict.fromkeys(("CQUAD8", "CPLSTN8", "CPLSTS8", "CQUADX8", "CQAXI"), _in_order("quad", 8)),
    **dict.fromkeys(("CQUAD", "CQUAD9", "CQUADX"), _in_order("quad", 9)),
    "CTETRA": _in_order("tetra", 10),
    # The upright edges come before those of the top.
    "CHEXA": _Layout("hexahedron", (*range(2, 14), *range(18, 22), *range(14, 18))),
    "CPENTA": _Layout("wedge", (*range(2, 11), *range(14, 17), *range(11, 14))),
    **dict.fromkeys(("CPYRAM", "CPYRA"), _in_order("pyramid", 13)),
}

# Programs and their settings differ on whether these list the corners first, or go round the cell.
_EITHER_ORDER = ("CTRAX6", "CTAXI", "CQAXI")


def _corners_first(kind: str, nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the nodes in whichever of the two orders puts the mid-side nodes nearer to the middles of their edges."""

    def miss(rows: np.ndarray) -> float:
        return np.abs(points[rows[:, VERTICES[kind] :]] - points[rows[:, EDGES[kind]]].mean(2)).sum()

    return min(nodes, np.hstack([nodes[:, ::2], nodes[:, 1::2]]), key=miss)


@dataclass
class _Rows:
    """For each element: its number, its property, and its grid points, with 0 for a mid-side node that is left out."""

    table: array[int] = field(default_factory=lambda: array("q"))
    lines: list[Line] = field(default_factory=list)


class Cells(NamedTuple):
    """The elements as cells. `points` has the grid points, and then the mid-side nodes that the file left out."""

    points: np.ndarray
    cells: CellList
    numbers: Numbering
    properties: np.ndarray


class Elements:
    """Collects the cards of elements, in one block for each name and number of nodes."""

    def __init__(self) -> None:
        self._blocks: dict[tuple[str, int], _Rows] = {}

    @property
    def is_axisymmetric(self) -> bool:
        return any(name.startswith(("CTRAX", "CTRIAX", "CQUADX", "CTAXI", "CQAXI")) for name, _ in self._blocks)

    def add(self, card: Card) -> None:
        layout = LAYOUTS[card.name]
        corner_count = VERTICES[layout.kind]
        if card.name in _EITHER_ORDER and not card.text(layout.fields[1]):  # a blank is no corner
            layout = layout._replace(fields=layout.fields[::2] + layout.fields[1::2])
        nodes = [card.integer(index) for index in layout.fields[:corner_count]]
        others = [card.integer(index, 0) for index in layout.fields[corner_count:]]
        if any(others):
            nodes += others if others[-1] else others[: len(EDGES[layout.kind])]
        number = card.integer(0)
        rows = self._blocks.setdefault((card.name, len(nodes)), _Rows())
        rows.table.extend([number, card.integer(1, number) if layout.has_property else NO_PROPERTY, *nodes])
        rows.lines.append(card.line)

    def resolved(self, grids: Numbering, points: np.ndarray) -> Cells:
        """Return the cells. A mid-side node that is left out is put in the middle of its edge."""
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
            if name in _EITHER_ORDER and node_count > VERTICES[kind] and not is_left_out.any():
                nodes = _corners_first(kind, nodes, points)
            if kind == "pyramid" and node_count > VERTICES[kind] and not is_left_out.any():
                nodes = pyramids_in_order(nodes, points)
            cells, columns = np.nonzero(is_left_out)
            ends = np.array(EDGES[kind])[columns - VERTICES[kind]]
            nodes[cells, columns] = len(points) + np.arange(len(cells))
            points = np.concatenate([points, points[nodes[cells[:, None], ends]].mean(1)])
            blocks.append(CellBlock(cell_type_of(kind, node_count), nodes, f"{name} in {rows.lines[0].place}"))
            heads.append(table[:, :2])
            lines += rows.lines

        numbers, properties = np.concatenate(heads).T
        index = Numbering(numbers)
        conflict = index.first_conflict()
        if conflict is not None:
            raise lines[conflict].refusal(f"element {numbers[conflict]} has the same number as another. Renumber it.")
        return Cells(points, CellList(blocks), index, properties)
