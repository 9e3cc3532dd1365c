"""Groups from arrays with one entry for each cell, as VTK, XDMF and others hold them."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np

from rfem_core.formats.common.raw_mesh import GROUP_PREFIX, CellList, split_by
from rfem_core.mesh.data import MEDIT_REFERENCE, PHYSICAL_GROUP, Group, Label, Origin

# In these, other programs store the number of a group, or zero for none.
_NUMBER_ARRAYS = {"gmsh:physical": PHYSICAL_GROUP, "CellEntityIds": PHYSICAL_GROUP, "medit:ref": MEDIT_REFERENCE}
# These count cells or processes, or are a program's own records.
_BOOKKEEPING = re.compile(r"^vtk|^gmsh:|orig|global|pedigree|^(cell|elem\w*?)_?ids?$|rank|partition|proc|ghost", re.I)
_MATERIAL = re.compile(r"mat|region|domain|block|tag|marker|zone|part|attribute|group|prop|physical|label", re.I)
# An array whose name does not speak of materials gives groups only if it has at most this many values.
MOST_VALUES = 64
# The end of a name such as "material=2".
_VALUE = re.compile(r"=(-?\d{1,18})$")


def groups_from_arrays(
    cells: CellList, arrays: Mapping[str, np.ndarray], names: Mapping[tuple[int, int], str] | None = None
) -> list[Group]:
    """Each value of an array of whole numbers is the group `array=value`, and has that number.

    Where two arrays share a number, it means the first group, so materials come first. `names` holds those of
    physical groups, by dimension and number.
    """
    groups = []
    for array in sorted(arrays, key=lambda name: (name not in _NUMBER_ARRAYS, "mat" not in name.lower())):
        values = np.ravel(arrays[array])
        if len(values) != cells.count or values.dtype.kind not in "iufb":
            continue
        if array.startswith(GROUP_PREFIX):
            name = array.removeprefix(GROUP_PREFIX)
            match = _VALUE.search(name)
            groups += cells.groups(Label(name, int(match[1]) if match else None), np.flatnonzero(values))
        elif array in _NUMBER_ARRAYS:
            for number, chosen in split_by(values.astype(int)):
                for group in cells.groups(Label(None, number, _NUMBER_ARRAYS[array]), chosen) if number > 0 else []:
                    groups.append(group._replace(name=(names or {}).get((group.dimension, number))))
        elif _holds_groups(array, values):
            for number, chosen in split_by(values.astype(int)):
                groups += cells.groups(Label(f"{array}={number}", number, Origin(f"array {array}")), chosen)
    return groups


def _holds_groups(name: str, values: np.ndarray) -> bool:
    if _BOOKKEEPING.search(name):
        return False
    if _MATERIAL.search(name):
        return bool((np.isfinite(values) & (values == np.round(values))).all())
    return values.dtype.kind in "iu" and len(np.unique(values)) <= MOST_VALUES
