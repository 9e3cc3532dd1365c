"""The extension of a boundary's displacement into the mesh: to the other vertices, and to the high-order nodes.

At the vertices it minimises the integral of k |grad u|^2. With an even weight k the cells beside a moving boundary
would take all the strain, and soon invert. So k is raised wherever cells are squeezed, again and again, which spreads
the squeeze evenly (after Lawson's algorithm for minimax problems). Saved models depend on all of this.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.linalg import splu

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.mesh.curved.node_offsets import extension_from
from rfem_core.mesh.data import NodeOffsets
from rfem_core.mesh.names import Place, as_list
from rfem_core.mesh.reference.cells import CELLS
from rfem_core.mesh.reference.lattice import lattice_weights, nodes_inside, vertex_sets
from rfem_core.mesh.reference.tables import EDGES
from rfem_core.mesh.shapes.base import PointMap, Values
from rfem_core.mesh.shapes.vertex_constraints import VertexConstraints, free_frames, projectors
from rfem_core.mesh.topology.topology import Topology
from rfem_core.mesh.unstructured.mesh import UnstructuredMesh

# Faces that a function curves get at least this order, by dimension.
LEAST_ORDERS = {2: 4, 3: 3}


@dataclass(frozen=True)
class Reweighting:
    """The tuned numbers of the rounds k <- k exp(squeeze), where a squeeze of 1 flattens a cell."""

    most_rounds: int = 12  # the limit on the solves
    most_squeeze: float = 1.5  # a larger squeeze counts as this
    mild_squeeze: float = 0.25  # the rounds end once every squeeze is below this


REWEIGHTING = Reweighting()


def extended(
    simplices: Simplices,
    constraints: VertexConstraints,
    is_given: Bool[np.ndarray, " n"],
    modes: Float[np.ndarray, "k n d"],
    cases: Float[np.ndarray, "cases k"],
) -> Float[np.ndarray, "k n d"]:
    """Extend `modes` from the given vertices to all. Each case is a combination that should leave the cells valid."""
    directions, modes = _unknowns(constraints, is_given, modes)
    if not len(modes) or not directions.shape[1]:
        return modes
    given = modes.reshape(len(modes), -1).T
    # Small cells start stiffer, since they lie where the solution needs them.
    weights = simplices.volumes ** (-1 / simplices.dimension)
    for _ in range(REWEIGHTING.most_rounds):
        rows = directions.T @ simplices.laplacian(weights / weights.max())
        factors = splu(sparse.csc_array(rows @ directions), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        modes = (given - directions @ factors.solve(rows @ given)).T.reshape(modes.shape)
        squeezes = np.max([simplices.squeezes(np.tensordot(case, modes, 1)) for case in cases], axis=0)
        if squeezes.max() < REWEIGHTING.mild_squeeze:
            break
        weights = weights * np.exp(squeezes.clip(0, REWEIGHTING.most_squeeze))
    return modes


def _unknowns(
    constraints: VertexConstraints, is_given: np.ndarray, modes: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return the matrix from the unknowns to the displacements; and the modes, given at periodic partners too."""
    _, total, tied = constraints
    count, d, _ = total.shape
    leader = np.full(count, -1)
    leader[tied[is_given]] = np.flatnonzero(is_given)
    is_led = (leader[tied] >= 0) & ~is_given
    modes = modes.copy()
    modes[:, is_led] = np.einsum("nab,knb->kna", projectors(total[is_led]), modes[:, leader[tied[is_led]]])

    shared = np.zeros(total.shape)
    np.add.at(shared, tied, total)
    frames = free_frames(shared)[tied] * (leader[tied] < 0)[:, None, None]
    vertex, axis, direction = np.nonzero(frames)
    labels, unknown = np.unique(tied[vertex] * d + direction, return_inverse=True)
    entries = (frames[vertex, axis, direction], (vertex * d + axis, unknown))
    return sparse.csr_array(entries, (count * d, len(labels))), modes


class Simplices:
    """The cells as simplices. Each quadrilateral or hexahedron counts as the simplices at its corners."""

    def __init__(self, topology: Topology) -> None:
        self.count, self.dimension = topology.points.shape
        self.vertices = np.concatenate(
            [
                block[:, _corner_simplices(kind)].reshape(-1, self.dimension + 1)
                for kind, block in topology.blocks.items()
            ]
        )
        edges = topology.points[self.vertices[:, 1:]] - topology.points[self.vertices[:, :1]]
        self.volumes = np.abs(np.linalg.det(edges))
        inverses = np.linalg.inv(edges)
        # Entry [s, b, v] is the derivative along x_b of the hat function of vertex v.
        self._slopes = np.concatenate([-inverses.sum(2, keepdims=True), inverses], 2)

    def gradients(self, field: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "simplices d d"]:
        """Return the gradient of a field u in each simplex s. Entry [s, b, a] is du_a / dx_b."""
        return self._slopes @ field[self.vertices]

    def mean_gradients(
        self, field: Float[np.ndarray, "n d"], tied: Int[np.ndarray, " n"]
    ) -> Float[np.ndarray, "n d d"]:
        """Return the mean gradient over the simplices around each vertex and its periodic partners."""
        owners = tied[self.vertices]
        sums, volumes = np.zeros((self.count, self.dimension, self.dimension)), np.zeros(self.count)
        np.add.at(sums, owners, (self.volumes[:, None, None] * self.gradients(field))[:, None])
        np.add.at(volumes, owners, self.volumes[:, None])
        return sums[tied] / volumes[tied, None, None]

    def laplacian(self, weights: Float[np.ndarray, " simplices"]) -> sparse.csr_array:
        """Return the matrix of the integral of k |grad u|^2, with the unknowns by vertex and then by component."""
        entries = (weights * self.volumes)[:, None, None] * self._slopes.transpose(0, 2, 1) @ self._slopes
        rows, columns = np.broadcast_arrays(self.vertices[:, :, None], self.vertices[:, None, :])
        scalar = sparse.coo_array((entries.ravel(), (rows.ravel(), columns.ravel())), (self.count,) * 2)
        return sparse.csr_array(sparse.kron(scalar.tocsr(), sparse.eye_array(self.dimension)))

    def squeezes(self, field: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " simplices"]:
        """Return the largest eigenvalue of minus the strain, or in 3D a close bound on it."""
        d, gradients = self.dimension, self.gradients(field)
        strains = (gradients + gradients.transpose(0, 2, 1)) / 2
        means = np.trace(strains, axis1=1, axis2=2) / d
        deviators = strains - means[:, None, None] * np.eye(d)
        return np.sqrt((d - 1) / d * (deviators**2).sum((1, 2))) - means


def _corner_simplices(kind: str) -> list[list[int]]:
    vertices = range(len(CELLS[kind].vertices))
    if CELLS[kind].is_simplex:
        return [list(vertices)]
    return [[v, *(sum(edge) - v for edge in EDGES[kind] if v in edge)] for v in vertices]


class MovedPart(NamedTuple):
    """What one function moves. `sides` holds both sides of an inner face, and `edges` the keys of all edges."""

    function: PointMap
    sides: Bool[np.ndarray, " sides"]
    edges: np.ndarray
    vertices: Int[np.ndarray, " n"]


def moved_part(topology: Topology, on: Place, function: PointMap) -> MovedPart:
    """Return the part that `on` names: boundaries, the surfaces of regions, curves and points."""
    sides = np.zeros(len(topology.side_cell), bool)
    thin = []
    for name in as_list(on):
        if groups := topology.thin_groups(name):
            thin += [members for group in groups for members in group.members.values()]
        else:
            sides |= topology.surface(name)
    sides |= ~topology.is_outer & sides[topology.opposite]
    faces = topology.side_vertices[sides]
    edges = [faces[:, EDGES[topology.face_kind]].reshape(-1, 2), *(rows for rows in thin if rows.shape[1] == 2)]
    vertices = np.unique(np.concatenate([rows.ravel() for rows in (faces, *thin)]))
    return MovedPart(function, sides, vertex_sets(np.concatenate(edges)), vertices)


def curved_layout(topology: Topology, parts: Sequence[MovedPart]) -> Topology:
    """Return the topology in which the cells at edges that a function curves count as curved too."""
    edges = [part.edges for part in parts if len(part.edges) and not part.function.kind.is_affine]
    if not edges:
        return topology
    cells = {}
    for kind, block in topology.blocks.items():
        touching = np.flatnonzero(np.isin(vertex_sets(block[:, EDGES[kind]]), np.concatenate(edges)).any(1))
        if len(curved := np.union1d(touching, topology.node_offsets.cells.get(kind, touching))):
            cells[kind] = curved
    order = max(topology.node_offsets.order, LEAST_ORDERS[topology.dimension])
    return topology.with_node_offsets(NodeOffsets(order, cells, {}))


class CurvedCells:
    """The curved cells of one kind in a layout, which give the offsets of their nodes at one order.

    Their nodes on a moved part go where its function takes them, and that change fades towards the other faces.
    """

    def __init__(self, topology: Topology, layout: Topology, parts: Sequence[MovedPart], kind: str, order: int) -> None:
        self._kind, self._order, self._parts = kind, order, parts
        cells = layout.node_offsets.cells[kind]
        self._block = topology.blocks[kind][cells]
        self._weights = lattice_weights(kind, order)
        # The rows of these cells in the offsets at rest; -1 for those that are straight there.
        self._rows = topology.offset_rows[kind][cells] if kind in topology.offset_rows else None

        faces = list(enumerate(CELLS[kind].faces)) if topology.dimension == 3 else []
        owner = np.full((len(cells), len(self._weights)), -1)
        for i, part in enumerate(parts):
            for edge in EDGES[kind]:
                has_edge = np.isin(vertex_sets(self._block[:, edge]), part.edges)
                owner[np.ix_(has_edge, nodes_inside(kind, order, edge))] = i
            for number, face in faces:
                owner[np.ix_(part.sides[topology.side_of(kind, cells, number)], nodes_inside(kind, order, face))] = i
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

    def at_rest(self, rest: UnstructuredMesh) -> Float[Array, "cells nodes d"]:
        if self._rows is None:
            return np.zeros((*self._source.shape, rest.dimension))
        offsets = rest.node_offsets(self._order).offsets[self._kind]
        return ops.take(offsets, self._rows.clip(0)) * (self._rows >= 0)[:, None, None]

    def offsets(
        self, rest: UnstructuredMesh, points: Float[Array, "n d"], p: Values, inherited: Array | None = None
    ) -> Float[Array, "cells nodes d"]:
        """Return the offsets with the vertices at `points`, starting from those `inherited` from larger cells."""
        at_rest = self.at_rest(rest)
        offsets = at_rest if inherited is None else at_rest + inherited
        changes: list[Array] = []
        for part, nodes in zip(self._parts, self._nodes):
            if len(nodes):
                cell, node = np.divmod(nodes, len(self._weights))
                before, after = (
                    (ops.take(vertices, self._block[cell]) * self._weights[node, :, None]).sum(1)
                    + ops.take(node_offsets.reshape(-1, rest.dimension), nodes)
                    for vertices, node_offsets in ((rest.points, at_rest), (points, offsets))
                )
                changes.append(part.function(before.T, p).T - after)
        if not changes:
            return offsets
        wanted = ops.take(ops.concatenate([*changes, np.zeros((1, rest.dimension))]), self._source)
        change = ops.contract(self._from_edges, wanted, 1)
        on_faces = [is_moved * ops.contract(table, wanted - change, 1) for is_moved, table in self._from_faces]
        return ops.total([offsets, change, *on_faces])
