"""The connectivity and the groups of an unstructured mesh: all that stays when its nodes move."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from rfem_core.files.cell_arrays import MEDIT_REFERENCE
from rfem_core.files.lattice import lattice_weights
from rfem_core.files.mesh_data import FACE_KINDS, PHYSICAL_GROUP, Bends, Group, MeshData, vertex_sets
from rfem_core.mesh.cells import CELLS
from rfem_core.mesh.lineage import NO_SIDE, Lineage
from rfem_core.mesh.names import (
    AXES,
    Chosen,
    OnAxis,
    Place,
    Spot,
    Thin,
    Without,
    as_list,
    bounds_of,
    side_names,
    written,
)
from rfem_core.mesh.normals import face_normals
from rfem_core.util import ops
from rfem_core.util.arrays import Array, consecutive_slices
from rfem_core.util.errors import RfemError, listed, unknown, warn

GMSH_GROUPS = {0: "Point", 1: "Curve", 2: "Surface", 3: "Volume"}
# By the dimension, less that of the mesh.
_MEMBERS = {0: "cells", -1: "faces", -2: "edges"}
NO_NEIGHBOUR = -1
# Points are the same if they are this close, as a share of the mesh's extent plus a share of their coordinates.
EXTENT_SLACK = 1e-9
ROUNDING_SLACK = 1e-15
# A face lies on the bounding box if it is off by no more than a file's six digits, and this share of its own width.
FILE_ROUNDING = 5e-6
ROUNDED_FACE = 2e-3
# As a share of the radius. Geometry kernels work to about this.
AXIS_SLACK = 1e-7
# A face whose nodes leave its plane by less than this share of its cell's bends is flat.
FLAT_SHARE = 1e-7


class CellBatch(NamedTuple):
    """The straight or the curved cells of one kind, numbered within it."""

    kind: str
    cells: Int[np.ndarray, " n"]
    is_curved: bool


class Topology:
    """Cells are numbered through the blocks in turn. A side is one face of one cell.

    `points` are the positions at which the mesh was built, by which boxes and `xmin` to `zmax` select.
    """

    def __init__(self, data: MeshData, lineage: Lineage | None = None) -> None:
        self.lineage = lineage
        self.bends = data.bends
        self.points = data.points
        self.blocks = data.blocks
        self.groups = data.groups
        self.periodic = data.periodic
        self.is_axisymmetric = data.is_axisymmetric
        self.dimension = self.points.shape[1]
        self.face_kind = FACE_KINDS[next(iter(self.blocks))]
        self.ranges = dict(zip(self.blocks, consecutive_slices([len(block) for block in self.blocks.values()])))
        self.cell_keys = np.concatenate([vertex_sets(block) for block in self.blocks.values()])
        self.cell_count = len(self.cell_keys)

        vertices, cells, faces = [], [], []
        for kind, block in self.blocks.items():
            for number, face in enumerate(CELLS[kind].faces):
                vertices.append(block[:, face])
                cells.append(self.ranges[kind].start + np.arange(len(block)))
                faces.append(np.full(len(block), number))
        self.side_vertices = np.concatenate(vertices)
        self.side_cell = np.concatenate(cells)
        self.side_face = np.concatenate(faces)
        self.side_keys = vertex_sets(self.side_vertices)

        order = np.argsort(self.side_keys, kind="stable")
        paired = self.side_keys[order[1:]] == self.side_keys[order[:-1]]
        # Sides whose face belongs to three cells or more, which no valid mesh has.
        self.branching = order[1:-1][paired[1:] & paired[:-1]]
        # The same face seen from the neighbouring cell.
        self.opposite = np.full(len(order), NO_NEIGHBOUR)
        self.opposite[order[1:][paired]] = order[:-1][paired]
        self.opposite[order[:-1][paired]] = order[1:][paired]
        self._fields = {*vars(self), "_fields"}

    def _changed(self, **changes: object) -> Topology:
        """A copy with the same cells, and nothing of what has been cached."""
        changed = copy.copy(self)
        for name in vars(self).keys() - self._fields:
            delattr(changed, name)
        vars(changed).update(changes)
        return changed

    def with_groups(self, groups: list[Group]) -> Topology:
        return self._changed(groups=groups)

    def with_bends(self, bends: Bends) -> Topology:
        return self._changed(bends=bends)

    def at(self, points: np.ndarray, bends: Bends, root: Topology | None) -> Topology:
        """As if it had been built at these positions, and cut from this root."""
        lineage = self.lineage and self.lineage._replace(root=root)
        return self._changed(points=np.array(points), bends=bends, lineage=lineage)

    @property
    def root(self) -> Topology:
        """The topology that it was refined from, or else itself."""
        return self if self.lineage is None else self.lineage.root

    def inherited(self, of_root: np.ndarray) -> np.ndarray:
        """For each cell, the entry of its ancestor."""
        return of_root if self.lineage is None else of_root[self.lineage.cells]

    @cached_property
    def root_sides(self) -> Int[np.ndarray, " sides"]:
        """The side of the root that each lies on, or `NO_SIDE`."""
        return np.arange(len(self.side_cell)) if self.lineage is None else self.lineage.sides_of(self)

    def side_of(self, kind: str, cells: np.ndarray, face: int) -> np.ndarray:
        """That face of some cells, which are numbered within their kind."""
        earlier = itertools.takewhile(kind.__ne__, self.blocks)
        start = sum(len(self.blocks[own]) * len(CELLS[own].faces) for own in earlier)
        return start + face * len(self.blocks[kind]) + cells

    @cached_property
    def bend_rows(self) -> dict[str, Int[np.ndarray, " cells"]]:
        """For each cell of a kind that has curved ones, its row in the offsets, or -1."""
        rows = {kind: np.full(len(self.blocks[kind]), -1) for kind in self.bends.cells}
        for kind, cells in self.bends.cells.items():
            rows[kind][cells] = np.arange(len(cells))
        return rows

    @cached_property
    def batches(self) -> list[CellBatch]:
        batches = []
        for kind, block in self.blocks.items():
            curved = self.bends.cells.get(kind, np.zeros(0, int))
            batches += [CellBatch(kind, np.delete(np.arange(len(block)), curved), False), CellBatch(kind, curved, True)]
        return [batch for batch in batches if len(batch.cells)]

    def by_cell(self, by_batch: Sequence[Array]) -> Array:
        """From an array for each batch to one in the order of the cells."""
        if len(self.batches) == len(self.blocks):
            return ops.concatenate(by_batch)
        cells = np.concatenate([self.ranges[batch.kind].start + batch.cells for batch in self.batches])
        return ops.take(ops.concatenate(by_batch), np.argsort(cells))

    @cached_property
    def is_curved(self) -> Bool[np.ndarray, " sides"]:
        """Those that leave their line or plane."""
        is_curved = np.zeros(len(self.side_cell), bool)
        for kind, cells in self.bends.cells.items():
            offsets, weights = self.bends.offsets[kind], lattice_weights(kind, self.bends.order)
            for number, face in enumerate(CELLS[kind].faces):
                sides = self.side_of(kind, cells, number)
                normals = face_normals(self.points[self.side_vertices[sides]])
                across = offsets[:, np.isclose(weights[:, face].sum(1), 1)] @ normals[..., None]
                is_curved[sides] = np.abs(across).max((1, 2)) > FLAT_SHARE * np.abs(offsets).max((1, 2))
        return is_curved

    @cached_property
    def is_feature(self) -> Bool[np.ndarray, " sides"]:
        """The sides on the boundary, between groups of cells, or in a group of faces."""
        is_feature = self.is_outer
        for group in self.groups:
            if group.dimension == self.dimension:
                inside = self.members(group)[self.side_cell]
                is_feature |= inside != inside[self.opposite]
            elif group.dimension == self.dimension - 1:
                is_feature |= self.members(group)
        return is_feature

    @property
    def is_outer(self) -> Bool[np.ndarray, " sides"]:
        return self.opposite == NO_NEIGHBOUR

    @property
    def is_counted(self) -> Bool[np.ndarray, " sides"]:
        """True for one side of each face."""
        return self.opposite < np.arange(len(self.opposite))

    @property
    def slack(self) -> float:
        """The distance within which two points are the same."""
        return EXTENT_SLACK * np.ptp(self.points, axis=0).max() + ROUNDING_SLACK * np.abs(self.points).max()

    @property
    def axis_slack(self) -> float:
        """The radius within which a node lies on the axis of a body of revolution."""
        return AXIS_SLACK * np.ptp(self.points[:, 0])

    @cached_property
    def components(self) -> Int[np.ndarray, " cells"]:
        """A label for each cell, which cells share if they are joined through faces."""
        inner = np.flatnonzero(~self.is_outer)
        neighbours = (self.side_cell[inner], self.side_cell[self.opposite[inner]])
        graph = sparse.coo_array((np.ones(len(inner)), neighbours), shape=(self.cell_count,) * 2)
        return sparse.csgraph.connected_components(graph, directed=False)[1]

    def centres(self, points: np.ndarray) -> Float[np.ndarray, "cells d"]:
        """The mean of the vertices of each cell, with the nodes at these points."""
        return np.concatenate([points[block].mean(1) for block in self.blocks.values()])

    def members(self, group: Group) -> Bool[np.ndarray, " n"]:
        """The cells, or the sides, that a group of their dimension holds."""
        keys = np.concatenate([vertex_sets(cells) for cells in group.members.values()])
        return np.isin(self.cell_keys if group.dimension == self.dimension else self.side_keys, keys)

    def _groups_named(self, name: Place, dimension: int) -> list[Group]:
        """By name; by number, among the first groups that have it; or in another case, where the format allows that."""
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

    def _named(self, name: Place, dimension: int) -> Bool[np.ndarray, " n"] | None:
        """The members of the groups of this name or number and this dimension, if there are any."""
        members = [self.members(group) for group in self._groups_named(name, dimension)]
        return np.any(members, axis=0) if members else None

    def titles(self, dimension: int) -> list[str]:
        """The groups of one dimension, as lists show them. A bare number says what it is the number of."""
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
                return RfemError(
                    f"{name!r} is {nature}, not a {what}. Known: {listed(known)}. {' '.join(hints)}".rstrip()
                )
        return unknown(what, name, known, " ".join(hints))

    def region(self, region: Place) -> Bool[np.ndarray, " cells"]:
        """The cells in a region; all of them for None."""
        if region is None:
            return np.ones(self.cell_count, bool)
        if isinstance(region, Chosen):
            return region.mask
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
        """The sides that make up `on`. A face between two cells counts once."""
        if isinstance(on, Without):
            return self.boundary(on.on) & ~np.any([self.boundary(other) for other in on.others], axis=0)
        if isinstance(on, Chosen):
            return on.mask & self.is_counted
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

    def thin_groups(self, name: Place) -> list[Group]:
        """The points, curves and node sets of this name, unless it is that of a boundary."""
        if self._groups_named(name, self.dimension - 1) or name in self._built_in_names(self.dimension - 1):
            return []
        by_dimension = (self._groups_named(name, dimension) for dimension in range(self.dimension - 1)[::-1])
        return next(filter(None, by_dimension), [])

    def vertices_at(self, place: Spot | Thin) -> Int[np.ndarray, " n"]:
        if isinstance(place, Spot):
            return np.linalg.norm(self.points - place.point, axis=1).argmin(keepdims=True)
        members = [cells.ravel() for group in self.thin_groups(place.name) for cells in group.members.values()]
        return np.unique(np.concatenate(members))

    def named_points(self, name: Place) -> Int[np.ndarray, " n"]:
        """The vertices of a physical point, or of a set of single nodes."""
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
        """Tiny faces beside a boundary lie within any slack of it, so their ancestors decide."""
        if self.lineage is None:
            return True
        on_root = self.root.boundary(on) if isinstance(on, OnAxis) else self.root._built_in_boundary(on)
        return (self.root_sides != NO_SIDE) & on_root[self.root_sides]

    def _is_on_box(self, gaps: np.ndarray, widths: np.ndarray | float) -> np.ndarray:
        return gaps <= self.slack + np.minimum(FILE_ROUNDING * np.abs(self.points).max(), ROUNDED_FACE * widths)

    def _gaps_to_box(self, side: str) -> tuple[np.ndarray, np.ndarray]:
        """For each outer face, its largest distance from this side of the bounding box, and its width."""
        position = self.points[:, AXES.index(side[0])]
        end = position.min() if side.endswith("min") else position.max()
        vertices = self.side_vertices[self.is_outer]
        return np.abs(position - end)[vertices].max(1), np.ptp(self.points[vertices], axis=1).max(1)

    def check_near_misses(self, on: Place) -> None:
        """Tell the user of faces that `xmin` to `zmax` leave out by a hair."""
        for name in as_list(on):
            if (
                name in side_names(self.dimension)
                and not self._groups_named(name, self.dimension - 1)
                and self.lineage is None
            ):
                gaps, widths = self._gaps_to_box(name)
                is_missed = (gaps <= ROUNDED_FACE * widths) & ~self._is_on_box(gaps, widths)
                for face in self.side_vertices[self.is_outer][is_missed][:1]:
                    warn(
                        f"{name!r} leaves out faces near {written(self.points[face].mean(0))}, which lie "
                        f"{gaps[is_missed][0]:.1g} off the bounding box. If they belong to it, make that side flat, or "
                        "name it by a group."
                    )
