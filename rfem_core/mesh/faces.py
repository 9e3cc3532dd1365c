"""Points on the faces of an unstructured mesh, which may be curved."""

from __future__ import annotations

import operator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from rfem_core.mesh.cells import CELLS
from rfem_core.mesh.geometry import inverse_transpose
from rfem_core.mesh.normals import face_normals, unit
from rfem_core.util import ops
from rfem_core.util.arrays import Array


class FacePoints(NamedTuple):
    points: Float[Array, "n d"]
    normals: Float[Array, "n d"]


def on_faces(mesh: Any, sides: Int[np.ndarray, " n"], weights: Float[np.ndarray, "n v"]) -> FacePoints:
    """One point on each side, where its corners have these weights, and the outward normal there."""
    topology, parts, chosen = mesh.topology, [], []
    for kind, span in topology.ranges.items():
        own = np.flatnonzero((span.start <= topology.side_cell[sides]) & (topology.side_cell[sides] < span.stop))
        corners = CELLS[kind].vertices[np.array(CELLS[kind].faces)]
        faces = topology.side_face[sides[own]]
        xi = list(np.einsum("nv,nvr->rn", weights[own], corners[faces]))
        geometry = mesh.geometry(kind, topology.side_cell[sides[own]] - span.start)
        reference_normal = face_normals(corners)[faces].T
        across = [
            ops.total(map(operator.mul, row, reference_normal)) for row in inverse_transpose(geometry.jacobian(xi))
        ]
        parts.append(FacePoints(geometry.position(xi).T, unit(ops.stack(across).T)))
        chosen.append(own)
    order = np.argsort(np.concatenate(chosen))
    return FacePoints(*(ops.take(ops.concatenate(arrays), order) for arrays in zip(*parts)))


def on_each_face(mesh: Any, sides: Int[np.ndarray, " n"], weights: Float[np.ndarray, "k v"]) -> FacePoints:
    """The same k points on each side, side by side."""
    return on_faces(mesh, sides.repeat(len(weights)), np.tile(weights, (len(sides), 1)))
