"""The space on tensor meshes of a box, in any dimension and of any degree.

The finer tensor mesh behind the error estimate.

A higher degree removes the smooth part of the error. What it leaves lies at singularities, which sit on fixed
lines, so the cells there are cut geometrically.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.pieces import grouped, rule_limit
from rfem_core.fem.quadrature import LineRule
from rfem_core.fem.space import FastLoad, PointPatch, Space
from rfem_core.fem.tensor.basis import line_basis
from rfem_core.fem.tensor.cell_patch import CellPatch, acting_blocks
from rfem_core.fem.tensor.loads import MollifiedLoad, SeparableLoad, is_separable
from rfem_core.fem.tensor.pieces import TensorPiece
from rfem_core.fem.tensor.unknowns import ElementUnknowns, StencilUnknowns
from rfem_core.fem.unknowns import Unknowns
from rfem_core.form.geometry import RELATIVE_WIDTH, smallest_widths
from rfem_core.form.supports import Condition
from rfem_core.form.terms import CheckedTerm
from rfem_core.form.weak_form import WeakForm
from rfem_core.mesh.box.mesh import TensorMesh, outer_take
from rfem_core.mesh.names import Place
from rfem_core.mesh.unstructured.locate import OUTSIDE

# The enriched space is this many degrees higher, by dimension. In 3D a second one would cost too much.
ENRICHMENT = {1: 2, 2: 2, 3: 1}


class TensorSpace(Space[TensorMesh]):
    """Products of a `LineBasis` along each axis. Nodes pass in and out of holes, so all have coefficients."""

    def __init__(self, form: WeakForm, mesh: TensorMesh, degree: int) -> None:
        super().__init__(form, mesh, degree)
        self.blocks = mesh.blocks
        self.shape = mesh.shape
        self.grid = tuple(count * degree + 1 for count in self.shape)
        self.node_count = math.prod(self.grid)
        self.basis = line_basis(degree)
        self.check_size((degree + 1) ** form.dimension)
        self._place_terms()

        # Tables over the strata of the box.
        self._periodic_axes = sorted({int(np.argmax(np.abs(link.shift))) for link in form.links})
        self._closures = {condition: self._incidence(form.holding_place(condition)) > 0 for condition in form.held}
        self._domain = self.blocks.closure()
        # A node in a hole has an unknown if its periodic partner lies in the domain.
        self._free = np.stack([self._incidence(None) > 0] * form.components)
        self._varying_data = np.zeros_like(self._domain)
        for condition, closure in self._closures.items():
            self._free[condition.component] &= ~closure
            self._varying_data |= closure & (condition.data.varies and condition in form.conditions)
        self._may_be_free = np.stack([self._on_some_mesh(free) for free in self._free])
        self._has_fixed_unknowns = bool(self._free[(slice(None), *[slice(1, -1)] * form.dimension)].all())

        self.representatives = self._tied_nodes()

    def _incidence(self, on: Place) -> Int[np.ndarray, "*strata"]:
        """Count the parts of a boundary that hold each stratum of the box, or its periodic image."""
        table = self.blocks.incidence(on)
        for axis in self._periodic_axes:
            along = np.moveaxis(table, axis, 0)
            along[0] = along[-1] = along[0] + along[-1]
        return table

    def _tied_nodes(self) -> np.ndarray | None:
        if not self._periodic_axes:
            return None
        nodes = np.arange(self.node_count).reshape(self.grid)
        for axis in self._periodic_axes:
            along = np.moveaxis(nodes, axis, 0)
            along[-1] = along[0]
        return nodes.ravel()

    def _place_terms(self) -> None:
        pieces = []
        fast_loads: list[FastLoad] = []
        for term in self.form.terms:
            for piece in self.pieces_at(term):
                if term.mollifier is not None:
                    fast_loads.append(MollifiedLoad(piece, self.blocks, term.mollifier))
                elif is_separable(term, self.blocks):
                    fast_loads.append(SeparableLoad(piece, self.blocks))
                else:
                    limit = rule_limit(term, self.degree, self.initial)
                    pieces.append(
                        dataclasses.replace(piece, is_exact=not (piece.dimension and term.varies), max_rule=limit)
                    )
        self.pieces = grouped(pieces)
        self.fast_loads = fast_loads

    def _on_some_mesh(self, table: Bool[np.ndarray, "*strata"]) -> Bool[np.ndarray, "*nodes"]:
        """Mark the nodes that may lie in these strata. Only the two ends of an axis always lie in the same one."""
        for axis, count in enumerate(self.grid):
            first, middle, last = np.split(table, [1, -1], axis)
            table = np.concatenate([first, np.repeat(middle.any(axis, keepdims=True), count - 2, axis), last], axis)
        return table

    def _at_nodes(self, table: Bool[np.ndarray, "*strata"], mesh: TensorMesh, degree: int) -> Bool[Array, "*nodes"]:
        """Look a property of the strata up at the nodes of some degree. It is constant without inner lines."""
        indices: list[Array] = []
        for axis, (lines, count) in enumerate(zip(self.blocks.lines, self.shape)):
            if len(lines) == 2:
                indices.append(np.array([0, *[1] * (count * degree - 1), 2]))
                continue
            strata = mesh.strata(axis)
            by_cell = ops.stack([strata[:-1], *[2 * mesh.segments[axis] + 1] * (degree - 1)]).T
            indices.append(ops.concatenate([by_cell.ravel(), strata[-1:]]))
        return outer_take(table, indices)

    def free(self, mesh: TensorMesh) -> Array:
        if self._has_fixed_unknowns and not self.blocks.has_holes:
            return self._may_be_free.reshape(self.form.components, -1)
        return ops.stack([self._at_nodes(table, mesh, self.degree).ravel() for table in self._free])

    def node_positions(self, mesh: TensorMesh) -> Array:
        coordinates = []
        for axis, (vertices, widths) in enumerate(zip(mesh.axes, mesh.widths)):
            by_cell = vertices[:-1, None] + widths[:, None] * self.basis.nodes[:-1]
            coordinates.append(ops.along(ops.concatenate([by_cell.ravel(), vertices[-1:]]), axis, mesh.dimension))
        return ops.stack(coordinates).reshape(mesh.dimension, -1)

    def nodes_on(self, mesh: TensorMesh, condition: Condition | None) -> Array:
        table = self._domain if condition is None else self._closures[condition]
        return self._at_nodes(table, mesh, self.degree).ravel()

    def face_counts(self, mesh: TensorMesh, on: Place, *, with_partners: bool = True) -> Array:
        table = self._incidence(on) if with_partners else self.blocks.incidence(on)
        return self._at_nodes(table.astype(float), mesh, self.degree).ravel()

    def interpolant(self, values: Array) -> Array:
        grid = values.reshape(len(values), *self.grid)
        for axis in range(len(self.grid)):
            grid = self.basis.interpolant(grid, 1 + axis)
        return grid.reshape(values.shape)

    @property
    def _is_vertex(self) -> Bool[np.ndarray, " nodes"]:
        return (np.indices(self.grid) % self.degree == 0).all(0).ravel()

    def cutoff(self, mesh: TensorMesh, condition: Condition) -> Array:
        return (self.nodes_on(mesh, condition) & self._is_vertex).astype(float)

    def pieces_at(self, place: CheckedTerm) -> list[TensorPiece]:
        whole = slice(0, self.shape[0])
        return [
            TensorPiece(self.form, face, (place,), False, self.basis, self.shape, whole, self._layer)
            for face in acting_blocks(place, self.blocks)
        ]

    def patches_at(self, mesh: TensorMesh, cells: Array, points: Array) -> list[PointPatch]:
        is_here = cells != OUTSIDE
        cells = ops.where(is_here, cells, 0)
        rules = []
        for axis, index in enumerate(ops.namespace(cells).unravel_index(cells, self.shape)):
            start = ops.take(mesh.axes[axis], index)
            t = (ops.where(is_here, points[:, axis], start) - start) / ops.take(mesh.widths[axis], index)
            rules.append(LineRule(t[None], np.ones((1, 1))))
        return [PointPatch(CellPatch(self.basis, mesh, None, cells, rules), is_here)]

    def _layer(self, mesh: TensorMesh) -> Bool[Array, "*cells"]:
        is_touching = self._at_nodes(self._varying_data, mesh, 1)
        for axis in range(mesh.dimension):
            is_touching = ops.sliced(is_touching, axis, 0, -1) | ops.sliced(is_touching, axis, 1, None)
        return is_touching & mesh.cells_in(self.blocks.solid)

    def unknowns(self, *, is_condensed: bool, is_symmetric: bool) -> Unknowns:
        is_plain = self.form.components == 1 and is_symmetric and not self.form.links
        unknowns: Unknowns
        if is_plain and self.degree == 1 and self._may_be_free.any():
            unknowns = StencilUnknowns(self.shape, self._may_be_free)
        else:
            unknowns = ElementUnknowns(
                self.shape,
                self.degree,
                self._may_be_free,
                self.representatives,
                is_condensed=is_condensed,
                is_symmetric=is_symmetric,
            )
        # The basis is hierarchical, so it holds the functions of degree 1.
        return self._with_layout(unknowns, sparse.diags_array(1.0 * self._is_vertex, format="csr"))

    def raised(self, coarse: TensorSpace, u: Array) -> Array:
        grid = u.reshape(len(u), *coarse.grid)
        for axis in range(len(self.grid)):
            grid = self.basis.raised(coarse.basis, grid, 1 + axis)
        return grid.reshape(len(u), -1)

    def vertex_values(self, mesh: TensorMesh, u: Array) -> Array:
        vertices = (slice(None), *[slice(None, None, self.degree)] * mesh.dimension)
        return u.reshape(len(u), *self.grid)[vertices].reshape(len(u), -1)[:, mesh.domain_nodes]

    def enriched(self, mesh: TensorMesh) -> tuple[TensorMesh, int]:
        return refined(self.form, mesh), self.degree + ENRICHMENT[mesh.dimension]

    def embedded(self, mesh: TensorMesh, coarse: TensorSpace, coarse_mesh: TensorMesh, u: Array) -> Array:
        """Evaluate u at the interpolation points, one axis at a time, and interpolate that."""
        xp = ops.namespace(mesh, coarse_mesh, u)
        grid = xp.asarray(u).reshape(len(u), *coarse.grid)
        for axis, (nodes, coarse_nodes) in enumerate(zip(mesh.axes, coarse_mesh.axes)):
            # For each interpolation point: its cell here, its place in that, and its coarse cell.
            cell = np.minimum(np.arange(self.grid[axis]) // self.degree, self.shape[axis] - 1)
            place = self.basis.nodes[np.arange(self.grid[axis]) - self.degree * cell]
            start = ops.take(nodes, cell)
            parent = xp.minimum(xp.searchsorted(coarse_nodes, start, side="right") - 1, coarse.shape[axis] - 1)
            distance = start - ops.take(coarse_nodes, parent) + place * ops.take(mesh.widths[axis], cell)
            table = coarse.basis.values(distance / ops.take(coarse_mesh.widths[axis], parent))
            grid = ops.total(
                ops.along(table[:, k], 1 + axis, grid.ndim) * xp.take(grid, parent * coarse.degree + k, 1 + axis)
                for k in range(coarse.degree + 1)
            )
        return self.interpolant(grid.reshape(len(u), -1))


# The cell next to a line is cut at these fractions of its width, by dimension. More would cost too many unknowns.
CUT_FRACTIONS = {2: (0.1, 0.005), 3: (0.15,)}
DEEPEST_FRACTION = 0.005
# Near the narrowest width that the solve can bear, the fractions are raised to a lower power, down to this.
# A cut may then undercut that width by the factor below, since it is made once and optimised no further.
LEAST_POWER = 0.4
UNDERCUT = 10
# An interval gets about this many cells in all, with each old cell cut into a number within these limits.
INTERVAL_CELLS = 512
FEWEST_PARTS, MOST_PARTS = 2, 32
# A cell on a line is cut down to this share of its width, times the ratio to its neighbour to this power; and
# never less deeply than the last share.
END_DEPTH = 1 / 16
GRADING_POWER = 8
SHALLOWEST_DEPTH = 1 / 4


def refined(form: WeakForm, mesh: TensorMesh) -> TensorMesh:
    """Return the mesh of the error estimate, which has the nodes of this one and more."""
    xp = ops.namespace(mesh)
    cuts = _cuts_in_every_cell if mesh.dimension == 1 else _cuts_at_lines
    axes, segments = [], []
    for axis, smallest in enumerate(smallest_widths(form, mesh.blocks)):
        nodes = xp.sort(xp.concatenate([mesh.axes[axis], cuts(mesh, axis, smallest).ravel()]))
        axes.append(nodes)
        segments.append((nodes[:-1, None] >= mesh.lines[axis][1:-1]).sum(1))
    return TensorMesh(
        mesh.blocks, tuple(axes), tuple(xp.diff(nodes) for nodes in axes), tuple(segments), mesh.placed_lines
    )


def _cuts_at_lines(mesh: TensorMesh, axis: int, smallest: float) -> Array:
    xp = ops.namespace(mesh)
    lines, nodes = mesh.lines[axis], mesh.axes[axis]
    line_nodes = xp.searchsorted(mesh.segments[axis], np.arange(len(lines)))
    starts = xp.append(lines[:-1], lines[1:])
    spans = ops.take(nodes, xp.concatenate([line_nodes[:-1] + 1, line_nodes[1:] - 1])) - starts
    narrowest = (smallest + RELATIVE_WIDTH * abs(starts)) / UNDERCUT
    power = xp.clip(xp.log(narrowest / abs(spans)) / np.log(DEEPEST_FRACTION), LEAST_POWER, 1.0)
    return starts + np.array(CUT_FRACTIONS[mesh.dimension])[:, None] ** power * spans


def _cuts_in_every_cell(mesh: TensorMesh, axis: int, smallest: float) -> Array:
    """Cut each cell geometrically in the distance from the nearer line: a graded cell can span many decades."""
    xp = ops.namespace(mesh)
    lines, nodes, segments = mesh.lines[axis], mesh.axes[axis], mesh.segments[axis]
    low, high = ops.take(lines, segments), ops.take(lines, segments + 1)
    is_nearer_low = nodes[:-1] - low <= high - nodes[1:]
    line = xp.where(is_nearer_low, low, high)
    near, far = xp.sort(abs(xp.stack([nodes[:-1], nodes[1:]]) - line), axis=0)

    widths = xp.diff(nodes)
    next_width = xp.where(is_nearer_low, xp.append(widths[1:], widths[-1]), xp.append(widths[0], widths[:-1]))
    depth = far * END_DEPTH * xp.minimum(widths / next_width, 1.0) ** GRADING_POWER
    depth = xp.minimum(xp.maximum(depth, smallest + RELATIVE_WIDTH * abs(line)), far * SHALLOWEST_DEPTH)
    is_on_line = mesh.strata(axis) % 2 == 0
    near = xp.where(is_on_line[:-1] | is_on_line[1:], depth, near)

    parts = int(np.clip(INTERVAL_CELLS // len(segments), FEWEST_PARTS, MOST_PARTS))
    t = np.arange(1, parts)[:, None] / parts
    return line + xp.where(is_nearer_low, 1, -1) * near ** (1 - t) * far**t
