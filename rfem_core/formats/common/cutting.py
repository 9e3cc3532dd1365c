"""Cuts a mesh that has wedges or pyramids into tetrahedra, and its quadrilateral faces into triangles.

The points are put in one order. Each quadrilateral is cut along the diagonal from its first vertex. The first vertex
of a cell is then joined to the triangles of the faces that do not hold it. Two cells thus cut their common face alike
(Dompierre, Labbe, Vallet and Camarero, 1999). The high-order nodes of the parts are nodes of the cell that was cut.
"""

from __future__ import annotations

import functools
import itertools
from collections import Counter

import numpy as np
from jaxtyping import Float, Int

from rfem_core.formats.common.errors import FormatError, unsupported_cells
from rfem_core.formats.common.raw_mesh import CellBlock, RawMesh, cell_type_of
from rfem_core.mesh.data import Group
from rfem_core.mesh.reference.lattice import CORNERS, HIGHEST_ORDER, lattice_indices, lattice_weights
from rfem_core.mesh.reference.tables import CUT_KINDS, DIMENSIONS, EDGES, FACES, VERTICES

SIMPLICES = {"quad": "triangle", **dict.fromkeys(("hexahedron", *CUT_KINDS), "tetra")}
# The points are ordered along this direction, in which no grid has two at one height. Unlike an order by their
# numbers, it cuts the faces of a periodic pair alike.
DIRECTION = np.sqrt([1, 1 / 7, 1 / 53])


@functools.cache
def lattice_of(kind: str, order: int) -> Int[np.ndarray, "nodes d"]:
    """Return the reference coordinates of each node of a `CellBlock`, times the order.

    A wedge or a pyramid has its vertices first, then the nodes in its edges, and then the centres of its quadrilateral
    faces, as in VTK. Any further nodes are sorted.
    """
    if kind not in CUT_KINDS:
        return lattice_indices(kind, order)
    corners = CORNERS[kind]
    in_edges = [corners[a] * (order - k) + corners[b] * k for a, b in EDGES[kind] for k in range(1, order)]
    centres = [order * corners[face].sum(0) // 4 for face in FACES[kind] if len(set(face)) == 4 and order == 2]
    grid = itertools.product(range(order + 1), repeat=3)
    inside = [(i, j, k) for i, j, k in grid if (i + j if kind == "wedge" else max(i, j) + k) <= order]
    return np.array(list(dict.fromkeys(map(tuple, [*order * corners, *in_edges, *centres, *inside]))))


def order_in(kind: str, node_count: int) -> int:
    """Return the order of a cell with so many nodes. One with nodes in its edges alone is of the second."""
    if node_count == VERTICES[kind] + len(EDGES[kind]):
        return 2
    for order in range(1, HIGHEST_ORDER + 1):
        if len(lattice_of(kind, order)) == node_count:
            return order
    raise FormatError(unsupported_cells(cell_type_of(kind, node_count)))


def cells_to_cut(mesh: RawMesh) -> Counter[str]:
    """Count the wedges, the pyramids, and the hexahedra of the first order that repeat a node to stand for those."""
    counts: Counter[str] = Counter()
    for block in mesh.blocks:
        if block.kind in CUT_KINDS:
            counts[f"{block.kind}s"] += len(block.nodes)
        elif block.cell_type == "hexahedron":
            counts["collapsed hexahedra"] += int(_repeats_a_node(block.nodes).sum())
    return +counts


def cut_into_tetrahedra(mesh: RawMesh) -> RawMesh:
    """Return the mesh with all cells, and the members of all groups, cut into simplices."""
    points = np.asarray(mesh.points, float)
    if points.shape[1] != 3:
        raise FormatError("it has volume cells, but its points have no third coordinate. Export it in 3D.")
    rank = np.argsort(np.argsort(points @ DIRECTION, kind="stable"))
    blocks = []
    for block in mesh.blocks:
        if block.kind in SIMPLICES:
            order = order_in(block.kind, block.nodes.shape[1])
            if order > 1 and DIMENSIONS[block.kind] == 3 and _repeats_a_node(block.corners).any():
                raise FormatError(unsupported_cells(f"collapsed {block.cell_type}"))
            added = _missing_nodes(block, order, points)
            numbers = len(points) + np.arange(added.size // 3).reshape(added.shape[:2])
            points = np.vstack([points, added.reshape(-1, 3)])
            nodes = _cut(block.kind, np.hstack([block.nodes.astype(int), numbers]), order, rank)
            block = CellBlock(cell_type_of(SIMPLICES[block.kind], nodes.shape[1]), nodes, block.source)
        blocks.append(block)
    return mesh._replace(
        points=points,
        blocks=blocks,
        groups=[part for group in mesh.groups for part in _cut_group(group, rank)],
        added_nodes=[*mesh.added_nodes, *range(len(rank), len(points))],
    )


def _cut_group(group: Group, rank: np.ndarray) -> list[Group]:
    return [
        group._replace(members={SIMPLICES[kind]: _cut(kind, cells, 1, rank)} if kind in SIMPLICES else {kind: cells})
        for kind, cells in group.members.items()
    ]


def _repeats_a_node(cells: np.ndarray) -> np.ndarray:
    return (np.diff(np.sort(cells, axis=-1)) == 0).any(-1)


def _missing_nodes(block: CellBlock, order: int, points: np.ndarray) -> Float[np.ndarray, "cells missing 3"]:
    """Return the centres that a cell with nodes in its edges alone lacks: of its quadrilaterals, and of a hexahedron.

    In a face or a cell of dimension k, it lies at k (mean of edge nodes) - (k - 1) (mean of vertices).
    """
    lattice, given = lattice_of(block.kind, order), block.nodes.shape[1]
    is_vertex = np.arange(given) < VERTICES[block.kind]
    weights = np.zeros((len(lattice) - given, given))
    for row, centre in zip(weights, lattice[given:]):
        around = [part for part in _parts_with_a_centre(block.kind) if (2 * part.mean(0) == centre).all()][0]
        is_in_part = np.array([any((a + b == node).all() for a in around for b in around) for node in lattice[:given]])
        dimension, vertices, edges = np.log2(len(around)), is_in_part & is_vertex, is_in_part & ~is_vertex
        row += dimension * edges / edges.sum() - (dimension - 1) * vertices / vertices.sum()
    return weights @ points[block.nodes]


def _parts_with_a_centre(kind: str) -> list[np.ndarray]:
    """Return the vertices of each quadrilateral face, and last those of the whole cell."""
    return [*(CORNERS[kind][face] for face in FACES[kind] if len(set(face)) == 4), CORNERS[kind]]


def _cut(kind: str, nodes: np.ndarray, order: int, rank: np.ndarray) -> Int[np.ndarray, "simplices nodes"]:
    """Return all nodes of the simplices of some cells. Those that repeat a vertex are left out."""
    vertices, cell = nodes[:, : VERTICES[kind]], np.arange(len(nodes))[:, None, None]
    quads = np.array([range(4)] if kind == "quad" else FACES[kind])
    first = rank[vertices[:, quads]].argmin(2)
    turned = quads[np.arange(len(quads))[:, None], (first[..., None] + np.arange(4)) % 4]
    local = turned[..., [[0, 1, 2], [0, 2, 3]]].reshape(len(nodes), 2 * len(quads), 3)
    if kind != "quad":  # a triangle of a face that holds the cell's first vertex starts with it, and so is left out
        apex = rank[vertices].argmin(1)[:, None, None]
        local = np.concatenate([np.broadcast_to(apex, (*local.shape[:2], 1)), local], 2)
    cells, simplices = np.nonzero(~_repeats_a_node(vertices[cell, local]))

    lattice = lattice_of(kind, order)
    node_at = np.zeros((order + 1,) * lattice.shape[1], int)
    node_at[tuple(lattice.T)] = np.arange(len(lattice))
    steps = np.rint(order * lattice_weights(SIMPLICES[kind], order)).astype(np.int8)
    places = steps @ CORNERS[kind].astype(np.int8)[local[cells, simplices]]
    return nodes[cells[:, None], node_at[tuple(np.moveaxis(places, 2, 0))]]
