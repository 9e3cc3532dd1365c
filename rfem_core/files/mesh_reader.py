"""Reads mesh files through meshio."""

from __future__ import annotations

import contextlib
import io
import os
import re
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from rfem_core.files.atomic import read_bytes
from rfem_core.files.gmsh_sections import Sections, split_sections
from rfem_core.files.mesh_data import DIMENSIONS, VERTICES, Group, MeshData
from rfem_core.util.errors import RfemError, warn

MAX_BYTES = 500_000_000
# A VTU file has no groups, so each is a cell array of this name that is 1 on its members.
GROUP_PREFIX = "group:"
# The pairs of corners between which the first mid-side nodes of a second-order cell lie.
_FIRST_EDGES = {"line": [(0, 1)], "triangle": [(0, 1), (1, 2), (2, 0)], "quad": [(0, 1), (1, 2), (2, 3), (3, 0)]}
_FIRST_EDGES.update(tetra=_FIRST_EDGES["triangle"], hexahedron=_FIRST_EDGES["quad"])
_SECOND_ORDER = {"line3", "triangle6", "quad8", "quad9", "tetra10", "hexahedron20", "hexahedron27"}


def read_mesh_data(path: str | os.PathLike[str]) -> MeshData:
    data, name = read_bytes(path, MAX_BYTES), os.fspath(path)
    try:
        sections = split_sections(data) if name.lower().endswith(".msh") or b"$MeshFormat" in data[:20] else None
        # meshio prints its complaints, and ends the process on some files.
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            mesh = (
                _read_gmsh(sections)
                if sections
                else meshio.vtu.read(name)
                if name.lower().endswith(".vtu")
                else meshio.read(name)
            )
        for block in mesh.cells:
            if (
                isinstance(block.data, np.ndarray)
                and block.data.size
                and not 0 <= block.data.min() <= block.data.max() < len(mesh.points)
            ):
                raise ValueError("an element refers to a node that does not exist")
    except (Exception, SystemExit) as error:
        cause = str(error) if isinstance(error, ValueError | meshio.ReadError) else ""
        raise RfemError(
            f"Cannot read the mesh {name}: {cause or 'it is truncated, damaged or of an unknown format'}. Export it "
            "again from Gmsh, whole and unpartitioned, in format 4.1 or 2.2 and without parametric coordinates."
        ) from error
    kinds = [_linear_kind(block.type, name) for block in mesh.cells]
    cells = [np.asarray(block.data[:, : VERTICES[kind]], int) for block, kind in zip(mesh.cells, kinds)]
    if any(_is_curved(mesh.points, block, kind) for block, kind in zip(mesh.cells, kinds)):
        warn(f"{name} has curved cells, which are read as straight ones. Refine the mesh along its curved boundaries.")
    members: dict[tuple[str | None, int | None, int], dict[str, list[np.ndarray]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for i, (kind, block) in enumerate(zip(kinds, cells)):
        for label, number, chosen in _memberships(mesh, sections, i, DIMENSIONS[kind]) if len(block) else ():
            members[label, number, DIMENSIONS[kind]][kind].append(block[chosen])
    groups = [
        Group(*key, {kind: np.concatenate(parts) for kind, parts in found.items()}) for key, found in members.items()
    ]
    blocks = {kind: np.concatenate([c for k, c in zip(kinds, cells) if k == kind]) for kind in dict.fromkeys(kinds)}
    return MeshData(mesh.points, blocks, groups)


def _read_gmsh(sections: Sections) -> meshio.Mesh:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "mesh.msh")).write_bytes(sections.rest)
        return meshio.gmsh.read(path)


def _linear_kind(kind: str, name: str) -> str:
    linear = re.sub(r"\d+$", "", kind)
    if linear not in VERTICES:
        raise RfemError(
            f"{name} has {kind} cells, which are unsupported. Mesh it with triangles, quadrilaterals, "
            "tetrahedra or hexahedra only."
        )
    return linear


def _is_curved(points: np.ndarray, block: meshio.CellBlock, kind: str) -> bool:
    if block.type == kind:
        return False
    # At any order the nodes of the first edge follow the corners; at the second, so do those of the next edges.
    edges = _FIRST_EDGES[kind][: None if block.type in _SECOND_ORDER else 1]
    for k, (a, b) in enumerate(edges):
        start, end, middle = (points[block.data[:, i]] for i in (a, b, VERTICES[kind] + k))
        edge, offset = end - start, middle - start
        across = offset - edge * ((edge * offset).sum(1) / ((edge**2).sum(1) + 1e-300))[:, None]
        if (np.linalg.norm(across, axis=1) > 1e-6 * np.linalg.norm(edge, axis=1)).any():
            return True
    return False


def _memberships(
    mesh: meshio.Mesh, sections: Sections | None, i: int, dimension: int
) -> list[tuple[str | None, int | None, Any]]:
    """The name, number and rows of each group that has cells in block i."""
    if sections is not None and sections.entities is not None:
        numbers = sections.entities.get((dimension, int(mesh.cell_data["gmsh:geometrical"][i][0])), [])
        return [(sections.names.get((dimension, n)), n, slice(None)) for n in numbers]
    names = (
        sections.names
        if sections
        else {(int(v[1]), int(v[0])): k for k, v in mesh.field_data.items() if np.shape(v) == (2,)}
    )
    found: list[tuple[str | None, int | None, Any]] = []
    for key, arrays in mesh.cell_data.items():
        tags = np.ravel(arrays[i])
        if key in ("gmsh:physical", "CellEntityIds", "medit:ref"):
            found += [(names.get((dimension, int(n))), int(n), tags == n) for n in np.unique(tags) if n > 0]
        elif key.startswith(GROUP_PREFIX):
            found.append((key.removeprefix(GROUP_PREFIX), None, tags != 0))
    sets = {key: rows[i] for key, rows in mesh.cell_sets.items() if not key.startswith("gmsh:")}
    return found + [(key, None, np.asarray(rows, int)) for key, rows in sets.items() if rows is not None]
