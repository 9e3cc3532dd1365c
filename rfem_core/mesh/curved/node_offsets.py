"""The offsets of high-order nodes: at another order, in a part of a cell, when vertices move, and inside cells.

The inner nodes do not change the domain, but the full rate of convergence needs a map whose k-th derivatives are of
order h^k (Lenoir, 1986). Gmsh's inner nodes lose half an order, so they are blended anew from the edges.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.mesh.data import NodeOffsets
from rfem_core.mesh.reference.bernstein import lattice_basis
from rfem_core.mesh.reference.cells import CELLS
from rfem_core.mesh.reference.geometry import CurvedGeometry, corners_of, qualities
from rfem_core.mesh.reference.lattice import lattice_indices, lattice_keys, lattice_weights, nodes_inside, order_of
from rfem_core.mesh.reference.tables import EDGES
from rfem_core.mesh.topology.connectivity import FLAT_SHARE
from rfem_core.mesh.topology.topology import Topology
from rfem_core.util.caching import cached_on_owner

# The cells are halved at most so often to show that they are valid, by dimension.
DEEPEST_CHECK = {2: 3, 3: 2}
PARTS_AT_ONCE = 2**14  # of cells, each between neighbouring nodes; the check then takes little memory
# Cells that were untangled by moving their inner nodes may need those. So the blended ones must keep this share of
# the lowest quality.
KEPT_QUALITY = 0.7


def resampled_offsets(kind: str, offsets: Float[Array, "cells nodes d"], order: int) -> Float[Array, "cells others d"]:
    """Return the offsets at the nodes of another order."""
    cell = CELLS[kind]
    table = lattice_basis(cell, order_of(kind, offsets.shape[1])).at(lattice_basis(cell, order).nodes)
    return ops.contract(table, offsets, 1)


def restricted_offsets(
    kind: str, offsets: np.ndarray, weights: Float[np.ndarray, "cells vertices vertices"]
) -> np.ndarray:
    """Return the offsets at the nodes of one part of each cell, whose vertices have these weights in the cell."""
    cell = CELLS[kind]
    order = order_of(kind, offsets.shape[1])
    return lattice_basis(cell, order).at(lattice_weights(kind, order) @ weights @ cell.vertices) @ offsets


def transferred_offsets(
    node_offsets: NodeOffsets, source: Mapping[str, np.ndarray], target: Mapping[str, np.ndarray]
) -> NodeOffsets:
    """Return the same offsets for other cells on the same vertices. A node that cells share gets their mean."""
    if not node_offsets.cells:
        return node_offsets
    curved = {kind: source[kind][cells] for kind, cells in node_offsets.cells.items()}
    keys = np.concatenate([lattice_keys(kind, block, node_offsets.order).ravel() for kind, block in curved.items()])
    offsets = np.concatenate([array.reshape(-1, array.shape[2]) for array in node_offsets.offsets.values()])
    known, owner = np.unique(keys, return_inverse=True)
    means = np.column_stack([np.bincount(owner, column) / np.bincount(owner) for column in offsets.T])
    vertices = np.concatenate([block.ravel() for block in curved.values()])

    found = NodeOffsets(node_offsets.order, {}, {})
    for kind, block in target.items():
        near = np.flatnonzero(np.isin(block, vertices).sum(1) > 1)
        wanted = lattice_keys(kind, block[near], node_offsets.order)
        places = np.searchsorted(known, wanted).clip(max=len(known) - 1)
        array = means[places] * (known[places] == wanted)[..., None]
        is_curved = array.any((1, 2))
        if is_curved.any():
            found.cells[kind], found.offsets[kind] = near[is_curved], array[is_curved]
    return found


def moved_offsets(
    topology: Topology, offsets: Mapping[str, Array], before: Float[Array, "n d"], after: Float[Array, "n d"]
) -> dict[str, Array]:
    """Return the offsets under the affine map that best fits the move of the vertices of curved faces.

    So they turn and stretch with the whole mesh, and stay as they are while only other nodes move.
    """
    if not offsets:
        return {}
    xp = ops.namespace(before, after)
    vertices = np.unique(topology.side_vertices[topology.is_curved & topology.is_feature])
    if not len(vertices):
        vertices = np.arange(len(topology.points))
    spokes, moves = (ops.take(array, vertices) for array in (before, after - before))
    strain = xp.linalg.pinv(spokes - spokes.mean(0), FLAT_SHARE) @ moves
    return {kind: array + array @ strain for kind, array in offsets.items()}


def largest_node_offsets(layout: Topology, offsets: Mapping[str, Array]) -> Float[Array, " cells"]:
    """Return the largest component of the offsets in each cell, which is zero in a straight one."""
    by_batch = [
        ops.absolute(offsets[kind]).max((1, 2)) if is_curved and offsets else np.zeros(len(cells))
        for kind, cells, is_curved in layout.batches
    ]
    return layout.by_cell(by_batch)


def lowest_qualities(topology: Topology, kind: str, depth: int) -> Float[np.ndarray, " curved"]:
    """Return a lower bound on the quality of each curved cell of a kind; see `qualities`."""
    order, cells, offsets = topology.node_offsets
    count = math.ceil(len(cells[kind]) * (order * 2**depth) ** topology.dimension / PARTS_AT_ONCE)
    bounds = []
    for rows in np.array_split(np.arange(len(cells[kind])), np.clip(count, 1, len(cells[kind]))):
        corners = corners_of(topology.points, topology.blocks[kind][cells[kind][rows]])
        geometry = CurvedGeometry(CELLS[kind], corners, order, offsets[kind][rows].transpose(1, 2, 0))
        bounds.append(qualities(geometry, depth).min(0))
    return np.concatenate(bounds)


@cached_on_owner
def check_depth(topology: Topology) -> int:
    """Return how often the curved cells must be halved for the bounds to show them valid; or else the limit."""
    for depth in range(DEEPEST_CHECK[topology.dimension]):
        if all(lowest_qualities(topology, kind, depth).min() > 0 for kind in topology.node_offsets.cells):
            return depth
    return DEEPEST_CHECK[topology.dimension]


def built_at(topology: Topology, points: np.ndarray, offsets: Mapping[str, Array] | None) -> Topology:
    """Return the topology as if it had been built at these positions. Its first vertices are those of its root."""
    root = None
    if topology.lineage is not None:
        root, root_points = topology.root, points[: len(topology.root.points)]
        root = built_at(root, root_points, moved_offsets(root, root.node_offsets.offsets, root.points, root_points))
    node_offsets = topology.node_offsets._replace(offsets=dict(offsets or topology.node_offsets.offsets))
    return topology.with_points(points, node_offsets, root)


@functools.cache
def extension_from(kind: str, order: int, part: tuple[int, ...]) -> Float[np.ndarray, "nodes nodes"]:
    """Return the matrix that extends values inside an edge or a face smoothly, with zero on the others."""
    return (_in_simplex if CELLS[kind].is_simplex else _in_cube)(kind, order, part)


def _in_cube(kind: str, order: int, part: tuple[int, ...]) -> Float[np.ndarray, "nodes nodes"]:
    """Return the extension that fades linearly across the cell."""
    indices, weights = lattice_indices(kind, order), lattice_weights(kind, order)[:, part]
    along = np.ptp(CELLS[kind].vertices[list(part)], axis=0) > 0
    is_inside = nodes_inside(kind, order, part)
    return weights.sum(1)[:, None] * (indices[:, None, along] == indices[None, :, along]).all(2) * is_inside


def _in_simplex(kind: str, order: int, part: tuple[int, ...]) -> Float[np.ndarray, "nodes nodes"]:
    """Return the extension that is the bubble function of the part times a polynomial."""
    weights = lattice_weights(kind, order)[:, part]
    if order < len(part):
        return np.zeros((len(weights), len(weights)))
    rest = 1 - weights.sum(1)
    along = weights[:, 1:] + rest[:, None] / len(part)
    powers = [
        power for power in itertools.product(range(order), repeat=len(part) - 1) if sum(power) <= order - len(part)
    ]
    basis = np.column_stack([weights.prod(1) * (along**power).prod(1) for power in powers])
    is_inside = nodes_inside(kind, order, part)
    matrix = np.zeros((len(weights), len(weights)))
    matrix[:, is_inside] = basis @ np.linalg.inv(basis[is_inside])
    return matrix


def _feature_faces(topology: Topology) -> Bool[np.ndarray, "cells 4"]:
    """Return whether the face opposite each vertex of a tetrahedron lies on a boundary or an interface."""
    sides = np.flatnonzero(topology.is_feature)
    cells = topology.side_cell[sides]
    is_on_face = (topology.blocks["tetra"][cells, :, None] == topology.side_vertices[sides, None]).any(2)
    faces = np.zeros((topology.cell_count, 4), bool)
    faces[cells, is_on_face.argmin(1)] = True
    return faces


def blended(topology: Topology) -> Topology:
    """Return the topology with the inner nodes of its simplices blended from the edges, boundaries and interfaces."""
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
    before, after = (lowest_qualities(candidate, kind, 1).min() for candidate in (topology, smooth))
    return smooth if after > KEPT_QUALITY * max(before, 0) else topology
