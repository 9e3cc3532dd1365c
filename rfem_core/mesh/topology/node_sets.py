"""What a set of nodes stands for: the faces or the cells that it spans, or else just its points."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from rfem_core.mesh.data import Group, NodeSet
from rfem_core.mesh.topology.groups import Topology


class _Spans:
    """Finds the rows of a table whose vertices all lie in a set, in a time that grows with the set alone."""

    def __init__(self, rows: np.ndarray, node_count: int) -> None:
        self.rows = rows
        owners = np.repeat(np.arange(len(rows)), rows.shape[1])
        self._rows_at = sparse.csr_array((np.ones(rows.size), (rows.ravel(), owners)), (node_count, len(rows)))

    def within(self, nodes: np.ndarray) -> np.ndarray:
        touching, counts = np.unique(self._rows_at[nodes].indices, return_counts=True)
        return self.rows[touching[counts == self.rows.shape[1]]]


def spanned_groups(topology: Topology, node_sets: Sequence[NodeSet]) -> list[Group]:
    """A set is a boundary or a region only if those faces or cells hold all of its nodes."""
    if not node_sets:
        return []
    count, dimension = len(topology.points), topology.dimension
    outer = _Spans(topology.side_vertices[topology.is_outer], count)
    inner = _Spans(topology.side_vertices[~topology.is_outer & topology.is_counted], count)
    cells = {kind: _Spans(block, count) for kind, block in topology.blocks.items()}
    taken = {(group.title.upper(), group.dimension) for group in topology.groups}

    groups = []
    for label, nodes in node_sets:
        faces = outer.within(nodes)
        if len(np.setdiff1d(nodes, faces)):
            inside = {kind: spans.within(nodes) for kind, spans in cells.items()}
            strays = np.setdiff1d(nodes, faces)
            interfaces = inner.within(nodes)
            faces = np.concatenate([faces, interfaces[np.isin(interfaces, strays).any(1)]])
            if not len(np.setdiff1d(nodes, np.concatenate([block.ravel() for block in inside.values()]))):
                members = {kind: block for kind, block in inside.items() if len(block)}
                groups.append(Group(label.name, label.number, dimension, members, label.origin))
                continue
        is_spanned = not len(np.setdiff1d(nodes, faces))
        groups.append(label.group(topology.face_kind, faces) if is_spanned else label.group("vertex", nodes[:, None]))
    return [group for group in groups if (group.title.upper(), group.dimension) not in taken]
