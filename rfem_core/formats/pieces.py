"""Joins the pieces in which a parallel program writes one mesh. Each has its own copy of the points that they share."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from rfem_core.formats.raw_mesh import RawMesh

# Copies of a point differ by at most this share of the extent of the mesh.
SAME_POINT = 1e-12


def joined(pieces: list[RawMesh]) -> RawMesh:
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
