"""VTK's numbers for the types of cell, and its order of their nodes. SU2 and XDMF use them too."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rfem_core.formats.common.errors import DamagedMeshError, FormatError, unsupported_cells
from rfem_core.formats.common.gmsh_cells import pyramids_in_order
from rfem_core.formats.common.raw_mesh import CellBlock, CellList, RawMesh, cell_type_of, groups_from_arrays, split_by
from rfem_core.mesh.reference.lattice import lattice_weights, order_of
from rfem_core.mesh.reference.tables import VERTICES

LINEAR_TYPES = {
    "vertex": 1,
    "line": 3,
    "triangle": 5,
    "quad": 9,
    "tetra": 10,
    "hexahedron": 12,
    "wedge": 13,
    "pyramid": 14,
}
POLY_VERTEX, POLY_LINE, TRIANGLE_STRIP, POLYGON, PIXEL, VOXEL = 2, 4, 6, 7, 8, 11
# Those of higher order, Lagrange's among them. All list their corners first.
_HIGHER_TYPES = {
    "line": (21, 35, 68),
    "triangle": (22, 34, 69),
    "quad": (23, 28, 70),
    "tetra": (24, 71),
    "hexahedron": (25, 29, 72),
    "wedge": (26, 32, 73),
    "pyramid": (27, 37),
}
_KINDS = {
    **{number: kind for kind, number in LINEAR_TYPES.items()},
    **{number: kind for kind, numbers in _HIGHER_TYPES.items() for number in numbers},
    PIXEL: "quad",
    VOXEL: "hexahedron",
}
# By type and number of points, the cells of any length that are plain ones.
_SHORT_KINDS = {
    (POLY_VERTEX, 1): "vertex",
    (POLY_LINE, 2): "line",
    (TRIANGLE_STRIP, 3): "triangle",
    (POLYGON, 3): "triangle",
    (POLYGON, 4): "quad",
}
_OTHER_NAMES = {
    **{POLY_VERTEX: "poly-vertex", POLY_LINE: "poly-line", TRIANGLE_STRIP: "triangle strip", POLYGON: "polygon"},
    31: "quadratic-linear wedge",
    74: "Lagrange pyramid",
    **dict.fromkeys(range(75, 82), "Bezier"),
    42: "polyhedron",
}
# By the number of its points, those of a wedge or a pyramid that are read. The others lie in its triangles or inside.
_READ_POINTS = {"wedge": {6: 6, 15: 15, 18: 18, 21: 15}, "pyramid": {5: 5, 13: 13, 14: 14, 19: 14}}
# A pixel or a voxel counts its corners along the axes.
_FROM_LATTICE = [0, 1, 3, 2, 4, 5, 7, 6]
LAGRANGE_TYPES = {"vertex": 1, "line": 68, "triangle": 69, "quad": 70, "tetra": 71, "hexahedron": 72}


def mesh_from_vtk_cells(
    points: np.ndarray, connectivity: np.ndarray, ends: np.ndarray, types: np.ndarray, arrays: Mapping[str, np.ndarray]
) -> RawMesh:
    """Return the mesh whose cell i has VTK's type `types[i]` and the points `connectivity[ends[i - 1] : ends[i]]`."""
    lengths = np.diff(ends, prepend=0)
    if len(types) != len(ends) or lengths.min(initial=1) < 0 or lengths.sum() != len(connectivity):
        raise DamagedMeshError("its lists of cells do not agree")
    if connectivity.min(initial=0) < 0 or connectivity.max(initial=-1) >= len(points):
        raise DamagedMeshError("an element refers to a node that does not exist")

    parts = [
        (number, length, cells[same]) for number, cells in split_by(types) for length, same in split_by(lengths[cells])
    ]
    parts.sort(key=lambda part: part[2][0])
    blocks = []
    for number, length, cells in parts:
        kind = _KINDS.get(number) or _SHORT_KINDS.get((number, length))
        if kind is None:
            raise FormatError(unsupported_cells(f"{_OTHER_NAMES.get(number, 'other')} (VTK type {number})"))
        if length < VERTICES[kind]:
            raise DamagedMeshError(f"a {kind} cell has {length} points")
        nodes = connectivity[(ends[cells] - length)[:, None] + np.arange(length)]
        if kind in _READ_POINTS:
            if length not in _READ_POINTS[kind]:
                raise FormatError(unsupported_cells(f"{length}-node {kind}"))
            nodes = nodes[:, : _READ_POINTS[kind][length]]
        if kind == "pyramid" and length > VERTICES[kind]:
            nodes = pyramids_in_order(nodes, points)
        if number in (PIXEL, VOXEL):
            nodes = nodes[:, _FROM_LATTICE[:length]]
        if number == LAGRANGE_TYPES["hexahedron"]:
            nodes = in_present_order(nodes, points)
        blocks.append(CellBlock(cell_type_of(kind, nodes.shape[1]), nodes))

    order = np.concatenate([np.zeros(0, int), *(cells for _, _, cells in parts)])
    by_block = {name: values[order] for name, values in arrays.items() if values.shape == order.shape}
    return RawMesh(points.astype(float), blocks, groups_from_arrays(CellList(blocks), by_block))


def with_edges_swapped(hexahedra: np.ndarray) -> np.ndarray:
    """Swap the nodes of the last two upright edges, which VTK's files had the other way round before version 2.1."""
    inner = (order_of("hexahedron", hexahedra.shape[1]) or 1) - 1
    start = 8 + 10 * inner
    columns = np.arange(hexahedra.shape[1])
    columns[start : start + 2 * inner] = np.roll(columns[start : start + 2 * inner], inner)
    return hexahedra[:, columns]


def in_present_order(hexahedra: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the order that puts the nodes nearer their edges, since writers disagree on what a version means."""
    order = order_of("hexahedron", hexahedra.shape[1])
    if not order:
        return hexahedra
    straight = lattice_weights("hexahedron", order) @ points[hexahedra[:, :8]]
    return min(hexahedra, with_edges_swapped(hexahedra), key=lambda nodes: np.abs(points[nodes] - straight).sum())
