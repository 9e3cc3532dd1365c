"""The `RawMesh` that every reader returns, the tools with which readers build it, and the errors that they raise."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rfem_core.mesh.data import Group, Label, NodeSet
from rfem_core.mesh.reference.tables import VERTICES

# A VTU file has no groups, so each is a cell array of this name that is 1 on its members.
GROUP_PREFIX = "group:"


class CellBlock(NamedTuple):
    """Cells of one type, with all their nodes."""

    # The kind, and past the first order the number of nodes: "triangle", "triangle6", "triangle10".
    cell_type: str
    # A row of point indices for each cell, in VTK's order of nodes: corners first.
    nodes: np.ndarray
    # Given for elements that bear load, such as beams: their name and place in the file. They may not be left out.
    source: str = ""

    @property
    def kind(self) -> str:
        """That of the cell which the corners span: "triangle" for "triangle6"."""
        kind = self.cell_type.rstrip("0123456789")
        if kind not in VERTICES:
            raise FormatError(unsupported_cells(self.cell_type))
        return kind

    @property
    def corners(self) -> np.ndarray:
        return self.nodes[:, : VERTICES[self.kind]]


class RawMesh(NamedTuple):
    """The points and the blocks of cells, in the order of the file. A group may come in several parts."""

    points: np.ndarray
    blocks: list[CellBlock]
    groups: list[Group]
    node_sets: Sequence[NodeSet] = ()
    periodic: Sequence[np.ndarray] = ()
    # Whether the types of its cells are those of a body of revolution.
    is_axisymmetric: bool = False


class FormatError(ValueError):
    """Why a mesh file is refused, and the cure."""


class DamagedMeshError(FormatError):
    """The file does not follow its format."""

    def __init__(self, fault: str = "its counts and its numbers do not agree") -> None:
        super().__init__(f"it is truncated or damaged: {fault}. Copy it, or export it, again.")


def unsupported_cells(name: str) -> str:
    return (
        f"it has {name} cells, which are unsupported. Mesh it with triangles, quadrilaterals, tetrahedra or "
        "hexahedra only, and of the first order if the format has no others."
    )


def cell_type_of(kind: str, node_count: int) -> str:
    return kind if node_count == VERTICES[kind] else f"{kind}{node_count}"


ABSENT = -1
# A table over all numbers is used while it is at most this many times as long as their list. Past that, a few large
# numbers could take any amount of memory.
MAX_TABLE_RATIO = 8


def split_by(keys: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each whole number among the keys, in order, with the places where it stands."""
    order = np.argsort(keys, kind="stable")
    values, starts = np.unique(keys[order], return_index=True)
    return zip(values.tolist(), np.split(order, starts[1:]))


class Numbering:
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


# Copies of a point differ by at most this share of the extent of the mesh.
SAME_POINT = 1e-12


def join_pieces(pieces: list[RawMesh]) -> RawMesh:
    if len(pieces) == 1:
        return pieces[0]
    from scipy.spatial import KDTree

    counts = [len(piece.points) for piece in pieces]
    points = np.concatenate([piece.points for piece in pieces])
    owner = np.repeat(np.arange(len(pieces)), counts)
    pairs = KDTree(points).query_pairs(SAME_POINT * np.ptp(points, axis=0).max(), output_type="ndarray")
    # Points that one piece holds twice are the lips of a crack, and stay apart.
    is_doubled = np.zeros(len(points), bool)
    is_doubled[pairs[owner[pairs[:, 0]] == owner[pairs[:, 1]]]] = True
    pairs = pairs[~is_doubled[pairs].any(1)]
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(points),) * 2)
    _, first_copy, copy_of = np.unique(sparse.csgraph.connected_components(graph)[1], True, True)

    blocks, groups, node_sets = [], [], []
    for piece, index in zip(pieces, np.split(first_copy[copy_of], np.cumsum(counts)[:-1])):
        blocks += [block._replace(nodes=index[block.nodes]) for block in piece.blocks]
        for group in piece.groups:
            groups.append(group._replace(members={kind: index[cells] for kind, cells in group.members.items()}))
        node_sets += [node_set._replace(nodes=index[node_set.nodes]) for node_set in piece.node_sets]
    return RawMesh(points, blocks, groups, node_sets)
