"""How the vertices of a mesh may move while some of its boundaries do, if all else is to keep its place.

A constraint is a positive semidefinite matrix C, such as n n^T for a plane. A vertex may move by u if C u = 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from rfem_core.mesh.names import LowerGroup, NodeAt, Place
from rfem_core.mesh.reference.cells import CELLS
from rfem_core.mesh.reference.geometry import face_normals, unit
from rfem_core.mesh.reference.lattice import vertex_sets
from rfem_core.mesh.topology.normals import FLAT, on_each_face
from rfem_core.mesh.topology.periodic import Link, paired_vertices, representatives, translation
from rfem_core.mesh.topology.topology import Topology
from rfem_core.mesh.unstructured.mesh import UnstructuredMesh

# A curved surface is straight along a direction if the mean square of its normals along that is below this,
STRAIGHT_SQUARE = 1e-4
# and below this share of the mean square along the next principal direction.
STRAIGHT_SHARE = 1e-2


class Places(NamedTuple):
    """The places at which the terms, the supports and the outputs of a problem act."""

    regions: Sequence[Place]
    boundaries: Sequence[Place]
    pins: Sequence[NodeAt | LowerGroup]
    periodic: Sequence[tuple[Place, Place]]


class VertexConstraints(NamedTuple):
    """Each vertex's constraint from its surfaces, that with rims and pins added, and its periodic representative."""

    of_surfaces: Float[np.ndarray, "n d d"]
    total: Float[np.ndarray, "n d d"]
    tied: Int[np.ndarray, " n"]


def free_frames(constraints: Float[np.ndarray, "n d d"]) -> Float[np.ndarray, "n d d"]:
    """Return matrices whose columns are the free directions of each vertex, or else zero."""
    weights, frames = np.linalg.eigh(constraints)
    return frames * (weights < FLAT**2)[:, None]


def projectors(constraints: Float[np.ndarray, "n d d"]) -> Float[np.ndarray, "n d d"]:
    """Return the orthogonal projector onto the free directions of each vertex."""
    frames = free_frames(constraints)
    return frames @ frames.transpose(0, 2, 1)


def constraints_of(topology: Topology, places: Places, is_moved: Bool[np.ndarray, " sides"]) -> VertexConstraints:
    """Return the constraints that keep in place all surfaces, rims and pins, but for the sides that are moved."""
    count, d = topology.points.shape
    is_feature = topology.is_feature.copy()
    for labels in (*topology.block_labels, *map(topology.region, places.regions)):
        is_feature |= labels[topology.side_cell] != labels[topology.side_cell[topology.opposite]]
    is_kept = is_feature & topology.is_counted & ~is_moved

    of_surfaces = np.zeros((count, d, d))
    flat = topology.side_vertices[is_kept & ~topology.is_curved]
    normals = face_normals(topology.points[flat])
    np.add.at(of_surfaces, flat, _outer(normals)[:, None])
    if len(curved := np.flatnonzero(is_kept & topology.is_curved)):
        np.add.at(of_surfaces, topology.side_vertices[curved], _of_curved_faces(topology, curved)[:, None])

    total = of_surfaces.copy()
    for members in [*(_rim(topology, on) for on in places.boundaries), *(_pinned(topology, at) for at in places.pins)]:
        np.add.at(total, members, _of_points_or_lines(topology, members))
    links = [Link(*pair, translation(topology, *pair)) for pair in places.periodic]
    return VertexConstraints(
        of_surfaces, total, representatives(count, [paired_vertices(topology, link) for link in links])
    )


def _outer(vectors: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d d"]:
    return vectors[:, :, None] * vectors[:, None, :]


def _of_curved_faces(topology: Topology, sides: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n d d"]:
    """Return constraints that let nodes slide along the axis of a cylinder, and on no other curved surface."""
    d, faces = topology.dimension, topology.side_vertices[sides]
    if d == 2:
        return np.tile(np.eye(d), (len(sides), 1, 1))
    width = faces.shape[1]
    spokes = np.stack([faces[:, :1].repeat(width), faces.ravel()])
    surface = np.unique(representatives(len(topology.points), [spokes])[faces[:, 0]], return_inverse=True)[1]
    mesh = UnstructuredMesh(topology, topology.points)
    normals = np.asarray(on_each_face(mesh, sides, (np.eye(width) + 1 / width) / 2).normals)
    squares = np.zeros((surface.max() + 1, d, d))
    np.add.at(squares, surface.repeat(width), _outer(normals))
    weights, frames = np.linalg.eigh(squares)
    is_cylinder = weights[:, 0] < np.minimum(STRAIGHT_SQUARE * weights.sum(1), STRAIGHT_SHARE * weights[:, 1])
    return (np.eye(d) - _outer(frames[:, :, 0]) * is_cylinder[:, None, None])[surface]


def _rim(topology: Topology, on: Place) -> Int[np.ndarray, "n v"]:
    """Return the vertices at which a boundary ends; in 3D, the edges."""
    joints = topology.side_vertices[topology.boundary(on)][:, CELLS[topology.face_kind].faces]
    joints = joints.reshape(-1, topology.dimension - 1)
    _, first, counts = np.unique(vertex_sets(joints), return_index=True, return_counts=True)
    return joints[first[counts == 1]]


def _pinned(topology: Topology, place: NodeAt | LowerGroup) -> Int[np.ndarray, "n v"]:
    """Return the edges of a curve, or else single vertices."""
    groups = topology.thin_groups(place.name) if isinstance(place, LowerGroup) else []
    lines = [group.members["line"] for group in groups if group.dimension]
    return np.concatenate(lines) if lines else topology.vertices_at(place)[:, None]


def _of_points_or_lines(topology: Topology, members: Int[np.ndarray, "n v"]) -> Float[np.ndarray, "... d d"]:
    identity = np.eye(topology.dimension)
    if members.shape[1] == 1:
        return identity
    return identity - _outer(np.asarray(unit(np.diff(topology.points[members], axis=1)[:, 0])))[:, None]
