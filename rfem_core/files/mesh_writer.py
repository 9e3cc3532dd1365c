"""Writes a mesh, its groups and nodal fields as Gmsh 4.1 or VTU."""

from __future__ import annotations

import os
from collections.abc import Mapping

import numpy as np

from rfem_core.files.atomic import check_writable, replacing
from rfem_core.files.gmsh.writer import write_gmsh
from rfem_core.files.mesh_data import MeshData
from rfem_core.files.vtk.lagrange import LagrangeCells
from rfem_core.files.vtk.writer import write_vtu

SUFFIXES = (".vtu", ".msh")


def write_mesh(
    path: str | os.PathLike[str],
    data: MeshData,
    fields: Mapping[str, np.ndarray] | None = None,
    lagrange: LagrangeCells | None = None,
) -> None:
    """With `lagrange`, which only VTU takes, the fields are at its points. Gmsh's format takes the field `u` alone."""
    check_writable(path, SUFFIXES)
    data = data._replace(points=_padded_to_3d(data.points))
    fields = {name: _padded_to_3d(field) if field.ndim == 2 else field for name, field in (fields or {}).items()}
    with replacing(path) as temporary:
        if os.fspath(path).lower().endswith(".msh"):
            write_gmsh(temporary, data, fields.get("u"))
        else:
            write_vtu(temporary, data, fields, lagrange and lagrange._replace(points=_padded_to_3d(lagrange.points)))


def _padded_to_3d(vectors: np.ndarray) -> np.ndarray:
    return np.pad(vectors, ((0, 0), (0, max(3 - vectors.shape[1], 0))))
