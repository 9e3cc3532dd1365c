"""Reads MED files, as Salome and code_aster write them.

Each node and cell belongs to one family, and each family to some groups. Tables are stored column by column.
"""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from rfem_core.formats.common.errors import DamagedMeshError, FormatError, unsupported_cells
from rfem_core.formats.common.mesh_file import MeshFile, hdf5_file, hdf5_values
from rfem_core.formats.common.raw_mesh import CellBlock, RawMesh, cell_type_of, split_by
from rfem_core.formats.common.text import decoded_name
from rfem_core.mesh.data import Label, NodeSet, Origin

if TYPE_CHECKING:
    import h5py

GROUP = Origin("group")
# The kind and the number of nodes of each type. Those of cells come in VTK's order, but for a mirror image.
_TYPES = {
    "PO1": ("vertex", 1),
    **{f"SE{count}": ("line", count) for count in (2, 3, 4)},
    **{f"TR{count}": ("triangle", count) for count in (3, 6, 7)},
    **{f"QU{count}": ("quad", count) for count in (4, 8, 9)},
    **{"TE4": ("tetra", 4), "T10": ("tetra", 10)},
    **{"HE8": ("hexahedron", 8), "H20": ("hexahedron", 20), "H27": ("hexahedron", 27)},
    **{"PE6": ("wedge", 6), "P15": ("wedge", 15), "P18": ("wedge", 18), "PY5": ("pyramid", 5), "P13": ("pyramid", 13)},
}
_HEXAHEDRON_27 = [*range(20), 24, 22, 21, 23, 20, 25, 26]
NAME_BYTES = 80


def read_med(file: MeshFile) -> RawMesh:
    with hdf5_file(file.data) as root:
        meshes = list(root.get("ENS_MAA", ()))
        if len(meshes) != 1:
            raise FormatError(f"it holds {len(meshes)} meshes, {meshes}. Export the one that you want on its own.")
        mesh = root["ENS_MAA"][meshes[0]]
        if mesh.attrs.get("TYP", 0) or mesh.attrs.get("REP", 0):
            raise FormatError(
                "its mesh is structured, or not in Cartesian coordinates. Export it as an unstructured one."
            )
        # From version 3, the mesh lies under its time step, and the families lie apart.
        step = mesh if "NOE" in mesh else mesh[min(mesh)]
        families = mesh.get("FAS") or root.get(f"FAS/{meshes[0]}") or {}
        return _read_step(file, step, _labels_by_family(file, families))


def _labels_by_family(file: MeshFile, families: h5py.Group) -> dict[int, list[Label]]:
    labels: dict[int, list[Label]] = defaultdict(list)
    for family in (family for part in ("ELEME", "NOEUD") for family in families.get(part, {}).values()):
        if "GRO" in family:
            text = hdf5_values(file, family["GRO/NOM"]).tobytes()
            names = [decoded_name(text[start : start + NAME_BYTES]) for start in range(0, len(text), NAME_BYTES)]
            labels[int(family.attrs["NUM"])] += [Label(name, None, GROUP) for name in names if name]
    return labels


def _read_step(file: MeshFile, step: h5py.Group, labels: dict[int, list[Label]]) -> RawMesh:
    """Return the mesh of one time step. `labels` holds the groups of each family."""

    def members(part: h5py.Group) -> list[tuple[Label, np.ndarray]]:
        families = split_by(hdf5_values(file, part["FAM"])) if "FAM" in part else ()
        return [(label, rows) for family, rows in families for label in labels.get(family, ())]

    coordinates = step["NOE/COO"]
    points = hdf5_values(file, coordinates).reshape(-1, int(coordinates.attrs["NBR"])).T
    blocks, groups = [], []
    for name, part in step.get("MAI", {}).items():
        if name not in _TYPES:
            raise FormatError(unsupported_cells(f"{name} (polytope)"))
        kind, count = _TYPES[name]
        if "NOD" not in part:
            raise DamagedMeshError(f"its {name} cells list no nodes")
        nodes = hdf5_values(file, part["NOD"]).astype(int).reshape(count, -1).T - 1
        blocks.append(CellBlock(cell_type_of(kind, count), nodes[:, _HEXAHEDRON_27] if name == "H27" else nodes))
        groups += [label.group(kind, nodes[rows]) for label, rows in members(part)]
    return RawMesh(points, blocks, groups, [NodeSet(label, rows) for label, rows in members(step["NOE"])])
