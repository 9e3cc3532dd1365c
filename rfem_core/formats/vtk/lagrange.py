"""VTK's Lagrange cells. Before version 2.1 of its files, the last two upright edges of a hexahedron were swapped."""

from __future__ import annotations

import numpy as np

from rfem_core.mesh.reference.lattice import lattice_weights, order_of

LAGRANGE_TYPES = {"vertex": 1, "line": 68, "triangle": 69, "quad": 70, "tetra": 71, "hexahedron": 72}


def with_edges_swapped(hexahedra: np.ndarray) -> np.ndarray:
    """From one order of the nodes to the other."""
    inner = (order_of("hexahedron", hexahedra.shape[1]) or 1) - 1
    start = 8 + 10 * inner
    columns = np.arange(hexahedra.shape[1])
    columns[start : start + 2 * inner] = np.roll(columns[start : start + 2 * inner], inner)
    return hexahedra[:, columns]


def in_present_order(hexahedra: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Writers disagree on what a version means, so the order is that which puts the nodes nearer their edges."""
    order = order_of("hexahedron", hexahedra.shape[1])
    if not order:
        return hexahedra
    straight = lattice_weights("hexahedron", order) @ points[hexahedra[:, :8]]
    return min(hexahedra, with_edges_swapped(hexahedra), key=lambda nodes: np.abs(points[nodes] - straight).sum())
