"""What a plugin's mesh map can get wrong while its meshes stay valid. The built-in maps cannot."""

from __future__ import annotations

from typing import Any

import numpy as np

from rfem_core.mesh.base import Mesh
from rfem_core.mesh_maps.base import MeshMap
from rfem_core.mesh_maps.nodes import KEPT_QUALITY, NodeMap
from rfem_core.mesh_maps.sliding import free_directions

# A node may leave its free directions by this share of the size of the domain, which allows for rounding in a file.
STRAY_SHARE = 1e-6


def domain_breach(mesh_map: MeshMap, mesh: Mesh) -> str | None:
    """How one of the map's meshes changes the domain, if it does. A valid mesh of a box cannot."""
    if not NodeMap.supports(mesh_map.problem):
        return None
    points = np.asarray(mesh_map.initial.points)
    directions = free_directions(mesh_map.problem, mesh_map.initial)
    shift = np.asarray(mesh.points) - points
    stray = np.linalg.norm(shift - np.einsum("nka,nkb,nb->na", directions, directions, shift), axis=1)
    if stray.max() <= STRAY_SHARE * np.ptp(points, axis=0).max():
        return None
    return (
        f"The mesh map {mesh_map.name!r} changes the domain: it moves node {stray.argmax()} off its boundary or "
        f"interface by {stray.max():.2g}. Let it move each node along `extend.free_directions` only."
    )


def quality_breach(mesh_map: MeshMap, mesh: Any) -> str | None:
    """How one of the map's meshes falls below the floor that the built-in map keeps, if it does."""
    if not NodeMap.supports(mesh_map.problem):
        return None
    is_poor = mesh.quality < np.minimum(mesh_map.min_quality, KEPT_QUALITY * mesh_map.initial.quality)
    if not is_poor.any():
        return None
    return (
        f"The mesh map {mesh_map.name!r} gave a cell of quality {mesh.quality[is_poor].min():.2g}, below `min_quality` "
        f"= {mesh_map.min_quality:g}. Limit its moves, or give it a `penalty`."
    )
