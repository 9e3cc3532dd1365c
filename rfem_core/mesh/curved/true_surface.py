"""How far curved faces lie from the surface that they stand for.

The nodes of a face lie on that surface, and so do those of its smooth neighbours. So the gap is a polynomial of a
higher order that vanishes at the face's own nodes, fitted to how far the face, continued, misses the neighbours'.
A flat neighbour gives the tangent: its own, or its normal if it stands square on the face, as a plane of symmetry does.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import null_space

from rfem_core.mesh.curved.node_offsets import transferred_offsets
from rfem_core.mesh.data import STRAIGHT, NodeOffsets
from rfem_core.mesh.reference.bernstein import lattice_basis
from rfem_core.mesh.reference.cells import CELLS, ReferenceCell
from rfem_core.mesh.reference.lattice import lattice_weights, vertex_sets
from rfem_core.mesh.topology.normals import MappedMesh, on_each_face, on_faces, pairs_at_nodes

# The order of the gap exceeds that of the mesh by this, by dimension.
EXTRA_ORDERS = {2: 2, 3: 1}
# Curved faces that meet at a larger angle than this belong to different surfaces.
SMOOTH_TURN = np.radians(15)


@dataclass(frozen=True)
class GapFit:
    """The tuned numbers of the fit. Lengths are shares of a face."""

    kink_share: float = 0.25  # the largest angle between smooth neighbours, over the turn within them
    tangent_step: float = 1e-3  # how far from the joint a flat neighbour is sampled
    farthest: float = 1.5  # how far a face is continued beyond its edge
    projection_steps: int = 10  # the iterations that project a node onto a continued face
    outlier_ratio: float = 4  # the largest miss of a face over the next; a jump in curvature gives more
    odd_weight: float = 0.3  # the weight of the gap's second extra order against its first
    ridge: float = 3e-3  # Tikhonov's regularisation of the normal equations


FIT = GapFit()


def gaps_of(mesh: MappedMesh) -> NodeOffsets:
    """Return the vectors from nodes of a higher order to the true surface, in the curved cells of an unrefined mesh."""
    topology = mesh.topology
    face, order = CELLS[topology.face_kind], topology.node_offsets.order
    d = topology.dimension
    higher = order + EXTRA_ORDERS[d]
    neighbours = _neighbours(mesh)
    sides, owners = np.unique(neighbours.side, return_inverse=True)
    pairs, targets = _targets(mesh, neighbours)
    s, misses = _projected(mesh, neighbours.side[pairs], targets)
    beyond = face.distance_outside(s.T)
    is_usable = (beyond > 0) & (beyond < FIT.farthest) & np.isfinite(misses)
    pairs, s, misses = pairs[is_usable], s[is_usable], misses[is_usable]

    basis = _gap_basis(face, order, higher)
    rows = lattice_basis(face, higher).at(s) @ basis
    lengths = np.linalg.norm(rows, axis=1)
    rows, misses = rows / lengths[:, None], _without_outliers(misses / lengths, pairs, owners)
    grams = np.tile(FIT.ridge * np.eye(basis.shape[1]), (len(sides), 1, 1))
    moments = np.zeros((len(sides), basis.shape[1], 1))
    np.add.at(grams, owners[pairs], rows[:, :, None] * rows[:, None])
    np.add.at(moments, owners[pairs], (rows * misses[:, None])[..., None])
    normals = on_each_face(mesh, sides, lattice_weights(face.name, higher)).normals
    gaps = basis @ np.linalg.solve(grams, moments) * normals.reshape(len(sides), len(basis), d)

    on_sides = NodeOffsets(higher, {face.name: sides}, {face.name: gaps})
    curved = {kind: topology.blocks[kind][cells] for kind, cells in topology.node_offsets.cells.items()}
    found = transferred_offsets(on_sides, {face.name: topology.side_vertices}, curved) if len(sides) else STRAIGHT
    offsets = {kind: np.zeros((len(block), len(lattice_weights(kind, higher)), d)) for kind, block in curved.items()}
    for kind, rows in found.cells.items():
        offsets[kind][rows] = found.offsets[kind]
    return NodeOffsets(higher, topology.node_offsets.cells, offsets)


class _Neighbours(NamedTuple):
    """Pairs of a curved face and a smooth neighbour: their sides, and the corners that the neighbour shares."""

    side: Int[np.ndarray, " n"]
    other: Int[np.ndarray, " n"]
    is_shared: Float[np.ndarray, "n v"]
    is_square: Bool[np.ndarray, " n"]


def _neighbours(mesh: MappedMesh) -> _Neighbours:
    topology = mesh.topology
    sides, face = np.flatnonzero(topology.is_feature & topology.is_counted), CELLS[topology.face_kind]
    joints = np.eye(len(face.vertices))[face.faces].sum(1)
    keys = vertex_sets(topology.side_vertices[sides][:, face.faces]).ravel()
    first, second = pairs_at_nodes(np.unique(keys, return_inverse=True)[1])
    first, second = np.append(first, second), np.append(second, first)

    normals = np.asarray(on_each_face(mesh, sides, joints / joints.sum(1, keepdims=True)).normals)
    at_centres = np.asarray(on_each_face(mesh, sides, np.full((1, len(face.vertices)), 1 / len(face.vertices))).normals)
    by_face = normals.reshape(len(sides), len(joints), -1)
    turns = 2 * np.linalg.norm(by_face - at_centres[:, None], axis=2).max(1)
    this, other = first // len(joints), second // len(joints)
    cosines = np.abs((normals[first] * normals[second]).sum(1))
    allowed = np.minimum(SMOOTH_TURN, FIT.kink_share * np.maximum(turns[this], turns[other]))
    is_square = (cosines < np.sin(allowed / 2)) & ~topology.is_curved[sides[other]]
    chosen = ((cosines > np.cos(allowed)) | is_square) & topology.is_curved[sides[this]]
    is_shared = joints[second[chosen] % len(joints)]
    return _Neighbours(sides[this[chosen]], sides[other[chosen]], is_shared, is_square[chosen])


def _targets(mesh: MappedMesh, neighbours: _Neighbours) -> tuple[Int[np.ndarray, " k"], Float[np.ndarray, "k d"]]:
    """Return the neighbours' first rows of nodes beyond the joint, each with the index of its pair."""
    topology = mesh.topology
    lattice = lattice_weights(topology.face_kind, topology.node_offsets.order)
    pairs, nodes = np.nonzero(np.isclose(neighbours.is_shared @ lattice.T, 1 - 1 / topology.node_offsets.order))
    weights, at_joint = lattice[nodes], lattice[nodes] * neighbours.is_shared[pairs]
    at_joint /= at_joint.sum(1, keepdims=True)
    steps = np.where(topology.is_curved[neighbours.other[pairs]], 1, FIT.tangent_step)[:, None]
    feet, normals = on_faces(mesh, neighbours.other[pairs], at_joint)
    targets = on_faces(mesh, neighbours.other[pairs], at_joint + steps * (weights - at_joint)).points
    mirrored = feet + normals * np.linalg.norm(targets - feet, axis=1, keepdims=True)
    return pairs, np.where(neighbours.is_square[pairs, None], mirrored, targets)


def _projected(mesh: MappedMesh, sides: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the coordinates s of each target on its continued face, and its distance along the normal."""
    face = CELLS[mesh.topology.face_kind]
    corners = mesh.points[mesh.topology.side_vertices[sides]]
    to_face = np.linalg.pinv(corners[:, [1, -1][: face.dimension]] - corners[:, :1])
    s = np.zeros((len(sides), face.dimension))
    for _ in range(FIT.projection_steps):
        points, normals = on_faces(mesh, sides, face.weights_at(s))
        s = np.clip(s + np.einsum("nd,ndk->nk", targets - points, to_face), -2 * FIT.farthest, 2 * FIT.farthest)
    points, normals = on_faces(mesh, sides, face.weights_at(s))
    return s, ((targets - points) * normals).sum(1)


def _gap_basis(face: ReferenceCell, order: int, higher: int) -> Float[np.ndarray, "nodes functions"]:
    """Return the polynomials that vanish at the nodes of this order, by their values at those of the higher one."""
    following, nodes = lattice_basis(face, order + 1), lattice_basis(face, higher).nodes
    basis = following.at(nodes) @ null_space(following.at(lattice_basis(face, order).nodes))
    return basis if higher == order + 1 else np.hstack([basis, FIT.odd_weight * (nodes - 1 / 2) * basis])


def _without_outliers(misses: np.ndarray, pairs: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Clip the misses of each face's worst neighbour. `pairs` gives each miss's pair, `owners` each pair's face."""
    sizes = np.zeros(len(owners))
    np.maximum.at(sizes, pairs, np.abs(misses))
    order = np.lexsort((sizes, owners))
    has_next = (owners[order[1:]] == owners[order[:-1]]) & (sizes[order[:-1]] > 0)
    limits = np.full(len(owners), np.inf)
    limits[order[1:][has_next]] = FIT.outlier_ratio * sizes[order[:-1][has_next]]
    return misses.clip(-limits[pairs], limits[pairs])
