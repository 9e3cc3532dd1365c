"""Writes a mesh, its groups and a nodal field as Gmsh 4.1 or VTU."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from rfem_core.files.atomic import check_writable, replacing
from rfem_core.files.gmsh.writer import write_gmsh
from rfem_core.files.mesh_data import GROUP_PREFIX, MeshData, all_cells, in_group

SUFFIXES = (".vtu", ".msh")


def write_mesh(path: str | os.PathLike[str], data: MeshData, field: np.ndarray | None = None) -> None:
    check_writable(path, SUFFIXES)
    data = data._replace(points=_padded_to_3d(data.points))
    if field is not None and field.ndim == 2 and field.shape[1] < 3:
        field = _padded_to_3d(field)
    with replacing(path) as temporary:
        if os.fspath(path).lower().endswith(".msh"):
            write_gmsh(temporary, data, field)
        else:
            _write_vtu(temporary, data, field)


def _padded_to_3d(vectors: np.ndarray) -> np.ndarray:
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def _write_vtu(path: Path, data: MeshData, field: np.ndarray | None) -> None:
    import meshio

    if field is None:
        blocks = all_cells(data)
        point_data = {}
    else:
        blocks = data.blocks  # beside a field, faces would only hide the cells in a viewer
        point_data = {"u": field}
    cell_data = {}
    for group in data.groups:
        if group.members.keys() & blocks.keys():
            indicators = [in_group(group, kind, cells).astype(np.int8) for kind, cells in blocks.items()]
            cell_data[f"{GROUP_PREFIX}{group.name or group.number}"] = indicators
    meshio.vtu.write(path, meshio.Mesh(data.points, list(blocks.items()), point_data, cell_data))
