"""The `RawMesh` that every reader returns, and the tools with which readers build one."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rfem_core.formats.common.errors import DamagedMeshError, FormatError, unsupported_cells
from rfem_core.mesh.data import MEDIT_REFERENCE, PHYSICAL_GROUP, Group, Label, NodeSet, Origin
from rfem_core.mesh.reference.tables import VERTICES

# A VTU file has no groups, so each is a cell array of this name that is 1 on its members.
GROUP_PREFIX = "group:"
ABSENT = -1  # the index of a number that nothing has
# A table over all numbers is used while it is at most this many times as long as their list. Past that, a few large
# numbers could take any amount of memory.
MAX_TABLE_RATIO = 8
# Copies of a point differ by at most this share of the extent of the mesh.
MAX_COPY_DISTANCE = 1e-12

# In these arrays, other programs store the number of a group, or zero for none.
_NUMBER_ARRAYS = {"gmsh:physical": PHYSICAL_GROUP, "CellEntityIds": PHYSICAL_GROUP, "medit:ref": MEDIT_REFERENCE}
# Arrays of these names count cells or processes, or are a program's own records.
_BOOKKEEPING = re.compile(r"^vtk|^gmsh:|orig|global|pedigree|^(cell|elem\w*?)_?ids?$|rank|partition|proc|ghost", re.I)
_MATERIAL = re.compile(r"mat|region|domain|block|tag|marker|zone|part|attribute|group|prop|physical|label", re.I)
# An array whose name does not speak of materials gives groups only if it has at most this many values.
MAX_GROUPS_PER_ARRAY = 64
# The end of a name such as "material=2".
_VALUE = re.compile(r"=(-?\d{1,18})$")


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
        """The kind of cell that the corners span: "triangle" for "triangle6"."""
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
    # The mid-side nodes that the file left out, and that its reader added.
    added_nodes: Sequence[int] = ()


def cell_type_of(kind: str, node_count: int) -> str:
    """Return the `cell_type` of a `CellBlock`: "triangle" for 3 nodes, and "triangle6" for 6."""
    return kind if node_count == VERTICES[kind] else f"{kind}{node_count}"


def split_by(keys: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each distinct key in ascending order, with the indices at which it stands."""
    order = np.argsort(keys, kind="stable")
    values, starts = np.unique(keys[order], return_index=True)
    return zip(values.tolist(), np.split(order, starts[1:]))


class Numbering:
    """Finds items by their numbers in a file, which may have gaps and any order. Of equal numbers the last counts."""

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
        """Return the index of each wanted number, or `ABSENT`."""
        if self._table is not None:
            is_within = (wanted >= 0) & (wanted < len(self._table))
            return np.where(is_within, self._table.take(wanted, mode="clip"), ABSENT)
        rank = np.searchsorted(self._sorted, wanted, side="right") - 1
        return np.where(self._sorted[rank] == wanted, self._order[rank], ABSENT)

    def present(self, wanted: np.ndarray | range) -> np.ndarray:
        """Return the indices of the wanted numbers that exist. A range may be far longer than the list."""
        if isinstance(wanted, range):
            span = slice(*np.searchsorted(self._sorted, [wanted.start, wanted.stop]))
            return self._order[span][(self._sorted[span] - wanted.start) % wanted.step == 0]
        places = self.find(wanted)
        return places[places != ABSENT]

    def first_conflict(self, items: np.ndarray | None = None) -> int | None:
        """Return the index of an item whose number comes again, if any. With `items`, the two must also differ."""
        places = self.find(self.numbers)
        again = np.flatnonzero(places != np.arange(len(places)))
        if items is not None:
            again = again[(items[again] != items[places[again]]).any(1)]
        return int(again[0]) if len(again) else None


class CellList:
    """The cells of several blocks, indexed as one list."""

    def __init__(self, blocks: Sequence[CellBlock]) -> None:
        self.blocks = blocks
        self._starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
        self.count = int(self._starts[-1])

    def by_block(self, cells: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield, for each block with some of these cells: its index, their nodes, and their indices in `cells`."""
        if cells.min(initial=0) < 0 or cells.max(initial=-1) >= self.count:
            raise DamagedMeshError("a set refers to an element that does not exist")
        for index, places in split_by(np.searchsorted(self._starts, cells, side="right") - 1):
            yield index, self.blocks[index].nodes[cells[places] - self._starts[index]], places

    def groups(self, label: Label, cells: np.ndarray) -> list[Group]:
        """Return the group of these cells, in one part for each block."""
        return [label.group(self.blocks[index].kind, nodes) for index, nodes, _ in self.by_block(cells)]


def join_pieces(pieces: list[RawMesh]) -> RawMesh:
    """Return one mesh from the pieces that a parallel program writes, with the copies of shared points merged."""
    if len(pieces) == 1:
        return pieces[0]
    from scipy.spatial import KDTree

    counts = [len(piece.points) for piece in pieces]
    points = np.concatenate([piece.points for piece in pieces])
    owner = np.repeat(np.arange(len(pieces)), counts)
    pairs = KDTree(points).query_pairs(MAX_COPY_DISTANCE * np.ptp(points, axis=0).max(), output_type="ndarray")
    # Points that one piece holds twice are the lips of a crack, and stay apart.
    is_doubled = np.zeros(len(points), bool)
    is_doubled[pairs[owner[pairs[:, 0]] == owner[pairs[:, 1]]]] = True
    pairs = pairs[~is_doubled[pairs].any(1)]
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(points),) * 2)
    _, components = sparse.csgraph.connected_components(graph)
    _, first_copy, copy_of = np.unique(components, return_index=True, return_inverse=True)

    blocks, groups, node_sets = [], [], []
    for piece, index in zip(pieces, np.split(first_copy[copy_of], np.cumsum(counts)[:-1])):
        blocks += [block._replace(nodes=index[block.nodes]) for block in piece.blocks]
        for group in piece.groups:
            groups.append(group._replace(members={kind: index[cells] for kind, cells in group.members.items()}))
        node_sets += [node_set._replace(nodes=index[node_set.nodes]) for node_set in piece.node_sets]
    return RawMesh(points, blocks, groups, node_sets)


def groups_from_arrays(
    cells: CellList, arrays: Mapping[str, np.ndarray], names: Mapping[tuple[int, int], str] | None = None
) -> list[Group]:
    """Return the groups that arrays with one entry for each cell stand for, as VTK, XDMF and others hold them.

    Each value of an array of whole numbers is the group `array=value`, and has that number. Where two arrays share a
    number, it means the first group, so materials come first. `names` holds the names of physical groups, by dimension
    and number.
    """
    groups = []
    for array in sorted(arrays, key=lambda name: (name not in _NUMBER_ARRAYS, "mat" not in name.lower())):
        values = np.ravel(arrays[array])
        if len(values) != cells.count or values.dtype.kind not in "iufb":
            continue
        if array.startswith(GROUP_PREFIX):
            name = array.removeprefix(GROUP_PREFIX)
            match = _VALUE.search(name)
            groups += cells.groups(Label(name, int(match[1]) if match else None), np.flatnonzero(values))
        elif array in _NUMBER_ARRAYS:
            for number, chosen in split_by(values.astype(int)):
                for group in cells.groups(Label(None, number, _NUMBER_ARRAYS[array]), chosen) if number > 0 else []:
                    groups.append(group._replace(name=(names or {}).get((group.dimension, number))))
        elif _holds_groups(array, values):
            for number, chosen in split_by(values.astype(int)):
                groups += cells.groups(Label(f"{array}={number}", number, Origin(f"array {array}")), chosen)
    return groups


def _holds_groups(name: str, values: np.ndarray) -> bool:
    if _BOOKKEEPING.search(name):
        return False
    if _MATERIAL.search(name):
        return bool((np.isfinite(values) & (values == np.round(values))).all())
    return values.dtype.kind in "iu" and len(np.unique(values)) <= MAX_GROUPS_PER_ARRAY
