"""The sets of nodes in a mesh's file. A set means exactly its nodes, mid-side ones included.

It spans each edge, face and cell that it holds all nodes of. Dirichlet data on the set hold on those too, as they
would in the file's own elements. A set that is made up of whole faces is a boundary, and one of whole cells a region.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse

from rfem_core.mesh.data import (
    NO_NODE,
    FileCells,
    Group,
    InnerNodes,
    Label,
    MeshNodes,
    NodeSet,
    uncollapsed,
    without_repeats,
)
from rfem_core.mesh.reference.cells import CELLS
from rfem_core.mesh.reference.lattice import collapsed_vertex_sets, vertex_sets
from rfem_core.mesh.reference.tables import DIMENSIONS, EDGES, FACE_KINDS, FACES, VERTICES
from rfem_core.mesh.topology.connectivity import Connectivity


class _Spans(NamedTuple):
    """Edges, faces or cells of one kind: their vertices in the topology, and all their nodes in the file."""

    kind: str
    vertices: Int[np.ndarray, "n v"]
    nodes: Int[np.ndarray, "n k"]

    def where(self, is_chosen: Bool[np.ndarray, " n"]) -> _Spans:
        return _Spans(self.kind, self.vertices[is_chosen], self.nodes[is_chosen])


def _uncovered(nodes: np.ndarray, spans: Sequence[_Spans]) -> np.ndarray:
    return np.setdiff1d(nodes, np.concatenate([np.zeros(0, int), *(part.nodes.ravel() for part in spans)]))


class _Index:
    """The cells of a file by their nodes, so that a set costs no more than the cells that it touches."""

    def __init__(self, topology: Connectivity, blocks: Sequence[FileCells], vertex_of: Int[np.ndarray, " n"]) -> None:
        self._topology = topology
        self._blocks = blocks
        self._vertex_of = vertex_of
        self._rows_at = []
        self._is_in_cell = np.zeros(len(vertex_of), bool)
        for block in blocks:
            rows, columns = np.nonzero(block.nodes != NO_NODE)
            nodes = block.nodes[rows, columns]
            self._rows_at.append(
                sparse.csr_array((np.ones(len(rows)), (nodes, rows)), (len(vertex_of), len(block.nodes)))
            )
            self._is_in_cell[nodes] = True
        self._cell_order, self._side_order = np.argsort(topology.cell_keys), np.argsort(topology.side_keys)
        self._cell_keys, self._side_keys = topology.cell_keys[self._cell_order], topology.side_keys[self._side_order]

    def _touched(self, nodes: np.ndarray) -> Iterator[FileCells]:
        for block, rows_at in zip(self._blocks, self._rows_at):
            yield block._replace(nodes=block.nodes[np.unique(rows_at[nodes].indices)])

    def _spans(self, nodes: np.ndarray, dimension: int) -> list[_Spans]:
        """Return the edges, faces or cells that have all their nodes among these."""
        found = []
        for kind, cells, weights in self._touched(nodes):
            is_member = np.isin(cells, nodes) | (cells == NO_NODE)
            parts = {1: ("line", EDGES[kind]), DIMENSIONS[kind] - 1: (FACE_KINDS[kind], FACES[kind])}
            part_kind, corner_lists = parts.get(dimension, (kind, [list(range(VERTICES[kind]))]))
            for corners in corner_lists:
                is_on_part = np.isclose(weights[:, corners].sum(1), 1)
                whole = cells[is_member[:, is_on_part].all(1)]
                spans = _Spans(part_kind, self._vertex_of[whole[:, corners]], whole[:, is_on_part])
                found.append(spans.where(np.ptp(spans.vertices, axis=1) > 0))  # a collapsed edge is none
        return found

    def _is_outer(self, faces: _Spans) -> Bool[np.ndarray, " n"]:
        sides = self._side_order.take(np.searchsorted(self._side_keys, vertex_sets(faces.vertices)), mode="clip")
        return self._topology.opposite[sides] < 0

    def group(self, label: Label, given: np.ndarray) -> Group | None:
        """Return the faces that make up a set, or else the cells, or else its vertices; None if it has no nodes."""
        nodes, d = given[self._is_in_cell[given]], self._topology.dimension
        every_face = self._spans(nodes, d - 1)
        faces = [part.where(self._is_outer(part)) for part in every_face]
        if len(off_boundary := _uncovered(nodes, faces)):
            if not len(_uncovered(nodes, cells := self._spans(nodes, d))):
                return _as_group(label, d, cells)
            faces += [part.where(np.isin(part.nodes, off_boundary).sum(1) > 0) for part in every_face]
        if not len(_uncovered(nodes, faces)):
            return _as_group(label, d - 1, faces)
        around = (part.vertices(self._topology.blocks[kind], kind) for kind, part in self._inner(nodes, nodes).items())
        vertices = np.concatenate([self._vertex_of[nodes], *around])
        return label.group("vertex", np.setdiff1d(vertices, NO_NODE)[:, None])

    def nodes(self, label: Label, given: np.ndarray, group: Group) -> MeshNodes:
        """Return a set with its spans. Those of a boundary or a region are its `group`."""
        nodes = given[self._is_in_cell[given]]
        groups, lone = [group], nodes[:0]
        if not group.dimension:
            by_dimension = {k: self._spans(nodes, k) for k in range(1, self._topology.dimension + 1)}
            groups = list(filter(None, (_as_group(label, k, spans) for k, spans in by_dimension.items())))
            lone = _uncovered(nodes, [part for spans in by_dimension.values() for part in spans])
        vertices = np.setdiff1d(self._vertex_of[nodes], NO_NODE)
        return MeshNodes(label, vertices, self._inner(nodes, lone), groups, len(given) - len(nodes))

    def _inner(self, nodes: np.ndarray, lone: np.ndarray) -> dict[str, InnerNodes]:
        """Return where the nodes that are no vertices lie, by the kind of their cell."""
        topology, pending, parts = self._topology, nodes[self._vertex_of[nodes] == NO_NODE], []
        for kind, cells, weights in self._touched(pending):
            found, first = np.unique(cells, return_index=True)
            is_wanted = np.isin(found, pending)
            rows, columns = np.divmod(first[is_wanted], cells.shape[1])
            corners = self._vertex_of[cells[rows, : VERTICES[kind]]]
            owners = self._cell_order[np.searchsorted(self._cell_keys, collapsed_vertex_sets(corners))]
            for owner_kind, span in topology.ranges.items():
                is_here = (span.start <= owners) & (owners < span.stop)
                in_kind = owners[is_here] - span.start
                is_same = topology.blocks[owner_kind][in_kind, :, None] == corners[is_here, None]
                xi = (is_same * weights[columns[is_here], None]).sum(2) @ CELLS[owner_kind].vertices
                parts.append((owner_kind, InnerNodes(in_kind, xi, np.isin(found[is_wanted][is_here], lone))))
            pending = np.setdiff1d(pending, found)
        kinds = dict.fromkeys(kind for kind, part in parts if len(part.cells))
        return {k: InnerNodes(*map(np.concatenate, zip(*(part for kind, part in parts if kind == k)))) for k in kinds}


def _as_group(label: Label, dimension: int, spans: Sequence[_Spans]) -> Group | None:
    kinds = dict.fromkeys(part.kind for part in spans if len(part.vertices))
    rows = {kind: np.concatenate([part.vertices for part in spans if part.kind == kind]) for kind in kinds}
    members = {kind: without_repeats(vertices) for kind, vertices in uncollapsed(rows).items()}
    return Group(label.name, label.number, dimension, members, label.origin) if members else None


class Resolved(NamedTuple):
    """The sets in the numbers of a topology, their groups, and the groups that their corners alone would give."""

    node_sets: list[MeshNodes]
    groups: list[Group]
    groups_of_corners: list[Group]


def resolved(
    topology: Connectivity, node_sets: Sequence[NodeSet], blocks: Sequence[FileCells], vertex_of: Int[np.ndarray, " n"]
) -> Resolved:
    """Resolve a file's sets. `vertex_of` holds the vertex that each of its nodes is, or `NO_NODE`."""
    result = Resolved([], [], [])
    if not node_sets:
        return result
    index = corner_index = _Index(topology, blocks, vertex_of)
    if any(len(weights) > VERTICES[kind] for kind, _, weights in blocks):
        corners = [FileCells(kind, nodes[:, : VERTICES[kind]], np.eye(VERTICES[kind])) for kind, nodes, _ in blocks]
        corner_index = _Index(topology, corners, vertex_of)

    taken = {(group.title.upper(), group.dimension) for group in topology.groups}
    for label, nodes in node_sets:
        group = index.group(label, nodes)
        of_corners = group if corner_index is index else corner_index.group(label, nodes)
        if group is not None and (label.title.upper(), 0) not in taken:
            result.node_sets.append(index.nodes(label, nodes, group))
        for found, groups in ((group, result.groups), (of_corners, result.groups_of_corners)):
            if found is not None and (label.title.upper(), found.dimension) not in taken:
                groups.append(found)
    return result
