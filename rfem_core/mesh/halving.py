"""Uniform refinement of an unstructured mesh: every edge is halved."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from rfem_core.files.mesh_data import PHYSICAL_GROUP, Group, MeshData, corner_lists, scrambled
from rfem_core.mesh.cells import CELLS
from rfem_core.mesh.topology import Topology
from rfem_core.mesh.unstructured import UnstructuredMesh
from rfem_core.mesh.validity import oriented

# A vertex of a child lies midway between two of its parent, which may be the same. Each vertex of the parent has a
# child, and a simplex has these in its middle too. Those of a tetrahedron share the diagonal from 02 to 13.
_MIDDLE_CHILDREN = {"triangle": ["01 12 20"], "tetra": ["01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"]}


def _child_weights(kind: str) -> Float[np.ndarray, "children vertices parent_vertices"]:
    cell = CELLS[kind]
    corners = range(len(cell.vertices))
    pairs = [[[v, w] for w in corners] for v in corners] + list(map(corner_lists, _MIDDLE_CHILDREN.get(kind, [])))
    xi = cell.vertices[np.array(pairs)].mean(2)
    return np.stack(cell.shape_functions(list(np.moveaxis(xi, -1, 0))), -1)


def _shortest_diagonal_first(tetrahedra: np.ndarray, points: np.ndarray) -> np.ndarray:
    """With the vertices in the order that makes that diagonal the shortest of the three, which bounds the quality."""
    orders = tetrahedra[:, corner_lists("0123 0213 0132")]
    diagonals = np.linalg.norm(np.array([1, -1, 1, -1]) @ points[orders], axis=2)
    return orders[np.arange(len(orders)), diagonals.argmin(1)]


def halved(mesh: UnstructuredMesh) -> UnstructuredMesh:
    """The vertices keep their numbers, and the groups their shapes."""
    topology, points = mesh.topology, np.asarray(mesh.points)
    parents = {
        kind: _shortest_diagonal_first(block, points) if kind == "tetra" else block
        for kind, block in topology.blocks.items()
    }
    labels = scrambled(np.arange(len(points)))
    total = 2**mesh.dimension

    def child_keys(kind: str, block: np.ndarray) -> np.ndarray:
        """A node's key is the sum of its parents' labels, each times its weight."""
        weights = np.rint(total * _child_weights(kind)).astype(np.uint64)
        return (labels[block] @ weights.reshape(-1, block.shape[1]).T).reshape(-1, block.shape[1])

    keys = [labels * np.uint64(total), *(child_keys(*block).ravel() for block in parents.items())]
    known, first_seen = np.unique(np.concatenate(keys), return_index=True)
    numbers = np.argsort(np.argsort(first_seen))

    def children(blocks: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {kind: numbers[np.searchsorted(known, child_keys(kind, block))] for kind, block in blocks.items()}

    def interpolated(at_vertices: np.ndarray) -> np.ndarray:
        parts = [
            (_child_weights(kind).reshape(-1, block.shape[1]) @ at_vertices[block]).reshape(-1, at_vertices.shape[1])
            for kind, block in parents.items()
        ]
        return np.concatenate([at_vertices, *parts])[np.sort(first_seen)]

    def with_nodes_between(vertices: np.ndarray) -> np.ndarray:
        return np.flatnonzero(interpolated(np.isin(np.arange(len(points)), vertices)[:, None] * 1.0) == 1)

    return rebuilt(topology, interpolated(points), children(parents), children, with_nodes_between)


def rebuilt(
    coarse: Topology,
    nodes: np.ndarray,
    blocks: dict[str, np.ndarray],
    children: Callable[[dict[str, np.ndarray]], dict[str, np.ndarray]],
    with_nodes_between: Callable[[np.ndarray], np.ndarray],
) -> UnstructuredMesh:
    """A refined mesh with the groups of the coarse one. A node set gains the new nodes between its own."""

    def refined_group(group: Group) -> Group:
        if group.dimension:
            return group._replace(members=children(group.members))
        if group.origin == PHYSICAL_GROUP:
            return group
        return group._replace(members={"vertex": with_nodes_between(group.members["vertex"])[:, None]})

    blocks = {kind: oriented(kind, block, nodes) for kind, block in blocks.items()}
    groups, periodic = list(map(refined_group, coarse.groups)), list(map(with_nodes_between, coarse.periodic))
    return UnstructuredMesh(
        Topology(MeshData(nodes, blocks, groups, (), periodic, coarse.is_axisymmetric)), nodes.copy()
    )
