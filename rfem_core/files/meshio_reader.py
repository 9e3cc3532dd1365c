"""Reads the formats other than Gmsh's, through meshio."""

from __future__ import annotations

import contextlib
import io
from typing import TYPE_CHECKING

import numpy as np

from rfem_core.files.mesh_data import DIMENSIONS, GROUP_PREFIX, CellBlock, Membership, RawMesh, linear_kind

if TYPE_CHECKING:
    import meshio

# The cell arrays in which other programs store the number of a group.
_GROUP_NUMBER_ARRAYS = ("gmsh:physical", "CellEntityIds", "medit:ref")


def read_with_meshio(path: str) -> RawMesh:
    """Raises ValueError where meshio names a cause. On other files it raises anything, even SystemExit."""
    import meshio

    read = meshio.vtu.read if path.lower().endswith(".vtu") else meshio.read
    try:
        # meshio prints its complaints.
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            mesh = read(path)
    except meshio.ReadError as error:
        raise ValueError(str(error)) from error

    blocks = []
    for index, block in enumerate(mesh.cells):
        has_nodes = isinstance(block.data, np.ndarray) and block.data.size > 0
        if has_nodes and not 0 <= block.data.min() <= block.data.max() < len(mesh.points):
            raise ValueError("an element refers to a node that does not exist")
        kind = linear_kind(block.type)
        memberships = []
        if has_nodes and kind in DIMENSIONS:
            memberships = _memberships(mesh, index, DIMENSIONS[kind])
        blocks.append(CellBlock(block.type, block.data, memberships))
    return RawMesh(mesh.points, blocks)


def _memberships(mesh: meshio.Mesh, block_index: int, dimension: int) -> list[Membership]:
    names = _group_names(mesh, dimension)
    memberships = []
    for array_name, arrays in mesh.cell_data.items():
        labels = np.ravel(arrays[block_index])
        if array_name in _GROUP_NUMBER_ARRAYS:
            for number in np.unique(labels[labels > 0]):
                memberships.append(Membership(names.get(int(number)), int(number), labels == number))
        elif array_name.startswith(GROUP_PREFIX):
            memberships.append(Membership(array_name.removeprefix(GROUP_PREFIX), None, labels != 0))
    for set_name, rows in mesh.cell_sets.items():
        if not set_name.startswith("gmsh:") and rows[block_index] is not None:
            memberships.append(Membership(set_name, None, np.asarray(rows[block_index], int)))
    return memberships


def _group_names(mesh: meshio.Mesh, dimension: int) -> dict[int, str]:
    """The names of the groups of one dimension, by number."""
    names = {}
    for name, field in mesh.field_data.items():
        if np.shape(field) == (2,):
            number, group_dimension = field
            if int(group_dimension) == dimension:
                names[int(number)] = name
    return names
