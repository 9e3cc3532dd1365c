"""A mesh as a reader gives it, and the errors that readers raise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rfem_core.mesh.data import Group, NodeSet
from rfem_core.mesh.reference.tables import VERTICES

# A VTU file has no groups, so each is a cell array of this name that is 1 on its members.
GROUP_PREFIX = "group:"


class CellBlock(NamedTuple):
    """Cells of one type, with all their nodes."""

    # The kind, and past the first order the number of nodes: "triangle", "triangle6", "triangle10".
    cell_type: str
    # A row of point indices for each cell, in VTK's order of nodes: corners first.
    nodes: np.ndarray
    # Given for elements that bear load, such as beams: their name and place in the file. They may not be left out.
    source: str = ""

    @property
    def kind(self) -> str:
        """That of the cell which the corners span: "triangle" for "triangle6"."""
        kind = self.cell_type.rstrip("0123456789")
        if kind not in VERTICES:
            raise FormatError(unsupported_cells(self.cell_type))
        return kind

    @property
    def corners(self) -> np.ndarray:
        return self.nodes[:, : VERTICES[self.kind]]


class RawMesh(NamedTuple):
    """The points and the blocks of cells, in the order of the file. A group may come in several parts."""

    points: np.ndarray
    blocks: list[CellBlock]
    groups: list[Group]
    node_sets: Sequence[NodeSet] = ()
    periodic: Sequence[np.ndarray] = ()
    # Whether the types of its cells are those of a body of revolution.
    is_axisymmetric: bool = False


class FormatError(ValueError):
    """Why a mesh file is refused, and the cure."""


class DamagedMeshError(FormatError):
    """The file does not follow its format."""

    def __init__(self, fault: str = "its counts and its numbers do not agree") -> None:
        super().__init__(f"it is truncated or damaged: {fault}. Copy it, or export it, again.")


def unsupported_cells(name: str) -> str:
    return (
        f"it has {name} cells, which are unsupported. Mesh it with triangles, quadrilaterals, tetrahedra or "
        "hexahedra only, and of the first order if the format has no others."
    )


def cell_type_of(kind: str, node_count: int) -> str:
    return kind if node_count == VERTICES[kind] else f"{kind}{node_count}"
