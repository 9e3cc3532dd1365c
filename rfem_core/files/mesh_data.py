"""A mesh as files hold it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "tetra": 3, "hexahedron": 3}
VERTICES = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4, "hexahedron": 8}
# A VTU file has no groups, so each is a cell array of this name that is 1 on its members.
GROUP_PREFIX = "group:"


def corner_lists(text: str) -> list[list[int]]:
    """From "01 12" to [[0, 1], [1, 2]]."""
    return [[int(digit) for digit in word] for word in text.split()]


# In the order of the mid-side nodes of VTK's second-order cells.
EDGES = {
    "line": corner_lists("01"),
    "triangle": corner_lists("01 12 20"),
    "quad": corner_lists("01 12 23 30"),
    "tetra": corner_lists("01 12 20 03 13 23"),
    "hexahedron": corner_lists("01 12 23 30 45 56 67 74 04 15 26 37"),
}
# Outward-oriented. A cube lists its faces as (x low, x high, y low, ...).
FACES = {
    "line": corner_lists("0 1"),
    "triangle": corner_lists("01 12 20"),
    "quad": corner_lists("30 12 01 23"),
    "tetra": corner_lists("021 013 032 123"),
    "hexahedron": corner_lists("0473 1265 0154 3762 0321 4567"),
}
FACE_KINDS = {"line": "vertex", "triangle": "line", "quad": "line", "tetra": "triangle", "hexahedron": "quad"}


class Origin(NamedTuple):
    """What a group was in its file. Messages show the `title`."""

    title: str = ""
    ignores_case: bool = False
    # Whether release 0.1 read such groups. The models that it saved know of no others.
    is_in_first_release: bool = False


PHYSICAL_GROUP = Origin(is_in_first_release=True)


class Group(NamedTuple):
    """A named or numbered part of a mesh: for each kind of cell, the vertices of its members."""

    name: str | None
    number: int | None
    dimension: int
    members: dict[str, np.ndarray]
    origin: Origin = PHYSICAL_GROUP

    @property
    def title(self) -> str:
        return self.name or str(self.number)


class Label(NamedTuple):
    """How users address a group."""

    name: str | None
    number: int | None = None
    origin: Origin = PHYSICAL_GROUP

    def group(self, kind: str, nodes: np.ndarray) -> Group:
        """The group of these cells, or a part of it. Nodes past the corners are dropped."""
        return Group(self.name, self.number, DIMENSIONS[kind], {kind: nodes[:, : VERTICES[kind]]}, self.origin)


class NodeSet(NamedTuple):
    """Points, which stand for the faces or the cells that they span."""

    label: Label
    nodes: np.ndarray


class Bends(NamedTuple):
    """For each kind: the `cells` that are curved, and how far each node of `files.lattice` lies off the straight cell.

    The `offsets` have the shape (cells, nodes, d).
    """

    order: int
    cells: dict[str, np.ndarray]
    offsets: dict[str, Any]


STRAIGHT = Bends(1, {}, {})


class MeshData(NamedTuple):
    """The points, the vertices of the cells of each kind, and the groups."""

    points: np.ndarray
    blocks: dict[str, np.ndarray]
    groups: list[Group]
    node_sets: Sequence[NodeSet] = ()
    # For each periodic link that the file declares, the nodes of both its sides.
    periodic: Sequence[np.ndarray] = ()
    # Whether the types of its cells are those of a body of revolution.
    is_axisymmetric: bool = False
    bends: Bends = STRAIGHT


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


def in_group(group: Group, kind: str, cells: np.ndarray) -> np.ndarray:
    """Whether each cell is a member."""
    members = group.members.get(kind, cells[:0])
    return np.isin(vertex_sets(cells), vertex_sets(members))


def all_cells(data: MeshData) -> dict[str, np.ndarray]:
    """The cells, and once each the faces, edges and points that are in groups."""
    blocks = dict(data.blocks)
    for kind in DIMENSIONS:
        members = [group.members[kind] for group in data.groups if kind in group.members]
        if members and kind not in blocks:
            blocks[kind] = without_repeats(np.concatenate(members))
    return blocks


def without_repeats(cells: np.ndarray) -> np.ndarray:
    """The first of all cells with the same vertices."""
    _, first_occurrences = np.unique(vertex_sets(cells), return_index=True)
    return cells[np.sort(first_occurrences)]


def vertex_sets(cells: np.ndarray) -> np.ndarray:
    """One 64-bit key for each row, equal for rows with the same vertices in any order."""
    return scrambled(cells).sum(axis=-1, dtype=np.uint64)


def scrambled(indices: np.ndarray) -> np.ndarray:
    """Well-mixed 64-bit labels (the SplitMix64 finaliser), so that sums of different ones do not collide."""
    z = (indices.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))
