"""From a mesh file to straight cells and their groups."""

from __future__ import annotations

import os
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from rfem_core.files.atomic import read_bytes
from rfem_core.files.gmsh.reader import read_gmsh
from rfem_core.files.mesh_data import (
    DIMENSIONS,
    VERTICES,
    CellBlock,
    DamagedMeshError,
    Group,
    MeshData,
    RawMesh,
    linear_kind,
)
from rfem_core.files.meshio_reader import read_with_meshio
from rfem_core.util.errors import RfemError, warn

# A file is read into memory whole.
MAX_BYTES = 500_000_000
# Under any name, a file is Gmsh's if its header lies within this many bytes, which leaves room for a byte-order mark.
SIGNATURE_BYTES = 20
# A node further from its edge than this share of the edge's length is not there by rounding.
STRAIGHTNESS_TOLERANCE = 1e-6
# Keeps an edge of no length from dividing by zero.
_TINY = 1e-300

# The pairs of corners between which the first mid-side nodes of a second-order cell lie.
_TRIANGLE_EDGES = [(0, 1), (1, 2), (2, 0)]
_QUAD_EDGES = [(0, 1), (1, 2), (2, 3), (3, 0)]
_FIRST_EDGES = {
    "line": [(0, 1)],
    "triangle": _TRIANGLE_EDGES,
    "quad": _QUAD_EDGES,
    "tetra": _TRIANGLE_EDGES,
    "hexahedron": _QUAD_EDGES,
}
_SECOND_ORDER = {"line3", "triangle6", "quad8", "quad9", "tetra10", "hexahedron20", "hexahedron27"}


class _GroupKey(NamedTuple):
    name: str | None
    number: int | None
    dimension: int


def read_mesh_data(path: str | os.PathLike[str]) -> MeshData:
    mesh = read_raw_mesh(path)
    if any(_is_curved(mesh.points, block) for block in mesh.blocks):
        warn(
            f"{os.fspath(path)} has curved cells, which are read as straight ones. Refine the mesh along its curved "
            "boundaries."
        )
    cells: dict[str, list[np.ndarray]] = defaultdict(list)
    members: dict[_GroupKey, dict[str, list[np.ndarray]]] = defaultdict(lambda: defaultdict(list))
    for block in mesh.blocks:
        kind = linear_kind(block.cell_type)
        corners = np.asarray(block.nodes[:, : VERTICES[kind]], int)
        cells[kind].append(corners)
        for membership in block.memberships:
            key = _GroupKey(membership.name, membership.number, DIMENSIONS[kind])
            members[key][kind].append(corners[membership.rows])
    groups = [Group(key.name, key.number, key.dimension, _joined(parts)) for key, parts in members.items()]
    return MeshData(mesh.points, _joined(cells), groups)


def read_raw_mesh(path: str | os.PathLike[str]) -> RawMesh:
    """The blocks of the file, all of supported kinds, with their high-order nodes."""
    data = read_bytes(path, MAX_BYTES)
    name = os.fspath(path)
    is_gmsh = name.lower().endswith(".msh") or b"$MeshFormat" in data[:SIGNATURE_BYTES]
    try:
        mesh = read_gmsh(data) if is_gmsh else read_with_meshio(name)
    except (Exception, SystemExit) as error:
        cause = DamagedMeshError.CAUSE
        if isinstance(error, ValueError) and str(error):
            cause = str(error)
        raise RfemError(
            f"Cannot read the mesh {name}: {cause}. Export it "
            "again from Gmsh, whole and unpartitioned, in format 4.1 or 2.2 and without parametric coordinates."
        ) from error
    for block in mesh.blocks:
        if linear_kind(block.cell_type) not in VERTICES:
            raise RfemError(
                f"{name} has {block.cell_type} cells, which are unsupported. Mesh it with triangles, quadrilaterals, "
                "tetrahedra or hexahedra only."
            )
    return mesh


def _joined(parts: dict[str, list[np.ndarray]]) -> dict[str, np.ndarray]:
    return {kind: np.concatenate(arrays) for kind, arrays in parts.items()}


def _is_curved(points: np.ndarray, block: CellBlock) -> bool:
    kind = linear_kind(block.cell_type)
    if block.cell_type == kind:
        return False
    # At any order the nodes of the first edge follow the corners; at the second, so do those of the next edges.
    edges = _FIRST_EDGES[kind]
    if block.cell_type not in _SECOND_ORDER:
        edges = edges[:1]
    for edge_node, (first_corner, second_corner) in enumerate(edges, start=VERTICES[kind]):
        start = points[block.nodes[:, first_corner]]
        edge = points[block.nodes[:, second_corner]] - start
        offset = points[block.nodes[:, edge_node]] - start
        along = (edge * offset).sum(1) / ((edge**2).sum(1) + _TINY)
        across = offset - edge * along[:, None]
        if (np.linalg.norm(across, axis=1) > STRAIGHTNESS_TOLERANCE * np.linalg.norm(edge, axis=1)).any():
            return True
    return False
