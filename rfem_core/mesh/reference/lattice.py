"""Evenly spaced nodes in a cell, in VTK's order: vertices, edges, faces and interior.

A node is given by whole-number weights of the cell's vertices, which are the same in all cells that share it.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from rfem_core.arrays.types import consecutive_slices
from rfem_core.mesh.reference.tables import EDGES, VERTICES, corner_lists

# The vertices of each kind of cell, among those of the unit cube.
CORNERS = {
    kind: np.array(corner_lists(text))
    for kind, text in {
        "line": "0 1",
        "triangle": "00 10 01",
        "quad": "00 10 11 01",
        "tetra": "000 100 010 001",
        "hexahedron": "000 100 110 010 001 101 111 011",
        "wedge": "000 100 010 001 101 011",
        "pyramid": "000 100 110 010 001",
    }.items()
}
# The highest order of a cell, which is that of Gmsh.
HIGHEST_ORDER = 10
_TETRA_FACES = corner_lists("013 231 032 021")
# Each part of a cube lists the index along each axis: an end, or "i" for all between, of which the first runs fastest.
_CUBE_PARTS = {
    "line": "0 1 i",
    "quad": "00 10 11 01 i0 1i i1 0i ii",
    "hexahedron": "000 100 110 010 001 101 111 011 i00 1i0 i10 0i0 i01 1i1 i11 0i1 00i 10i 11i 01i "
    "0ii 1ii i0i i1i ii0 ii1 iii",
}


def _simplex_weights(kind: str, order: int) -> np.ndarray:
    """Return the weights by recursion: the nodes inside a face or a cell are those of a smaller one."""
    count = VERTICES[kind]
    if order <= 0:
        return np.zeros((int(order == 0), count), int)
    e = np.eye(count, dtype=int)
    parts = [order * e]
    steps = np.arange(1, order)[:, None]
    parts += [(order - steps) * e[a] + steps * e[b] for a, b in EDGES[kind]]
    if kind == "tetra":
        parts += [(1 + _simplex_weights("triangle", order - 3)) @ e[face] for face in _TETRA_FACES]
    return np.vstack([*parts, 1 + _simplex_weights(kind, order - count)])


def _cube_weights(kind: str, order: int) -> np.ndarray:
    spans = {"0": [0], "1": [order], "i": range(1, order)}
    parts = _CUBE_PARTS[kind].split()
    indices = np.array([index[::-1] for part in parts for index in itertools.product(*(spans[c] for c in part[::-1]))])
    return np.where(CORNERS[kind] > 0, indices[:, None], order - indices[:, None]).prod(2)


@functools.cache
def lattice_weights(kind: str, order: int) -> Float[np.ndarray, "nodes vertices"]:
    """Return the values of the linear or multilinear shape functions at each node."""
    if kind == "vertex":
        return np.ones((1, 1))
    weights = _cube_weights(kind, order) if kind in _CUBE_PARTS else _simplex_weights(kind, order)
    return weights / weights.sum(1, keepdims=True)


def lattice_indices(kind: str, order: int) -> Int[np.ndarray, "nodes d"]:
    """Return the reference coordinates of each node, times the order."""
    return np.rint(order * lattice_weights(kind, order) @ CORNERS[kind]).astype(int)


def nodes_inside(kind: str, order: int, part: Sequence[int]) -> Bool[np.ndarray, " nodes"]:
    """Return which nodes lie strictly inside the edge or the face that has these vertices."""
    weights = lattice_weights(kind, order)[:, part]
    return (weights > 0).all(1) & np.isclose(weights.sum(1), 1)


def order_of(kind: str, node_count: int) -> int:
    """Return the order of the lattice with so many nodes, or zero if there is none."""
    return next((n for n in range(1, HIGHEST_ORDER + 1) if len(lattice_weights(kind, n)) == node_count), 0)


def lattice_keys(kind: str, block: np.ndarray, order: int) -> Int[np.ndarray, "cells nodes"]:
    """Return a key for each node, equal in all cells that share it: the weighted sum of its vertices' labels."""
    whole_weights = np.rint(order**3 * lattice_weights(kind, order)).astype(np.uint64)
    return scrambled(block) @ whole_weights.T


def numbered_by_key(keys: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Number the keys of several arrays in the order in which they first occur. Equal keys get one number."""
    _, first_seen, key_index = np.unique(np.concatenate(keys), return_index=True, return_inverse=True)
    numbers = np.argsort(np.argsort(first_seen))[key_index]
    return [numbers[span] for span in consecutive_slices([len(part) for part in keys])]


def vertex_sets(cells: np.ndarray) -> np.ndarray:
    """Return one 64-bit key for each row, equal for rows with the same vertices in any order."""
    return scrambled(cells).sum(axis=-1, dtype=np.uint64)


def collapsed_vertex_sets(cells: np.ndarray) -> np.ndarray:
    """Return `vertex_sets`, with a vertex counted once where a quadrilateral repeats it to stand for a triangle."""
    return (scrambled(cells) * (cells != np.roll(cells, 1, -1))).sum(axis=-1, dtype=np.uint64)


def scrambled(indices: np.ndarray) -> np.ndarray:
    """Return well-mixed 64-bit labels (the SplitMix64 finaliser), so that sums of different ones do not collide.

    The finaliser turns one doubled input in 64 into a doubled label, and then 2 a + b = a' + 2 b' for some edges. So
    the inputs start from an unrelated constant, and none is twice another.
    """
    z = indices.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(0x243F6A8885A308D3)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))
