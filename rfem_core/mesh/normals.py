"""The outward normals of faces."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Int

# Faces that meet at less than this angle are facets of one curved surface, not the two sides of an edge.
CREASE = np.radians(35)


def face_normals(corners: Float[np.ndarray, "faces v d"]) -> Float[np.ndarray, "faces d"]:
    """Of unit length. That of a warped quadrilateral is the one at its centre."""
    if corners.shape[2] == 2:
        normals = (corners[:, 1] - corners[:, 0])[:, ::-1] * (1, -1)
    else:
        normals = np.cross(corners[:, 2] - corners[:, 0], corners[:, -1] - corners[:, 1])
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def pairs_at_nodes(node: Int[np.ndarray, " n"]) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of entries that belong to the same node."""
    order = np.argsort(node, kind="stable")
    first, second = [np.zeros(0, int)], [np.zeros(0, int)]
    for gap in range(1, np.bincount(node).max(initial=0)):
        is_same = node[order[gap:]] == node[order[:-gap]]
        first.append(order[gap:][is_same])
        second.append(order[:-gap][is_same])
    return np.concatenate(first), np.concatenate(second)
