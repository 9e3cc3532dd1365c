"""From a mesh file to straight cells and their groups."""

from __future__ import annotations

import os
from collections import defaultdict

import numpy as np

from rfem_core.files.atomic import checked_path
from rfem_core.files.formats import read_any_format
from rfem_core.files.mesh_data import (
    DIMENSIONS,
    EDGES,
    FACES,
    VERTICES,
    CellBlock,
    DamagedMeshError,
    FormatError,
    Group,
    Label,
    MeshData,
    NodeSet,
    RawMesh,
    vertex_sets,
)
from rfem_core.files.text import MeshFile
from rfem_core.util.errors import RfemError, warn

# A file is read into memory whole.
MAX_BYTES = 500_000_000
# A node further from its edge than this share of the edge's length is not there by rounding.
STRAIGHTNESS_TOLERANCE = 1e-6
# Text formats keep as few as six digits, so a node may also be off by this share of its coordinates, up to the
# last share of the edge.
TEXT_ROUNDING = 1e-5
LARGEST_SLACK = 1e-3
# Keeps an edge of no length from dividing by zero.
_TINY = 1e-300

_SECOND_ORDER = {"line3", "triangle6", "quad8", "quad9", "tetra10", "hexahedron20", "hexahedron27"}


def read_mesh_data(path: str | os.PathLike[str]) -> MeshData:
    name = checked_path(path)
    try:
        mesh = read_any_format(MeshFile(name, MAX_BYTES))
        cells = defaultdict(list)
        for block in mesh.blocks:
            cells[block.kind].append(np.asarray(block.corners, int))
        blocks = _joined(cells)
        _check_indices(mesh)
        _check_nothing_is_left_out(mesh, blocks)
    except FormatError as error:
        raise RfemError(f"Cannot read the mesh {name}: {error}") from error
    if any(_is_curved(mesh.points, block) for block in mesh.blocks):
        warn(f"{name} has curved cells, which are read as straight ones. Refine the mesh along its curved boundaries.")
    return MeshData(
        mesh.points, blocks, _whole_groups(mesh), _whole_node_sets(mesh), mesh.periodic, mesh.is_axisymmetric
    )


def _joined(parts: dict[str, list[np.ndarray]]) -> dict[str, np.ndarray]:
    return {kind: np.concatenate(arrays).astype(int) for kind, arrays in parts.items()}


def _whole_groups(mesh: RawMesh) -> list[Group]:
    parts: dict[tuple[Label, int], dict[str, list[np.ndarray]]] = defaultdict(lambda: defaultdict(list))
    for group in mesh.groups:
        for kind, cells in group.members.items():
            parts[Label(group.name, group.number, group.origin), group.dimension][kind].append(cells)
    return [
        Group(label.name, label.number, dimension, _joined(own), label.origin)
        for (label, dimension), own in parts.items()
    ]


def _whole_node_sets(mesh: RawMesh) -> list[NodeSet]:
    parts = defaultdict(list)
    for label, nodes in mesh.node_sets:
        parts[label].append(nodes)
    return [NodeSet(label, np.unique(np.concatenate(nodes))) for label, nodes in parts.items()]


def _check_indices(mesh: RawMesh) -> None:
    members = [cells for group in mesh.groups for cells in group.members.values()]
    for nodes in [*(block.nodes for block in mesh.blocks), *(nodes for _, nodes in mesh.node_sets), *members]:
        if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(mesh.points):
            raise DamagedMeshError("an element or a set refers to a node that does not exist")


def _check_nothing_is_left_out(mesh: RawMesh, blocks: dict[str, np.ndarray]) -> None:
    """Beams and shells that lie on the cells only mark their edges and faces. Any others are a part of the body."""
    dimension = max((DIMENSIONS[kind] for kind in blocks), default=0)
    highest = {kind: cells for kind, cells in blocks.items() if DIMENSIONS[kind] == dimension}
    for lower, table in ((1, EDGES), (2, FACES)):
        marking = [block for block in mesh.blocks if block.source and lower == DIMENSIONS[block.kind] < dimension]
        if not marking:
            continue
        keys = np.sort(np.concatenate([vertex_sets(cells[:, table[kind]]).ravel() for kind, cells in highest.items()]))
        for block in marking:
            own = vertex_sets(block.corners)
            if (keys.take(np.searchsorted(keys, own), mode="clip") != own).any():
                raise FormatError(
                    f"some of the elements {block.source} lie on no cell. They are beams or shells, which are "
                    f"unsupported beside {dimension}D cells. Delete them, or mesh them as the rest is."
                )


def _is_curved(points: np.ndarray, block: CellBlock) -> bool:
    kind = block.kind
    if block.cell_type == kind:
        return False
    # At any order the nodes of the first edge follow the corners; at the second, so do those of the next edges.
    edges = EDGES[kind]
    if block.cell_type not in _SECOND_ORDER:
        edges = edges[:1]
    elif kind == "hexahedron":  # versions of VTK disagree on the order of the upright edges of a Lagrange cell
        edges = edges[:8]
    for edge_node, (first_corner, second_corner) in enumerate(edges, start=VERTICES[kind]):
        start = points[block.nodes[:, first_corner]]
        edge = points[block.nodes[:, second_corner]] - start
        offset = points[block.nodes[:, edge_node]] - start
        along = (edge * offset).sum(1) / ((edge**2).sum(1) + _TINY)
        across = offset - edge * along[:, None]
        slack = STRAIGHTNESS_TOLERANCE * np.linalg.norm(edge, axis=1) + TEXT_ROUNDING * np.abs(start + edge / 2).max(1)
        if (np.linalg.norm(across, axis=1) > np.minimum(slack, LARGEST_SLACK * np.linalg.norm(edge, axis=1))).any():
            return True
    return False
