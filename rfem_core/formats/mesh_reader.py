"""From a mesh file to its cells and their groups."""

from __future__ import annotations

import os
from collections import defaultdict

import numpy as np

from rfem_core.formats.atomic import checked_path
from rfem_core.formats.curved_cells import bends_of
from rfem_core.formats.formats import read_any_format
from rfem_core.formats.raw_mesh import DamagedMeshError, FormatError, RawMesh
from rfem_core.formats.text import MeshFile
from rfem_core.mesh.data import STRAIGHT, Group, Label, MeshData, NodeSet
from rfem_core.mesh.reference.lattice import vertex_sets
from rfem_core.mesh.reference.tables import DIMENSIONS, EDGES, FACES
from rfem_core.util.errors import RfemError, warn

# A file is read into memory whole.
MAX_BYTES = 500_000_000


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
    try:
        node_offsets = bends_of(mesh)
    except FormatError as error:
        warn(f"The curves of {name} are left out, and its cells are read as straight ones: {error}")
        node_offsets = STRAIGHT
    return MeshData(
        mesh.points,
        blocks,
        _whole_groups(mesh),
        _whole_node_sets(mesh),
        mesh.periodic,
        mesh.is_axisymmetric,
        node_offsets,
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
