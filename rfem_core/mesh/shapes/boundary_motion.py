"""A shape that moves some boundaries. The others keep their lines or surfaces, and the inside follows.

The moved vertices go exactly where their functions take them. Over the ranges of the parameters their displacements
are combinations of a few modes, each of which is extended to the inside once. So placing a mesh needs no solve.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.mesh.base import Mesh, Placing
from rfem_core.mesh.curved.node_offsets import resampled_offsets, restricted_offsets
from rfem_core.mesh.curved.true_surface import EXTRA_ORDERS
from rfem_core.mesh.names import Place
from rfem_core.mesh.reference.lattice import lattice_weights
from rfem_core.mesh.reference.tables import VERTICES
from rfem_core.mesh.shapes.base import PointMap, Shape, ShapeTest, Values, affine_departure, kind_test
from rfem_core.mesh.shapes.extension import CurvedCells, MovedPart, Simplices, curved_layout, extended, moved_part
from rfem_core.mesh.shapes.placed import PlacedMesh
from rfem_core.mesh.shapes.vertex_constraints import Places, constraints_of, projectors
from rfem_core.mesh.topology.topology import FILE_ROUNDING, Topology
from rfem_core.mesh.unstructured.mesh import UnstructuredMesh
from rfem_core.util.caching import cached_on_owner

# At most this many modes are kept. Saved models depend on it.
MOST_MODES = 32
# A mode is dropped below this share of the size of the domain. Saved models depend on it.
LEAST_MODE = 1e-8
# A vertex may leave a surface by this share of its displacement, since the normals are known no better.
STRAY_SHARE = 1e-4

_INSIDE_OUT = (
    "turns the domain inside out near {}, or moves it farther than its mesh can follow. Check the value. If it is "
    "meant, let the parameter's range hold it, or mesh the part in a shape that is nearer to it."
)
_TWO_IMAGES = "takes the point {} to two places. Where its boundaries meet, their functions must agree."
_OFF_SURFACE = (
    "takes the point {} off a boundary or an interface that it does not move, and that keeps its line or surface. Let "
    "the point slide along that if it is flat, or else name it in `shape` too."
)


class BoundaryMotion(Shape):
    """A function for each moved boundary. `cases` are the parameter values that the inside should follow."""

    keeps_axes = False

    def __init__(self, functions: Mapping[Place, PointMap], places: Places, cases: Sequence[Values]) -> None:
        self.functions = functions
        self.maps = list(functions.values())
        self.places = places
        self.cases = cases
        self.names = list(dict.fromkeys(name for function in functions.values() for name in function.names))
        self.outline = [str(on) for on in functions]

    def place(self, placing: Placing) -> Mesh:
        return _motion(placing.rest.topology, self).placed(placing)

    def tests(self, mesh: Mesh) -> list[ShapeTest]:
        assert isinstance(mesh, PlacedMesh)
        return _motion(mesh.topology, self).tests(mesh)

    def probe(self, mesh: Mesh, p: Values) -> np.ndarray:
        placed = self.placed(mesh, p)
        motion = _motion(placed.topology, self)
        return np.concatenate([placed.points[motion.moved], *(placed.offsets or {}).values()], axis=None)

    def layout(self, topology: Topology) -> Topology:
        return _motion(topology, self).layout

    def curved_by_shape(self, topology: Topology) -> Bool[np.ndarray, " sides"]:
        return _motion(topology, self).curved_by_shape

    def on_true_surface(self, placing: Placing) -> Mesh | None:
        """Return the mesh with the functions that curve its faces interpolated at a higher order."""
        motion, on_surface = _motion(placing.rest.topology, self), placing.rest.on_true_surface()
        if not motion.curved_by_shape.any():
            return super().on_true_surface(placing)
        order = motion.layout.node_offsets.order + EXTRA_ORDERS[placing.rest.dimension]
        return motion.placed(Placing(on_surface or placing.rest, placing.values, self), order)


@cached_on_owner
def _motion(topology: Topology, shape: BoundaryMotion) -> _Motion:
    return _Motion(topology, shape)


class _Motion:
    """A `BoundaryMotion` on one topology."""

    def __init__(self, topology: Topology, shape: BoundaryMotion) -> None:
        self.topology = topology
        self.shape = shape
        self.parts = [moved_part(topology, on, function) for on, function in shape.functions.items()]
        self.layout = curved_layout(topology, self.parts)
        self.curved_by_shape = np.any([part.sides & (not part.function.kind.is_affine) for part in self.parts], axis=0)
        self.constraints = constraints_of(topology, shape.places, np.any([part.sides for part in self.parts], axis=0))
        # The vertices of each part in turn, and the row of each vertex among all of the mesh followed by those.
        self.moved = np.concatenate([part.vertices for part in self.parts])
        self._source = np.arange(len(topology.points))
        self._source[self.moved] = len(topology.points) + np.arange(len(self.moved))

    def images(self, points: Float[Array, "n d"], p: Values) -> Float[Array, "moved d"]:
        by_part = [(part.function, ops.take(points, part.vertices).T) for part in self.parts]
        return ops.concatenate([ops.broadcast_to(function(x, p), x.shape).T for function, x in by_part])

    def with_images(self, inside: Float[Array, "n d"], points: Float[Array, "n d"], p: Values) -> Float[Array, "n d"]:
        return ops.take(ops.concatenate([inside, self.images(points, p)]), self._source)

    @cached_on_owner
    def curved_cells(self, kind: str, order: int) -> CurvedCells:
        return CurvedCells(self.topology, self.layout, self.parts, kind, order)

    @cached_property
    def modes(self) -> _Modes:
        return _Modes(self) if self.topology.lineage is None else _motion(self.topology.root, self.shape).modes

    @cached_property
    def _fields(self) -> Float[np.ndarray, "k n 1+d d"]:
        """Each mode at the vertices, and then its derivatives, less what would take a vertex off its surfaces."""
        displacements = self.modes.at_vertices_of(self.topology)
        simplices, tangential = Simplices(self.topology), projectors(self.constraints.of_surfaces)
        fields = np.zeros((*displacements.shape[:2], 1 + self.topology.dimension, self.topology.dimension))
        for field, displacement in zip(fields, displacements):
            field[:, 0] = displacement
            field[:, 1:] = simplices.mean_gradients(displacement, self.constraints.tied) @ tangential
        return fields

    @cached_on_owner
    def _inherited_offsets(self, kind: str, order: int) -> Float[np.ndarray, "k cells nodes d"] | None:
        return self.modes.node_offsets_in(self.topology, self.layout, kind, order)

    def placed(self, placing: Placing, least_order: int = 1) -> PlacedMesh:
        """Place a mesh. A node that has moved by s from X goes to X + s + u(X) + (s . grad) u(X)."""
        rest, p = placing.rest, placing.values
        amplitudes = self.modes.amplitudes(p)
        field = ops.namespace(amplitudes).tensordot(amplitudes, self._fields, 1)
        steps = rest.points - self.topology.points
        convected = ops.total(steps[:, b, None] * field[:, 1 + b] for b in range(rest.dimension))
        points = self.with_images(rest.points + field[:, 0] + convected, rest.points, p)
        order = max(least_order, self.layout.node_offsets.order, rest.order)
        offsets = {}
        for kind in self.layout.node_offsets.cells:
            inherited = self._inherited_offsets(kind, order)
            change = None if inherited is None else ops.namespace(amplitudes).tensordot(amplitudes, inherited, 1)
            offsets[kind] = self.curved_cells(kind, order).offsets(rest, points, p, change)
        return PlacedMesh(self.topology, points, offsets or None, placing=placing)

    def tests(self, mesh: PlacedMesh) -> list[ShapeTest]:
        before, after = (ops.take(state.points, self.moved) for state in (mesh.at_rest(), mesh))
        images = self.images(mesh.at_rest().points, mesh.placing.values)
        steps = images - before
        slack = FILE_ROUNDING * np.ptp(self.topology.points, axis=0).max() + STRAY_SHARE * ops.absolute(steps).max(1)
        along = (projectors(self.constraints.of_surfaces[self.moved]) * steps[:, None]).sum(2)
        return [
            *(self._affine_test(part, mesh) for part in self.parts if part.function.kind != part.function.proved),
            ShapeTest(ops.absolute(images).max(1) < np.inf, before, "gives NaN or infinity at the point {}."),
            ShapeTest(ops.absolute(images - after).max(1) <= slack, before, _TWO_IMAGES),
            ShapeTest(ops.absolute(steps - along).max(1) <= slack, before, _OFF_SURFACE),
            ShapeTest(mesh.is_upright(), mesh.centres(), _INSIDE_OUT),
        ]

    def _affine_test(self, part: MovedPart, mesh: PlacedMesh) -> ShapeTest:
        """Test the function of a part at its vertices and at the centres of its sides."""
        points = mesh.at_rest().points
        centres = ops.take(points, self.topology.side_vertices[part.sides]).mean(1)
        points = ops.concatenate([ops.take(points, part.vertices), centres])
        return kind_test(affine_departure, part.function, points.T, mesh.placing.values)


class _Modes:
    """The modes of the displacement u on an unrefined mesh, by a singular value decomposition of its cases."""

    def __init__(self, motion: _Motion) -> None:
        self._motion = motion
        topology = motion.topology
        with np.errstate(all="ignore"):
            cases = [p for p in motion.shape.cases if np.isfinite(self._displacements(p)).all()]
        size = len(motion.moved) * topology.dimension
        snapshots = np.reshape([self._displacements(p) for p in cases], (len(cases), size))
        left, sizes, right = np.linalg.svd(snapshots, full_matrices=False)
        count = min(MOST_MODES, int((sizes > LEAST_MODE * np.ptp(topology.points, axis=0).max()).sum()))
        self._basis = right[:count]

        given = np.zeros((count, *topology.points.shape))
        given[:, motion.moved] = self._basis.reshape(count, len(motion.moved), topology.dimension)
        is_given = np.isin(np.arange(len(topology.points)), motion.moved)
        self._at_vertices = extended(
            Simplices(topology), motion.constraints, is_given, given, snapshots @ self._basis.T
        )
        self._cases, self._from_cases = cases, (left[:, :count] / sizes[:count]).T

    def _displacements(self, p: Values) -> Array:
        points = self._motion.topology.points
        return (self._motion.images(points, p) - points[self._motion.moved]).ravel()

    def amplitudes(self, p: Values) -> Float[Array, " k"]:
        return self._basis @ self._displacements(p)

    @cached_on_owner
    def _offsets(self, kind: str) -> Float[np.ndarray, "k cells nodes d"]:
        """Return what each mode adds to the offsets of the high-order nodes."""
        motion, topology = self._motion, self._motion.topology
        cells = motion.curved_cells(kind, motion.layout.node_offsets.order)
        rest = UnstructuredMesh(topology, topology.points)
        placed = [cells.offsets(rest, motion.with_images(rest.points, rest.points, p), p) for p in self._cases]
        return np.tensordot(self._from_cases, np.nan_to_num([offsets - cells.at_rest(rest) for offsets in placed]), 1)

    def at_vertices_of(self, fine: Topology) -> Float[np.ndarray, "k n d"]:
        """Return the modes on a refined mesh, whose cells move as parts of their ancestors."""
        if fine.lineage is None:
            return self._at_vertices
        offset_rows = self._motion.layout.offset_rows
        modes = np.empty((len(self._at_vertices), *fine.points.shape))
        for kind, block in fine.blocks.items():
            parents, weights = fine.ancestors(kind), fine.lineage.weights[kind]
            rows = offset_rows[kind][parents] if kind in offset_rows else np.full(len(parents), -1)
            for k, mode in enumerate(self._at_vertices):
                corners = weights @ mode[fine.root.blocks[kind][parents]]
                if (is_curved := rows >= 0).any():
                    offsets = restricted_offsets(kind, self._offsets(kind)[k, rows[is_curved]], weights[is_curved])
                    corners[is_curved] += offsets[:, : VERTICES[kind]]
                modes[k, block] = corners
        return modes

    def node_offsets_in(self, fine: Topology, layout: Topology, kind: str, order: int) -> np.ndarray | None:
        """Return what each mode adds to a refined mesh's offsets; None unless all parts of curved cells are curved."""
        if fine.lineage is None:
            return None
        rows = {name: of_root[fine.ancestors(name)] for name, of_root in self._motion.layout.offset_rows.items()}
        curved = {name: np.flatnonzero(of_cells >= 0) for name, of_cells in rows.items()}
        if any(not np.array_equal(cells, layout.node_offsets.cells.get(name, [-1])) for name, cells in curved.items()):
            return None
        if kind not in curved or not len(self._at_vertices):
            return None
        cells, changes = curved[kind], []
        for offsets in self._offsets(kind):
            in_children = restricted_offsets(kind, offsets[rows[kind][cells]], fine.lineage.weights[kind][cells])
            whole = np.asarray(resampled_offsets(kind, in_children, order))
            changes.append(whole - lattice_weights(kind, order) @ whole[:, : VERTICES[kind]])
        return np.array(changes)
