"""A mesh as files hold it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "tetra": 3, "hexahedron": 3}
VERTICES = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4, "hexahedron": 8}
# A VTU file has no groups, so each is a cell array of this name that is 1 on its members.
GROUP_PREFIX = "group:"


class Group(NamedTuple):
    """A physical group: for each kind of cell, the vertices of its members."""

    name: str | None
    number: int | None
    dimension: int
    members: dict[str, np.ndarray]


class MeshData(NamedTuple):
    """The points, the vertices of the cells of each kind, and the groups."""

    points: np.ndarray
    blocks: dict[str, np.ndarray]
    groups: list[Group]


class Membership(NamedTuple):
    """The cells of a block that are in one group."""

    name: str | None
    number: int | None
    rows: np.ndarray | slice


class CellBlock(NamedTuple):
    """Cells of one type, with all their nodes."""

    # The kind, and past the first order the number of nodes: "triangle", "triangle6", "triangle10".
    cell_type: str
    # A row of point indices for each cell, corners first. Up to the second order they are in VTK's order of nodes;
    # past it, in the file's.
    nodes: np.ndarray
    memberships: list[Membership]


class RawMesh(NamedTuple):
    """The points and the blocks of cells, in the order of the file."""

    points: np.ndarray
    blocks: list[CellBlock]


class DamagedMeshError(ValueError):
    """The file does not follow its format, and no more precise cause is known."""

    CAUSE = "it is truncated, damaged or of an unknown format"

    def __init__(self) -> None:
        super().__init__(self.CAUSE)


def linear_kind(cell_type: str) -> str:
    """The kind of the cell that its corners span: "triangle" for "triangle6"."""
    return cell_type.rstrip("0123456789")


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
            cells = np.concatenate(members)
            _, first_occurrences = np.unique(vertex_sets(cells), return_index=True)
            blocks[kind] = cells[np.sort(first_occurrences)]
    return blocks


def vertex_sets(cells: np.ndarray) -> np.ndarray:
    """One 64-bit key for each row, equal for rows with the same vertices in any order."""
    return scrambled(cells).sum(axis=-1, dtype=np.uint64)


def scrambled(indices: np.ndarray) -> np.ndarray:
    """Well-mixed 64-bit labels (the SplitMix64 finaliser), so that sums of different ones do not collide."""
    z = (indices.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))
