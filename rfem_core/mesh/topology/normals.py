"""Points on the faces of a mesh, and the outward normals there."""

from __future__ import annotations

import operator
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.mesh.reference.cells import CELLS
from rfem_core.mesh.reference.geometry import Geometry, face_normals, inverse_transpose, unit, unit_normals
from rfem_core.mesh.topology.connectivity import component_labels
from rfem_core.mesh.topology.topology import Topology

# Faces that meet at less than this angle are facets of one curved surface, not the two sides of an edge.
CREASE = np.radians(35)
# Faces that turn by less than this lie in one plane, but for the rounding of a file.
FLAT = 1e-3


class MappedMesh(Protocol):
    """An unstructured mesh, as far as the maps onto its cells go."""

    @property
    def topology(self) -> Topology: ...

    @property
    def points(self) -> Float[Array, "n d"]: ...

    def geometry(self, kind: str, cells: Int[Array, " n"]) -> Geometry: ...


class FacePoints(NamedTuple):
    points: Float[Array, "n d"]
    normals: Float[Array, "n d"]


def on_faces(mesh: MappedMesh, sides: Int[np.ndarray, " n"], weights: Float[np.ndarray, "n v"]) -> FacePoints:
    """Return one point on each side, where its corners have these weights, and the outward normal there."""
    topology, parts, chosen = mesh.topology, [], []
    for kind, span in topology.ranges.items():
        rows = np.flatnonzero((span.start <= topology.side_cell[sides]) & (topology.side_cell[sides] < span.stop))
        corners = CELLS[kind].vertices[np.array(CELLS[kind].faces)]
        faces = topology.side_face[sides[rows]]
        xi = list(np.einsum("nv,nvr->rn", weights[rows], corners[faces]))
        geometry = mesh.geometry(kind, topology.side_cell[sides[rows]] - span.start)
        reference_normal = face_normals(corners)[faces].T
        gradients = inverse_transpose(geometry.jacobian(xi))
        across = [ops.total(map(operator.mul, row, reference_normal)) for row in gradients]
        parts.append(FacePoints(geometry.position(xi).T, unit(ops.stack(across).T)))
        chosen.append(rows)
    order = np.argsort(np.concatenate(chosen))
    return FacePoints(*(ops.take(ops.concatenate(arrays), order) for arrays in zip(*parts)))


def on_each_face(mesh: MappedMesh, sides: Int[np.ndarray, " n"], weights: Float[np.ndarray, "k v"]) -> FacePoints:
    """Return the same k points on each side, with their normals, one side after another."""
    return on_faces(mesh, sides.repeat(len(weights)), np.tile(weights, (len(sides), 1)))


def pairs_at_nodes(node: Int[np.ndarray, " n"]) -> tuple[np.ndarray, np.ndarray]:
    """Return all pairs (i, j) of different entries with node[i] = node[j], each once."""
    order = np.argsort(node, kind="stable")
    first, second = [np.zeros(0, int)], [np.zeros(0, int)]
    for gap in range(1, np.bincount(node).max(initial=0)):
        is_same = node[order[gap:]] == node[order[:-gap]]
        first.append(order[gap:][is_same])
        second.append(order[:-gap][is_same])
    return np.concatenate(first), np.concatenate(second)


class Fans:
    """Groups of normals that each share a weighted mean: the connected components of the pairs (i, j)."""

    def __init__(self, i: np.ndarray, j: np.ndarray, weights: Float[np.ndarray, " n"]) -> None:
        self._fan = component_labels(len(weights), i, j)
        # Each fan gets a row, filled up with zero weights.
        order = np.argsort(self._fan, kind="stable")
        fans = self._fan[order]
        slots = np.arange(len(weights)) - np.searchsorted(fans, fans)
        self._members = np.zeros((fans[-1] + 1, slots.max() + 1), int)
        self._weights = np.zeros(self._members.shape)
        self._members[fans, slots] = order
        self._weights[fans, slots] = weights[order]

    def means(self, normals: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return ops.take(unit((ops.take(normals, self._members) * self._weights[..., None]).sum(1)), self._fan)


class SmoothNormals:
    """The normal, at each corner of some faces, of the surface that they stand for.

    It is a mean over the faces that meet there with no crease between them. The weights are those of Max (Journal of
    Graphics Tools 4, 1999), which give the true normal of a circle or a sphere however its nodes are spaced.
    """

    def __init__(self, points: np.ndarray, faces: Int[np.ndarray, "faces v"]) -> None:
        self.faces = faces
        corners = points[faces]
        face = np.arange(faces.size) // faces.shape[1]
        normals = face_normals(corners)[face]
        i, j = pairs_at_nodes(faces.ravel())
        cosines = (normals[i] * normals[j]).sum(1)
        is_slight = (cosines > np.cos(CREASE)) & (cosines < np.cos(FLAT))
        # A curve turns at every corner of a face. Two flat sides that meet in a shallow groove do not.
        is_facet = np.isin(faces, faces.ravel()[i[is_slight]]).sum(1) == faces.shape[1]
        is_slight &= is_facet[face[i]] | is_facet[face[j]]
        self.is_curved = np.isin(faces, faces.ravel()[i[is_slight]]).sum(1) > 0
        is_smooth = is_slight | (cosines >= np.cos(FLAT))
        self._fans = Fans(i[is_smooth], j[is_smooth], _corner_weights(corners).ravel())

    def __call__(self, points: Float[Array, "n d"]) -> Float[Array, "faces v d"]:
        """Return the normals with the nodes at these points, which may be traced."""
        count, width = self.faces.shape
        normals = ops.take(unit_normals(ops.take(points, self.faces)), np.arange(count).repeat(width))
        return self._fans.means(normals).reshape(count, width, -1)


def _corner_weights(corners: Float[np.ndarray, "faces v d"]) -> Float[np.ndarray, "faces v"]:
    """Return Max's weights: 1 / |a| for an edge a, and |a x b| / (|a|^2 |b|^2) between the edges a and b."""
    a, b = (np.roll(corners, step, axis=1) - corners for step in (1, -1))
    if corners.shape[2] == 2:
        return 1 / np.linalg.norm(a, axis=2)
    return np.linalg.norm(np.cross(a, b), axis=2) / (a**2).sum(2) / (b**2).sum(2)
