"""Checks that the cells of an unstructured mesh fit together."""

from __future__ import annotations

import numpy as np

from rfem_core.mesh.cells import CELLS
from rfem_core.mesh.geometry import geometry_of
from rfem_core.mesh.quality import qualities
from rfem_core.mesh.topology import Topology
from rfem_core.util.errors import RfemError, warn

# A cell of lower quality is flat, but for rounding.
FLAT_QUALITY = 1e-12


def _near(points: np.ndarray) -> str:
    return "near (" + ", ".join(f"{coordinate:.6g}" for coordinate in points.mean(0)) + ")"


def oriented(kind: str, block: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The cells, each with its vertices in the positive order."""
    cell = CELLS[kind]
    with np.errstate(all="ignore"):
        is_reversed = qualities(geometry_of(cell, points, block)).sum(0) < 0
        block = np.where(is_reversed[:, None], block[:, cell.mirrored], block)
        is_valid = qualities(geometry_of(cell, points, block)).min(0) > FLAT_QUALITY
    invalid = np.flatnonzero(~is_valid)
    if len(invalid):
        raise RfemError(
            f"The mesh is tangled: {len(invalid)} {kind} cells are flat, inverted in part or not convex, the "
            f"first {_near(points[block[invalid[0]]])}. Smooth or regenerate the mesh."
        )
    return block


def check_untangled(topology: Topology) -> None:
    """With every cell positive, two neighbours must run through their common face in opposite directions."""
    corners = topology.points[topology.side_vertices]
    if topology.dimension == 2:
        direction = corners[:, 1] - corners[:, 0]
    else:
        direction = np.cross(corners[:, 2] - corners[:, 0], corners[:, -1] - corners[:, 1])
    is_folded = ~topology.is_outer & ((direction * direction[topology.opposite]).sum(1) > 0)
    invalid = np.concatenate([np.flatnonzero(is_folded), topology.branching])
    if len(invalid):
        raise RfemError(
            f"The mesh is tangled: cells are inverted or overlap their neighbours {_near(corners[invalid[0]])}. "
            "Smooth or regenerate the mesh."
        )


def check_joined(topology: Topology) -> None:
    """Pieces that touch without sharing nodes are nearly always a mistake; a crack within one piece is not."""
    if topology.components.max() == 0:
        return
    from scipy.spatial import KDTree

    outer_vertices = topology.side_vertices[topology.is_outer]
    outer_cells = topology.side_cell[topology.is_outer]
    nodes, first = np.unique(outer_vertices, return_index=True)
    component = topology.components[outer_cells[first // outer_vertices.shape[1]]]
    pairs = KDTree(topology.points[nodes]).query_pairs(topology.slack, output_type="ndarray")
    touching = pairs[component[pairs[:, 0]] != component[pairs[:, 1]]]
    if len(touching):
        warn(
            f"Two pieces of the mesh touch {_near(topology.points[nodes[touching[0]]])} but share no nodes, so "
            "nothing passes between them. To join them, use Coherence or BooleanFragments in Gmsh."
        )
