"""The regions, boundaries and points of an unstructured mesh, and those that sets of nodes stand for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse

from rfem_core.mesh.data import MEDIT_REFERENCE, PHYSICAL_GROUP, Group, NodeSet
from rfem_core.mesh.names import (
    AXES,
    Chosen,
    LowerGroup,
    NodeAt,
    OnAxis,
    Place,
    Without,
    as_list,
    bounds_of,
    side_names,
    written,
)
from rfem_core.mesh.topology.connectivity import NO_SIDE, Connectivity
from rfem_core.util.errors import RfemError, listed, unknown, warn

GMSH_GROUPS = {0: "Point", 1: "Curve", 2: "Surface", 3: "Volume"}
# What a group holds, by its dimension less that of the mesh.
_MEMBERS = {0: "cells", -1: "faces", -2: "edges"}
# A file of six digits may have rounded a coordinate by this share of the largest.
FILE_ROUNDING = 5e-6
# A face on the bounding box may be off it by that rounding, up to this share of its own width.
ROUNDED_FACE = 2e-3


class Topology(Connectivity):
    """The connectivity of a mesh, with the selection of its cells, sides and vertices by name."""

    def _groups_named(self, name: Place, dimension: int) -> list[Group]:
        """Find groups by name; else by number, in the first origin that has it; else ignoring case, if allowed."""
        groups = [group for group in self.groups if group.dimension == dimension]
        if by_name := [group for group in groups if str(name) == group.name]:
            return by_name
        if by_number := [group for group in groups if group.number is not None and str(name) == str(group.number)]:
            return [group for group in by_number if group.origin == by_number[0].origin]
        if name in self._built_in_names(dimension):
            return []
        return [group for group in groups if group.origin.ignores_case and group.title.upper() == str(name).upper()]

    def _built_in_names(self, dimension: int) -> list[str]:
        return ["boundary", *side_names(self.dimension)] if dimension == self.dimension - 1 else []

    def _is_boundary(self, name: Place) -> bool:
        return bool(self._groups_named(name, self.dimension - 1)) or name in self._built_in_names(self.dimension - 1)

    def _named(self, name: Place, dimension: int) -> Bool[np.ndarray, " n"] | None:
        """Return the members of the groups of this name or number and this dimension, if there are any."""
        members = [self.members(group) for group in self._groups_named(name, dimension)]
        return np.any(members, axis=0) if members else None

    def titles(self, dimension: int) -> list[str]:
        """Return the groups of one dimension, as messages list them. A bare number says what it numbers."""
        groups = [group for group in self.groups if group.dimension == dimension]
        titles = [g.title if g.name or not g.origin.title else f"{g.number} ({g.origin.title})" for g in groups]
        return list(dict.fromkeys(titles))

    def _unknown(self, what: str, name: Place, dimension: int) -> RfemError:
        known = [*self.titles(dimension), *self._built_in_names(dimension)]
        hints = ["Give the coordinates of each point instead, or a load on faces."] if dimension == 0 else []
        if all(group.origin == PHYSICAL_GROUP for group in self.groups):
            hints.append(f"In Gmsh, a {what} is a Physical {GMSH_GROUPS[dimension]}.")
        if any(group.origin == MEDIT_REFERENCE for group in self.groups):
            hints.append("A Medit file from Gmsh holds the numbers of its entities, not of its physical groups.")
        for other in range(self.dimension + 1):
            for namesake in self._groups_named(name, other)[:1]:
                nature = f"a Physical {GMSH_GROUPS[other]}"
                if namesake.origin != PHYSICAL_GROUP:
                    nature = f"a set of {_MEMBERS[other - self.dimension] if other else 'single points'}"
                return RfemError(" ".join([f"{name!r} is {nature}, not a {what}. Known: {listed(known)}.", *hints]))
        return unknown(what, name, known, " ".join(hints))

    def region(self, region: Place) -> Bool[np.ndarray, " cells"]:
        """Return the cells in a region; all of them for None."""
        if region is None:
            return np.ones(self.cell_count, bool)
        if isinstance(region, Chosen):
            return region.mask
        if self.root.box is not None:
            return self.inherited(self.root.box.region_cells(region))
        inside = np.zeros(self.cell_count, bool)
        for name in as_list(region):
            cells = self._cells_in_box(name) if isinstance(name, Mapping) else self._named(name, self.dimension)
            if cells is None:
                raise self._unknown("region", name, self.dimension)
            inside |= cells
        if not inside.any():
            raise RfemError(f"The region {region!r} holds no cell of the mesh.")
        return inside

    def _cells_in_box(self, box: Mapping[str, tuple[float, float]]) -> Bool[np.ndarray, " cells"]:
        low, high = bounds_of(box, self.dimension, "region").T
        cell_low = np.concatenate([self.points[block].min(1) for block in self.blocks.values()])
        cell_high = np.concatenate([self.points[block].max(1) for block in self.blocks.values()])
        slack = np.minimum(self.slack, (cell_high - cell_low) / 4)
        cell_low, cell_high = cell_low + slack, cell_high - slack
        inside = ((low <= cell_low) & (cell_high <= high)).all(1)
        overlapping = ((cell_low < high) & (low < cell_high)).all(1)
        if (overlapping & ~inside).any():
            if self.lineage is not None:  # its cells may be smaller than the rounding of an interface
                return self.inherited(self.root.region(box))
            raise RfemError(
                f"The region {box!r} cuts through cells. Mesh the interface, and name the region by its physical group."
            )
        return inside

    def boundary(self, on: Place) -> Bool[np.ndarray, " sides"]:
        """Return the sides that make up `on`. A face between two cells counts once."""
        if isinstance(on, Without):
            return self.boundary(on.on) & ~np.any([self.boundary(other) for other in on.others], axis=0)
        if isinstance(on, Chosen):
            return on.mask & self.is_counted
        if isinstance(on, OnAxis) and on.found is not None:
            return on.found
        if isinstance(on, OnAxis):
            return self._within_root(on) & (np.abs(self.points[self.side_vertices, 0]) <= self.axis_slack).all(1)
        chosen = np.zeros(len(self.side_keys), bool)
        for name in as_list(on):
            sides = self._named(name, self.dimension - 1)
            if sides is None:
                sides = self._built_in_boundary(name)
            if not sides.any():
                is_side = name in side_names(self.dimension)
                cure = "No side of the mesh is flat there; name it by a group." if is_side else "Name another."
                raise RfemError(f"The boundary {name!r} holds no face of any cell. {cure}")
            chosen |= sides
        return chosen & self.is_counted

    def surface(self, name: Place) -> Bool[np.ndarray, " sides"]:
        """Return the sides of a boundary; or if the name is only that of a region, all sides around it."""
        if self._is_boundary(name) or not self._groups_named(name, self.dimension):
            return self.boundary(name)
        inside = self.region(name)[self.side_cell]
        return inside & (self.is_outer | ~inside[self.opposite])

    def thin_groups(self, name: Place) -> list[Group]:
        """Return the points, curves and node sets of this name, unless it is that of a boundary."""
        if self._is_boundary(name):
            return []
        by_dimension = (self._groups_named(name, dimension) for dimension in range(self.dimension - 1)[::-1])
        return next(filter(None, by_dimension), [])

    def vertices_at(self, place: NodeAt | LowerGroup) -> Int[np.ndarray, " n"]:
        """Return the vertex that is nearest to a spot, or those of a group that has no faces."""
        if isinstance(place, NodeAt):
            return np.linalg.norm(self.points - place.point, axis=1).argmin(keepdims=True)
        members = [cells.ravel() for group in self.thin_groups(place.name) for cells in group.members.values()]
        return np.unique(np.concatenate(members))

    def named_points(self, name: Place) -> Int[np.ndarray, " n"]:
        """Return the vertices of a physical point, or of a set of single nodes."""
        groups = self._groups_named(name, 0)
        if not groups:
            raise self._unknown("point", name, 0)
        return np.unique(np.concatenate([group.members["vertex"] for group in groups]))

    def _built_in_boundary(self, name: Place) -> Bool[np.ndarray, " sides"]:
        if name not in self._built_in_names(self.dimension - 1):
            raise self._unknown("boundary", name, self.dimension - 1)
        if name == "boundary":
            return self.is_outer
        chosen = np.zeros(len(self.side_keys), bool)
        gaps, widths = self._gaps_to_box(name)
        chosen[self.is_outer] = self._is_on_box(gaps, widths if self.lineage is None else np.inf)
        return chosen & self._within_root(name) & ~self.is_curved

    def _within_root(self, on: Place) -> Bool[np.ndarray, " sides"] | bool:
        """Return the sides whose ancestors lie on `on`. Tiny faces beside it would lie within any slack."""
        if self.lineage is None:
            return True
        on_root = self.root.boundary(on) if isinstance(on, OnAxis) else self.root._built_in_boundary(on)
        return (self.root_sides != NO_SIDE) & on_root[self.root_sides]

    def _is_on_box(self, gaps: np.ndarray, widths: np.ndarray | float) -> np.ndarray:
        return gaps <= self.slack + np.minimum(FILE_ROUNDING * np.abs(self.points).max(), ROUNDED_FACE * widths)

    def _gaps_to_box(self, side: str) -> tuple[np.ndarray, np.ndarray]:
        """Return each outer face's largest distance from this side of the bounding box, and its width."""
        position = self.points[:, AXES.index(side[0])]
        end = position.min() if side.endswith("min") else position.max()
        vertices = self.side_vertices[self.is_outer]
        return np.abs(position - end)[vertices].max(1), np.ptp(self.points[vertices], axis=1).max(1)

    def check_near_misses(self, on: Place) -> None:
        """Warn of faces that `xmin` to `zmax` only just leave out."""
        for name in as_list(on):
            if name not in side_names(self.dimension) or self._groups_named(name, self.dimension - 1) or self.lineage:
                continue
            gaps, widths = self._gaps_to_box(name)
            is_missed = (gaps <= ROUNDED_FACE * widths) & ~self._is_on_box(gaps, widths)
            for face in self.side_vertices[self.is_outer][is_missed][:1]:
                warn(
                    f"{name!r} leaves out faces near {written(self.points[face].mean(0))}, which lie "
                    f"{gaps[is_missed][0]:.1g} off the bounding box. If they belong to it, make that side flat, or "
                    "name it by a group."
                )


class _Spans:
    """An index of the rows of a table, to find those whose vertices all lie in a set without reading the others."""

    def __init__(self, rows: np.ndarray, node_count: int) -> None:
        self.rows = rows
        owners = np.repeat(np.arange(len(rows)), rows.shape[1])
        self._rows_at = sparse.csr_array((np.ones(rows.size), (rows.ravel(), owners)), (node_count, len(rows)))

    def within(self, nodes: np.ndarray) -> np.ndarray:
        touching, counts = np.unique(self._rows_at[nodes].indices, return_counts=True)
        return self.rows[touching[counts == self.rows.shape[1]]]


def spanned_groups(topology: Topology, node_sets: Sequence[NodeSet]) -> list[Group]:
    """Return a group for each set: the faces, or else the cells, that hold all its nodes; or else its points."""
    if not node_sets:
        return []
    count, dimension = len(topology.points), topology.dimension
    outer = _Spans(topology.side_vertices[topology.is_outer], count)
    inner = _Spans(topology.side_vertices[~topology.is_outer & topology.is_counted], count)
    cells = {kind: _Spans(block, count) for kind, block in topology.blocks.items()}
    taken = {(group.title.upper(), group.dimension) for group in topology.groups}

    groups = []
    for label, nodes in node_sets:
        faces = outer.within(nodes)
        if len(strays := np.setdiff1d(nodes, faces)):
            inside = {kind: spans.within(nodes) for kind, spans in cells.items()}
            interfaces = inner.within(nodes)
            faces = np.concatenate([faces, interfaces[np.isin(interfaces, strays).any(1)]])
            if not len(np.setdiff1d(nodes, np.concatenate([block.ravel() for block in inside.values()]))):
                members = {kind: block for kind, block in inside.items() if len(block)}
                groups.append(Group(label.name, label.number, dimension, members, label.origin))
                continue
        is_spanned = not len(np.setdiff1d(nodes, faces))
        groups.append(label.group(topology.face_kind, faces) if is_spanned else label.group("vertex", nodes[:, None]))
    return [group for group in groups if (group.title.upper(), group.dimension) not in taken]
