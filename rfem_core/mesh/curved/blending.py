"""Where the inner nodes of curved triangles and tetrahedra belong.

They do not change the domain, but the full rate of convergence needs a map whose k-th derivatives are of order h^k
(Lenoir, 1986). Gmsh's inner nodes lose half an order.
"""

from __future__ import annotations

import functools
import itertools

import numpy as np
from jaxtyping import Bool, Float

from rfem_core.mesh.curved.node_offsets import lowest_qualities
from rfem_core.mesh.reference.cells import CELLS
from rfem_core.mesh.reference.lattice import lattice_indices, lattice_weights
from rfem_core.mesh.reference.tables import EDGES
from rfem_core.mesh.topology.groups import Topology

# Cells that were untangled by moving their inner nodes may need those. So the blended ones must keep this share of
# the lowest quality.
KEPT_QUALITY = 0.7


@functools.cache
def extension_from(kind: str, order: int, part: tuple[int, ...]) -> Float[np.ndarray, "nodes nodes"]:
    """From the values inside an edge or a face to a smooth function, which is zero on the others."""
    return (_in_simplex if CELLS[kind].is_simplex else _in_cube)(kind, order, part)


def _in_cube(kind: str, order: int, part: tuple[int, ...]) -> Float[np.ndarray, "nodes nodes"]:
    """It fades linearly across the cell."""
    indices, weights = lattice_indices(kind, order), lattice_weights(kind, order)[:, part]
    along = np.ptp(CELLS[kind].vertices[list(part)], axis=0) > 0
    is_inside = (weights > 0).all(1) & np.isclose(weights.sum(1), 1)
    return weights.sum(1)[:, None] * (indices[:, None, along] == indices[None, :, along]).all(2) * is_inside


def _in_simplex(kind: str, order: int, part: tuple[int, ...]) -> Float[np.ndarray, "nodes nodes"]:
    """It is the bubble of the part times a polynomial."""
    weights = lattice_weights(kind, order)[:, part]
    if order < len(part):
        return np.zeros((len(weights), len(weights)))
    rest = 1 - weights.sum(1)
    along = weights[:, 1:] + rest[:, None] / len(part)
    powers = [own for own in itertools.product(range(order), repeat=len(part) - 1) if sum(own) <= order - len(part)]
    basis = np.column_stack([weights.prod(1) * (along**own).prod(1) for own in powers])
    is_inside = (weights > 0).all(1) & np.isclose(rest, 0)
    matrix = np.zeros((len(weights), len(weights)))
    matrix[:, is_inside] = basis @ np.linalg.inv(basis[is_inside])
    return matrix


def _feature_faces(topology: Topology) -> Bool[np.ndarray, "cells 4"]:
    """Whether the face opposite each vertex of a tetrahedron lies on a boundary or an interface."""
    sides = np.flatnonzero(topology.is_feature)
    cells = topology.side_cell[sides]
    is_on_face = (topology.blocks["tetra"][cells, :, None] == topology.side_vertices[sides, None]).any(2)
    faces = np.zeros((topology.cell_count, 4), bool)
    faces[cells, is_on_face.argmin(1)] = True
    return faces


def blended(topology: Topology) -> Topology:
    """With the same edges, boundaries and interfaces, and the other nodes blended from those."""
    node_offsets = topology.node_offsets
    kind = "triangle" if topology.dimension == 2 else "tetra"
    if node_offsets.order < 3 or kind not in node_offsets.cells:
        return topology
    given = node_offsets.offsets[kind]
    offsets = sum(extension_from(kind, node_offsets.order, tuple(edge)) for edge in EDGES[kind]) @ given
    if kind == "tetra":
        residual = given - offsets
        for opposite, is_kept in enumerate(_feature_faces(topology)[node_offsets.cells[kind]].T):
            face = tuple(vertex for vertex in range(4) if vertex != opposite)
            offsets[is_kept] += extension_from(kind, node_offsets.order, face) @ residual[is_kept]
    smooth = topology.with_node_offsets(node_offsets._replace(offsets={**node_offsets.offsets, kind: offsets}))
    before, after = (lowest_qualities(own, kind, 1).min() for own in (topology, smooth))
    return smooth if after > KEPT_QUALITY * max(before, 0) else topology
