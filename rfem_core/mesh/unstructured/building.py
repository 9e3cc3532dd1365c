"""From files and arrays to a checked, consistently oriented unstructured mesh."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from jax.typing import ArrayLike

from rfem_core.arrays.types import EPSILON, consecutive_slices
from rfem_core.mesh.curved.node_offsets import blended, transferred_offsets
from rfem_core.mesh.data import NO_NODE, Group, MeshData, NodeOffsets, uncollapsed, without_repeats
from rfem_core.mesh.reference.tables import CUT_KINDS, DIMENSIONS, VERTICES
from rfem_core.mesh.topology.connectivity import EXTENT_SLACK, FLAT_SHARE
from rfem_core.mesh.topology.node_sets import resolved
from rfem_core.mesh.topology.topology import Topology
from rfem_core.mesh.unstructured.mesh import UnstructuredMesh
from rfem_core.mesh.unstructured.validity import check_contacts, check_curved_cells, check_untangled, oriented
from rfem_core.util.errors import RfemError, warn

MAX_NODES = 2_000_000
# A coordinate that varies by no more than this many rounding errors is constant.
CONSTANT_ROUNDINGS = 8
_SUPPORTED = "triangle, quad, tetra or hexahedron cells"
_NOT_FLAT = (
    "The surface is not flat, or not parallel to a coordinate plane. For a plate, rotate it into the x-y plane. For a "
    "solid, add a Physical Volume and mesh with -3."
)


def make_mesh(
    points: ArrayLike,
    cells: ArrayLike | Mapping[str, ArrayLike],
    *,
    boundaries: Mapping[str, ArrayLike] | None = None,
    regions: Mapping[str, ArrayLike] | None = None,
) -> UnstructuredMesh:
    """Make a mesh from arrays, for `Problem(domain=...)`.

    `cells` has one row of vertex indices a cell, in VTK's order; for mixed cells give a dict such as
    `{"triangle": ..., "quad": ...}`. Each boundary lists its faces as rows of vertex indices; rows of one
    vertex name points, and in 3D rows of two a curve. Each region lists cell indices, or is a boolean mask.
    """
    coordinates = _checked_points(points)
    blocks = _checked_cells(cells, coordinates)
    dimension = max((DIMENSIONS[kind] for kind in blocks), default=0)
    groups = []
    for name, given in (boundaries or {}).items():
        faces = _checked_indices(given, len(coordinates), f"boundary {name!r}")
        group_dimension = min(faces.shape[1], dimension) - 1
        groups.append(Group(str(name), None, group_dimension, {_kind_of(faces, group_dimension): faces}))
    for name, given in (regions or {}).items():
        groups.append(Group(str(name), None, dimension, _region_members(name, given, blocks)))
    return built_mesh(MeshData(coordinates, blocks, groups))


def _checked_points(given: ArrayLike) -> np.ndarray:
    try:
        points = np.array(given, float)
    except (TypeError, ValueError):
        points = np.zeros(0)
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise RfemError(f"`points` must be numbers of shape (n, 2) or (n, 3); got shape {points.shape}.")
    return points


def _checked_cells(given: ArrayLike | Mapping[str, ArrayLike], points: np.ndarray) -> dict[str, np.ndarray]:
    if not isinstance(given, Mapping):
        block = _checked_indices(given, len(points), "`cells`")
        is_solid = points.shape[1] == 3 and block.shape[1] != 3 and not _is_planar(points[np.unique(block)])
        return {_kind_of(block, 3 if is_solid else 2): block}
    blocks = {kind: _checked_indices(block, len(points), f"{kind} cells") for kind, block in given.items()}
    for kind, block in blocks.items():
        if block.shape[1] != VERTICES.get(kind) or kind in CUT_KINDS:
            raise RfemError(f"Unsupported cells {kind!r} with {block.shape[1]} vertices; use {_SUPPORTED}.")
    return blocks


def _is_planar(points: np.ndarray) -> bool:
    if not np.isfinite(points).all():
        return False
    extents = np.linalg.svd(points - points.mean(0), compute_uv=False) / np.sqrt(len(points))
    return bool(extents[-1] <= EXTENT_SLACK * extents[0] + CONSTANT_ROUNDINGS * EPSILON * np.abs(points).max())


def _checked_indices(given: ArrayLike, count: int, what: str) -> np.ndarray:
    try:
        rows = np.asarray(given)
    except ValueError:
        rows = np.zeros(0)
    if rows.ndim != 2 or rows.dtype.kind not in "iu" or not rows.size or rows.min() < 0 or rows.max() >= count:
        raise RfemError(f"The {what} must be rows, of equal length, of vertex indices from 0 to {count - 1}.")
    return rows.astype(int)


def _kind_of(rows: np.ndarray, dimension: int) -> str:
    for kind in VERTICES:
        if DIMENSIONS[kind] == dimension and VERTICES[kind] == rows.shape[1] and kind not in CUT_KINDS:
            return kind
    raise RfemError(f"Unsupported {dimension}D cells with {rows.shape[1]} vertices; use {_SUPPORTED}.")


def _region_members(name: str, chosen: ArrayLike, blocks: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    counts = [len(block) for block in blocks.values()]
    inside = np.zeros(sum(counts), bool)
    try:
        inside[np.asarray(chosen)] = True
    except IndexError:
        raise RfemError(f"The region {name!r} must list cell indices below {len(inside)}.") from None
    return {kind: blocks[kind][inside[span]] for kind, span in zip(blocks, consecutive_slices(counts))}


def built_mesh(data: MeshData) -> UnstructuredMesh:
    """Return the mesh of the highest cells in `data`: renumbered, oriented, checked, and with its groups."""
    blocks = _highest_cells(data)
    dimension = DIMENSIONS[next(iter(blocks))]
    used = np.unique(np.concatenate([block.ravel() for block in blocks.values()]))
    if len(used) > MAX_NODES:
        raise RfemError(f"The mesh has {len(used):,} nodes, past the limit of {MAX_NODES:,}; use a coarser one.")
    new_index = np.full(len(data.points), NO_NODE)
    new_index[used] = np.arange(len(used))
    points = np.array(data.points[used], float)
    axes = _spanned_axes(points, dimension)
    points = np.ascontiguousarray(points[:, axes])
    blocks = {kind: oriented(kind, new_index[block], points) for kind, block in blocks.items()}
    groups = [group for group in (_renumbered(group, new_index) for group in data.groups) if group.members]
    periodic = [_in_mesh(new_index[link]) for link in data.periodic]
    topology = Topology(MeshData(points, blocks, groups, (), periodic, data.is_axisymmetric))
    check_untangled(topology)
    check_contacts(topology)
    node_sets, spanned, of_corners = resolved(topology, data.node_sets, data.file_cells, new_index)
    features = [group for group in groups + of_corners if group.origin.is_feature]
    topology = topology.with_groups(groups + spanned, features, node_sets)
    if data.node_offsets.cells:
        as_numbered_in_data = {kind: used[block] for kind, block in blocks.items()}
        topology = _curved(topology, transferred_offsets(data.node_offsets, data.blocks, as_numbered_in_data), axes)
    return UnstructuredMesh(topology, points.copy())


def _curved(straight: Topology, node_offsets: NodeOffsets, axes: np.ndarray) -> Topology:
    """Add the offsets, or warn if they are unusable. That is no error, since release 0.1 read such files."""
    try:
        topology = blended(straight.with_node_offsets(_in_plane(node_offsets, axes)))
        check_curved_cells(topology)
    except RfemError as error:
        warn(f"The curves of the mesh are left out, and all its cells are read as straight ones. {error}")
        return straight
    return topology


def _in_plane(node_offsets: NodeOffsets, axes: np.ndarray) -> NodeOffsets:
    for offsets in node_offsets.offsets.values():
        if np.abs(np.delete(offsets, axes, 2)).max(initial=0) > FLAT_SHARE * np.abs(offsets).max():
            raise RfemError(_NOT_FLAT)
    return node_offsets._replace(offsets={kind: array[..., axes] for kind, array in node_offsets.offsets.items()})


def _in_mesh(indices: np.ndarray) -> np.ndarray:
    return indices[indices >= 0]


def _highest_cells(data: MeshData) -> dict[str, np.ndarray]:
    """Return the cells of the highest dimension, each once: Gmsh 2.2 writes a cell for each of its groups."""
    dimension = max((DIMENSIONS[kind] for kind, block in data.blocks.items() if len(block)), default=0)
    if dimension < 2:
        raise RfemError(
            "The mesh has no surface or volume cells. Once any physical group exists, Gmsh saves only the "
            "cells in groups: add a Physical Surface (or Physical Volume), and mesh with -2 (or -3). For an "
            "interval, use Box."
        )
    highest = {kind: block for kind, block in data.blocks.items() if DIMENSIONS[kind] == dimension}
    blocks = {kind: without_repeats(block) for kind, block in uncollapsed(highest).items()}
    if dimension == 3 and len(blocks) > 1:
        raise RfemError("Tetrahedra and hexahedra cannot share faces; mesh the part with one kind.")
    return blocks


def _renumbered(group: Group, new_index: np.ndarray) -> Group:
    """Return the group in the new numbers, without the members that have a vertex in no cell."""
    members = {}
    for kind, cells in uncollapsed(group.members).items():
        in_mesh = (new_index[cells] >= 0).all(1)
        if in_mesh.any():
            members[kind] = new_index[cells[in_mesh]]
    return group._replace(members=members)


def _spanned_axes(points: np.ndarray, dimension: int) -> np.ndarray:
    if not np.isfinite(points).all():
        raise RfemError("Some node coordinates are NaN or infinite; generate the mesh again.")
    if points.shape[1] < dimension:
        raise RfemError("Volume cells need points with three coordinates.")
    if points.shape[1] == dimension:
        return np.arange(dimension)
    extent = np.ptp(points, axis=0)
    flat = np.flatnonzero(extent <= EXTENT_SLACK * extent.max() + CONSTANT_ROUNDINGS * EPSILON * np.abs(points).max())
    if not len(flat):
        raise RfemError(_NOT_FLAT)
    return np.delete(np.arange(3), flat[-1])
