"""From the numbers by which a file refers to its nodes and cells to their places in our arrays."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from rfem_core.formats.raw_mesh import CellBlock, DamagedMeshError
from rfem_core.mesh.data import Group, Label

ABSENT = -1
# A table over all numbers is used while it is at most this many times as long as their list. Past that, a few large
# numbers could take any amount of memory.
MAX_TABLE_RATIO = 8


def split_by(keys: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each whole number among the keys, in order, with the places where it stands."""
    order = np.argsort(keys, kind="stable")
    values, starts = np.unique(keys[order], return_index=True)
    return zip(values.tolist(), np.split(order, starts[1:]))


class Numbers:
    """The numbers of a list of items, which need be neither consecutive nor in order. Of equal ones the last counts."""

    def __init__(self, numbers: Sequence[int] | np.ndarray) -> None:
        self.numbers = np.asarray(numbers, np.int64)
        self._order = np.argsort(self.numbers, kind="stable")
        self._sorted = self.numbers[self._order]
        self._table: np.ndarray | None = None
        highest = self.numbers.max(initial=0)
        if self.numbers.min(initial=0) >= 0 and highest <= MAX_TABLE_RATIO * len(self.numbers):
            self._table = np.full(highest + 1, ABSENT)
            self._table[self.numbers] = np.arange(len(self.numbers))

    def find(self, wanted: np.ndarray) -> np.ndarray:
        """The place of each number, or `ABSENT`."""
        if self._table is not None:
            is_within = (wanted >= 0) & (wanted < len(self._table))
            return np.where(is_within, self._table.take(wanted, mode="clip"), ABSENT)
        rank = np.searchsorted(self._sorted, wanted, side="right") - 1
        return np.where(self._sorted[rank] == wanted, self._order[rank], ABSENT)

    def present(self, wanted: np.ndarray | range) -> np.ndarray:
        """The places of those numbers that exist. A range may be far longer than the list."""
        if isinstance(wanted, range):
            span = slice(*np.searchsorted(self._sorted, [wanted.start, wanted.stop]))
            return self._order[span][(self._sorted[span] - wanted.start) % wanted.step == 0]
        places = self.find(wanted)
        return places[places != ABSENT]

    def first_conflict(self, items: np.ndarray | None = None) -> int | None:
        """The place of an item whose number comes again; with `items`, only if the two differ."""
        places = self.find(self.numbers)
        again = np.flatnonzero(places != np.arange(len(places)))
        if items is not None:
            again = again[(items[again] != items[places[again]]).any(1)]
        return int(again[0]) if len(again) else None


class CellList:
    """Cells, counted through the blocks in turn."""

    def __init__(self, blocks: Sequence[CellBlock]) -> None:
        self.blocks = blocks
        self._starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
        self.count = int(self._starts[-1])

    def by_block(self, cells: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """For each block that holds some of these cells: its index, their nodes, and their places among `cells`."""
        if cells.min(initial=0) < 0 or cells.max(initial=-1) >= self.count:
            raise DamagedMeshError("a set refers to an element that does not exist")
        for index, places in split_by(np.searchsorted(self._starts, cells, side="right") - 1):
            yield index, self.blocks[index].nodes[cells[places] - self._starts[index]], places

    def groups(self, label: Label, cells: np.ndarray) -> list[Group]:
        return [label.group(self.blocks[index].kind, nodes) for index, nodes, _ in self.by_block(cells)]
