"""Writes a mesh, its groups and nodal fields as Gmsh 4.1 or VTU."""

from __future__ import annotations

import os
from collections.abc import Mapping

import numpy as np

from rfem_core.formats.atomic import check_writable, replacing
from rfem_core.formats.writers.gmsh import write_gmsh
from rfem_core.formats.writers.vtu import write_vtu
from rfem_core.mesh.data import LagrangeCells, MeshData, all_cells, lagrange_cells

SUFFIXES = (".vtu", ".msh")


def write_mesh(
    path: str | os.PathLike[str],
    data: MeshData,
    fields: Mapping[str, np.ndarray] | None = None,
    lagrange: LagrangeCells | None = None,
) -> None:
    """Write a mesh and its nodal fields, in the format that the ending of `path` names.

    With `lagrange`, the fields are given at its points. Gmsh's format takes the field `u` alone.
    """
    check_writable(path, SUFFIXES)
    is_gmsh = os.fspath(path).lower().endswith(".msh")
    if data.node_offsets.cells and (lagrange is None or is_gmsh):
        lagrange = lagrange_cells(data, data.node_offsets.order, all_cells(data))
    lagrange = lagrange and lagrange._replace(points=_padded_to_3d(lagrange.points))
    data = data._replace(points=_padded_to_3d(data.points))
    fields = {name: _padded_to_3d(field) if field.ndim == 2 else field for name, field in (fields or {}).items()}
    with replacing(path) as temporary:
        if is_gmsh:
            write_gmsh(temporary, data, fields.get("u"), lagrange)
        else:
            write_vtu(temporary, data, fields, lagrange)


def _padded_to_3d(vectors: np.ndarray) -> np.ndarray:
    return np.pad(vectors, ((0, 0), (0, max(3 - vectors.shape[1], 0))))
