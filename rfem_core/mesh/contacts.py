"""Finds cells that overlap, and cells that touch without being joined.

Each face of the boundary is probed from both sides. Just outside it there should be no cell, unless the face is a
lip of a crack. Just inside it there should be its own cell alone.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from rfem_core.mesh.locate import holders
from rfem_core.mesh.topology import Topology
from rfem_core.mesh.unstructured import UnstructuredMesh
from rfem_core.mesh.validity import near
from rfem_core.util.errors import warn

# A probe lies this share of the way from its face to the centre of the cell, or as far on the other side. That is
# more than the rounding of a file, and less than a slit that is meant.
DEPTH = 2e-3
# A probe must lie this deep in another cell, as a share of that cell, to show an overlap.
LEAST_OVERLAP = 1e-4


def check_contacts(topology: Topology) -> None:
    sides = np.flatnonzero(topology.is_outer)
    cells = topology.side_cell[sides]
    corners = topology.points[topology.side_vertices[sides]]
    middles = corners.mean(1)
    centres = topology.centres(topology.points)[cells]

    # The inner probes are at the middle of each face, and at each vertex of the boundary.
    _, first = np.unique(topology.side_vertices[sides], return_index=True)
    owners = np.concatenate([np.arange(len(sides)), first // corners.shape[1]])
    feet = np.concatenate([middles, corners.reshape(-1, topology.dimension)[first]])
    inner = feet + DEPTH * (centres[owners] - feet)
    outer = middles - DEPTH * (centres - middles)
    found = holders(UnstructuredMesh(topology, topology.points), np.concatenate([outer, inner]))

    is_outer_probe = found.point < len(sides)
    own_cell = cells[np.concatenate([np.arange(len(sides)), owners])[found.point]]
    overlapping = found.point[~is_outer_probe & (found.cell != own_cell) & (found.distance < -LEAST_OVERLAP)]
    if len(overlapping):
        warn(
            f"Parts of the mesh overlap {near(inner[overlapping.min() - len(sides)][None])}, so that material "
            "counts twice and they are not joined. Fragment the geometry, with BooleanFragments in Gmsh, or move the "
            "parts apart."
        )
    elif is_outer_probe.any():
        _check_touching(topology, sides[found.point[is_outer_probe]], found.cell[is_outer_probe])


def _share_nodes(topology: Topology, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each pair of cells, whether the pieces that they belong to have any node in common."""
    pieces = topology.components
    vertices = topology.side_vertices[topology.is_outer]
    owners = pieces[topology.side_cell[topology.is_outer]].repeat(vertices.shape[1])
    holds = sparse.csr_array((np.ones(vertices.size), (owners, vertices.ravel())))
    return (holds @ holds.T)[pieces[first], pieces[second]] > 0


def _check_touching(topology: Topology, sides: np.ndarray, beyond: np.ndarray) -> None:
    """Each of these sides has a cell beyond it. Across a crack, that cell has a face with the same corners."""
    from scipy.spatial import KDTree

    sides, first = np.unique(sides, return_index=True)
    own, beyond = topology.side_cell[sides], beyond[first]
    is_apart = topology.components[own] != topology.components[beyond]
    corners = topology.points[topology.side_vertices[sides]]
    middles = corners.mean(1)
    sizes = np.linalg.norm(corners - middles[:, None], axis=2).max(1)
    gaps, nearest = KDTree(middles).query(middles, k=[2])
    has_twin = (gaps[:, 0] <= DEPTH * sizes) & (np.abs(sizes[nearest[:, 0] % len(sizes)] - sizes) <= DEPTH * sizes)

    is_apart &= has_twin | ~_share_nodes(topology, own, beyond)
    if is_apart.any():
        worst = np.argmax(is_apart * sizes)
        warn(
            f"Two pieces of the mesh touch {near(corners[worst])} but share no nodes there, so nothing passes "
            "between them. To join them, use Coherence or BooleanFragments in Gmsh, and mesh again."
        )
    elif not has_twin.all():
        warn(
            f"The mesh has a hanging node {near(corners[np.argmax(~has_twin * sizes)])}: cells meet there without "
            "sharing a face, so they act as if a crack lay between them. Make the mesh conforming. If a crack is "
            "meant, give both its lips the same nodes, doubled."
        )
