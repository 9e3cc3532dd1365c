"""Reads the formats that rfem has no reader of its own for, through meshio."""

from __future__ import annotations

import contextlib
import io

import numpy as np

from rfem_core.formats.common.errors import FormatError
from rfem_core.formats.common.mesh_file import MeshFile, missing_library
from rfem_core.formats.common.raw_mesh import CellBlock, CellList, RawMesh, groups_from_arrays
from rfem_core.mesh.data import Label, Origin

CELL_SET = Origin("set", is_in_first_release=True)


def read_with_meshio(file: MeshFile, file_format: str | None = None) -> RawMesh:
    import meshio

    complaints = io.StringIO()
    try:
        with contextlib.redirect_stdout(complaints), contextlib.redirect_stderr(complaints):
            mesh = meshio.read(file.path, file_format)
    except ImportError as error:
        raise missing_library(error.name or str(error)) from error
    except (meshio.ReadError, SystemExit) as error:  # it prints some causes, and then exits
        cause = " ".join((complaints.getvalue() if isinstance(error, SystemExit) else str(error)).split())
        raise FormatError(
            f"meshio says: {cause.rstrip('.')}. Check the ending of its name, or export it as Gmsh or VTU."
        ) from error

    cells = CellList([CellBlock(block.type, block.data) for block in mesh.cells])
    kinds = [block.kind for block in cells.blocks]
    names = {(int(field[1]), int(field[0])): name for name, field in mesh.field_data.items() if np.shape(field) == (2,)}
    arrays = {
        name: np.concatenate([np.ravel(part) for part in parts]) for name, parts in mesh.cell_data.items() if parts
    }
    groups = groups_from_arrays(cells, arrays, names)
    for name, parts in mesh.cell_sets.items():
        for kind, block, rows in zip(kinds, cells.blocks, parts):
            if not name.startswith("gmsh:") and rows is not None:
                groups.append(Label(name, None, CELL_SET).group(kind, block.nodes[np.asarray(rows, int)]))
    return RawMesh(mesh.points, list(cells.blocks), groups)
