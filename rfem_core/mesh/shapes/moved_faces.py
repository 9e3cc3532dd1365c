"""The parts of a mesh that functions move, and the bends that keep their cells on them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.mesh.curved.blending import extension_from
from rfem_core.mesh.data import NodeOffsets
from rfem_core.mesh.names import Place, as_list
from rfem_core.mesh.reference.cells import CELLS
from rfem_core.mesh.reference.lattice import lattice_weights, vertex_sets
from rfem_core.mesh.reference.tables import EDGES
from rfem_core.mesh.shapes.base import PointMap, Values
from rfem_core.mesh.topology.groups import Topology
from rfem_core.mesh.unstructured.mesh import UnstructuredMesh

# Faces that a function bends get at least this order, by dimension.
BENT_ORDERS = {2: 4, 3: 3}


class MovedPart(NamedTuple):
    """`sides` holds both of an inner face, and `edges` the keys of all edges."""

    function: PointMap
    sides: Bool[np.ndarray, " sides"]
    edges: np.ndarray
    vertices: Int[np.ndarray, " n"]


def moved_part(topology: Topology, on: Place, function: PointMap) -> MovedPart:
    """Boundaries, the surfaces of regions, curves and points."""
    sides = np.zeros(len(topology.side_cell), bool)
    thin = []
    for name in as_list(on):
        if groups := topology.thin_groups(name):
            thin += [members for group in groups for members in group.members.values()]
        else:
            sides |= topology.surface(name)
    sides |= ~topology.is_outer & sides[topology.opposite]
    faces = topology.side_vertices[sides]
    edges = [faces[:, EDGES[topology.face_kind]].reshape(-1, 2), *(own for own in thin if own.shape[1] == 2)]
    vertices = np.unique(np.concatenate([own.ravel() for own in (faces, *thin)]))
    return MovedPart(function, sides, vertex_sets(np.concatenate(edges)), vertices)


def bent_layout(topology: Topology, parts: Sequence[MovedPart]) -> Topology:
    """Cells that have an edge which is bent are curved too."""
    bent = [part.edges for part in parts if len(part.edges) and not part.function.is_affine]
    if not bent:
        return topology
    cells = {}
    for kind, block in topology.blocks.items():
        touching = np.flatnonzero(np.isin(vertex_sets(block[:, EDGES[kind]]), np.concatenate(bent)).any(1))
        if len(curved := np.union1d(touching, topology.node_offsets.cells.get(kind, touching))):
            cells[kind] = curved
    return topology.with_node_offsets(
        NodeOffsets(max(topology.node_offsets.order, BENT_ORDERS[topology.dimension]), cells, {})
    )


class Bender:
    """For the curved cells of one kind, at one order.

    Their nodes on a moved part go where its function takes them, and that change fades towards the other faces.
    """

    def __init__(self, topology: Topology, layout: Topology, parts: Sequence[MovedPart], kind: str, order: int) -> None:
        self._kind, self._order, self._parts = kind, order, parts
        cells = layout.node_offsets.cells[kind]
        self._block = topology.blocks[kind][cells]
        self._weights = lattice_weights(kind, order)
        # The rows of these cells in the offsets at rest; -1 for those that are straight there.
        self._rows = topology.bend_rows[kind][cells] if kind in topology.bend_rows else None

        faces = list(enumerate(CELLS[kind].faces)) if topology.dimension == 3 else []
        owner = np.full((len(cells), len(self._weights)), -1)
        for i, part in enumerate(parts):
            for edge in EDGES[kind]:
                owner[np.ix_(np.isin(vertex_sets(self._block[:, edge]), part.edges), self._inside(edge))] = i
            for number, face in faces:
                owner[np.ix_(part.sides[topology.side_of(kind, cells, number)], self._inside(face))] = i
        self._nodes = [np.flatnonzero(owner == i) for i in range(len(parts))]
        moved = np.concatenate(self._nodes)
        self._source = np.full(owner.shape, len(moved))
        self._source.flat[moved] = np.arange(len(moved))

        self._from_edges = ops.total(extension_from(kind, order, tuple(edge)) for edge in EDGES[kind])
        is_moved = np.any([part.sides for part in parts], axis=0)
        self._from_faces = [
            (is_moved[topology.side_of(kind, cells, number), None, None], extension_from(kind, order, tuple(face)))
            for number, face in faces
        ]

    def _inside(self, part: list[int]) -> Bool[np.ndarray, " nodes"]:
        own = self._weights[:, part]
        return (own > 0).all(1) & np.isclose(own.sum(1), 1)

    def at_rest(self, rest: UnstructuredMesh) -> Float[Array, "cells nodes d"]:
        if self._rows is None:
            return np.zeros((*self._source.shape, rest.dimension))
        offsets = rest.node_offsets(self._order).offsets[self._kind]
        return ops.take(offsets, self._rows.clip(0)) * (self._rows >= 0)[:, None, None]

    def offsets(
        self, rest: UnstructuredMesh, points: Float[Array, "n d"], p: Values, inherited: Array | None = None
    ) -> Float[Array, "cells nodes d"]:
        """With the vertices at these points, and with the bends that are `inherited` from larger cells."""
        at_rest = self.at_rest(rest)
        offsets = at_rest if inherited is None else at_rest + inherited
        changes: list[Array] = []
        for part, nodes in zip(self._parts, self._nodes):
            if len(nodes):
                cell, node = np.divmod(nodes, len(self._weights))
                before, after = (
                    (ops.take(own, self._block[cell]) * self._weights[node, :, None]).sum(1)
                    + ops.take(node_offsets.reshape(-1, rest.dimension), nodes)
                    for own, node_offsets in ((rest.points, at_rest), (points, offsets))
                )
                changes.append(part.function(before.T, p).T - after)
        if not changes:
            return offsets
        wanted = ops.take(ops.concatenate([*changes, np.zeros((1, rest.dimension))]), self._source)
        change = ops.contract(self._from_edges, wanted, 1)
        on_faces = [is_moved * ops.contract(table, wanted - change, 1) for is_moved, table in self._from_faces]
        return ops.total([offsets, change, *on_faces])
