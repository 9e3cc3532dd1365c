"""VTK's Lagrange cells: evenly spaced nodes, in the order of vertices, edges, faces and interior.

A node is given by whole-number weights of the cell's vertices, which are the same in all cells that share it.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from rfem_core.files.mesh_data import EDGES, VERTICES, MeshData, corner_lists, scrambled
from rfem_core.util.arrays import consecutive_slices

LAGRANGE_TYPES = {"line": 68, "triangle": 69, "quad": 70, "tetra": 71, "hexahedron": 72}
_TETRA_FACES = corner_lists("013 231 032 021")
# Each part of a cube lists the index along each axis: an end, or "i" for all between, of which the first runs fastest.
# The last two upright edges of a hexahedron are in the order of files before version 2.1.
_CUBE_PARTS = {
    "line": "0 1 i",
    "quad": "00 10 11 01 i0 1i i1 0i ii",
    "hexahedron": "000 100 110 010 001 101 111 011 i00 1i0 i10 0i0 i01 1i1 i11 0i1 00i 10i 01i 11i "
    "0ii 1ii i0i i1i ii0 ii1 iii",
}


class LagrangeCells(NamedTuple):
    """The first points are the vertices of the mesh."""

    points: np.ndarray
    blocks: dict[str, np.ndarray]


def _simplex_weights(kind: str, degree: int) -> np.ndarray:
    """The nodes inside a face or a cell are those of a smaller one."""
    count = VERTICES[kind]
    if degree <= 0:
        return np.zeros((int(degree == 0), count), int)
    e = np.eye(count, dtype=int)
    parts = [degree * e]
    steps = np.arange(1, degree)[:, None]
    parts += [(degree - steps) * e[a] + steps * e[b] for a, b in EDGES[kind]]
    if kind == "tetra":
        parts += [(1 + _simplex_weights("triangle", degree - 3)) @ e[face] for face in _TETRA_FACES]
    return np.vstack([*parts, 1 + _simplex_weights(kind, degree - count)])


def _cube_weights(kind: str, degree: int) -> np.ndarray:
    spans = {"0": [0], "1": [degree], "i": range(1, degree)}
    parts = _CUBE_PARTS[kind].split()
    indices = np.array([index[::-1] for part in parts for index in itertools.product(*(spans[c] for c in part[::-1]))])
    is_high = indices[: VERTICES[kind]] > 0
    return np.where(is_high, indices[:, None], degree - indices[:, None]).prod(2)


def lagrange_cells(data: MeshData, degree: int) -> LagrangeCells:
    total = degree ** data.points.shape[1]
    labels = scrambled(np.arange(len(data.points)))
    keys, positions = [labels * np.uint64(total)], [data.points]
    for kind, block in data.blocks.items():
        weights = _cube_weights(kind, degree) if kind in _CUBE_PARTS else _simplex_weights(kind, degree)
        weights = weights * total // weights.sum(1, keepdims=True)
        keys.append((labels[block] @ weights.T.astype(np.uint64)).ravel())
        positions.append((weights / total @ data.points[block]).reshape(len(keys[-1]), -1))
    _, first_seen, key_index = np.unique(np.concatenate(keys), return_index=True, return_inverse=True)
    numbers = np.argsort(np.argsort(first_seen))[key_index]
    spans = consecutive_slices([len(own) for own in keys])[1:]
    blocks = {kind: numbers[span].reshape(len(block), -1) for (kind, block), span in zip(data.blocks.items(), spans)}
    return LagrangeCells(np.concatenate(positions)[np.sort(first_seen)], blocks)
