"""Gmsh's numbers for the types of element, and its order of their nodes. Medit files from Gmsh use that order too."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from rfem_core.formats.common.cutting import lattice_of, order_in
from rfem_core.formats.common.errors import FormatError
from rfem_core.mesh.reference.lattice import CORNERS
from rfem_core.mesh.reference.tables import EDGES, corner_lists


class ElementType(NamedTuple):
    # As in `CellBlock.cell_type`.
    name: str
    dimension: int
    node_count: int


class _Family(NamedTuple):
    """The Lagrange elements of one shape."""

    kind: str
    dimension: int
    # Of the element of order p.
    node_count: Callable[[int], int]
    # For the orders 1, 2, 3 and so on.
    gmsh_numbers: tuple[int, ...]


_FAMILIES = (
    _Family("vertex", 0, lambda p: 1, (15,)),
    _Family("line", 1, lambda p: p + 1, (1, 8, 26, 27, 28, 62, 63, 64, 65, 66)),
    _Family("triangle", 2, lambda p: (p + 1) * (p + 2) // 2, (2, 9, 21, 23, 25, 42, 43, 44, 45, 46)),
    _Family("quad", 2, lambda p: (p + 1) ** 2, (3, 10, 36, 37, 38, 47, 48, 49, 50, 51)),
    _Family("tetra", 3, lambda p: (p + 1) * (p + 2) * (p + 3) // 6, (4, 11, 29, 30, 31, 71, 72, 73, 74, 75)),
    _Family("hexahedron", 3, lambda p: (p + 1) ** 3, (5, 12, 92, 93, 94, 95, 96, 97, 98)),
    _Family("wedge", 3, lambda p: (p + 1) ** 2 * (p + 2) // 2, (6, 13, 90, 91, 106, 107, 108, 109, 110)),
    _Family("pyramid", 3, lambda p: (p + 1) * (p + 2) * (2 * p + 3) // 6, (7, 14, 118, 119, 120, 121, 122, 123, 124)),
)
# Second order, with nodes on the edges only.
_SERENDIPITY_TYPES = {
    16: ElementType("quad8", 2, 8),
    17: ElementType("hexahedron20", 3, 20),
    18: ElementType("wedge15", 3, 15),
    19: ElementType("pyramid13", 3, 13),
}


def _lagrange_types() -> dict[int, ElementType]:
    types = {}
    for family in _FAMILIES:
        for order, gmsh_number in enumerate(family.gmsh_numbers, start=1):
            node_count = family.node_count(order)
            name = family.kind if order == 1 else f"{family.kind}{node_count}"
            types[gmsh_number] = ElementType(name, family.dimension, node_count)
    return types


ELEMENT_TYPES = _lagrange_types() | _SERENDIPITY_TYPES


def element_type(gmsh_number: int) -> ElementType:
    """Return the type of element that has this number in Gmsh."""
    if gmsh_number not in ELEMENT_TYPES:
        raise FormatError(
            f"it has elements of Gmsh's type {gmsh_number}, which is unknown, or else it is damaged. Past the second "
            "order, mesh with Mesh.SecondOrderIncomplete = 0."
        )
    return ELEMENT_TYPES[gmsh_number]


def from_gmsh_order(nodes: np.ndarray, cell_type: str) -> np.ndarray:
    """Return the cells with their nodes in the order of `CellBlock`, from Gmsh's order."""
    kind = cell_type.rstrip("0123456789")
    if kind == cell_type:
        return nodes
    # A cell with nodes on its edges alone has the first of those of the second order.
    return nodes[:, gmsh_node_indices(kind, order_in(kind, nodes.shape[1]))[: nodes.shape[1]]]


def pyramids_in_order(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the order that puts the nodes nearer their edges, since Gmsh writes its own order to other formats."""
    middles = points[nodes[:, EDGES["pyramid"]]].mean(2)
    orders = nodes, from_gmsh_order(nodes, f"pyramid{nodes.shape[1]}")
    return min(orders, key=lambda cells: np.abs(points[cells[:, 5:13]] - middles).sum())


_EDGES = {
    **EDGES,
    "tetra": corner_lists("01 12 20 30 32 31"),
    "hexahedron": corner_lists("01 03 04 12 15 23 26 37 45 47 56 67"),
    "wedge": corner_lists("01 02 03 12 14 25 34 35 45"),
    "pyramid": corner_lists("01 03 04 12 14 23 24 34"),
}
_FACES = {
    "tetra": corner_lists("021 013 032 312"),
    "hexahedron": corner_lists("0321 0154 0473 1265 2376 4567"),
    "wedge": corner_lists("021 345 0143 0352 1254"),
    "pyramid": corner_lists("014 304 124 234 0321"),
}
# The interior is an element of so many orders less.
_INTERIOR_ORDER_DROP = {"triangle": 3, "quad": 2, "tetra": 4, "hexahedron": 2, "pyramid": 3}


def _lattice_in_gmsh_order(kind: str, order: int) -> Int[np.ndarray, "nodes d"]:
    """Return the lattice index of each node: vertices, edges, then each face and the interior as a smaller element."""
    corners = CORNERS[kind]
    if order <= 0:
        return np.zeros((int(order == 0), corners.shape[1]), int)
    steps = np.arange(1, order)[:, None]
    parts = [order * corners, *(order * corners[a] + steps * (corners[b] - corners[a]) for a, b in _EDGES[kind])]
    for face in _FACES.get(kind, ()):
        axes = corners[[face[1], face[-1]]] - corners[face[0]]
        parts.append(order * corners[face[0]] + _interior("triangle" if len(face) == 3 else "quad", order) @ axes)
    return np.vstack(parts if kind == "line" else [*parts, _interior(kind, order)])


def _interior(kind: str, order: int) -> np.ndarray:
    if kind == "wedge":  # a line above each node inside the triangle
        heights = 1 + _lattice_in_gmsh_order("line", order - 2)
        return np.array([[*base, *height] for base in _interior("triangle", order) for height in heights], int).reshape(
            -1, 3
        )
    return 1 + _lattice_in_gmsh_order(kind, order - _INTERIOR_ORDER_DROP[kind])


@functools.cache
def gmsh_node_indices(kind: str, order: int) -> Int[np.ndarray, " nodes"]:
    """Return Gmsh's index of each node of the lattice."""
    places = {tuple(index): place for place, index in enumerate(_lattice_in_gmsh_order(kind, order).tolist())}
    return np.array([places[tuple(index)] for index in lattice_of(kind, order).tolist()])
