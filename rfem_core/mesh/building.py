"""From files and arrays to a checked, consistently oriented unstructured mesh."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from rfem_core.files.mesh_data import DIMENSIONS, VERTICES, Group, MeshData, vertex_sets
from rfem_core.mesh.cells import CELLS
from rfem_core.mesh.quality import qualities
from rfem_core.mesh.topology import Topology
from rfem_core.mesh.unstructured import UnstructuredMesh
from rfem_core.util.arrays import EPSILON, Array
from rfem_core.util.errors import RfemError, warn

MAX_NODES = 2_000_000


def read_mesh(path: str | os.PathLike[str]) -> UnstructuredMesh:
    """Read a mesh, for `Problem(domain=...)`, from Gmsh (2.2 or 4.1, text or binary), VTU or another meshio format.

    Physical groups, by name or number, are its boundaries and regions. `boundary` is the whole boundary,
    and `xmin` to `zmax` are the faces on its bounding box.
    """
    from rfem_core.files.mesh_reader import read_mesh_data

    data = read_mesh_data(path)
    try:
        return _built(data)
    except RfemError as error:
        raise RfemError(f"{os.fspath(path)}: {error}") from None


def make_mesh(
    points: Float[Array, "n d"],
    cells: Array | Sequence[Array] | Mapping[str, Array],
    *,
    boundaries: Mapping[str, Array] | None = None,
    regions: Mapping[str, Array] | None = None,
) -> UnstructuredMesh:
    """A mesh from arrays, for `Problem(domain=...)`.

    `cells` has one row of vertex indices a cell, in VTK's order; for mixed cells give a dict such as
    `{"triangle": ..., "quad": ...}`. Each boundary lists its faces as rows of vertex indices. Each region
    lists cell indices, or is a boolean mask.
    """
    try:
        points = np.array(points, float)
    except (TypeError, ValueError):
        points = np.zeros(0)
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise RfemError(f"`points` must be numbers of shape (n, 2) or (n, 3); got shape {points.shape}.")
    if isinstance(cells, Mapping):
        blocks = {kind: _indices(block, len(points), f"{kind} cells") for kind, block in cells.items()}
    else:
        block = _indices(cells, len(points), "`cells`")
        solid = points.shape[1] == 3 and np.ptp(points[:, 2]) > 0 and block.shape[1] != 3
        blocks = {_kind(3 if solid else 2, block): block}
    for kind, block in blocks.items():
        if block.shape[1] != VERTICES.get(kind):
            raise RfemError(f"Unsupported cells {kind!r} with {block.shape[1]} vertices; use {_SUPPORTED}.")
    dimension = max((DIMENSIONS[kind] for kind in blocks), default=0)
    groups = []
    for name, faces in (boundaries or {}).items():
        faces = _indices(faces, len(points), f"boundary {name!r}")
        groups.append(Group(str(name), None, dimension - 1, {_kind(dimension - 1, faces): faces}))
    ends = np.cumsum([len(block) for block in blocks.values()])
    for name, chosen in (regions or {}).items():
        mask = np.zeros(ends[-1], bool)
        try:
            mask[np.asarray(chosen)] = True
        except IndexError:
            raise RfemError(f"The region {name!r} must list cell indices below {ends[-1]}.") from None
        members = {kind: blocks[kind][part] for kind, part in zip(blocks, np.split(mask, ends[:-1]))}
        groups.append(Group(str(name), None, dimension, members))
    return _built(MeshData(points, blocks, groups))


_SUPPORTED = "triangle, quad, tetra or hexahedron cells"


def _indices(rows: Any, count: int, what: str) -> np.ndarray:
    try:
        array = np.asarray(rows)
    except ValueError:
        array = np.zeros(0)
    if array.ndim != 2 or array.dtype.kind not in "iu" or not array.size or array.min() < 0 or array.max() >= count:
        raise RfemError(f"The {what} must be rows, of equal length, of vertex indices from 0 to {count - 1}.")
    return array.astype(int)


def _kind(dimension: int, rows: np.ndarray) -> str:
    for kind in VERTICES:
        if (DIMENSIONS[kind], VERTICES[kind]) == (dimension, rows.shape[1]):
            return kind
    raise RfemError(f"Unsupported {dimension}D cells with {rows.shape[1]} vertices; use {_SUPPORTED}.")


def _built(data: MeshData) -> UnstructuredMesh:
    dimension = max((DIMENSIONS[kind] for kind, block in data.blocks.items() if len(block)), default=0)
    if dimension < 2:
        raise RfemError(
            "The mesh has no surface or volume cells. Once any physical group exists, Gmsh saves only the "
            "cells in groups: add a Physical Surface (or Physical Volume), and mesh with -2 (or -3). For an "
            "interval, use Box."
        )
    # Gmsh 2.2 writes a cell once for each group that holds it.
    blocks = {
        kind: block[np.sort(np.unique(vertex_sets(block), return_index=True)[1])]
        for kind, block in data.blocks.items()
        if DIMENSIONS[kind] == dimension and len(block)
    }
    if dimension == 3 and len(blocks) > 1:
        raise RfemError("Tetrahedra and hexahedra cannot share faces; mesh the part with one kind.")
    used = np.unique(np.concatenate([block.ravel() for block in blocks.values()]))
    if len(used) > MAX_NODES:
        raise RfemError(f"The mesh has {len(used):,} nodes, past the limit of {MAX_NODES:,}; use a coarser one.")
    number = np.full(len(data.points), -1)
    number[used] = np.arange(len(used))
    points = _flattened(np.array(data.points[used], float), dimension)
    groups = []
    for group in data.groups:
        members = {kind: number[cells][(number[cells] >= 0).all(1)] for kind, cells in group.members.items()}
        if members := {kind: cells for kind, cells in members.items() if len(cells)}:
            groups.append(group._replace(members=members))
    blocks = {kind: _oriented(kind, number[block], points) for kind, block in blocks.items()}
    topology = Topology(MeshData(points, blocks, groups))
    _check_untangled(topology)
    _check_joined(topology)
    return UnstructuredMesh(topology, points)


def _flattened(points: np.ndarray, dimension: int) -> np.ndarray:
    if not np.isfinite(points).all():
        raise RfemError("Some node coordinates are NaN or infinite; generate the mesh again.")
    if points.shape[1] < dimension:
        raise RfemError("Volume cells need points with three coordinates.")
    if points.shape[1] == dimension:
        return points
    extent = np.ptp(points, axis=0)
    flat = np.flatnonzero(extent <= 1e-9 * extent.max() + 8 * EPSILON * np.abs(points).max())
    if not len(flat):
        raise RfemError(
            "The surface is not flat, or not parallel to a coordinate plane. For a plate, rotate it into "
            "the x-y plane. For a solid, add a Physical Volume and mesh with -3."
        )
    return np.delete(points, flat[-1], axis=1)


def _near(points: np.ndarray) -> str:
    return "near (" + ", ".join(f"{value:.6g}" for value in points.mean(0)) + ")"


def _oriented(kind: str, block: np.ndarray, points: np.ndarray) -> np.ndarray:
    cell = CELLS[kind]
    with np.errstate(all="ignore"):
        reversed_ = qualities(cell, points[block].transpose(1, 2, 0)).sum(0) < 0
        block = np.where(reversed_[:, None], block[:, cell.mirrored], block)
        bad = np.flatnonzero(~(qualities(cell, points[block].transpose(1, 2, 0)).min(0) > 1e-12))
    if len(bad):
        raise RfemError(
            f"The mesh is tangled: {len(bad)} {kind} cells are flat, inverted in part or not convex, the "
            f"first {_near(points[block[bad[0]]])}. Smooth or regenerate the mesh."
        )
    return block


def _check_untangled(top: Topology) -> None:
    """With every cell positive, two neighbours must run through their common face in opposite directions."""
    corners = top.points[top.side_vertices]
    if top.dimension == 2:
        direction = corners[:, 1] - corners[:, 0]
    else:
        direction = np.cross(corners[:, 2] - corners[:, 0], corners[:, -1] - corners[:, 1])
    folded = np.flatnonzero((top.opposite >= 0) & ((direction * direction[top.opposite]).sum(1) > 0))
    if len(bad := np.concatenate([folded, top.branching])):
        raise RfemError(
            f"The mesh is tangled: cells are inverted or overlap their neighbours {_near(corners[bad[0]])}. "
            "Smooth or regenerate the mesh."
        )


def _check_joined(top: Topology) -> None:
    """Pieces that touch without sharing nodes are nearly always a mistake; a crack within one piece is not."""
    if top.pieces.max() == 0:
        return
    outer = top.opposite < 0
    nodes, first = np.unique(top.side_vertices[outer], return_index=True)
    piece = np.repeat(top.pieces[top.side_cell[outer]], top.side_vertices.shape[1])[first]
    from scipy.spatial import KDTree

    pairs = KDTree(top.points[nodes]).query_pairs(top._slack, output_type="ndarray")
    if len(pairs := pairs[piece[pairs[:, 0]] != piece[pairs[:, 1]]]):
        warn(
            f"Two pieces of the mesh touch {_near(top.points[nodes[pairs[0]]])} but share no nodes, so nothing "
            "passes between them. To join them, use Coherence or BooleanFragments in Gmsh."
        )
