"""How a mesh that is valid can still fall short: by changing the domain, or by a cell below the floor of quality."""

from __future__ import annotations

from typing import Any

import numpy as np

from rfem_core.form.lowering.cache import weak_form
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.names import written
from rfem_core.mesh_maps.base import DEFAULT_QUALITY, MeshMap
from rfem_core.mesh_maps.nodes import NodeMap, quality_floors
from rfem_core.mesh_maps.sliding import free_directions
from rfem_core.util.errors import warn

# A node may leave its free directions by this share of the size of the domain, which allows for rounding in a file.
STRAY_SHARE = 1e-6


def domain_breach(mesh_map: MeshMap, mesh: Mesh) -> str | None:
    """How one of the map's meshes changes the domain, if it does. One of a box, or of the built-in map, cannot."""
    if not NodeMap.supports(mesh_map.problem) or type(mesh_map) is NodeMap:
        return None
    mesh = mesh.at_rest()
    if not weak_form(mesh_map.problem).is_periodic_on(mesh):
        return f"The mesh map {mesh_map.name!r} moves periodic partners apart. Let it move them alike."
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


def keeps_floor(mesh_map: MeshMap, mesh: Any) -> bool:
    if not NodeMap.supports(mesh_map.problem):
        return True
    return bool(
        (mesh.quality >= quality_floors(mesh.placed_alike(mesh_map.initial).quality, mesh_map.min_quality)).all()
    )


def _quality_breach(mesh_map: MeshMap, mesh: Any) -> str | None:
    if not NodeMap.supports(mesh_map.problem):
        return None
    quality, floor = mesh.quality, mesh_map.min_quality
    worst = f"a cell of quality {quality.min():.2g} near {written(mesh.centres()[quality.argmin()])}"
    if not keeps_floor(mesh_map, mesh):
        return (
            f"The mesh map {mesh_map.name!r} gave {worst}, below `min_quality` = {floor:g}. Limit its moves, or give "
            "it a `penalty`."
        )
    if floor > DEFAULT_QUALITY and quality.min() < floor:
        return (
            f"The mesh has {worst}, below `min_quality` = {floor:g}, since the input mesh is as poor there. Mesh that "
            "place again, or ask for less."
        )
    return None


def warn_of_breaches(mesh_map: MeshMap, mesh: Mesh) -> None:
    for breach in filter(None, (domain_breach(mesh_map, mesh), _quality_breach(mesh_map, mesh))):
        warn(breach)
