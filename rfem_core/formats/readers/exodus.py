"""Reads Exodus II files, which are netCDF: their element blocks, element sets, side sets and node sets."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rfem_core.formats.common.errors import DamagedMeshError, FormatError, unsupported_cells
from rfem_core.formats.common.mesh_file import HDF5_SIGNATURE, MeshFile, hdf5_file, hdf5_values, missing_library
from rfem_core.formats.common.raw_mesh import CellBlock, CellList, RawMesh, cell_type_of, split_by
from rfem_core.formats.common.text import decoded_name
from rfem_core.mesh.data import Group, Label, NodeSet, Origin
from rfem_core.mesh.reference.tables import EDGES, FACE_KINDS, VERTICES, corner_lists

# Of a file's variables, only these describe the mesh.
_WANTED = re.compile(r"coord[xyz]?|connect\d+|(eb|ns|ss|els)_(names|prop1)|(node_ns|elem_ss|side_ss|elem_els)\d+")
# By the first letters of the type's name. A shell has its two faces as sides 1 and 2, and then its edges.
_KINDS = {
    **dict.fromkeys(("SPH", "CIR", "POI", "NOD"), "vertex"),
    **dict.fromkeys(("BAR", "BEA", "TRU", "ROD", "EDG", "LIN"), "line"),
    **{"TRI": "triangle", "QUA": "quad", "SHE": "quad", "TET": "tetra", "HEX": "hexahedron"},
    **{"WED": "wedge", "PYR": "pyramid"},
}
_SIDES = {
    "triangle": EDGES["triangle"],
    "quad": EDGES["quad"],
    "tetra": corner_lists("013 123 032 021"),
    "hexahedron": corner_lists("0154 1265 2376 0473 0321 4567"),
    "wedge": corner_lists("0143 1254 0352 0211 3455"),
    "pyramid": corner_lists("0144 1244 2344 0433 0321"),
}
# The upright edges come before those of the top. A hexahedron has its centre before its faces, which start with z.
_NODE_ORDERS = {
    "hexahedron": [*range(12), *range(16, 20), *range(12, 16), 23, 24, 25, 26, 21, 22, 20],
    "wedge": [*range(9), *range(12, 15), *range(9, 12)],
}
# The number of nodes that are read of each kind at the second order, from the most. Writers order the nodes in the
# faces of a wedge differently.
_NODE_COUNTS = {
    **{"line": (3,), "triangle": (6,), "quad": (9, 8)},
    **{"tetra": (10,), "hexahedron": (27, 20), "wedge": (15,), "pyramid": (14, 13)},
}


class _Variable(NamedTuple):
    values: np.ndarray
    element_type: str


def _variable(values: np.ndarray, element_type: str | bytes) -> _Variable:
    name = element_type if isinstance(element_type, str) else decoded_name(bytes(element_type))
    return _Variable(np.array(values), name.strip().upper())


def _variables(file: MeshFile) -> dict[str, _Variable]:
    """Return the variables of the mesh, from any of netCDF's layouts: classic, HDF5, or with wide numbers."""
    if file.data.startswith(HDF5_SIGNATURE):
        with hdf5_file(file.data) as root:
            wanted = {name: root[name] for name in root if _WANTED.fullmatch(name)}
            return {n: _variable(hdf5_values(file, v), v.attrs.get("elem_type", "")) for n, v in wanted.items()}
    if file.data.startswith((b"CDF\x01", b"CDF\x02")):
        from scipy.io import netcdf_file

        opened = netcdf_file(io.BytesIO(file.data))
    elif file.data.startswith(b"CDF\x05"):
        try:
            from netCDF4 import Dataset
        except ImportError:
            raise missing_library("netCDF4") from None
        opened = Dataset("mesh", memory=file.data)
    else:
        raise FormatError("it is not a netCDF file, as an Exodus mesh is. Check that its name has the right ending.")
    with opened:
        wanted = {name: variable for name, variable in opened.variables.items() if _WANTED.fullmatch(name)}
        return {name: _variable(variable[:], getattr(variable, "elem_type", "")) for name, variable in wanted.items()}


def _entities(variables: dict[str, _Variable], short: str, prefix: str, title: str) -> Iterator[tuple[int, Label]]:
    """Yield the index in the file, and the label, of each block or set of one kind that is not empty."""
    indices = sorted(int(name.removeprefix(prefix)) for name in variables if name.startswith(prefix))
    numbers, names = (variables.get(f"{short}_{part}") for part in ("prop1", "names"))
    for index in indices:
        number = index if numbers is None else int(numbers.values[index - 1])
        name = "" if names is None else decoded_name(names.values[index - 1].tobytes())
        yield index, Label(name or f"{title.replace(' ', '')}={number}", number, Origin(title, ignores_case=True))


def _block(variable: _Variable) -> CellBlock:
    nodes = variable.values.astype(int) - 1
    kind = _KINDS.get(variable.element_type[:3])
    if variable.element_type.startswith("SHE") and nodes.shape[1] in (3, 6):
        kind = "triangle"
    if kind is None or nodes.shape[1] < VERTICES[kind]:
        spline = " (spline)" if variable.element_type.startswith("BEX") else ""
        raise FormatError(unsupported_cells(variable.element_type + spline))
    count = next((count for count in _NODE_COUNTS.get(kind, ()) if count <= nodes.shape[1]), VERTICES[kind])
    order = _NODE_ORDERS.get(kind, list(range(count)))[:count]
    return CellBlock(cell_type_of(kind, count), nodes[:, order], "" if kind == "vertex" else variable.element_type)


def _side_groups(label: Label, block: CellBlock, nodes: np.ndarray, sides: np.ndarray, is_shell: bool) -> list[Group]:
    groups = []
    for side, rows in split_by(sides - 2 * is_shell):
        if block.kind not in _SIDES or (is_shell and side in (-1, 0)):
            groups.append(label.group(block.kind, nodes[rows]))
        elif 1 <= side <= len(_SIDES[block.kind]):
            groups.append(label.group(FACE_KINDS[block.kind], nodes[rows][:, _SIDES[block.kind][side - 1]]))
        else:
            raise DamagedMeshError(f"the side set {label.name!r} has a side that its {block.source} cell lacks")
    return groups


def read_exodus(file: MeshFile) -> RawMesh:
    variables = _variables(file)

    def from_zero(name: str) -> np.ndarray:
        return variables[name].values.astype(int) - 1

    axes = [variables[f"coord{axis}"].values for axis in "xyz" if f"coord{axis}" in variables]
    if not axes and "coord" not in variables:
        raise FormatError("it has no coordinates, so it is no Exodus mesh. Check that its name has the right ending.")
    points = np.array(axes or variables["coord"].values, float).T

    blocks, groups = [], []
    for index, label in _entities(variables, "eb", "connect", "block"):
        blocks.append(_block(variables[f"connect{index}"]))
        groups.append(label.group(blocks[-1].kind, blocks[-1].nodes))
    cells = CellList(blocks)
    for index, label in _entities(variables, "els", "elem_els", "element set"):
        groups += cells.groups(label, from_zero(f"elem_els{index}"))
    for index, label in _entities(variables, "ss", "elem_ss", "side set"):
        for owner, nodes, places in cells.by_block(from_zero(f"elem_ss{index}")):
            block = blocks[owner]
            sides = from_zero(f"side_ss{index}")[places] + 1
            is_shell = "SHELL" in block.source or (block.kind == "triangle" and points.shape[1] == 3)
            groups += _side_groups(label, block, nodes, sides, is_shell)
    node_sets = _entities(variables, "ns", "node_ns", "node set")
    return RawMesh(points, blocks, groups, [NodeSet(label, from_zero(f"node_ns{index}")) for index, label in node_sets])
