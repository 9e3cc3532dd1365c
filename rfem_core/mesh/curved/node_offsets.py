"""The bends of curved cells: at another order, in a part of a cell, and when the vertices move."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.mesh.reference.bernstein import lattice_basis
from rfem_core.mesh.reference.cells import CELLS
from rfem_core.mesh.reference.geometry import CurvedGeometry, corners_of
from rfem_core.mesh.reference.lattice import lattice_weights, order_of
from rfem_core.mesh.reference.quality import qualities
from rfem_core.mesh.topology.connectivity import FLAT_SHARE
from rfem_core.mesh.topology.groups import Topology
from rfem_core.util.caching import cached_on_owner

# The cells are halved at most so often to show that they are valid, by dimension.
DEEPEST_CHECK = {2: 3, 3: 2}


def resampled(kind: str, offsets: Float[Array, "cells nodes d"], order: int) -> Float[Array, "cells others d"]:
    """The offsets at the nodes of another order."""
    cell = CELLS[kind]
    table = lattice_basis(cell, order_of(kind, offsets.shape[1])).at(lattice_basis(cell, order).nodes)
    return ops.contract(table, offsets, 1)


def in_parts(kind: str, offsets: np.ndarray, weights: Float[np.ndarray, "cells vertices vertices"]) -> np.ndarray:
    """The offsets at the nodes of one part of each cell, whose vertices have these weights in the cell."""
    cell = CELLS[kind]
    order = order_of(kind, offsets.shape[1])
    return lattice_basis(cell, order).at(lattice_weights(kind, order) @ weights @ cell.vertices) @ offsets


def carried(
    topology: Topology, offsets: Mapping[str, Array], before: Float[Array, "n d"], after: Float[Array, "n d"]
) -> dict[str, Array]:
    """The bends follow the affine map that best fits the move of the vertices of curved faces.

    So they turn and stretch with the whole mesh, and stay as they are while only other nodes move.
    """
    if not offsets:
        return {}
    xp = ops.namespace(before, after)
    vertices = np.unique(topology.side_vertices[topology.is_curved & topology.is_feature])
    if not len(vertices):
        vertices = np.arange(len(topology.points))
    spokes, moves = (ops.take(own, vertices) for own in (before, after - before))
    strain = xp.linalg.pinv(spokes - spokes.mean(0), FLAT_SHARE) @ moves
    return {kind: own + own @ strain for kind, own in offsets.items()}


def lowest_qualities(topology: Topology, kind: str, depth: int) -> Float[np.ndarray, " curved"]:
    corners = corners_of(topology.points, topology.blocks[kind][topology.node_offsets.cells[kind]])
    geometry = CurvedGeometry(
        CELLS[kind], corners, topology.node_offsets.order, topology.node_offsets.offsets[kind].transpose(1, 2, 0)
    )
    return np.asarray(qualities(geometry, depth).min(0))


@cached_on_owner
def check_depth(topology: Topology) -> int:
    """How often the curved cells must be halved for the bounds to show that all are valid; or else the limit."""
    for depth in range(DEEPEST_CHECK[topology.dimension]):
        if all(lowest_qualities(topology, kind, depth).min() > 0 for kind in topology.node_offsets.cells):
            return depth
    return DEEPEST_CHECK[topology.dimension]


def built_at(topology: Topology, points: np.ndarray, offsets: Mapping[str, Array] | None) -> Topology:
    """As if it had been built at these positions. The vertices of its root are its first."""
    root = None
    if topology.lineage is not None:
        root, own = topology.root, points[: len(topology.root.points)]
        root = built_at(root, own, carried(root, root.node_offsets.offsets, root.points, own))
    return topology.at(
        points, topology.node_offsets._replace(offsets=dict(offsets or topology.node_offsets.offsets)), root
    )
