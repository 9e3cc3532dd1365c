"""The global numbers of the Lagrange nodes of an unstructured mesh."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.unstructured.lagrange import lagrange
from rfem_core.form.weak_form import WeakForm
from rfem_core.mesh.data import Group
from rfem_core.mesh.names import Chosen, LowerGroup, NodeAt, Place
from rfem_core.mesh.reference.cells import CELLS
from rfem_core.mesh.reference.lattice import numbered_by_key, scrambled, vertex_sets
from rfem_core.mesh.topology.connectivity import CellBatch
from rfem_core.mesh.topology.periodic import paired, representatives
from rfem_core.mesh.topology.topology import Topology
from rfem_core.mesh.unstructured.mesh import UnstructuredMesh

ZERO_WEIGHT = 1e-12  # a smaller value of a shape function is rounding


class FaceNodes(NamedTuple):
    """One entry for each node of each face: the node, the side, and the weights of the face's corners there."""

    node: Int[np.ndarray, " n"]
    side: Int[np.ndarray, " n"]
    weights: Float[np.ndarray, "n v"]


class Numbering:
    """The numbers of all nodes: first the vertices, then the others. `nodes[kind]` has a row for each cell."""

    def __init__(self, topology: Topology, degree: int) -> None:
        self.topology = topology
        self.degree = degree
        self.vertex_count = len(topology.points)
        self.elements = {kind: lagrange(CELLS[kind], degree) for kind in topology.blocks}
        # A node's key is the sum of its vertices' labels, each times its lattice weight.
        labels = scrambled(np.arange(self.vertex_count))
        keys = [labels * np.uint64(degree**topology.dimension)]
        keys += [(labels[topology.blocks[kind]] @ e.lattice_weights.T).ravel() for kind, e in self.elements.items()]
        _, *numbers = numbered_by_key(keys)
        self.count = 1 + max(int(of_kind.max()) for of_kind in numbers)
        self.nodes = {
            kind: of_kind.reshape(len(block), -1) for (kind, block), of_kind in zip(topology.blocks.items(), numbers)
        }

    def sides(self, batch: CellBatch, on: Place) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]:
        """Return the rows of a batch that have a face on a boundary, and that face of each."""
        topology = self.topology
        sides = np.flatnonzero(topology.boundary(on))
        cells = topology.side_cell[sides] - topology.ranges[batch.kind].start
        is_member = np.isin(cells, batch.cells)
        return np.searchsorted(batch.cells, cells[is_member]), topology.side_face[sides[is_member]]

    def face_nodes(self, on: Place) -> FaceNodes:
        topology = self.topology
        sides = np.flatnonzero(topology.boundary(on))
        width = topology.side_vertices.shape[1]
        parts = [FaceNodes(np.zeros(0, int), np.zeros(0, int), np.zeros((0, width)))]
        for kind, element in self.elements.items():
            span, lattice = topology.ranges[kind], element.lattice_weights
            of_kind = sides[(span.start <= topology.side_cell[sides]) & (topology.side_cell[sides] < span.stop)]
            for number, face in enumerate(element.cell.faces):
                chosen = of_kind[topology.side_face[of_kind] == number]
                local = np.flatnonzero(lattice[:, face].sum(1) == lattice.sum(1))
                nodes = self.nodes[kind][topology.side_cell[chosen] - span.start][:, local]
                weights = np.tile(element.linear[local][:, face], (len(chosen), 1))
                parts.append(FaceNodes(nodes.ravel(), chosen.repeat(len(local)), weights))
        return FaceNodes(*map(np.concatenate, zip(*parts)))

    def counts(self, on: Place) -> Int[np.ndarray, " nodes"]:
        """Return how many faces of a boundary hold each node; or 1 for the nodes of points and curves."""
        if not isinstance(on, NodeAt | LowerGroup):
            return np.bincount(self.face_nodes(on).node, minlength=self.count)
        counts = np.zeros(self.count, int)
        counts[self.topology.held_vertices(on)] = 1
        if isinstance(on, LowerGroup):
            sets = self.topology.sets_named(on.name)
            for group in (
                [span for nodes in sets for span in nodes.spans] if sets else self.topology.thin_groups(on.name)
            ):
                counts[self._nodes_in(group)] = 1
        # An auxiliary space of odd degree has no node in the middle of an edge, and holds the nearest.
        for kind, lone in self.topology.inner_nodes(on, lone=True):
            nearest = np.abs(self.elements[kind].nodes - lone.xi[:, None]).sum(2).argmin(1)
            counts[self.nodes[kind][lone.cells, nearest]] = 1
        return counts

    def _nodes_in(self, group: Group) -> Int[np.ndarray, " n"]:
        """Return the nodes in the cells, on the faces, or inside the edges of a group."""
        topology = self.topology
        if group.dimension == topology.dimension:
            is_inside = topology.members(group)
            return np.concatenate([self.nodes[kind][is_inside[span]].ravel() for kind, span in topology.ranges.items()])
        if group.dimension == topology.dimension - 1:
            return self.face_nodes(Chosen(topology.members(group))).node
        members, found = np.concatenate(list(group.members.values())), []
        for kind, element in self.elements.items():
            block = topology.blocks[kind]
            near = np.flatnonzero(np.isin(block, members).sum(1) > 1)
            for local, weights in enumerate(element.lattice_weights[: element.shared]):
                is_on_edge = np.isin(vertex_sets(block[near][:, weights > 0]), vertex_sets(members))
                found.append(self.nodes[kind][near[is_on_edge], local])
        return np.concatenate(found)

    @cached_property
    def _vertex_weights(self) -> tuple[Int[np.ndarray, "vertices nodes"], Float[np.ndarray, "vertices nodes"]]:
        """For each node, the vertices of one cell that holds it, and their shape functions there."""
        width = max(block.shape[1] for block in self.topology.blocks.values())
        vertices = np.zeros((self.count, width), int)
        weights = np.zeros((self.count, width))
        for kind, block in self.topology.blocks.items():
            margin = (0, width - block.shape[1])
            vertices[self.nodes[kind]] = np.pad(block, [(0, 0), margin])[:, None]
            weights[self.nodes[kind]] = np.pad(self.elements[kind].linear, [(0, 0), margin])
        return vertices.T, weights.T

    def linear(self, at_vertices: Float[Array, "vertices k"]) -> Float[Array, "nodes k"]:
        """Return the values, at all nodes, of the degree-1 functions with these vertex values."""
        if self.degree == 1:
            return at_vertices
        vertices, weights = self._vertex_weights
        return ops.total(weight[:, None] * ops.take(at_vertices, vertex) for vertex, weight in zip(vertices, weights))

    def hat_functions(self) -> sparse.csr_array:
        """Return the matrix of `linear`, with an empty column for each node that is no vertex."""
        vertices, weights = self._vertex_weights
        rank, nodes = np.nonzero(np.abs(weights) > ZERO_WEIGHT)
        return sparse.csr_array((weights[rank, nodes], (nodes, vertices[rank, nodes])), (self.count, self.count))

    def positions(self, mesh: UnstructuredMesh) -> Float[Array, "nodes d"]:
        positions = self.linear(mesh.points)
        for kind, cells, _ in mesh.layout.batches if self.degree > 1 and mesh.is_curved else ():
            if mesh.geometry(kind, cells[:1]).order > 1:
                curved = mesh.geometry(kind, cells).position(list(self.elements[kind].nodes.T[..., None]))
                source = np.arange(self.count)
                source[self.nodes[kind][cells].T.ravel()] = self.count + np.arange(curved[0].shape[0] * len(cells))
                positions = ops.take(ops.concatenate([positions, curved.reshape(len(curved), -1).T]), source)
        return positions


def tied_nodes(form: WeakForm, numbering: Numbering) -> Int[np.ndarray, " nodes"]:
    """Return, for each node, the first node that periodic boundaries tie it to."""
    pairs = []
    for link in form.links:
        first, second = (np.flatnonzero(numbering.counts(on)) for on in (link.first, link.second))
        pairs.append(paired(np.asarray(numbering.linear(numbering.topology.points)), first, second, link))
    return representatives(numbering.count, pairs)
