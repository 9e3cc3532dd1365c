"""A mesh as files hold it: plain arrays of points, cells and groups."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rfem_core.mesh.reference.lattice import lattice_keys, lattice_weights, numbered_by_key, vertex_sets
from rfem_core.mesh.reference.tables import DIMENSIONS, VERTICES


class Origin(NamedTuple):
    """The kind of thing that a group was in its file. Messages show the `title`."""

    title: str = ""
    ignores_case: bool = False
    # Whether release 0.1 read such groups. The models that it saved know of no others.
    is_in_first_release: bool = False


PHYSICAL_GROUP = Origin(is_in_first_release=True)
MEDIT_REFERENCE = Origin("Medit reference", is_in_first_release=True)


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
    """The name and the number by which users address a group."""

    name: str | None
    number: int | None = None
    origin: Origin = PHYSICAL_GROUP

    def group(self, kind: str, nodes: np.ndarray) -> Group:
        """Return the group of these cells, or a part of it. Nodes past the corners are dropped."""
        return Group(self.name, self.number, DIMENSIONS[kind], {kind: nodes[:, : VERTICES[kind]]}, self.origin)


class NodeSet(NamedTuple):
    """A set of nodes, which stands for the faces or the cells that they span."""

    label: Label
    nodes: np.ndarray


class NodeOffsets(NamedTuple):
    """The curved `cells` of each kind, and how far their high-order nodes lie off the straight cell.

    The `offsets` have the shape (cells, nodes, d), with the nodes in the order of `lattice_weights`.
    """

    order: int
    cells: dict[str, np.ndarray]
    offsets: dict[str, Any]


STRAIGHT = NodeOffsets(1, {}, {})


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
    node_offsets: NodeOffsets = STRAIGHT


def in_group(group: Group, kind: str, cells: np.ndarray) -> np.ndarray:
    """Return whether each cell is a member of the group."""
    members = group.members.get(kind, cells[:0])
    return np.isin(vertex_sets(cells), vertex_sets(members))


def all_cells(data: MeshData) -> dict[str, np.ndarray]:
    """Return the cells, and once each the faces, edges and points that are in groups."""
    blocks = dict(data.blocks)
    for kind in DIMENSIONS:
        members = [group.members[kind] for group in data.groups if kind in group.members]
        if members and kind not in blocks:
            blocks[kind] = without_repeats(np.concatenate(members))
    return blocks


def without_repeats(cells: np.ndarray) -> np.ndarray:
    """Return the first of all cells that have the same vertices."""
    _, first_occurrences = np.unique(vertex_sets(cells), return_index=True)
    return cells[np.sort(first_occurrences)]


class LagrangeCells(NamedTuple):
    """Cells with all their nodes. The first points are the vertices of the mesh."""

    points: np.ndarray
    blocks: dict[str, np.ndarray]


def lagrange_cells(data: MeshData, order: int, others: Mapping[str, np.ndarray] | None = None) -> LagrangeCells:
    """Number all nodes of a mesh whose offsets are of this order, and of `others`, which lie on its cells."""
    blocks = {**data.blocks, **(others or {})}
    keys, positions = [lattice_keys("vertex", np.arange(len(data.points))[:, None], order).ravel()], [data.points]
    for kind, block in blocks.items():
        nodes = lattice_weights(kind, order) @ data.points[block]
        if kind in data.node_offsets.cells:
            nodes[data.node_offsets.cells[kind], :, : DIMENSIONS[kind]] += data.node_offsets.offsets[kind]
        keys.append(lattice_keys(kind, block, order).ravel())
        positions.append(nodes.reshape(len(keys[-1]), -1))
    numbers = numbered_by_key(keys)
    first_seen = np.unique(np.concatenate(numbers), return_index=True)[1]
    numbered = {kind: rows.reshape(len(block), -1) for (kind, block), rows in zip(blocks.items(), numbers[1:])}
    return LagrangeCells(np.concatenate(positions)[first_seen], numbered)
