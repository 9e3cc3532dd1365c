"""Uniform refinement of an unstructured mesh: every edge is halved."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from rfem_core.files.lattice import numbered_by_key
from rfem_core.files.mesh_data import corner_lists, scrambled
from rfem_core.mesh.cells import CELLS, child_weights
from rfem_core.mesh.subdivision import Children, positive, subdivided
from rfem_core.mesh.topology import Topology

# The orders of a tetrahedron's vertices that make each of its three diagonals the one that its middle children share.
_DIAGONAL_FIRST = corner_lists("0123 0213 0132")


def _weights(kind: str, block: np.ndarray, points: np.ndarray) -> Float[np.ndarray, "cells children vertices vertices"]:
    """A tetrahedron is cut along its shortest diagonal, which bounds the quality."""
    weights = child_weights(CELLS[kind])
    if kind != "tetra":
        return np.broadcast_to(weights, (len(block), *weights.shape))
    diagonals = np.linalg.norm(np.array([1, -1, 1, -1]) @ points[block[:, _DIAGONAL_FIRST]], axis=2)
    return np.stack([weights @ np.eye(4)[order] for order in _DIAGONAL_FIRST])[diagonals.argmin(1)]


def halved(coarse: Topology) -> Topology:
    total = 2**coarse.dimension
    labels = scrambled(np.arange(len(coarse.points)))
    weights = {kind: _weights(kind, block, coarse.points) for kind, block in coarse.blocks.items()}
    # A node's key is the sum of its parents' labels, each times its weight.
    keys = [labels * np.uint64(total)]
    for kind, block in coarse.blocks.items():
        keys.append((np.rint(total * weights[kind]).astype(np.uint64) @ labels[block][:, None, :, None]).ravel())
    _, *numbers = numbered_by_key(keys)

    children = {}
    for (kind, own), vertices in zip(weights.items(), numbers):
        count, per_cell, width, _ = own.shape
        parents = np.arange(count).repeat(per_cell)
        children[kind] = positive(kind, Children(vertices.reshape(-1, width), parents, own.reshape(-1, width, width)))
    return subdivided(coarse, children)
