"""The groups of a Nastran model: its properties and materials, its sets, and where it is held and pressed."""

from __future__ import annotations

import re
from collections import defaultdict

import numpy as np

from rfem_core.formats.common.raw_mesh import ABSENT, Numbering, split_by
from rfem_core.formats.readers.nastran.cards import SMALL_FIELDS, Card
from rfem_core.formats.readers.nastran.geometry import NO_PROPERTY, Cells
from rfem_core.mesh.data import Group, Label, NodeSet, Origin
from rfem_core.mesh.reference.tables import DIMENSIONS, FACE_KINDS, FACES

OPTISTRUCT_SET = Origin("SET", ignores_case=True, is_feature=False)
PROPERTY = Origin("property", ignores_case=True)
# The second field of these is a material.
_PROPERTY_CARDS = ("PSHELL", "PSOLID", "PLSOLID", "PLPLANE", "PPLANE", "PSHEAR")
GROUP_CARDS = (*_PROPERTY_CARDS, "SET", "SET1", "SET3", "SPC", "SPC1", "BSURF", "BSURFS", "PLOAD4")
# HyperMesh and Femap keep the names of properties in comments.
_PROPERTY_NAMES = (
    re.compile(r'\$HMNAME\s+PROP\s+(\d+)\s*"([^"]+)"'),
    re.compile(r"\$ Femap[\w ]* Property (\d+) : (.*\S)"),
)


def _label(card: str, number: int | None, name: int) -> Label:
    return Label(f"{card}={name}", number, Origin(card, ignores_case=True))


class _NumberList:
    """A list of numbers, in which "a THRU b" and "a THRU b BY c" stand for ranges."""

    def __init__(self, card: Card, start: int) -> None:
        indices = [index for index in range(start, len(card.fields)) if card.fields[index] not in ("", "SKIN")]
        singles: list[int] = []
        self.ranges: list[range] = []
        following = iter(indices)
        for index in following:
            if card.fields[index] == "THRU" and singles:
                self.ranges.append(range(singles.pop(), card.integer(next(following, index)) + 1))
            elif card.fields[index] == "BY" and self.ranges:
                self.ranges[-1] = self.ranges[-1][:: max(card.integer(next(following, index)), 1)]
            else:
                singles.append(card.integer(index))
        self.singles = np.array(singles, int)

    def among(self, numbers: Numbering) -> np.ndarray:
        return np.concatenate([numbers.present(self.singles), *map(numbers.present, self.ranges)])

    def could_be(self, numbers: Numbering) -> bool:
        return bool((numbers.find(self.singles) != ABSENT).all())


class Groups:
    """Collects the `groups` and `node_sets`: one for each property at first, and then those of the cards it reads."""

    def __init__(self, grids: Numbering, cells: Cells, comments: list[str]) -> None:
        self.groups: list[Group] = []
        self.node_sets: list[NodeSet] = []
        self._grids = grids
        self._grid_sets: dict[str, np.ndarray] = {}
        self._cells = cells
        self._by_property = {number: rows for number, rows in split_by(cells.properties) if number != NO_PROPERTY}
        # For each label: rows of an element's number, and three grid points that pick one of its faces.
        self._faces: dict[Label, list[list[int]]] = defaultdict(list)

        matches = (pattern.match(comment) for comment in comments for pattern in _PROPERTY_NAMES)
        names = {int(match[1]): match[2] for match in matches if match}
        for number, rows in self._by_property.items():
            self._add_cells(Label(names.get(number), number, PROPERTY), rows)

    def _add_cells(self, label: Label, cells: np.ndarray) -> None:
        self.groups += self._cells.cells.groups(label, cells)

    def read(self, cards: list[Card]) -> None:
        for card in sorted(cards, key=lambda card: card.name != "SET"):  # an SPC may refer to a later SET
            if card.name == "SET":
                self._read_optistruct_set(card)
            elif card.name in _PROPERTY_CARDS:
                if card.text(1).isdecimal() and card.integer(0) in self._by_property:
                    self._add_cells(_label("MAT", None, card.integer(1)), self._by_property[card.integer(0)])
            elif card.name in ("BSURFS", "PLOAD4"):
                self._read_faces(card)
            else:
                self._read_set(card)
        for label, rows in self._faces.items():
            self._add_faces(label, np.array(rows))

    def _read_optistruct_set(self, card: Card) -> None:
        """Read a SET that is a plain list of grid points or of elements. One that is given by a rule is passed over."""
        name, entries = card.text(0), card.fields[SMALL_FIELDS:]
        if card.text(2) not in ("", "LIST") or not all(word.isdecimal() or word in ("", "THRU") for word in entries):
            return
        label = Label(f"SET={name}", int(name) if name.isdecimal() else None, OPTISTRUCT_SET)
        listed = _NumberList(card, SMALL_FIELDS)
        if card.text(1) == "GRID":
            self._grid_sets[name] = listed.among(self._grids)
            self.node_sets.append(NodeSet(label, self._grid_sets[name]))
        elif card.text(1) == "ELEM":
            self._add_cells(label, listed.among(self._cells.numbers))

    def _read_set(self, card: Card) -> None:
        """Read a set. SET1 does not say whether it lists grid points or elements, so it gives each that it could be."""
        number = card.integer(0)
        label = _label(card.name.rstrip("13"), number, number)
        if card.name == "SPC" and "GSET" in card.fields:
            for name in filter(None, (card.text(1), card.text(4))):
                if name not in self._grid_sets:
                    raise card.line.refusal(
                        f"SPC refers to the SET {name}, which is no plain LIST of GRID. Make it one."
                    )
                self.node_sets.append(NodeSet(label, self._grid_sets[name]))
            return
        if card.name == "SPC":
            self.node_sets.append(NodeSet(label, self._grids.present(np.array([card.integer(1), card.integer(4, 0)]))))
            return
        listed = _NumberList(card, 1 if card.name in ("SET1", "BSURF") else 2)
        content = {"SET3": card.text(1), "SPC1": "GRID", "BSURF": "ELEM"}.get(card.name)
        if content == "GRID" or (content is None and listed.could_be(self._grids)):
            self.node_sets.append(NodeSet(label, listed.among(self._grids)))
        if content == "ELEM" or (content is None and listed.could_be(self._cells.numbers)):
            self._add_cells(label, listed.among(self._cells.numbers))
        if content == "PROP":
            properties = Numbering(list(self._by_property))
            for chosen in properties.numbers[listed.among(properties)]:
                self._add_cells(label, self._by_property[chosen])

    def _read_faces(self, card: Card) -> None:
        label = _label(card.name, card.integer(0), card.integer(0))
        if card.name == "BSURFS":
            starts = [start for start in range(4, len(card.fields), 4) if card.text(start)]
            self._faces[label] += [[card.integer(start + k) for k in range(4)] for start in starts]
        elif card.text(6) == "THRU":
            self._add_cells(label, self._cells.numbers.present(range(card.integer(1), card.integer(7) + 1)))
        else:
            self._faces[label].append([card.integer(1), card.integer(6, 0), card.integer(7, 0), 0])

    def _add_faces(self, label: Label, rows: np.ndarray) -> None:
        """Add the faces that hold the given points. PLOAD4 gives a tetrahedron's face by the corner that it lacks."""
        cells = self._cells.numbers.find(rows[:, 0])
        points = self._grids.find(rows[cells != ABSENT, 1:])
        for index, nodes, places in self._cells.cells.by_block(cells[cells != ABSENT]):
            kind = self._cells.cells.blocks[index].kind
            if DIMENSIONS[kind] < 3:
                self.groups.append(label.group(kind, nodes))
                continue
            faces = nodes[:, FACES[kind]]
            given = points[places, None]
            holds = (faces[..., None] == given[:, :, None]).any(2)
            if kind == "tetra" and label.origin.title == "PLOAD4":
                holds[..., 1] = ~holds[..., 1]
            is_chosen = (holds | (given == ABSENT)).all(2)
            # Where the points fit faces of both kinds, the triangle is meant.
            is_triangle = is_chosen & [len(set(face)) == 3 for face in FACES[kind]]
            is_chosen = np.where(is_triangle.any(1, keepdims=True), is_triangle, is_chosen)
            is_chosen &= is_chosen.sum(1, keepdims=True) == 1
            self.groups.append(label.group(FACE_KINDS[kind], faces[is_chosen]))
