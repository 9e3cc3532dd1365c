"""Nastran's grid points, and the coordinate systems that they are given in."""

from __future__ import annotations

from array import array
from typing import NamedTuple

import numpy as np

from rfem_core.formats.frames import GLOBAL, Frame, from_cylindrical, from_spherical, right_handed
from rfem_core.formats.nastran.cards import Card
from rfem_core.formats.numbering import ABSENT, Numbers, split_by
from rfem_core.formats.text import Line

SYSTEM_CARDS = ("CORD1R", "CORD1C", "CORD1S", "CORD2R", "CORD2C", "CORD2S")
_BASIC = 0
# Stands for a blank field, until GRDSET is known.
_DEFAULT = -1
# Systems may rest on one another to this depth.
DEEPEST_SYSTEM = 100


class _System(NamedTuple):
    """`shape` is R, C or S: rectangular (x, y, z), cylindrical (r, theta, z) or spherical (r, theta, phi)."""

    shape: str
    frame: Frame

    def to_basic(self, coordinates: np.ndarray) -> np.ndarray:
        first, second, third = coordinates.T
        if self.shape == "C":
            coordinates = from_cylindrical(first, second, third)
        elif self.shape == "S":  # theta is measured from the z axis
            coordinates = from_spherical(first, third, 90 - second)
        return self.frame.to_global(coordinates)


class Grids:
    """Collects the cards, in any order. `resolved` then gives the positions in the basic system."""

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

    def resolved(self) -> tuple[Numbers, np.ndarray]:
        """The numbers of the grid points, and their positions."""
        self._index = Numbers(self._numbers)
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
        """Its three points are the origin, one on the z axis, and one in the x-z plane."""
        if number in self._resolved:
            return self._resolved[number]
        if number not in self._definitions:
            raise user.refusal(f"the coordinate system {number} is not defined. Give it as a CORD1 or CORD2 card.")
        card, start = self._definitions[number]
        if number in unfinished or len(unfinished) > DEEPEST_SYSTEM:
            raise card.line.refusal(f"{card.name} {number} is defined by way of itself. Break the loop.")
        unfinished = (*unfinished, number)
        if card.name.startswith("CORD2"):
            given = np.reshape([card.real(index) for index in range(2, 11)], (3, 3))
            a, b, c = self._system(card.integer(1, _BASIC), card.line, unfinished).to_basic(given)
        else:
            a, b, c = (self._position(card.integer(start + index), card, unfinished) for index in (1, 2, 3))
        z, x, y = right_handed(b - a, c - a, card.line)
        self._resolved[number] = _System(card.name[-1], Frame(a, np.array([x, y, z])))
        return self._resolved[number]

    def _position(self, grid: int, card: Card, unfinished: tuple[int, ...]) -> np.ndarray:
        row = int(self._index.find(np.array(grid)))
        if row == ABSENT:
            raise card.line.refusal(f"{card.name} refers to GRID {grid}, which does not exist. Is an include missing?")
        return self._system(int(self._system_of[row]), self._lines[row], unfinished).to_basic(self._local[row])
