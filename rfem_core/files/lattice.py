"""Evenly spaced nodes in a cell, in VTK's order: vertices, edges, faces and interior.

A node is given by whole-number weights of the cell's vertices, which are the same in all cells that share it.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from rfem_core.files.mesh_data import DIMENSIONS, EDGES, VERTICES, Bends, MeshData, corner_lists, scrambled
from rfem_core.util.arrays import consecutive_slices

# The vertices of the unit simplex or cube.
CORNERS = {
    kind: np.array(corner_lists(text))
    for kind, text in {
        "line": "0 1",
        "triangle": "00 10 01",
        "quad": "00 10 11 01",
        "tetra": "000 100 010 001",
        "hexahedron": "000 100 110 010 001 101 111 011",
    }.items()
}
# That of Gmsh.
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
    """The nodes inside a face or a cell are those of a smaller one."""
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
    """The linear or multilinear shape functions at each node."""
    if kind == "vertex":
        return np.ones((1, 1))
    weights = _cube_weights(kind, order) if kind in _CUBE_PARTS else _simplex_weights(kind, order)
    return weights / weights.sum(1, keepdims=True)


def lattice_indices(kind: str, order: int) -> Int[np.ndarray, "nodes d"]:
    """The reference coordinates of each node, times the order."""
    return np.rint(order * lattice_weights(kind, order) @ CORNERS[kind]).astype(int)


def order_of(kind: str, node_count: int) -> int:
    """Zero if no lattice has so many nodes."""
    return next((n for n in range(1, HIGHEST_ORDER + 1) if len(lattice_weights(kind, n)) == node_count), 0)


def lattice_keys(kind: str, block: np.ndarray, order: int) -> Int[np.ndarray, "cells nodes"]:
    """A node's key is the sum of its vertices' labels, each times its weight."""
    whole_weights = np.rint(order**3 * lattice_weights(kind, order)).astype(np.uint64)
    return scrambled(block) @ whole_weights.T


def transferred(bends: Bends, source: Mapping[str, np.ndarray], target: Mapping[str, np.ndarray]) -> Bends:
    """The same bends, for other cells on the same vertices. Where cells share a node, it gets their mean."""
    if not bends.cells:
        return bends
    curved = {kind: source[kind][cells] for kind, cells in bends.cells.items()}
    keys = np.concatenate([lattice_keys(kind, block, bends.order).ravel() for kind, block in curved.items()])
    offsets = np.concatenate([own.reshape(-1, own.shape[2]) for own in bends.offsets.values()])
    known, owner = np.unique(keys, return_inverse=True)
    means = np.column_stack([np.bincount(owner, column) / np.bincount(owner) for column in offsets.T])
    vertices = np.concatenate([block.ravel() for block in curved.values()])

    found = Bends(bends.order, {}, {})
    for kind, block in target.items():
        near = np.flatnonzero(np.isin(block, vertices).sum(1) > 1)
        wanted = lattice_keys(kind, block[near], bends.order)
        places = np.searchsorted(known, wanted).clip(max=len(known) - 1)
        own = means[places] * (known[places] == wanted)[..., None]
        is_curved = own.any((1, 2))
        if is_curved.any():
            found.cells[kind], found.offsets[kind] = near[is_curved], own[is_curved]
    return found


def numbered_by_key(keys: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each of several lists, the numbers of its nodes. Equal keys get one number, in the order of their coming."""
    _, first_seen, key_index = np.unique(np.concatenate(keys), return_index=True, return_inverse=True)
    numbers = np.argsort(np.argsort(first_seen))[key_index]
    return [numbers[span] for span in consecutive_slices([len(own) for own in keys])]


class LagrangeCells(NamedTuple):
    """Cells with all their nodes. The first points are the vertices of the mesh."""

    points: np.ndarray
    blocks: dict[str, np.ndarray]


def lagrange_cells(data: MeshData, order: int, others: Mapping[str, np.ndarray] | None = None) -> LagrangeCells:
    """The cells of a mesh, whose bends are of this order; and `others`, which lie on them."""
    blocks = {**data.blocks, **(others or {})}
    keys, positions = [lattice_keys("vertex", np.arange(len(data.points))[:, None], order).ravel()], [data.points]
    for kind, block in blocks.items():
        nodes = lattice_weights(kind, order) @ data.points[block]
        if kind in data.bends.cells:
            nodes[data.bends.cells[kind], :, : DIMENSIONS[kind]] += data.bends.offsets[kind]
        keys.append(lattice_keys(kind, block, order).ravel())
        positions.append(nodes.reshape(len(keys[-1]), -1))
    numbers = numbered_by_key(keys)
    first_seen = np.unique(np.concatenate(numbers), return_index=True)[1]
    numbered = {kind: own.reshape(len(block), -1) for (kind, block), own in zip(blocks.items(), numbers[1:])}
    return LagrangeCells(np.concatenate(positions)[first_seen], numbered)
