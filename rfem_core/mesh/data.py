"""A mesh as files hold it: plain arrays of points, cells and groups."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from rfem_core.mesh.reference.cells import CELLS
from rfem_core.mesh.reference.lattice import lattice_keys, lattice_weights, numbered_by_key, vertex_sets
from rfem_core.mesh.reference.tables import DIMENSIONS, VERTICES

# A reference point has the weight zero for a vertex if it has less than this.
LEAST_WEIGHT = 1e-9


class Origin(NamedTuple):
    """The kind of thing that a group was in its file. Messages show the `title`."""

    title: str = ""
    ignores_case: bool = False
    # Whether release 0.1 read such groups. The models that it saved know of no others.
    is_in_first_release: bool = False
    # Whether such groups restrain the motion of nodes even where no problem uses them; see `Connectivity.features`.
    is_feature: bool = True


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

    @property
    def title(self) -> str:
        return self.name or str(self.number)

    def group(self, kind: str, nodes: np.ndarray) -> Group:
        """Return the group of these cells, or a part of it. Nodes past the corners are dropped."""
        return Group(self.name, self.number, DIMENSIONS[kind], {kind: nodes[:, : VERTICES[kind]]}, self.origin)


class NodeSet(NamedTuple):
    """A set of a file's nodes, which may be corners of cells or high-order nodes."""

    label: Label
    nodes: np.ndarray


class FileCells(NamedTuple):
    """Cells of one type with all their nodes, and the weights of the corners at each of those.

    A node that the file left out, and that its reader added, is `NO_NODE`.
    """

    kind: str
    nodes: Int[np.ndarray, "cells nodes"]
    weights: Float[np.ndarray, "nodes vertices"]


NO_NODE = -1


class InnerNodes(NamedTuple):
    """High-order nodes, each by a cell of one kind and its reference point there. A lone one lies in no span."""

    cells: Int[np.ndarray, " n"]
    xi: Float[np.ndarray, "n d"]
    is_lone: Bool[np.ndarray, " n"]

    def vertices(self, block: np.ndarray, kind: str) -> Int[np.ndarray, " k"]:
        """Return the vertices that the nodes lie between. `block` holds all cells of the kind."""
        return block[self.cells][CELLS[kind].weights_at(self.xi) > LEAST_WEIGHT]


class MeshNodes(NamedTuple):
    """A `NodeSet` on a mesh. `spans` are the edges, faces and cells that it holds all nodes of."""

    label: Label
    vertices: Int[np.ndarray, " n"]
    inner: dict[str, InnerNodes]
    spans: list[Group]
    # The number of its nodes that belong to no cell.
    missing: int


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
    # The cells that hold the nodes of its `node_sets`.
    file_cells: Sequence[FileCells] = ()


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


def uncollapsed(blocks: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Turn each quadrilateral that has one vertex twice in a row into a triangle."""
    parts = []
    for kind, block in blocks.items():
        is_new = block != np.roll(block, 1, axis=1)
        is_triangle = (is_new.sum(1) == 3) & (kind == "quad")
        split = [(kind, block[~is_triangle]), ("triangle", block[is_new & is_triangle[:, None]].reshape(-1, 3))]
        parts += split[::-1] if is_triangle[:1].any() else split
    kinds = dict.fromkeys(kind for kind, block in parts if len(block))
    return {kind: np.concatenate([block for other, block in parts if other == kind]) for kind in kinds}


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
