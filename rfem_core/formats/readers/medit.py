"""Reads Medit's text files: keywords, each with a count and a table whose last column is a reference."""

from __future__ import annotations

import re

import numpy as np

from rfem_core.formats.common.errors import DamagedMeshError, FormatError, unsupported_cells
from rfem_core.formats.common.gmsh_cells import from_gmsh_order
from rfem_core.formats.common.mesh_file import MeshFile
from rfem_core.formats.common.raw_mesh import CellBlock, CellList, RawMesh, cell_type_of, groups_from_arrays
from rfem_core.formats.common.text import decoded, parse_numbers

_TYPES = {
    **{"edges": ("line", 2), "edgesp2": ("line", 3), "triangles": ("triangle", 3), "trianglesp2": ("triangle", 6)},
    **{"quadrilaterals": ("quad", 4), "quadrilateralsq2": ("quad", 9), "tetrahedra": ("tetra", 4)},
    **{"tetrahedrap2": ("tetra", 10), "hexahedra": ("hexahedron", 8), "hexaedra": ("hexahedron", 8)},
    **{"prisms": ("wedge", 6), "pentahedra": ("wedge", 6), "pyramids": ("pyramid", 5)},
}
# Gmsh writes these second-order cells under the keyword of the first order, with their nodes in its own order.
_GMSH_COUNTS = {"quad": (8, 9), "hexahedron": (20, 27), "wedge": (15, 18), "pyramid": (13, 14)}
_OTHER_CELLS = re.compile(r"(polygons|polyhedra)\w*|(prisms|pyramids|triangles|quadrilaterals|\w+hedra)[pq]\d")
_KEYWORD = re.compile(r"(?<!\S)([A-Za-z]\w+)")


def _table(keyword: str, text: str, widths: tuple[int, ...]) -> np.ndarray:
    numbers = parse_numbers(text.encode(), float)
    for width in widths:
        if len(numbers) and len(numbers) - 1 == numbers[0] * width:
            return numbers[1:].reshape(-1, width)
    raise DamagedMeshError(f"its list of {keyword} is not as long as its count says")


def read_medit(file: MeshFile) -> RawMesh:
    _, *parts = _KEYWORD.split(re.sub(r'#.*|"[^"]*"', "", decoded(file.data)))
    sections = [(keyword.lower(), text) for keyword, text in zip(parts[::2], parts[1::2])]
    keywords = dict(sections)
    if "mfem" in keywords or not {"dimension", "vertices"} <= keywords.keys():
        raise FormatError("it is not in Medit's format, which a name in .mesh stands for. Export it as Gmsh or VTK.")
    # Some programs write a third coordinate in 2D too.
    points = _table("Vertices", keywords["vertices"], (int(keywords["dimension"]) + 1, 4))[:, :-1]

    blocks, references = [], [np.zeros(0)]
    for keyword, text in sections:
        if keyword in _TYPES:
            kind, count = _TYPES[keyword]
            table = _table(keyword, text, (count + 1, *(n + 1 for n in _GMSH_COUNTS.get(kind, ())))).astype(int)
            cell_type, nodes = cell_type_of(kind, table.shape[1] - 1), table[:, :-1] - 1
            blocks.append(CellBlock(cell_type, nodes if nodes.shape[1] == count else from_gmsh_order(nodes, cell_type)))
            references.append(table[:, -1])
        elif _OTHER_CELLS.fullmatch(keyword) and text.split() != ["0"]:
            raise FormatError(unsupported_cells(keyword.capitalize()))
    return RawMesh(points, blocks, groups_from_arrays(CellList(blocks), {"medit:ref": np.concatenate(references)}))
