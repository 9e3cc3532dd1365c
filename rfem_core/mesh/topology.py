"""The connectivity and the groups of an unstructured mesh: all that stays when its nodes move."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse

from rfem_core.files.mesh_data import Group, MeshData, vertex_sets
from rfem_core.mesh.base import AXES, bounds_of, several
from rfem_core.mesh.cells import CELLS
from rfem_core.util.arrays import Array
from rfem_core.util.errors import RfemError, unknown

GMSH_GROUPS = {0: "Point", 1: "Curve", 2: "Surface", 3: "Volume"}


class Topology:
    """Cells are numbered through the blocks in turn. A side is one face of one cell."""

    def __init__(self, data: MeshData) -> None:
        self.points, self.blocks, self.groups = data
        self.dimension = self.points.shape[1]
        ends = np.cumsum([0, *(len(block) for block in self.blocks.values())])
        self.ranges = {kind: slice(a, b) for kind, a, b in zip(self.blocks, ends, ends[1:])}
        self.cell_keys = np.concatenate([vertex_sets(block) for block in self.blocks.values()])
        sides, cells, faces = [], [], []
        for (kind, block), first in zip(self.blocks.items(), ends):
            for number, face in enumerate(CELLS[kind].faces):
                sides.append(block[:, face])
                cells.append(first + np.arange(len(block)))
                faces.append(np.full(len(block), number))
        self.side_vertices, self.side_cell, self.side_face = map(np.concatenate, (sides, cells, faces))
        self.side_keys = vertex_sets(self.side_vertices)
        order = np.argsort(self.side_keys, kind="stable")
        paired = self.side_keys[order[1:]] == self.side_keys[order[:-1]]
        self.branching = order[1:-1][paired[1:] & paired[:-1]]
        # The same face seen from the neighbouring cell, or -1 on the boundary.
        self.opposite = np.full(len(order), -1)
        self.opposite[order[1:][paired]] = order[:-1][paired]
        self.opposite[order[:-1][paired]] = order[1:][paired]

    @cached_property
    def pieces(self) -> Int[Array, " cells"]:
        inner = np.flatnonzero(self.opposite >= 0)
        pairs = (self.side_cell[inner], self.side_cell[self.opposite[inner]])
        graph = sparse.coo_array((np.ones(len(inner)), pairs), shape=(len(self.cell_keys),) * 2)
        return sparse.csgraph.connected_components(graph, directed=False)[1]

    def members(self, group: Group) -> Bool[Array, " n"]:
        """The cells, or the sides, that a group of their dimension holds."""
        keys = np.concatenate([vertex_sets(cells) for cells in group.members.values()])
        return np.isin(self.cell_keys if group.dimension == self.dimension else self.side_keys, keys)

    def _find(self, name: Any, dimension: int, what: str, extra: list[str]) -> Bool[Array, " n"] | None:
        matches = [g for g in self.groups if str(name) == g.name]
        matches = matches or [g for g in self.groups if g.number is not None and str(name) == str(g.number)]
        if found := [self.members(g) for g in matches if g.dimension == dimension]:
            return np.any(found, axis=0)
        if name in extra:
            return None
        known = [g.name or g.number for g in self.groups if g.dimension == dimension]
        hint = f"In Gmsh, a {what} is a Physical {GMSH_GROUPS[dimension]}"
        hint += f", and {name!r} is a Physical {GMSH_GROUPS[matches[0].dimension]}." if matches else "."
        raise unknown(what, name, [*known, *extra], hint)

    def region(self, region: Any) -> Bool[Array, " cells"]:
        inside = np.full(len(self.cell_keys), region is None)
        for name in [] if region is None else several(region):
            inside |= self._box(name) if isinstance(name, Mapping) else self._find(name, self.dimension, "region", [])
        if not inside.any():
            raise RfemError(f"The region {region!r} holds no cell of the mesh.")
        return inside

    def _box(self, box: Mapping[str, Any]) -> Bool[Array, " cells"]:
        low, high = bounds_of(box, self.dimension, "region").T
        inside = []
        for block in self.blocks.values():
            first, last = self.points[block].min(1) + self._slack, self.points[block].max(1) - self._slack
            inside.append(((low <= first) & (last <= high)).all(1))
            if (((first < high) & (low < last)).all(1) & ~inside[-1]).any():
                raise RfemError(
                    f"The region {box!r} cuts through cells. Mesh the interface, and name the region by its "
                    "physical group."
                )
        return np.concatenate(inside)

    @cached_property
    def _slack(self) -> float:
        return 1e-9 * np.ptp(self.points, axis=0).max() + 1e-15 * np.abs(self.points).max()

    def boundary(self, on: Any) -> Bool[Array, " sides"]:
        """The sides that make up `on`. A face between two cells counts once."""
        extremes = [name + end for name in AXES[: self.dimension] for end in ("min", "max")]
        chosen = np.zeros(len(self.side_keys), bool)
        for name in several(on):
            sides = self._find(name, self.dimension - 1, "boundary", ["boundary", *extremes])
            if sides is None:
                sides = self.opposite < 0
                if name != "boundary":
                    position = self.points[:, AXES.index(name[0])]
                    end = position.min() if name.endswith("min") else position.max()
                    sides &= (np.abs(position - end) <= self._slack)[self.side_vertices].all(1)
            if not sides.any():
                raise RfemError(f"The boundary {name!r} holds no face of any cell; name another.")
            chosen |= sides
        return chosen & (self.opposite < np.arange(len(chosen)))
