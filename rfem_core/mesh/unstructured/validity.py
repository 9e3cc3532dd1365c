"""Checks that the cells of an unstructured mesh are valid, and that they fit together."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from rfem_core.mesh.curved.node_offsets import check_depth, lowest_qualities
from rfem_core.mesh.names import written
from rfem_core.mesh.reference.cells import CELLS
from rfem_core.mesh.reference.geometry import face_normals, geometry_of, qualities
from rfem_core.mesh.topology.topology import Topology
from rfem_core.mesh.unstructured.locate import hits
from rfem_core.mesh.unstructured.mesh import UnstructuredMesh
from rfem_core.util.errors import RfemError, warn

# A cell of lower quality is flat, but for rounding.
FLAT_QUALITY = 1e-12
# A probe lies this share of the way from its face to the centre of the cell, or as far on the other side. That is
# more than the rounding of a file, and less than a slit that is meant.
PROBE_DEPTH = 2e-3
# A probe must lie this deep in another cell, as a share of that cell, to show an overlap.
LEAST_OVERLAP = 1e-4


def _near(points: np.ndarray) -> str:
    return f"near {written(points.mean(0))}"


def oriented(kind: str, block: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the cells with their vertices in the positive order. Raise an `RfemError` if one has no such order."""
    cell = CELLS[kind]
    with np.errstate(all="ignore"):
        is_reversed = qualities(geometry_of(cell, points, block)).sum(0) < 0
        block = np.where(is_reversed[:, None], block[:, cell.mirrored], block)
        is_valid = qualities(geometry_of(cell, points, block)).min(0) > FLAT_QUALITY
    invalid = np.flatnonzero(~is_valid)
    if kind == "hexahedron" and len(invalid) and len(set(block[invalid[0]])) < len(cell.vertices):
        raise RfemError(
            f"A hexahedron {_near(points[block[invalid[0]]])} repeats a node, so it is a wedge, a pyramid or a "
            "tetrahedron. Mesh the part with true hexahedra only, or with tetrahedra."
        )
    if len(invalid):
        raise RfemError(
            f"The mesh is tangled: {len(invalid)} {kind} cells are flat, inverted in part or not convex, the "
            f"first {_near(points[block[invalid[0]]])}. Smooth or regenerate the mesh."
        )
    return block


def check_untangled(topology: Topology) -> None:
    """Raise an `RfemError` unless every two neighbours run through their common face in opposite directions."""
    corners = topology.points[topology.side_vertices]
    normals = face_normals(corners)
    is_folded = ~topology.is_outer & ((normals * normals[topology.opposite]).sum(1) > 0)
    invalid = np.concatenate([np.flatnonzero(is_folded), topology.branching])
    if len(invalid):
        raise RfemError(
            f"The mesh is tangled: cells are inverted or overlap their neighbours {_near(corners[invalid[0]])}. "
            "Smooth or regenerate the mesh."
        )


def check_curved_cells(topology: Topology) -> None:
    """Raise an `RfemError` unless the Bernstein bounds show that every curved cell is valid."""
    for kind, cells in topology.node_offsets.cells.items():
        invalid = cells[~(lowest_qualities(topology, kind, check_depth(topology)) > FLAT_QUALITY)]
        if len(invalid):
            raise RfemError(
                f"{len(invalid)} curved {kind} cells are inverted or flat in part, the first "
                f"{_near(topology.points[topology.blocks[kind][invalid[0]]])}. Use smaller cells along the curve; or "
                "in Gmsh, set Mesh.HighOrderOptimize = 2. A node at a quarter of its edge must go back to the middle."
            )


def check_contacts(topology: Topology) -> None:
    """Warn of cells that overlap, and of cells that touch without being joined.

    Each outer face is probed from both sides. Just outside it there should be no cell, unless the face is a lip of a
    crack. Just inside it there should be its own cell alone.
    """
    sides = np.flatnonzero(topology.is_outer)
    cells = topology.side_cell[sides]
    corners = topology.points[topology.side_vertices[sides]]
    middles = corners.mean(1)
    centres = topology.centres(topology.points)[cells]

    # The inner probes are at the middle of each face, and at each vertex of the boundary.
    _, first = np.unique(topology.side_vertices[sides], return_index=True)
    owners = np.concatenate([np.arange(len(sides)), first // corners.shape[1]])
    feet = np.concatenate([middles, corners.reshape(-1, topology.dimension)[first]])
    inner = feet + PROBE_DEPTH * (centres[owners] - feet)
    outer = middles - PROBE_DEPTH * (centres - middles)
    found = hits(UnstructuredMesh(topology, topology.points), np.concatenate([outer, inner]))

    is_outer_probe = found.point < len(sides)
    probed_cell = cells[np.concatenate([np.arange(len(sides)), owners])[found.point]]
    overlapping = found.point[~is_outer_probe & (found.cell != probed_cell) & (found.distance < -LEAST_OVERLAP)]
    if len(overlapping):
        warn(
            f"Parts of the mesh overlap {_near(inner[overlapping.min() - len(sides)][None])}, so that material "
            "counts twice and they are not joined. Fragment the geometry, with BooleanFragments in Gmsh, or move the "
            "parts apart."
        )
    elif is_outer_probe.any():
        _check_touching(topology, sides[found.point[is_outer_probe]], found.cell[is_outer_probe])


def _share_nodes(topology: Topology, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return, for each pair of cells, whether the pieces that they belong to have any node in common."""
    pieces = topology.components
    vertices = topology.side_vertices[topology.is_outer]
    owners = pieces[topology.side_cell[topology.is_outer]].repeat(vertices.shape[1])
    holds = sparse.csr_array((np.ones(vertices.size), (owners, vertices.ravel())))
    return (holds @ holds.T)[pieces[first], pieces[second]] > 0


def _check_touching(topology: Topology, sides: np.ndarray, beyond: np.ndarray) -> None:
    """Warn of sides that have a cell beyond them, unless they line a crack, whose lips have the same corners."""
    from scipy.spatial import KDTree

    sides, first = np.unique(sides, return_index=True)
    cells, beyond = topology.side_cell[sides], beyond[first]
    is_apart = topology.components[cells] != topology.components[beyond]
    corners = topology.points[topology.side_vertices[sides]]
    middles = corners.mean(1)
    sizes = np.linalg.norm(corners - middles[:, None], axis=2).max(1)
    gaps, nearest = KDTree(middles).query(middles, k=[2])
    has_twin = (gaps[:, 0] <= PROBE_DEPTH * sizes) & (
        np.abs(sizes[nearest[:, 0] % len(sizes)] - sizes) <= PROBE_DEPTH * sizes
    )

    is_apart &= has_twin | ~_share_nodes(topology, cells, beyond)
    if is_apart.any():
        worst = np.argmax(is_apart * sizes)
        warn(
            f"Two pieces of the mesh touch {_near(corners[worst])} but share no nodes there, so nothing passes "
            "between them. To join them, use Coherence or BooleanFragments in Gmsh, and mesh again."
        )
    elif not has_twin.all():
        warn(
            f"The mesh has a hanging node {_near(corners[np.argmax(~has_twin * sizes)])}: cells meet there without "
            "sharing a face, so they act as if a crack lay between them. Make the mesh conforming. If a crack is "
            "meant, give both its lips the same nodes, doubled."
        )
