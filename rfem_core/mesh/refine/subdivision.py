"""Refined meshes from the children of each cell, which keep their parents' maps so that the domain never changes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from rfem_core.mesh.curved.node_offsets import restricted_offsets
from rfem_core.mesh.data import PHYSICAL_GROUP, Group, InnerNodes, MeshData, NodeOffsets, without_repeats
from rfem_core.mesh.reference.cells import CELLS, child_weights
from rfem_core.mesh.reference.geometry import Geometry
from rfem_core.mesh.reference.lattice import lattice_weights, numbered_by_key, scrambled, vertex_sets
from rfem_core.mesh.reference.tables import EDGES, VERTICES, corner_lists
from rfem_core.mesh.topology.connectivity import Lineage
from rfem_core.mesh.topology.topology import Topology
from rfem_core.util.errors import RfemError

# An offset below this share of its parent's largest is a rounding error, and is set to zero.
LEAST_OFFSET = 1e-13
# The orders of a tetrahedron's vertices that make each of its three diagonals the one that its middle children share.
_DIAGONAL_FIRST = corner_lists("0123 0213 0132")


class Children(NamedTuple):
    """Cells of one kind: their vertices, the parent of each among that kind, and their vertices' weights in it."""

    block: Int[np.ndarray, "cells vertices"]
    parents: Int[np.ndarray, " cells"]
    weights: Float[np.ndarray, "cells vertices vertices"]


def oriented_like_parents(kind: str, children: Children) -> Children:
    cell = CELLS[kind]
    xi = children.weights @ cell.vertices
    axes = xi[:, cell.vertices.sum(1) == 1] - xi[:, :1]
    order = np.where(np.linalg.det(axes)[:, None] < 0, cell.mirrored, np.arange(len(cell.vertices)))
    rows = np.arange(len(order))[:, None]
    return Children(children.block[rows, order], children.parents, children.weights[rows, order])


def subdivided(coarse: Topology, children: Mapping[str, Children], points: np.ndarray | None = None) -> Topology:
    """Return the topology of the children. Vertices keep their numbers; `points` are the positions, if known."""
    count = 1 + max(int(part.block.max()) for part in children.values())
    positions = np.empty((count, coarse.dimension))
    node_offsets = NodeOffsets(coarse.node_offsets.order, {}, {})
    for kind, part in children.items():
        corners = part.weights @ coarse.points[coarse.blocks[kind][part.parents]]
        if kind in coarse.node_offsets.cells:
            cells, shifts, offsets = _offsets_of_children(coarse, kind, part)
            corners[cells] += shifts
            if (is_curved := offsets.any((1, 2))).any():
                node_offsets.cells[kind], node_offsets.offsets[kind] = cells[is_curved], offsets[is_curved]
        positions[part.block] = corners
    positions[: len(coarse.points)] = coarse.points

    blocks = {kind: part.block for kind, part in children.items()}
    periodic = [_nodes_between(coarse, children, link) for link in coarse.periodic]
    points = positions if points is None else points
    data = MeshData(points, blocks, [], (), periodic, coarse.is_axisymmetric, node_offsets)
    parents = np.concatenate([coarse.ranges[kind].start + part.parents for kind, part in children.items()])
    step = Lineage(coarse, parents, {kind: part.weights for kind, part in children.items()})
    fine = Topology(data, step if coarse.lineage is None else coarse.lineage.followed_by(step))
    sides = step.sides_of(fine)
    known: dict[int, Group] = {}

    def refined(group: Group) -> Group:
        if id(group) not in known:
            known[id(group)] = _refined_group(coarse, fine, children, sides, group)
        return known[id(group)]

    node_sets = [
        nodes._replace(
            inner={kind: _in_children(kind, children[kind], inner) for kind, inner in nodes.inner.items()},
            spans=list(map(refined, nodes.spans)),
        )
        for nodes in coarse.node_sets
    ]
    groups = [refined(group) if group.dimension else group for group in coarse.groups]
    return fine.with_groups(groups, list(map(refined, coarse.features)), node_sets)


def _in_children(kind: str, children: Children, nodes: InnerNodes) -> InnerNodes:
    """Return the same points, each by the child of its cell in which it lies deepest."""
    cell, order = CELLS[kind], np.argsort(children.parents, kind="stable")
    first, stop = (np.searchsorted(children.parents[order], nodes.cells, side) for side in ("left", "right"))
    # One entry for each node and each child of its cell.
    node = np.repeat(np.arange(len(first)), stop - first)
    starts = np.searchsorted(node, np.arange(len(first)))
    child = order[first[node] + np.arange(len(node)) - starts[node]]
    in_parent = Geometry(cell, (children.weights[child] @ cell.vertices).transpose(1, 2, 0))
    with np.errstate(all="ignore"):
        xi = np.array(in_parent.reference_point(nodes.xi[node].T))
        missed = np.abs(np.asarray(in_parent.position(list(xi))) - nodes.xi[node].T).max(0)
    deepest = np.lexsort([cell.distance_outside(xi) + missed, node])[starts]
    return InnerNodes(child[deepest], xi.T[deepest], nodes.is_lone)


def _offsets_of_children(coarse: Topology, kind: str, children: Children) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the children of curved cells, how far their vertices lie off the straight parent, and their offsets."""
    rows = coarse.offset_rows[kind][children.parents]
    cells = np.flatnonzero(rows >= 0)
    of_parents = coarse.node_offsets.offsets[kind][rows[cells]]
    least = LEAST_OFFSET * np.abs(of_parents).max((1, 2))[:, None, None]

    def cleaned(offsets: np.ndarray) -> np.ndarray:
        return offsets * (np.abs(offsets).max(2, keepdims=True) > least)

    at_nodes = restricted_offsets(kind, of_parents, children.weights[cells])
    shifts = cleaned(at_nodes[:, : VERTICES[kind]])
    return cells, shifts, cleaned(at_nodes - lattice_weights(kind, coarse.node_offsets.order) @ shifts)


def _nodes_between(coarse: Topology, children: Mapping[str, Children], vertices: np.ndarray) -> np.ndarray:
    """Return these vertices, and the new ones that lie between them."""
    is_other = ~np.isin(np.arange(len(coarse.points)), vertices)
    found = [
        part.block[~((part.weights > 0) & is_other[coarse.blocks[kind][part.parents]][:, None]).any(2)]
        for kind, part in children.items()
    ]
    return np.unique(np.concatenate(found))


def _edges_along(coarse: Topology, children: Mapping[str, Children], lines: np.ndarray) -> np.ndarray:
    found = []
    for kind, part in children.items():
        parents = coarse.blocks[kind][part.parents]
        near = np.isin(parents, lines).sum(1) > 1
        is_spanning = (part.weights[near] > 0)[:, EDGES[kind]].any(2)
        keys = (scrambled(parents[near])[:, None] * is_spanning).sum(2, dtype=np.uint64)
        found.append(part.block[near][:, EDGES[kind]][np.isin(keys, vertex_sets(lines))])
    return without_repeats(np.concatenate(found))


def _refined_group(
    coarse: Topology, fine: Topology, children: Mapping[str, Children], sides: Int[np.ndarray, " sides"], group: Group
) -> Group:
    """Return the group on the refined mesh. The feature of a node set gains the new vertices between its own."""
    if group.dimension == coarse.dimension:
        inside = coarse.members(group)
        members = {kind: part.block[inside[coarse.ranges[kind]][part.parents]] for kind, part in children.items()}
    elif group.dimension == coarse.dimension - 1:
        members = {fine.face_kind: fine.side_vertices[(sides >= 0) & coarse.members(group)[sides] & fine.is_counted]}
    elif group.dimension:
        members = {"line": _edges_along(coarse, children, group.members["line"])}
    elif group.origin == PHYSICAL_GROUP:
        return group
    else:
        members = {"vertex": _nodes_between(coarse, children, group.members["vertex"])[:, None]}
    return group._replace(members={kind: cells for kind, cells in members.items() if len(cells)} or members)


def halved(coarse: Topology) -> Topology:
    """Halve every edge. A tetrahedron is cut along its shortest diagonal, which bounds the quality."""
    total = 2**coarse.dimension
    labels = scrambled(np.arange(len(coarse.points)))
    weights = {kind: _halving_weights(kind, block, coarse.points) for kind, block in coarse.blocks.items()}
    # A node's key is the sum of its parents' labels, each times its weight.
    keys = [labels * np.uint64(total)]
    for kind, block in coarse.blocks.items():
        keys.append((np.rint(total * weights[kind]).astype(np.uint64) @ labels[block][:, None, :, None]).ravel())
    _, *numbers = numbered_by_key(keys)

    children = {}
    for (kind, part), vertices in zip(weights.items(), numbers):
        count, per_cell, width, _ = part.shape
        parents = np.arange(count).repeat(per_cell)
        children[kind] = oriented_like_parents(
            kind, Children(vertices.reshape(-1, width), parents, part.reshape(-1, width, width))
        )
    return subdivided(coarse, children)


def _halving_weights(kind: str, block: np.ndarray, points: np.ndarray) -> Float[np.ndarray, "cells children v v"]:
    weights = child_weights(CELLS[kind])
    if kind != "tetra":
        return np.broadcast_to(weights, (len(block), *weights.shape))
    # Rounding breaks the ties between diagonals, so saved models depend on this very expression.
    diagonals = np.linalg.norm(np.array([1, -1, 1, -1]) @ points[block[:, _DIAGONAL_FIRST]], axis=2)
    return np.stack([weights @ np.eye(4)[order] for order in _DIAGONAL_FIRST])[diagonals.argmin(1)]


def refinement_arrays(fine: Topology) -> dict[str, np.ndarray]:
    """Return all that `restored` needs beside the root. Saved models hold these arrays by name."""
    assert fine.lineage is not None
    root, _, weights = fine.lineage
    arrays = {"points": fine.points, "root_cells": np.array(root.cell_count)}
    if root.box is not None:
        arrays["elements"] = np.array(root.box.shape)
    for kind, block in fine.blocks.items():
        children = Children(block, fine.ancestors(kind), weights[kind])
        arrays.update({f"{kind}/{name}": array for name, array in children._asdict().items()})
    return arrays


def restored(root: Topology, arrays: Mapping[str, np.ndarray]) -> Topology:
    """Return the refinement of `root` that `refinement_arrays` describes."""
    if arrays["root_cells"] != root.cell_count:
        raise RfemError(
            "The model's mesh was cut from a coarser one. Refine that as before, and do not read it from a file."
        )
    children = {kind: Children(*(arrays[f"{kind}/{name}"] for name in Children._fields)) for kind in root.blocks}
    return subdivided(root, children, arrays["points"])
