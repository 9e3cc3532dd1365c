"""Reads a mesh file: chooses the reader of its format, and checks and completes the `RawMesh` that it returns."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from rfem_core.formats.atomic import checked_path
from rfem_core.formats.common.cutting import cells_to_cut, cut_into_tetrahedra
from rfem_core.formats.common.errors import DamagedMeshError, FormatError
from rfem_core.formats.common.mesh_file import MeshFile
from rfem_core.formats.common.raw_mesh import CellBlock, RawMesh
from rfem_core.formats.common.text import SAMPLE_BYTES, decoded
from rfem_core.formats.readers.abaqus.reader import read_abaqus
from rfem_core.formats.readers.exodus import read_exodus
from rfem_core.formats.readers.fluent import read_fluent
from rfem_core.formats.readers.gmsh.reader import read_gmsh
from rfem_core.formats.readers.legacy_vtk import read_legacy_vtk
from rfem_core.formats.readers.med import read_med
from rfem_core.formats.readers.medit import read_medit
from rfem_core.formats.readers.nastran.reader import read_nastran
from rfem_core.formats.readers.other_formats import read_with_meshio
from rfem_core.formats.readers.su2 import read_su2
from rfem_core.formats.readers.vtu import read_vtu
from rfem_core.formats.readers.xdmf import read_xdmf
from rfem_core.mesh.data import NO_NODE, STRAIGHT, FileCells, Group, Label, MeshData, NodeOffsets, NodeSet
from rfem_core.mesh.reference.lattice import lattice_weights, order_of, vertex_sets
from rfem_core.mesh.reference.tables import DIMENSIONS, EDGES, FACES, VERTICES
from rfem_core.mesh.unstructured.building import built_mesh
from rfem_core.mesh.unstructured.mesh import UnstructuredMesh
from rfem_core.util.errors import RfemError, warn

# A file is read into memory whole.
MAX_BYTES = 500_000_000
# For each format: its endings, and its reader. A reader that returns None leaves the file to meshio.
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

# The highest order of a curved cell in each dimension. Past it, rounding hides whether a cell is valid.
MAX_CURVED_ORDER = {2: 6, 3: 4}
# A node that is off by less than this share of its cell's size lies where a straight cell has it.
MAX_STRAIGHT_OFFSET = 1e-6
# So does a node that is off by the rounding of its file, up to this share of its cell's size.
MAX_ROUNDING_OFFSET = 1e-3
# The numbers of digits that text formats keep.
TEXT_DIGITS = range(6, 13)
# Cells with a node in each edge, and others that leave their shape as it is or that are not read.
_QUADRATIC = {"triangle7", "quad8", "tetra11", "tetra14", "tetra15", "hexahedron20"}


def read_mesh(path: str | os.PathLike[str]) -> UnstructuredMesh:
    """Read a mesh, for `Problem(domain=...)`, from Gmsh, Abaqus, Nastran, MED, Exodus, VTK and other formats.

    Its groups and sets, by name or number, are its boundaries and regions. `boundary` is the whole boundary,
    and `xmin` to `zmax` are the faces on its bounding box.
    """
    data = read_mesh_data(path)
    try:
        return built_mesh(data)
    except RfemError as error:
        raise RfemError(f"{os.fspath(path)}: {error}") from None


def read_mesh_data(path: str | os.PathLike[str]) -> MeshData:
    """Return the mesh in the file at `path`, in any format, or raise an `RfemError` that says why it is refused."""
    name = checked_path(path)
    try:
        mesh = _read_any_format(MeshFile(name, MAX_BYTES))
        _check_indices(mesh)
        if counts := cells_to_cut(mesh):
            mesh = cut_into_tetrahedra(mesh)
            warn(
                f"{name} has {' and '.join(f'{count:,} {kind}' for kind, count in counts.items())}, so all its cells "
                "are cut into tetrahedra, with their groups and curves. Those are stiff at degree 1: solve at degree 2."
            )
        cells = defaultdict(list)
        for block in mesh.blocks:
            cells[block.kind].append(np.asarray(block.corners, int))
        blocks = _concatenated(cells)
        _check_nothing_is_left_out(mesh, blocks)
    except FormatError as error:
        raise RfemError(f"Cannot read the mesh {name}: {error}") from error
    try:
        node_offsets = _node_offsets(mesh)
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
        _file_cells(mesh) if mesh.node_sets else (),
    )


def _concatenated(parts: dict[str, list[np.ndarray]]) -> dict[str, np.ndarray]:
    return {kind: np.concatenate(arrays).astype(int) for kind, arrays in parts.items()}


def _whole_groups(mesh: RawMesh) -> list[Group]:
    """Return the groups, with the parts that have the same label and dimension joined."""
    parts: dict[tuple[Label, int], dict[str, list[np.ndarray]]] = defaultdict(lambda: defaultdict(list))
    for group in mesh.groups:
        for kind, cells in group.members.items():
            parts[Label(group.name, group.number, group.origin), group.dimension][kind].append(cells)
    return [
        Group(label.name, label.number, dimension, _concatenated(members), label.origin)
        for (label, dimension), members in parts.items()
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
    """Refuse beams and shells that lie on no cell. They are parts of the body, and not marks of edges or faces."""
    dimension = max((DIMENSIONS[kind] for kind in blocks), default=0)
    if dimension == 1 and (beams := next((block.source for block in mesh.blocks if block.source), None)):
        raise FormatError(
            f"it holds only beams or bars, such as {beams}, which are unsupported. Mesh the part with surface or "
            "volume cells. For a straight bar, use Box."
        )
    highest = {kind: cells for kind, cells in blocks.items() if DIMENSIONS[kind] == dimension}
    for lower, table in ((1, EDGES), (2, FACES)):
        marking = [block for block in mesh.blocks if block.source and lower == DIMENSIONS[block.kind] < dimension]
        if not marking:
            continue
        keys = np.sort(np.concatenate([vertex_sets(cells[:, table[kind]]).ravel() for kind, cells in highest.items()]))
        for block in marking:
            wanted = vertex_sets(block.corners)
            if (keys.take(np.searchsorted(keys, wanted), mode="clip") != wanted).any():
                raise FormatError(
                    f"some of the elements {block.source} lie on no cell. They are beams or shells, which are "
                    f"unsupported beside {dimension}D cells. Delete them, or mesh them as the rest is."
                )


def _format_of(file: MeshFile) -> str | None:
    """Return the name of the file's format: by its ending, or by its contents where programs share an ending."""
    suffix = os.path.splitext(file.path)[1].lower()
    start = file.data[:SAMPLE_BYTES].decode("latin-1").removeprefix("\xef\xbb\xbf")
    if _GMSH_START.match(start):
        return "Gmsh"
    if suffix in (".msh", ".cas") and _FLUENT_START.match(start):
        return "Fluent"
    if suffix == ".dat" and _NASTRAN_CARD.search(decoded(file.data)):
        return "Nastran"
    return next((name for name, (suffixes, _) in _FORMATS.items() if suffix in suffixes.split()), None)


def _read_any_format(file: MeshFile) -> RawMesh:
    """Return what the format's reader returns. Whatever goes wrong in it is raised as a `FormatError`."""
    if not file.data.strip():
        raise FormatError("it is empty, as a failed export leaves a file. Export it again.")
    if file.path.lower().endswith(".unv"):
        raise FormatError("UNV files are not read. Export the mesh as MED from Salome, or convert it with Gmsh.")
    if file.path.lower().endswith((".step", ".stp", ".iges", ".igs", ".brep", ".geo")):
        raise FormatError(
            "it holds a geometry, and no mesh. Mesh it first, as with Gmsh; the manual's page on solids shows how."
        )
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


def _coordinate_precision(points: np.ndarray) -> float:
    """Return how far the file's digits, or its single precision, may have moved a coordinate."""
    largest = np.abs(points).max()
    if np.array_equal(points, points.astype(np.float32)):
        return 4 * float(np.finfo(np.float32).eps) * largest
    mantissas = points[points != 0] / 10 ** np.floor(np.log10(np.abs(points[points != 0])))
    for digits in TEXT_DIGITS:
        if np.abs(mantissas - mantissas.round(digits - 1)).max() < 1e-14:
            return 10.0 ** (2 - digits) * largest
    return 0.0


def _order_and_count(block: CellBlock) -> tuple[int, int]:
    """Return the order of a block's cells, or zero if they have none; and how many of their nodes are read."""
    if block.cell_type in _QUADRATIC:
        return 2, VERTICES[block.kind] + len(EDGES[block.kind])
    order = order_of(block.kind, block.nodes.shape[1])
    return order, block.nodes.shape[1] if order else VERTICES[block.kind]


def _file_cells(mesh: RawMesh) -> list[FileCells]:
    """Return the cells of the highest dimension, with the nodes that are read."""
    blocks = [block for block in mesh.blocks if len(block.nodes)]
    dimension = max((DIMENSIONS[block.kind] for block in blocks), default=0)
    by_type = defaultdict(list)
    for block in (block for block in blocks if DIMENSIONS[block.kind] == dimension):
        order, count = _order_and_count(block)
        nodes = np.asarray(block.nodes[:, :count], int)
        by_type[block.kind, max(order, 1), count].append(np.where(np.isin(nodes, mesh.added_nodes), NO_NODE, nodes))
    return [
        FileCells(kind, np.concatenate(parts), lattice_weights(kind, order)[:count])
        for (kind, order, count), parts in by_type.items()
    ]


def _block_offsets(block: CellBlock, points: np.ndarray) -> Float[np.ndarray, "cells nodes 3"]:
    """Return how far each node lies off the straight cell. Nodes that a quadratic cell lacks follow from its edges."""
    kind, (order, given) = block.kind, _order_and_count(block)
    if not order:
        raise FormatError(f"it has {block.cell_type} cells, which are of no one order. Export it at one order.")
    weights = lattice_weights(kind, order)
    nodes = points[block.nodes[:, :given]] - points[block.nodes[:, :1]]
    offsets = nodes - weights[:given] @ nodes[:, : VERTICES[kind]]
    if given == len(weights):
        return offsets
    # The offset of an edge's node falls linearly across a face or a cell, as twice the lesser weight of its ends.
    ends = weights[given:][:, EDGES[kind]]
    return np.hstack([offsets, 2 * ends.min(2) @ offsets[:, VERTICES[kind] :]])


def _node_offsets(mesh: RawMesh) -> NodeOffsets:
    """Return the offsets of the high-order nodes of the curved cells, among the cells of the highest dimension."""
    dimension = max((DIMENSIONS[block.kind] for block in mesh.blocks if len(block.nodes)), default=0)
    points = np.asarray(mesh.points, float)
    rounding = None
    counts: dict[str, int] = defaultdict(int)
    parts: dict[str, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
    for block in (block for block in mesh.blocks if DIMENSIONS[block.kind] == dimension > 1):
        if block.cell_type != block.kind and len(block.nodes) and np.isfinite(points).all():
            rounding = _coordinate_precision(points) if rounding is None else rounding
            offsets = _block_offsets(block, points)
            sizes = np.ptp(points[block.corners], axis=1).max(1, keepdims=True)
            slack = np.minimum(MAX_STRAIGHT_OFFSET * sizes + rounding, MAX_ROUNDING_OFFSET * sizes)
            offsets[np.linalg.norm(offsets, axis=2) <= slack] = 0
            curved = np.flatnonzero(offsets.any((1, 2)))
            parts[block.kind] += [(counts[block.kind] + curved, offsets[curved])] if len(curved) else []
        counts[block.kind] += len(block.nodes)

    orders = sorted({order_of(kind, offsets.shape[1]) or 1 for kind in parts for _, offsets in parts[kind]})
    if len(orders) > 1 or (orders and orders[0] > MAX_CURVED_ORDER[dimension]):
        raise FormatError(
            f"it has curved cells of order {' and '.join(map(str, orders))}. Mesh it at one order, up to "
            f"{MAX_CURVED_ORDER[dimension]}: in Gmsh, with Mesh.ElementOrder."
        )
    cells, offsets_by_kind = (
        {kind: np.concatenate([part[i] for part in parts[kind]]) for kind in parts if parts[kind]} for i in (0, 1)
    )
    return NodeOffsets(max(orders, default=1), cells, offsets_by_kind)
