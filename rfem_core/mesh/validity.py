"""Checks that the cells of an unstructured mesh fit together."""

from __future__ import annotations

import numpy as np

from rfem_core.mesh.bending import check_depth, lowest_qualities
from rfem_core.mesh.cells import CELLS
from rfem_core.mesh.geometry import geometry_of
from rfem_core.mesh.names import written
from rfem_core.mesh.normals import face_normals
from rfem_core.mesh.quality import qualities
from rfem_core.mesh.topology import Topology
from rfem_core.util.errors import RfemError

# A cell of lower quality is flat, but for rounding.
FLAT_QUALITY = 1e-12


def near(points: np.ndarray) -> str:
    return f"near {written(points.mean(0))}"


def oriented(kind: str, block: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The cells, each with its vertices in the positive order."""
    cell = CELLS[kind]
    with np.errstate(all="ignore"):
        is_reversed = qualities(geometry_of(cell, points, block)).sum(0) < 0
        block = np.where(is_reversed[:, None], block[:, cell.mirrored], block)
        is_valid = qualities(geometry_of(cell, points, block)).min(0) > FLAT_QUALITY
    invalid = np.flatnonzero(~is_valid)
    if kind == "hexahedron" and len(invalid) and len(set(block[invalid[0]])) < len(cell.vertices):
        raise RfemError(
            f"A hexahedron {near(points[block[invalid[0]]])} repeats a node, so it is a wedge, a pyramid or a "
            "tetrahedron. Mesh the part with true hexahedra only, or with tetrahedra."
        )
    if len(invalid):
        raise RfemError(
            f"The mesh is tangled: {len(invalid)} {kind} cells are flat, inverted in part or not convex, the "
            f"first {near(points[block[invalid[0]]])}. Smooth or regenerate the mesh."
        )
    return block


def check_untangled(topology: Topology) -> None:
    """With every cell positive, two neighbours must run through their common face in opposite directions."""
    corners = topology.points[topology.side_vertices]
    normals = face_normals(corners)
    is_folded = ~topology.is_outer & ((normals * normals[topology.opposite]).sum(1) > 0)
    invalid = np.concatenate([np.flatnonzero(is_folded), topology.branching])
    if len(invalid):
        raise RfemError(
            f"The mesh is tangled: cells are inverted or overlap their neighbours {near(corners[invalid[0]])}. "
            "Smooth or regenerate the mesh."
        )


def check_curved_cells(topology: Topology) -> None:
    for kind, cells in topology.bends.cells.items():
        invalid = cells[~(lowest_qualities(topology, kind, check_depth(topology)) > FLAT_QUALITY)]
        if len(invalid):
            raise RfemError(
                f"{len(invalid)} curved {kind} cells are inverted or flat in part, the first "
                f"{near(topology.points[topology.blocks[kind][invalid[0]]])}. Use smaller cells along the curve; or in "
                "Gmsh, set Mesh.HighOrderOptimize = 2. A node at a quarter of its edge must go back to the middle."
            )
