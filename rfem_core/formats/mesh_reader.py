"""Reads a mesh file: chooses the reader of its format, and checks and completes the `RawMesh` that it returns."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from rfem_core.formats.atomic import checked_path
from rfem_core.formats.common.curved_cells import node_offsets_of
from rfem_core.formats.common.mesh_file import MeshFile
from rfem_core.formats.common.raw_mesh import DamagedMeshError, FormatError, RawMesh
from rfem_core.formats.common.text import SAMPLE_BYTES, decoded
from rfem_core.formats.readers.abaqus.reader import read_abaqus
from rfem_core.formats.readers.exodus import read_exodus
from rfem_core.formats.readers.fluent import read_fluent
from rfem_core.formats.readers.gmsh import read_gmsh
from rfem_core.formats.readers.legacy_vtk import read_legacy_vtk
from rfem_core.formats.readers.med import read_med
from rfem_core.formats.readers.medit import read_medit
from rfem_core.formats.readers.nastran.reader import read_nastran
from rfem_core.formats.readers.other_formats import read_with_meshio
from rfem_core.formats.readers.su2 import read_su2
from rfem_core.formats.readers.vtu import read_vtu
from rfem_core.formats.readers.xdmf import read_xdmf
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
        node_offsets = node_offsets_of(mesh)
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


# For each format: its endings, and its reader. One that gives None leaves the file to meshio.
_FORMATS: dict[str, tuple[str, Callable[[MeshFile], RawMesh | None]]] = {
    "Gmsh": (".msh", lambda file: read_gmsh(file.data)),
    "Fluent": ("", read_fluent),
    "Abaqus": (".inp", read_abaqus),
    "Nastran": (".bdf .nas .fem .blk .bulk .nastran", read_nastran),
    "VTU": (".vtu .pvtu", read_vtu),
    "VTK": (".vtk", read_legacy_vtk),
    "MED": (".med .rmed .mmed", read_med),
    "Exodus": (".e .exo .ex2 .exii .g .gen", read_exodus),
    "SU2": (".su2", read_su2),
    "XDMF": (".xdmf .xmf", read_xdmf),
    "Medit": (".mesh", read_medit),
}
_GMSH_START = re.compile(r"\s*\$MeshFormat")
_FLUENT_START = re.compile(r"\s*\(\s*\d+[\s(\"]")
_NASTRAN_CARD = re.compile(r"^(GRID|BEGIN BULK|CEND|SOL )", re.IGNORECASE | re.MULTILINE)


def _format_of(file: MeshFile) -> str | None:
    """By the ending of the name; and by the contents where programs share that."""
    suffix = os.path.splitext(file.path)[1].lower()
    start = file.data[:SAMPLE_BYTES].decode("latin-1").removeprefix("\xef\xbb\xbf")
    if _GMSH_START.match(start):
        return "Gmsh"
    if suffix in (".msh", ".cas") and _FLUENT_START.match(start):
        return "Fluent"
    if suffix == ".dat" and _NASTRAN_CARD.search(decoded(file.data)):
        return "Nastran"
    return next((name for name, (suffixes, _) in _FORMATS.items() if suffix in suffixes.split()), None)


def read_any_format(file: MeshFile) -> RawMesh:
    """Raises a `FormatError` with the cause, whatever went wrong."""
    if not file.data.strip():
        raise FormatError("it is empty, as a failed export leaves a file. Export it again.")
    name = _format_of(file)
    try:
        mesh = None if name is None else _FORMATS[name][1](file)
        return mesh or read_with_meshio(file, "ansys" if name == "Fluent" else None)
    except (FormatError, RfemError, MemoryError, Warning):
        raise
    except Exception as error:
        raise FormatError(
            f"reading it as {name or 'one of the formats of meshio'} failed with {type(error).__name__}: {error}. If "
            "the file is whole, export it in another format, such as Gmsh's."
        ) from error
