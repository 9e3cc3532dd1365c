"""How the cells of an unstructured mesh join, and which are curved: all that stays when its nodes move."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array, consecutive_slices
from rfem_core.mesh.data import Group, MeshData, MeshNodes, NodeOffsets
from rfem_core.mesh.reference.cells import CELLS
from rfem_core.mesh.reference.geometry import face_normals
from rfem_core.mesh.reference.lattice import lattice_weights, vertex_sets
from rfem_core.mesh.reference.tables import FACE_KINDS
from rfem_core.util.caching import ByIdentity, CacheOwner, cached_on_owner

Root = TypeVar("Root", bound="Connectivity")

NO_SIDE = -1
NO_NEIGHBOUR = -1
# Two points are the same if they are closer than this share of the mesh's extent,
EXTENT_SLACK = 1e-9
# plus this share of the largest coordinate, which rounding may have changed.
COORDINATE_SLACK = 1e-15
# A node lies on the axis within this share of the radius. Geometry kernels work to about this.
AXIS_SLACK = 1e-7
# A face is flat if its nodes leave its plane by less than this share of its cell's largest offset.
FLAT_SHARE = 1e-7


def component_labels(count: int, first: np.ndarray, second: np.ndarray) -> Int[np.ndarray, " count"]:
    """Return the connected component of each node of the graph with the edges (first[k], second[k])."""
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return sparse.csgraph.connected_components(graph, directed=False)[1]


class Lineage(NamedTuple, Generic[Root]):
    """The origin of refined cells: the cell of the topology `root` that holds each, and its vertices' weights there."""

    root: Root
    cells: Int[np.ndarray, " cells"]
    weights: dict[str, Float[np.ndarray, "cells vertices vertices"]]

    def followed_by(self, step: Lineage[Root]) -> Lineage[Root]:
        weights, start = {}, 0
        for kind, in_parents in step.weights.items():
            parents = step.cells[start : start + len(in_parents)] - step.root.ranges[kind].start
            weights[kind] = in_parents @ self.weights[kind][parents]
            start += len(in_parents)
        return Lineage(self.root, self.cells[step.cells], weights)

    def sides_of(self, fine: Connectivity) -> Int[np.ndarray, " sides"]:
        """Return the side of the root that each side of the refined topology lies on, or `NO_SIDE`."""
        parts = []
        for kind, weights in self.weights.items():
            parents = self.cells[fine.ranges[kind]] - self.root.ranges[kind].start
            # Sets of the parent's vertices, as bits.
            bits = 1 << np.arange(weights.shape[1])
            spanned = (weights > 0) @ bits
            for face in CELLS[kind].faces:
                of_face = np.bitwise_or.reduce(spanned[:, face], axis=1)
                sides = np.full(len(of_face), NO_SIDE)
                for number, other in enumerate(CELLS[kind].faces):
                    is_on = of_face & ~bits[other].sum() == 0
                    sides[is_on] = self.root.side_of(kind, parents[is_on], number)
                parts.append(sides)
        return np.concatenate(parts)


class CellBatch(NamedTuple):
    """The straight or the curved cells of one kind, numbered within it."""

    kind: str
    cells: Int[np.ndarray, " n"]
    is_curved: bool


class Connectivity(CacheOwner):
    """The cells and their neighbours. Cells are numbered through the blocks in turn; a side is one face of one cell.

    `points` are the positions at which the mesh was built, by which boxes and `xmin` to `zmax` select. `box` is the
    `TensorMesh` that it was made from, if any.

    Users name its `groups` and its `node_sets`. Moving nodes keep to its `features`, which are its groups too, except
    that a node set counts by its corners alone. Saved models depend on that.
    """

    def __init__(self, data: MeshData, lineage: Lineage[Self] | None = None, box: Any = None) -> None:
        self.box = box
        # A token that the topologies which were derived from this one by `_changed` share.
        self.source = object()
        self.lineage: Lineage[Self] | None = lineage
        self.node_offsets = data.node_offsets
        self.points = data.points
        self.blocks = data.blocks
        self.groups = self.features = data.groups
        self.node_sets: list[MeshNodes] = []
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

    def _changed(self, **changes: object) -> Self:
        """Return a copy with the same cells, these changes, and empty caches."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def with_groups(self, groups: list[Group], features: list[Group], node_sets: list[MeshNodes]) -> Self:
        return self._changed(groups=groups, features=features, node_sets=node_sets)

    def with_node_offsets(self, node_offsets: NodeOffsets) -> Self:
        return self._changed(node_offsets=node_offsets)

    def with_points(self, points: np.ndarray, node_offsets: NodeOffsets, root: Self | None) -> Self:
        """Return the topology as if it had been built at these positions, and cut from this root."""
        lineage = self.lineage and root and self.lineage._replace(root=root)
        return self._changed(points=np.array(points), node_offsets=node_offsets, lineage=lineage)

    def as_new_root(self, points: np.ndarray, node_offsets: NodeOffsets) -> Self:
        """Return the topology as if it had been read from a file, with these positions."""
        return self.with_points(points, node_offsets, None)._changed(lineage=None, box=None, source=object())

    @property
    def root(self) -> Self:
        """The topology that it was refined from, or else itself."""
        return self if self.lineage is None else self.lineage.root

    def inherited(self, of_root: np.ndarray) -> np.ndarray:
        """Return, for each cell, the entry of its ancestor in an array over the root's cells."""
        return of_root if self.lineage is None else of_root[self.lineage.cells]

    def ancestors(self, kind: str) -> Int[np.ndarray, " cells"]:
        """Return the cell of the root that holds each cell of a kind. Both are numbered within that kind."""
        return self.inherited(np.arange(self.root.cell_count))[self.ranges[kind]] - self.root.ranges[kind].start

    @property
    def block_labels(self) -> list[Int[np.ndarray, " cells"]]:
        """The block of each cell, as a list of one array, if the mesh was made from a box; else no array."""
        return [] if self.root.box is None else [self.inherited(self.root.box.cell_parts)]

    @cached_property
    def root_sides(self) -> Int[np.ndarray, " sides"]:
        """The side of the root that each lies on, or `NO_SIDE`."""
        return np.arange(len(self.side_cell)) if self.lineage is None else self.lineage.sides_of(self)

    def side_of(self, kind: str, cells: np.ndarray, face: int) -> np.ndarray:
        """Return the side that is this face of each of some cells, which are numbered within their kind."""
        earlier = itertools.takewhile(kind.__ne__, self.blocks)
        start = sum(len(self.blocks[other]) * len(CELLS[other].faces) for other in earlier)
        return start + face * len(self.blocks[kind]) + cells

    @cached_property
    def offset_rows(self) -> dict[str, Int[np.ndarray, " cells"]]:
        """The row of each cell in the node offsets, or -1 if it is straight, for the kinds that have curved cells."""
        rows = {kind: np.full(len(self.blocks[kind]), -1) for kind in self.node_offsets.cells}
        for kind, cells in self.node_offsets.cells.items():
            rows[kind][cells] = np.arange(len(cells))
        return rows

    @cached_property
    def batches(self) -> list[CellBatch]:
        batches = []
        for kind, block in self.blocks.items():
            curved = self.node_offsets.cells.get(kind, np.zeros(0, int))
            batches += [CellBatch(kind, np.delete(np.arange(len(block)), curved), False), CellBatch(kind, curved, True)]
        return [batch for batch in batches if len(batch.cells)]

    def by_cell(self, by_batch: Sequence[Array]) -> Array:
        """Join one array for each batch into an array in the order of the cells."""
        if len(self.batches) == len(self.blocks):
            return ops.concatenate(by_batch)
        cells = np.concatenate([self.ranges[batch.kind].start + batch.cells for batch in self.batches])
        return ops.take(ops.concatenate(by_batch), np.argsort(cells))

    @cached_property
    def is_curved(self) -> Bool[np.ndarray, " sides"]:
        """The sides that leave their line or plane."""
        is_curved = np.zeros(len(self.side_cell), bool)
        for kind, cells in self.node_offsets.cells.items():
            offsets, weights = self.node_offsets.offsets[kind], lattice_weights(kind, self.node_offsets.order)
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
        for group in self.features:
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
        """The sides by which faces are counted: one of each face."""
        return self.opposite < np.arange(len(self.opposite))

    @property
    def slack(self) -> float:
        """The distance within which two points are the same."""
        return EXTENT_SLACK * np.ptp(self.points, axis=0).max() + COORDINATE_SLACK * np.abs(self.points).max()

    @property
    def axis_slack(self) -> float:
        """The radius within which a node lies on the axis of a body of revolution."""
        return AXIS_SLACK * np.ptp(self.points[:, 0])

    @cached_property
    def components(self) -> Int[np.ndarray, " cells"]:
        """A label for each cell, which cells share if they are joined through faces."""
        inner = np.flatnonzero(~self.is_outer)
        return component_labels(self.cell_count, self.side_cell[inner], self.side_cell[self.opposite[inner]])

    def centres(self, points: np.ndarray) -> Float[np.ndarray, "cells d"]:
        """Return the mean of the vertices of each cell, with the nodes at these points."""
        return np.concatenate([points[block].mean(1) for block in self.blocks.values()])

    def members(self, group: Group) -> Bool[np.ndarray, " n"]:
        """Return the cells, or the sides, that a group of their dimension holds."""
        return self._members(ByIdentity(group)).copy()

    @cached_on_owner
    def _members(self, group: ByIdentity) -> Bool[np.ndarray, " n"]:
        keys = np.concatenate([vertex_sets(cells) for cells in group.item.members.values()])
        return np.isin(self.cell_keys if group.item.dimension == self.dimension else self.side_keys, keys)
