"""The global numbers of the Lagrange nodes of an unstructured mesh."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from rfem_core.fem.unstructured.lagrange import lagrange
from rfem_core.files.mesh_data import scrambled
from rfem_core.mesh.cells import CELLS
from rfem_core.mesh.names import Place
from rfem_core.mesh.topology import Topology
from rfem_core.util import ops
from rfem_core.util.arrays import Array, consecutive_slices


class Numbering:
    """The vertices keep their numbers, and the other nodes follow. `nodes[kind]` has a row for each cell."""

    def __init__(self, topology: Topology, degree: int) -> None:
        self.topology = topology
        self.degree = degree
        self.vertex_count = len(topology.points)
        self.elements = {kind: lagrange(CELLS[kind], degree) for kind in topology.blocks}
        # A node's key is the sum of its vertices' labels, each times its lattice weight.
        labels = scrambled(np.arange(self.vertex_count))
        keys = [labels * np.uint64(degree**topology.dimension)]
        keys += [(labels[topology.blocks[kind]] @ e.lattice_weights.T).ravel() for kind, e in self.elements.items()]
        _, first_seen, key_index = np.unique(np.concatenate(keys), return_index=True, return_inverse=True)
        numbers = np.argsort(np.argsort(first_seen))[key_index]
        spans = consecutive_slices([len(part) for part in keys])[1:]
        self.count = len(first_seen)
        self.nodes = {
            kind: numbers[span].reshape(len(block), -1) for (kind, block), span in zip(topology.blocks.items(), spans)
        }

    def sides(self, kind: str, on: Place) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]:
        """The cells of one kind that have a face on a boundary, and that face of each."""
        topology = self.topology
        span = topology.ranges[kind]
        chosen = topology.boundary(on) & (span.start <= topology.side_cell) & (topology.side_cell < span.stop)
        return topology.side_cell[chosen] - span.start, topology.side_face[chosen]

    def on_boundary(self, on: Place) -> Bool[np.ndarray, " nodes"]:
        is_on = np.zeros(self.count, bool)
        for kind, element in self.elements.items():
            weights = element.lattice_weights
            is_on_face = np.array([weights[:, face].sum(1) == weights.sum(1) for face in element.cell.faces])
            cells, faces = self.sides(kind, on)
            is_on[self.nodes[kind][cells][is_on_face[faces]]] = True
        return is_on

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
        """The values, at all nodes, of the degree-1 functions with these vertex values."""
        if self.degree == 1:
            return at_vertices
        vertices, weights = self._vertex_weights
        return ops.total(weight[:, None] * ops.take(at_vertices, vertex) for vertex, weight in zip(vertices, weights))
