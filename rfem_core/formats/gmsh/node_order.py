"""Gmsh's order of the nodes of a Lagrange element: vertices, edges, and then each face and the interior as a smaller
element of its own.
"""

from __future__ import annotations

import functools

import numpy as np
from jaxtyping import Int

from rfem_core.mesh.reference.lattice import CORNERS, lattice_indices
from rfem_core.mesh.reference.tables import EDGES, FACE_KINDS, corner_lists

_EDGES = {
    **EDGES,
    "tetra": corner_lists("01 12 20 30 32 31"),
    "hexahedron": corner_lists("01 03 04 12 15 23 26 37 45 47 56 67"),
}
_FACES = {"tetra": corner_lists("021 013 032 312"), "hexahedron": corner_lists("0321 0154 0473 1265 2376 4567")}
# The interior is an element of so many orders less.
_SHRINKAGE = {"triangle": 3, "quad": 2, "tetra": 4, "hexahedron": 2}


def _indices(kind: str, order: int) -> Int[np.ndarray, "nodes d"]:
    corners = CORNERS[kind]
    if order <= 0:
        return np.zeros((int(order == 0), corners.shape[1]), int)
    steps = np.arange(1, order)[:, None]
    parts = [order * corners, *(order * corners[a] + steps * (corners[b] - corners[a]) for a, b in _EDGES[kind])]
    for face in _FACES.get(kind, ()):
        axes = corners[[face[1], face[-1]]] - corners[face[0]]
        parts.append(order * corners[face[0]] + _interior(FACE_KINDS[kind], order) @ axes)
    return np.vstack(parts if kind == "line" else [*parts, _interior(kind, order)])


def _interior(kind: str, order: int) -> np.ndarray:
    return 1 + _indices(kind, order - _SHRINKAGE[kind])


@functools.cache
def gmsh_places(kind: str, order: int) -> Int[np.ndarray, " nodes"]:
    """Gmsh's index of each node of the lattice."""
    places = {tuple(index): place for place, index in enumerate(_indices(kind, order).tolist())}
    return np.array([places[tuple(index)] for index in lattice_indices(kind, order).tolist()])
