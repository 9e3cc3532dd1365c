"""Writes a mesh, its groups and a nodal field as Gmsh 4.1 or VTU."""

from __future__ import annotations

import os

import numpy as np

from rfem_core.files.atomic import check_writable, replacing
from rfem_core.files.gmsh.writer import write_gmsh
from rfem_core.files.mesh_data import MeshData
from rfem_core.files.vtk.writer import write_vtu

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
            write_vtu(temporary, data, field)


def _padded_to_3d(vectors: np.ndarray) -> np.ndarray:
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))
