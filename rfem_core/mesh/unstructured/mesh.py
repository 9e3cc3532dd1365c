"""A mesh with any connectivity, of straight or curved cells."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array, is_traced, to_host
from rfem_core.mesh.base import Holding, Mesh
from rfem_core.mesh.curved.node_offsets import (
    built_at,
    check_depth,
    largest_node_offsets,
    moved_offsets,
    resampled_offsets,
    restricted_offsets,
)
from rfem_core.mesh.curved.true_surface import SMOOTH_TURN, gaps_of
from rfem_core.mesh.data import InnerNodes, MeshData, NodeOffsets
from rfem_core.mesh.names import LowerGroup, Place
from rfem_core.mesh.reference.cells import CELLS
from rfem_core.mesh.reference.geometry import CurvedGeometry, Geometry, corners_of, qualities
from rfem_core.mesh.reference.lattice import order_of
from rfem_core.mesh.reference.tables import EDGES
from rfem_core.mesh.refine.local import bisected, graded
from rfem_core.mesh.refine.subdivision import halved
from rfem_core.mesh.topology.facets import LEAST_TURN, Facets, facets_of
from rfem_core.mesh.topology.normals import on_each_face, pairs_at_nodes
from rfem_core.mesh.topology.periodic import Link, paired_vertices, translates, translation
from rfem_core.mesh.topology.topology import Topology
from rfem_core.mesh.unstructured.locate import NEARBY, distances_outside, holding, locate
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import RfemError, listed

# A polynomial exceeds its values on a lattice by no more than about this factor.
LEBESGUE_BOUND = 3
# The true surface is taken to lie within this many times its estimated gap,
GAP_MARGIN = 4
# or within this share of the cell's largest offset, if that is more.
LEAST_REACH = 0.02


@dataclass(frozen=True, eq=False, repr=False)
class UnstructuredMesh(Mesh):
    """The `points` of the vertices of a `topology`. They are the leaves of the pytree, with any `offsets`."""

    topology: Topology
    points: Float[Array, "n d"]
    # The offsets of the high-order nodes, or None while they are the topology's.
    offsets: dict[str, Float[Array, "cells nodes d"]] | None = None

    def moved(self, positions: ArrayLike) -> UnstructuredMesh:
        xp = jax.numpy if is_traced(positions) else np
        points = xp.asarray(positions, float)
        if points.shape != self.points.shape:
            raise RfemError(f"The new points have shape {points.shape}; give {self.points.shape}.")
        offsets = self.offsets
        if xp is not np or is_traced(self) or not np.array_equal(points, self.points):
            offsets = moved_offsets(self.topology, self._current_offsets, self.points, points) or None
        valid = UnstructuredMesh(self.topology, points, offsets).quality > 0
        if not is_traced(valid) and not valid.all():
            raise RfemError(f"The new points invert or flatten {(~valid).sum()} cells; move the nodes less.")
        return UnstructuredMesh(self.topology, points * ops.namespace(valid).where(valid.all(), 1.0, np.nan), offsets)

    def settled_topology(self) -> Topology:
        """Return the topology as if the mesh had been built where its nodes now are."""
        if self.offsets is None and np.array_equal(self.points, self.topology.points):
            return self.topology
        return built_at(self.topology, np.asarray(self.points), to_host(self.offsets))

    def refined(
        self, cells: ArrayLike | None = None, *, periodic: Sequence[tuple[Place, Place]] = ()
    ) -> UnstructuredMesh:
        coarse = self.settled_topology()
        is_chosen = np.ones(self.cell_count, bool) if cells is None else self.chosen_cells(cells)
        if not is_chosen.any():
            fine = coarse
        elif cells is None or not self.can_bisect:
            fine = halved(coarse)
        else:
            shifts = [translation(coarse, *pair) for pair in periodic]
            fine = bisected(coarse, np.where(is_chosen, self.dimension, 0), translates(coarse, shifts))
        return UnstructuredMesh(fine, fine.points.copy())

    def cut(
        self, cuts: Int[np.ndarray, " cells"], levels: Mapping[int, int], shifts: Sequence[np.ndarray]
    ) -> UnstructuredMesh:
        """Bisect each cell `cuts` times, and then halve the cells at some vertices `levels` times.

        Cells that cannot be bisected are all halved, or graded. Boundaries that match by one of the `shifts` stay so.
        """
        fine = self.topology
        if cuts.any():
            fine = bisected(fine, cuts, translates(fine, shifts)) if self.can_bisect else halved(fine)
        for level in range(max(levels.values(), default=0)):
            vertices = [vertex for vertex, count in levels.items() if count > level]
            if self.can_bisect:
                for _ in range(self.dimension):  # only the half at the vertex is cut again
                    [block] = fine.blocks.values()
                    fine = bisected(fine, np.isin(block, vertices).any(1).astype(int), translates(fine, shifts))
            elif shifts:
                fine = fine if cuts.any() or level else halved(fine)
            elif level % 2 == 0:  # a grading halves twice
                for vertex in vertices:
                    fine = graded(fine, [vertex])
        return self if fine is self.topology else UnstructuredMesh(fine, fine.points.copy())

    @property
    def can_bisect(self) -> bool:
        return all(CELLS[kind].is_simplex for kind in self.cells_by_kind)

    @property
    def layout(self) -> Topology:
        """The topology, or one with more curved cells. Its `batches` and its rows of `offsets` are this mesh's."""
        return self.topology

    @property
    def is_curved(self) -> bool:
        """Whether any cell is curved, or was cut from one that is."""
        return bool(self.topology.root.node_offsets.cells or self.layout.node_offsets.cells)

    @property
    def curved_by_shape(self) -> Bool[np.ndarray, " sides"]:
        """The sides that a shape has curved; see `Shape.curved_by_shape`."""
        return np.zeros(len(self.topology.side_cell), bool)

    @property
    def _current_offsets(self) -> dict[str, Array]:
        return self.offsets or self.topology.node_offsets.offsets

    @property
    def order(self) -> int:
        offsets = self.offsets or self.layout.node_offsets.offsets
        return max((order_of(kind, array.shape[1]) for kind, array in offsets.items()), default=1)

    @property
    def quality(self) -> Float[Array, " cells"]:
        """The quality of each cell, from 1 for a regular one to 0 for a flat one."""
        with np.errstate(all="ignore"):
            return self.layout.by_cell([checks.min(0) for checks in self.quality_checks()])

    def quality_checks(self) -> list[Float[Array, "checks cells"]]:
        """Return, for each batch of cells, the values whose least is the quality."""
        return [
            qualities(self.geometry(kind, cells), check_depth(self.topology) if is_curved else 0)
            for kind, cells, is_curved in self.layout.batches
        ]

    def geometry(self, kind: str, cells: Int[Array, " n"]) -> Geometry:
        corners = corners_of(self.points, ops.take(self.cells_by_kind[kind], cells))
        rows = ops.take(self.layout.offset_rows[kind], cells) if kind in self.layout.node_offsets.cells else None
        if rows is None or (isinstance(rows, np.ndarray) and (rows < 0).all()):
            return Geometry(CELLS[kind], corners)
        offsets = self._current_offsets[kind]
        node_offsets = ops.take(offsets, rows.clip(0)).transpose(1, 2, 0) * (rows >= 0)
        return CurvedGeometry(CELLS[kind], corners, order_of(kind, offsets.shape[1]), node_offsets)

    def node_offsets(self, order: int = 1) -> NodeOffsets:
        """Return the offsets of the high-order nodes, at the mesh's order or at this one if that is higher."""
        order = max(order, self.order)
        offsets = self.offsets or self.layout.node_offsets.offsets
        resampled = {kind: resampled_offsets(kind, array, order) for kind, array in offsets.items()}
        return NodeOffsets(order, self.layout.node_offsets.cells, resampled)

    def on_true_surface(self) -> UnstructuredMesh | None:
        if not self.topology.node_offsets.cells:
            return None
        gaps = _gaps(self.topology)
        offsets = {kind: array + gaps.offsets[kind] for kind, array in self.node_offsets(gaps.order).offsets.items()}
        return UnstructuredMesh(self.topology, self.points, offsets)

    def kinks(self) -> Float[np.ndarray, " cells"]:
        """Return q^2 g / h for each cell: about the slope of a polynomial of order q that swings by g over h."""
        root = self.topology.root
        sizes = UnstructuredMesh(root, root.points).sizes()
        return self.topology.inherited(root.node_offsets.order**2 * _reach(root) / sizes)

    def kink_at(self, point: Float[np.ndarray, " d"]) -> float:
        return min(float(self.kinks()[self.holding(point[None]).cell].max(initial=0)), float(SMOOTH_TURN)) / GAP_MARGIN

    def reach(self) -> Float[Array, " cells"]:
        """Return how far outside each cell its true surface may lie."""
        return self.topology.inherited(_reach(self.topology.root))

    def bulges(self) -> Float[np.ndarray, " cells"]:
        """Return how far each cell may reach beyond the bounding box of its vertices."""
        return LEBESGUE_BOUND * np.asarray(largest_node_offsets(self.layout, self._current_offsets))

    @property
    def dimension(self) -> int:
        return self.topology.dimension

    @property
    def cells_by_kind(self) -> dict[str, np.ndarray]:
        return self.topology.blocks

    @property
    def cell_count(self) -> int:
        return self.topology.cell_count

    @property
    def elements(self) -> tuple[int, ...] | None:
        return None if self.topology.box is None else self.topology.box.shape

    @property
    def positions(self) -> Array:
        return self.points

    @property
    def group_label(self) -> str:
        kinds = {"regions": self.dimension, "boundaries": self.dimension - 1, "points": 0}
        if self.dimension == 3:
            kinds["curves"] = 1
        titles = {kind: self.topology.titles(dimension) for kind, dimension in kinds.items()}
        return "".join(f"; {kind}: {listed(names)}" for kind, names in titles.items() if names)

    def facets(self, regions: Sequence[Place]) -> Facets:
        return facets_of(self.topology, np.asarray(self.points), self._materials(regions))

    def _materials(self, regions: Sequence[Place]) -> Int[np.ndarray, " cells"]:
        membership = np.column_stack([*map(self.region_cells, (None, *regions)), *self.topology.block_labels])
        return np.unique(membership, axis=0, return_inverse=True)[1].ravel()

    def corners(self, regions: Sequence[Place], boundaries: Sequence[Place]) -> np.ndarray:
        topology, points = self.topology, np.asarray(self.points)
        material = self._materials(regions)[topology.side_cell]
        kinds = np.column_stack([material, *(topology.boundary(on) for on in boundaries)])
        sides = np.flatnonzero(topology.is_outer | (material > material[topology.opposite]) | kinds[:, 1:].any(1))
        vertices = topology.side_vertices[sides]
        normals = np.asarray(on_each_face(self, sides, np.eye(vertices.shape[1])).normals)
        i, j = pairs_at_nodes(vertices.ravel())
        first, second = i // vertices.shape[1], j // vertices.shape[1]
        is_curved = (topology.is_curved | self.curved_by_shape)[sides[[first, second]]].any(0)
        is_turning = np.linalg.norm(normals[i] - normals[j], axis=1) > np.where(is_curved, SMOOTH_TURN, LEAST_TURN)
        return points[np.unique(vertices.ravel()[i[is_turning | (kinds[sides[first]] != kinds[sides[second]]).any(1)]])]

    def data(self, order: int = 1) -> MeshData:
        node_offsets = to_host(self).node_offsets(order)
        groups = self.topology.written_groups()
        return MeshData(np.asarray(self.points), self.topology.blocks, groups, node_offsets=node_offsets)

    def region_cells(self, region: Place) -> np.ndarray:
        return self.topology.region(region)

    def boundary_faces(self, on: Place) -> np.ndarray:
        return self.topology.side_vertices[self.topology.boundary(on)]

    def centres(self) -> np.ndarray:
        centres = self.topology.centres(np.asarray(self.points))
        for kind, cells in self.topology.node_offsets.cells.items():
            centres[self.topology.ranges[kind].start + cells] = self.geometry(kind, cells).centres()
        return centres

    def locate(self, points: Float[Array, "n d"]) -> Int[Array, " n"]:
        return self._located(points, 0.0)

    def locate_nearby(self, points: Float[Array, "n d"]) -> Int[Array, " n"]:
        return self._located(points, NEARBY)

    def _located(self, points: Float[Array, "n d"], share: float) -> Int[Array, " n"]:
        def search(mesh: UnstructuredMesh, points: Array) -> np.ndarray:
            return locate(to_host(mesh), np.asarray(points), share).astype(np.int32)

        if not is_traced(self, points):
            return search(self, points)
        shape = jax.ShapeDtypeStruct((len(points),), np.int32)
        return jax.pure_callback(search, shape, *ops.stop_gradient((self, points)), vmap_method="sequential")

    def holding(self, points: Float[Array, "n d"]) -> Holding:
        return holding(*ops.stop_gradient((self, points)), is_curved=self.is_curved)

    def distances_outside(self, cells: Int[np.ndarray, " n"], points: Float[Array, "n d"]) -> Float[Array, " n"]:
        return distances_outside(self, cells, points)

    def sizes(self) -> Float[Array, " cells"]:
        """Return the mean length of the edges of each cell."""
        xp = ops.namespace(self.points)
        ends = [ops.take(self.points, block[:, EDGES[kind]]) for kind, block in self.cells_by_kind.items()]
        return xp.concatenate([xp.linalg.norm(edges[:, :, 1] - edges[:, :, 0], axis=2).mean(1) for edges in ends])

    def named_points(self, name: Place) -> Array:
        inner = [self.inner_points(*part) for part in self.topology.inner_nodes(LowerGroup(name), lone=False)]
        return ops.concatenate([ops.take(self.points, self.topology.named_vertices(name)), *inner])

    def inner_points(self, kind: str, nodes: InnerNodes) -> Float[Array, "n d"]:
        return self.geometry(kind, nodes.cells).position(list(nodes.xi.T)).T

    def _shifts(self, link: Link) -> Float[Array, "n d"]:
        first, second = paired_vertices(self.topology, link)
        return ops.take(self.points, second) - ops.take(self.points, first)

    def period(self, link: Link) -> np.ndarray:
        return np.mean(self._shifts(link), axis=0)

    def periodic_gap(self, link: Link) -> Array:
        """Measure by the shifts' change from rest. They may vanish, since a shape may close a ring."""
        change = self._shifts(link) - UnstructuredMesh(self.topology, self.topology.points)._shifts(link)
        return ops.absolute(change - change[:1]).max() / (self.points.max(0) - self.points.min(0)).max()


jax.tree_util.register_dataclass(UnstructuredMesh, ["points", "offsets"], ["topology"])


@cached_on_owner
def _gaps(topology: Topology) -> NodeOffsets:
    """Return the gaps to the true surface. They are fitted on the root, since only its nodes lie on that."""
    if topology.lineage is None:
        return gaps_of(UnstructuredMesh(topology, topology.points))
    of_root, offsets = _gaps(topology.root), {}
    for kind, cells in topology.node_offsets.cells.items():
        rows = topology.root.offset_rows[kind][topology.ancestors(kind)[cells]]
        offsets[kind] = restricted_offsets(kind, of_root.offsets[kind][rows], topology.lineage.weights[kind][cells])
    return NodeOffsets(of_root.order, topology.node_offsets.cells, offsets)


@cached_on_owner
def _reach(root: Topology) -> Float[np.ndarray, " cells"]:
    gaps = largest_node_offsets(root, _gaps(root).offsets if root.node_offsets.cells else {})
    return np.maximum(GAP_MARGIN * gaps, LEAST_REACH * largest_node_offsets(root, root.node_offsets.offsets))
