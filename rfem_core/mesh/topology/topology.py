"""The regions, boundaries and points of an unstructured mesh, by their names."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Int

from rfem_core.mesh.data import MEDIT_REFERENCE, PHYSICAL_GROUP, Group, InnerNodes, Label, MeshNodes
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

Named = TypeVar("Named")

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
        groups = [group for group in self.groups if group.dimension == dimension]
        return _named_among(name, groups, groups, any_case=name not in self._built_in_names(dimension))

    def sets_named(self, name: Place) -> list[MeshNodes]:
        """Return the node sets of this name. Points and curves of that name come before sets that span more."""
        by_dimension = (self._groups_named(name, dimension) for dimension in range(self.dimension - 1)[::-1])
        if thin := next(filter(None, by_dimension), []):
            labels = {Label(group.name, group.number, group.origin) for group in thin}
            return [nodes for nodes in self.node_sets if nodes.label in labels]
        return _named_among(name, self.node_sets, [nodes.label for nodes in self.node_sets], any_case=True)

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

    def is_pin(self, name: Place) -> bool:
        """Return whether Dirichlet data on this name hold on points, curves or a node set, and not on a boundary."""
        return not self._is_boundary(name) and bool(self.thin_groups(name) or self.sets_named(name))

    def held_vertices(self, place: NodeAt | LowerGroup) -> Int[np.ndarray, " n"]:
        """Return the vertex that is nearest to a spot, or those of points, curves or a node set with its spans."""
        if isinstance(place, NodeAt):
            return np.linalg.norm(self.points - place.point, axis=1).argmin(keepdims=True)
        sets = self.sets_named(place.name)
        groups = [group for nodes in sets for group in nodes.spans]
        if not sets:
            groups = self.thin_groups(place.name) or self._groups_named(place.name, 0)
        members = [cells.ravel() for group in groups for cells in group.members.values()]
        return np.unique(np.concatenate([*members, *(nodes.vertices for nodes in sets)]))

    def inner_nodes(self, place: NodeAt | LowerGroup, *, lone: bool) -> Iterator[tuple[str, InnerNodes]]:
        """Yield the high-order nodes of a node set by the kind of their cell: all, or only the lone ones."""
        for nodes in self.sets_named(place.name) if isinstance(place, LowerGroup) else ():
            for kind, inner in nodes.inner.items():
                if (is_chosen := inner.is_lone | (not lone)).any():
                    yield kind, InnerNodes(*(array[is_chosen] for array in inner))

    def vertices_at(self, place: NodeAt | LowerGroup) -> Int[np.ndarray, " n"]:
        """Return the vertices that must stay for a place to stay: its own, and those that its nodes lie between."""
        around = (inner.vertices(self.blocks[kind], kind) for kind, inner in self.inner_nodes(place, lone=False))
        return np.unique(np.concatenate([self.held_vertices(place), *around]))

    def named_vertices(self, name: Place) -> Int[np.ndarray, " n"]:
        """Return the vertices of a physical point, or those among the nodes of a set."""
        vertices = [nodes.vertices for nodes in self.sets_named(name)]
        vertices = vertices or [group.members["vertex"].ravel() for group in self._groups_named(name, 0)]
        if not vertices:
            raise self._unknown("point", name, 0)
        return np.unique(np.concatenate(vertices))

    def written_groups(self) -> list[Group]:
        """Return the groups that a file of physical groups can hold. A set of mid-side nodes is none of them."""
        labels = {nodes.label for nodes in self.node_sets if nodes.inner}
        return [g for g in self.groups if g.dimension or Label(g.name, g.number, g.origin) not in labels]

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


def _named_among(
    name: Place, items: Sequence[Named], labels: Sequence[Label | Group], *, any_case: bool
) -> list[Named]:
    """Find items by their labels: by name; else by number, in the first origin that has it; else in any letter case."""
    pairs = list(zip(items, labels))
    if by_name := [item for item, label in pairs if str(name) == label.name]:
        return by_name
    if by_number := [
        (item, label) for item, label in pairs if label.number is not None and str(name) == str(label.number)
    ]:
        return [item for item, label in by_number if label.origin == by_number[0][1].origin]
    alike = [(item, label) for item, label in pairs if any_case and label.title.upper() == str(name).upper()]
    return [item for item, label in alike if label.origin.ignores_case]
