"""The directions in which each node of an unstructured mesh may move without changing the problem.

Saved models depend on these directions.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from rfem_core.arrays.types import EPSILON
from rfem_core.form.lowering.cache import problem_of, weak_form
from rfem_core.mesh.names import LowerGroup
from rfem_core.mesh.reference.geometry import face_normals
from rfem_core.mesh.topology.normals import CREASE, pairs_at_nodes
from rfem_core.mesh.topology.periodic import paired_vertices, representatives
from rfem_core.mesh.topology.topology import Topology
from rfem_core.mesh.unstructured.mesh import UnstructuredMesh
from rfem_core.problem.outputs import OverPlace
from rfem_core.problem.problem import Problem

# Rounding tilts a face by at most this angle, plus what so many roundings of its coordinates do.
LEAST_TILT = 1e-13
ROUNDINGS = 16
# A direction is free if the squares of the normals along it sum to less than this,
FREE_WEIGHT = 1e-3
# and if none of them exceeds so many tilts.
FREE_TILTS = 4
# A coordinate axis gives the next direction if this much of it is free. Some axis always has a third.
AXIS_WEIGHT = 0.2871


class _Corners(NamedTuple):
    """One entry for each corner of each face that must keep its shape: a boundary or an interface."""

    node: Int[np.ndarray, " n"]
    normal: Float[np.ndarray, "n d"]
    # The angle by which rounding may have tilted the face.
    tilt: Float[np.ndarray, " n"]
    is_warped: Bool[np.ndarray, " n"]
    is_outer: Bool[np.ndarray, " n"]
    # Labels that differ where the groups and materials do, and where the boundary conditions do.
    group: Int[np.ndarray, " n"]
    condition: Int[np.ndarray, " n"]


def free_directions(problem: Problem, mesh: UnstructuredMesh) -> Float[np.ndarray, "nodes d d"]:
    """The directions in which each node of an unstructured mesh may move.

    They are the first rows, orthonormal, of an array of shape (nodes, d, d); the other rows are zero.
    Such moves keep the shape of every boundary, group and region. Periodic partners have the same directions, and
    must move alike.
    """
    return directions_along_faces(problem, mesh) * ~crack_tips(mesh)[:, None, None]


def crack_tips(mesh: UnstructuredMesh) -> Bool[np.ndarray, " nodes"]:
    """Return where the boundary folds back. Its faces lie in one plane there, yet a move would lengthen the crack."""
    vertices = mesh.topology.side_vertices[mesh.topology.is_outer]
    normals = face_normals(np.asarray(mesh.points)[vertices]).repeat(vertices.shape[1], axis=0)
    i, j = pairs_at_nodes(vertices.ravel())
    is_tip = np.zeros(len(mesh.points), bool)
    is_tip[vertices.ravel()[i[(normals[i] * normals[j]).sum(1) < -np.cos(CREASE)]]] = True
    return is_tip


def _corner_normals(corners: Float[np.ndarray, "faces v d"]) -> Float[np.ndarray, "faces v d"]:
    """Return a normal, not of unit length, at each corner of each face."""
    edges = np.roll(corners, -1, axis=1) - corners
    if corners.shape[2] == 2:
        return edges[:, [0, 0], ::-1] * [1, -1]
    return np.cross(edges, np.roll(edges, 1, axis=1))


def directions_along_faces(problem: Problem, mesh: UnstructuredMesh) -> Float[np.ndarray, "nodes d d"]:
    """Return `free_directions`, but with the tips of cracks free."""
    topology, d = mesh.topology, mesh.dimension
    corners = _feature_corners(problem, topology, np.asarray(mesh.points))
    tied = tied_vertices(problem, topology)
    is_pinned = np.zeros(len(tied), bool)
    is_held = np.any([_held_in_place(each, topology) for each in _on_same_mesh(problem)], axis=0)
    is_pinned[tied[_pinned(topology, corners) | is_held]] = True
    corners = corners._replace(node=tied[corners.node])
    spread = np.zeros((len(is_pinned), d, d))
    np.add.at(spread, corners.node, corners.normal[:, :, None] * corners.normal[:, None, :])
    weights, frames = np.linalg.eigh(spread)
    is_free = weights < FREE_WEIGHT
    # Three planes that nearly share a line leave a direction that is almost free, but not quite.
    leaves_face = (
        np.abs(np.einsum("ndk,nd->nk", frames[corners.node], corners.normal)) > FREE_TILTS * corners.tilt[:, None]
    )
    is_pinned[corners.node[(leaves_face & is_free[corners.node]).any(1)]] = True
    is_free &= ~is_pinned[:, None]
    return _along_axes(np.einsum("nk,nak,nbk->nab", is_free, frames, frames), is_free.sum(1))[tied]


def tied_vertices(problem: Problem, topology: Topology) -> Int[np.ndarray, " nodes"]:
    """Return the first node that each one moves with: itself, unless it lies on a periodic boundary."""
    return representatives(len(topology.points), [paired_vertices(topology, link) for link in weak_form(problem).links])


def _on_same_mesh(problem: Problem) -> list[Problem]:
    """Return the problem, and those of its fields that share its mesh."""
    sources = (problem_of(source.form) for source in weak_form(problem).sources if source.shares_mesh)
    return [problem, *(each for source in sources for each in _on_same_mesh(source))]


def _held_in_place(problem: Problem, topology: Topology) -> Bool[np.ndarray, " nodes"]:
    """Return the nodes of pins and named loads, of cells along a held curve, of varying rollers and curved faces."""
    form = weak_form(problem)
    is_held = np.zeros(len(topology.points), bool)
    for pin in form.pins:
        vertices = topology.vertices_at(pin.on)
        is_held[vertices] = True
        if not form.domain.is_few_points(pin.on):
            for block in topology.blocks.values():
                is_held[block[np.isin(block, vertices).any(1)]] = True
    for load in form.point_loads:
        if not isinstance(load.at, np.ndarray):
            is_held[topology.vertices_at(LowerGroup(load.at))] = True
    for roller in form.rollers:
        is_held[topology.side_vertices[topology.boundary(roller.on)]] |= roller.data.varies
    if form.shape.moves:
        is_held[topology.side_vertices[form.shape.curved_by_shape(topology)]] = True
    return is_held


def _feature_corners(problem: Problem, topology: Topology, points: np.ndarray) -> _Corners:
    d, side_count = topology.dimension, len(topology.side_cell)
    regions = [topology.members(group) for group in topology.features if group.dimension == d]
    problems = _on_same_mesh(problem)
    terms = [term for each in problems for term in each.terms]
    parts: list[Any] = [*terms, *(o for o in problem.outputs.values() if isinstance(o, OverPlace))]
    regions += [topology.region(part.region) for part in parts] + topology.block_labels
    material = _labels(regions, topology.cell_count)[topology.side_cell]
    material_beyond = np.where(topology.is_outer, -1, material[topology.opposite])
    conditions = [sides for each in problems for sides in _condition_sides(each, topology)]
    used = [sides for each in problems for sides, _ in _dirichlet_sides(each, topology)]
    used += [topology.boundary(term.on) for term in terms if term.on is not None]
    named = [topology.members(group) for group in topology.features if group.dimension == d - 1]
    features = np.flatnonzero(np.any([material != material_beyond, *used, *named], axis=0) & topology.is_counted)
    materials = [np.minimum(material, material_beyond), np.maximum(material, material_beyond)]

    vertices = topology.side_vertices[features]
    edges = np.roll(points[vertices], -1, axis=1) - points[vertices]
    normals = _corner_normals(points[vertices])
    sizes = np.linalg.norm(normals, axis=2)
    normals = normals / sizes[..., None]
    heights = sizes.min(1) / np.linalg.norm(edges, axis=2).max(1) ** (d - 2)
    tilt = LEAST_TILT + ROUNDINGS * EPSILON * np.abs(points).max() / heights

    def at_corners(by_face: np.ndarray) -> np.ndarray:
        return np.repeat(by_face, vertices.shape[1])

    return _Corners(
        node=vertices.ravel(),
        normal=normals.reshape(-1, d),
        tilt=at_corners(tilt),
        is_warped=at_corners((_sine(normals, normals[:, :1]).max(1) > tilt) | topology.is_curved[features]),
        is_outer=at_corners(topology.is_outer[features]),
        group=at_corners(_labels([*materials, *used, *named], side_count)[features]),
        condition=at_corners(_labels(conditions, side_count)[features]),
    )


def _dirichlet_sides(problem: Problem, topology: Topology) -> list[tuple[np.ndarray, Any]]:
    """Return the sides of each boundary in `dirichlet` that has faces, with its data."""
    domain = weak_form(problem).domain
    faces = [(domain.separated(on).faces, data) for on, data in problem.dirichlet.items()]
    return [(topology.boundary(on), data) for on, data in faces if on is not None]


def _condition_sides(problem: Problem, topology: Topology) -> list[np.ndarray]:
    """Return the sides of each boundary condition. Equal Dirichlet data count as one."""
    by_data: dict[object, np.ndarray] = {}
    for sides, data in _dirichlet_sides(problem, topology):
        key = data if isinstance(data, int | float) else id(data)
        by_data[key] = by_data.get(key, False) | sides
    return [*by_data.values(), *(topology.boundary(term.on) for term in problem.terms if term.on is not None)]


def _pinned(topology: Topology, corners: _Corners) -> Bool[np.ndarray, " nodes"]:
    i, j = pairs_at_nodes(corners.node)
    sine = _sine(corners.normal[i], corners.normal[j])
    is_parallel = sine <= corners.tilt[i] + corners.tilt[j]
    group_changes = is_parallel & (corners.group[i] != corners.group[j])
    condition_changes = corners.is_outer[i] & corners.is_outer[j] & (corners.condition[i] != corners.condition[j])
    is_corner_or_curve = ~is_parallel & ((topology.dimension == 2) | (sine < np.sin(CREASE)))
    is_pinned = np.zeros(len(topology.points), bool)
    is_pinned[corners.node[corners.is_warped]] = True
    is_pinned[corners.node[i[group_changes | condition_changes | is_corner_or_curve]]] = True
    for group in topology.features:
        if group.dimension < topology.dimension - 1:
            is_pinned[np.concatenate([cells.ravel() for cells in group.members.values()])] = True
    return is_pinned


def _along_axes(projectors: Float[np.ndarray, "nodes d d"], ranks: np.ndarray) -> Float[np.ndarray, "nodes d d"]:
    """Orthonormalise the projections of the coordinate axes, so that no sign depends on an eigensolver."""
    directions = np.zeros_like(projectors)
    for k in range(projectors.shape[1]):
        nodes = np.flatnonzero(ranks > k)
        weights = np.einsum("naa->na", projectors[nodes])
        axis = (weights > AXIS_WEIGHT).argmax(1)
        directions[nodes, k] = projectors[nodes, axis] / np.sqrt(weights[np.arange(len(nodes)), axis])[:, None]
        projectors = projectors - directions[:, k, :, None] * directions[:, k, None, :]
    return directions


def _labels(columns: list[np.ndarray], rows: int) -> Int[np.ndarray, " rows"]:
    """Return equal numbers for the rows that agree in every column. No entry is below -1."""
    labels = np.zeros(rows, np.int64)
    for column in columns:
        labels = np.unique(labels * (int(column.max()) + 2) + column + 1, return_inverse=True)[1]
    return labels


def _sine(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the sine of the angle between unit vectors, accurate when it is small."""
    return np.linalg.norm(a - (a * b).sum(-1, keepdims=True) * b, axis=-1)
