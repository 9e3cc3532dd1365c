"""The space on tensor meshes of a box, in any dimension and of any degree."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.patch import Patch
from rfem_core.fem.quadrature import LineRule, Rule
from rfem_core.fem.space import ElementBlocks, FastLoad, Piece, Placement, PointPatch, Space, grouped
from rfem_core.fem.system import System, deactivated
from rfem_core.fem.tensor.basis import line_basis, tabulated
from rfem_core.fem.tensor.bell_load import BellLoad
from rfem_core.fem.tensor.cell_patch import CellPatch
from rfem_core.fem.tensor.elements import CondensedElements, StencilElements
from rfem_core.fem.tensor.grid_patch import GridPatch
from rfem_core.fem.tensor.places import acting_blocks, acting_cells
from rfem_core.fem.tensor.refinement import refined
from rfem_core.fem.tensor.separable import SeparableLoad, is_separable
from rfem_core.form.supports import Condition
from rfem_core.form.terms import CheckedTerm
from rfem_core.form.weak_form import WeakForm
from rfem_core.mesh.box.domain import Box
from rfem_core.mesh.box.mesh import TensorMesh, outer_take
from rfem_core.mesh.names import Place
from rfem_core.mesh.unstructured.locate import OUTSIDE
from rfem_core.problem.problem import Problem
from rfem_core.solver.pattern import Pattern

# The enriched space is this many degrees higher, by dimension. In 3D a second one would cost too much.
ENRICHMENT = {1: 2, 2: 2, 3: 1}


class TensorSpace(Space):
    """Every grid node has a coefficient, also in the holes, since the nodes that those hold vary with the mesh."""

    @staticmethod
    def supports(problem: Problem) -> bool:
        return isinstance(problem.domain, Box)

    def __init__(self, form: WeakForm, mesh: TensorMesh, degree: int) -> None:
        super().__init__(form, mesh, degree)
        self.blocks = mesh.blocks
        self.shape = mesh.shape
        self.grid = tuple(count * degree + 1 for count in self.shape)
        self.node_count = math.prod(self.grid)
        self.basis = line_basis(degree)
        self.check_size(mesh.cell_count, (degree + 1) ** form.dimension)
        self._place_terms()

        # Tables over the strata of the box.
        self._periodic_axes = sorted({int(np.argmax(np.abs(link.shift))) for link in form.links})
        self._closures = {condition: self._incidence(form.holding_place(condition)) > 0 for condition in form.held}
        self._domain = self.blocks.closure()
        self._free = np.stack([self._domain] * form.components)
        self._varying_data = np.zeros_like(self._domain)
        for condition, closure in self._closures.items():
            self._free[condition.component] &= ~closure
            self._varying_data |= closure & (condition.data.varies and condition in form.conditions)
        self._may_be_free = np.stack([self._on_some_mesh(free) for free in self._free])
        self._has_fixed_unknowns = bool(self._free[(slice(None), *[slice(1, -1)] * form.dimension)].all())

        self.representatives = self._tied_nodes()

    @cached_property
    def _elements(self) -> StencilElements | CondensedElements:
        form = self.form
        is_plain = form.components == 1 and not (form.links or form.is_general)
        if is_plain and self.degree == 1 and self._may_be_free.any():
            return StencilElements(self._may_be_free)
        return CondensedElements(form, self._may_be_free, self.shape, self.degree, self.representatives)

    @cached_property
    def pattern(self) -> Pattern:  # type: ignore[override]
        return self._elements.pattern

    def _incidence(self, on: Place) -> Int[np.ndarray, "*strata"]:
        """Strata that are periodic images of each other are one."""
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
        placements = []
        fast_loads: list[FastLoad] = []
        for term in self.form.terms:
            for face in acting_blocks(term, self.blocks):
                if term.mollifier is not None:
                    fast_loads.append(BellLoad(self.blocks, term, self.basis))
                elif is_separable(term, self.blocks):
                    fast_loads.append(SeparableLoad(self.form, self.blocks, term, face, self.degree))
                else:
                    is_point = face is not None and self.form.dimension == 1
                    placements.append(Placement(face, term, is_point or not term.varies))
        self.pieces = grouped(placements)
        self.fast_loads = fast_loads

    def _on_some_mesh(self, table: Bool[np.ndarray, "*strata"]) -> Bool[np.ndarray, "*nodes"]:
        """The nodes that may lie in these strata. Only the two ends of an axis always lie in the same one."""
        for axis, count in enumerate(self.grid):
            first, middle, last = np.split(table, [1, -1], axis)
            table = np.concatenate([first, np.repeat(middle.any(axis, keepdims=True), count - 2, axis), last], axis)
        return table

    def _at_nodes(self, table: Bool[np.ndarray, "*strata"], mesh: TensorMesh, degree: int) -> Bool[Array, "*nodes"]:
        """A property of the strata, at the nodes of some degree. It is a constant if the box has no inner lines."""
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

    def face_counts(self, mesh: TensorMesh, on: Place) -> Array:
        return self._at_nodes(self._incidence(on).astype(float), mesh, self.degree).ravel()

    def own_nodes(self, mesh: TensorMesh, on: Place) -> Array:
        return self._at_nodes(self.blocks.closure(on), mesh, self.degree).ravel()

    def interpolant(self, values: Array) -> Array:
        grid = values.reshape(len(values), *self.grid)
        for axis in range(len(self.grid)):
            grid = self.basis.interpolant(grid, 1 + axis)
        return grid.reshape(values.shape)

    def cutoff(self, mesh: TensorMesh, condition: Condition) -> Array:
        is_vertex = (np.indices(self.grid) % self.degree == 0).all(0).ravel()
        return (self.nodes_on(mesh, condition) & is_vertex).astype(float)

    def patch(self, piece: Piece, mesh: TensorMesh, rule: Rule) -> GridPatch:
        if piece.is_exact:
            rule = Rule(self.degree + 1 if piece.has_blocks else self.degree // 2 + 1)
        return GridPatch(self.degree, mesh, piece.site, rule)

    def pieces_at(self, place: CheckedTerm) -> list[Piece]:
        return [Piece(face, (place,), is_exact=False) for face in acting_blocks(place, self.blocks)]

    def patches_at(self, mesh: TensorMesh, cells: Array, points: Array) -> list[PointPatch]:
        rules = []
        for axis, index in enumerate(ops.namespace(cells).unravel_index(cells, self.shape)):
            t = (points[:, axis] - ops.take(mesh.axes[axis], index)) / ops.take(mesh.widths[axis], index)
            rules.append(LineRule(t[None], np.ones((1, 1))))
        return [PointPatch(CellPatch(self.basis, mesh, None, cells, rules), np.ones(len(cells), bool))]

    def possible_cells(self, piece: Piece) -> np.ndarray:
        cells, face = np.arange(math.prod(self.shape)).reshape(self.shape), piece.site
        return (cells.take(-face.side, face.axis) if face is not None and face.is_outer else cells).ravel()

    def site_dimension(self, piece: Piece) -> int:
        return self.form.dimension - (piece.site is not None)

    def _acting(self, piece: Piece, mesh: TensorMesh) -> Bool[np.ndarray, "*cells"]:
        is_acting = np.zeros(self.shape, bool)
        for term in piece.terms:
            cells = acting_cells(mesh, piece.site, term)
            is_acting |= True if cells is None else np.asarray(cells)
        return is_acting

    def cells_of(self, piece: Piece, mesh: TensorMesh) -> np.ndarray:
        return np.flatnonzero(self._acting(piece, mesh))

    def cell_patch(self, piece: Piece, mesh: TensorMesh, cells: Array, rules: Sequence[LineRule]) -> Patch:
        return CellPatch(self.basis, mesh, piece.site, cells, rules)

    def mesh_cells(self, piece: Piece, cells: np.ndarray) -> np.ndarray:
        return cells

    def _layer(self, mesh: TensorMesh) -> Bool[Array, "*cells"]:
        is_touching = self._at_nodes(self._varying_data, mesh, 1)
        for axis in range(mesh.dimension):
            is_touching = ops.sliced(is_touching, axis, 0, -1) | ops.sliced(is_touching, axis, 1, None)
        return is_touching & mesh.cells_in(self.blocks.solid)

    def layer_cells(self, piece: Piece, mesh: TensorMesh) -> np.ndarray:
        return np.flatnonzero(self._layer(mesh) & self._acting(piece, mesh))

    def layer_patch(self, piece: Piece, mesh: TensorMesh, rule: Rule) -> Patch:
        if piece.site is not None:
            return GridPatch(self.degree, mesh, piece.site, rule)
        is_in_layer = self._layer(mesh).ravel()
        rules = [rule.points().for_all_cells()] * mesh.dimension
        shared = tabulated(self.degree, rule)
        if not ops.on_jax(is_in_layer):
            return CellPatch(self.basis, mesh, None, np.flatnonzero(is_in_layer), rules, shared=shared)
        # The layer changes with the split, but each segment of an axis gives it at most two slabs of cells.
        slabs = [2 * segments * mesh.cell_count // n for segments, n in zip(self.blocks.solid.shape, self.shape)]
        length = min(sum(slabs), mesh.cell_count)
        cells = jnp.flatnonzero(is_in_layer, size=length, fill_value=jnp.argmax(is_in_layer))
        return CellPatch(
            self.basis, mesh, None, cells, rules, is_used=np.arange(length) < is_in_layer.sum(), shared=shared
        )

    def systems(self, mesh: Any, parts: Sequence[ElementBlocks], loads: Sequence[Array], free: Array) -> list[System]:
        terms = [term for part in parts for term in part.patch.matrix_terms(part.blocks)]
        is_active = self._elements.constraints.at_unknowns(free.ravel())
        return deactivated(self.pattern, self._elements.systems(terms, loads), is_active)

    def restricted(self, mesh: TensorMesh, load: Array) -> Array:
        return ops.where(self.idle_unknowns(mesh), 0.0, self._elements.constraints.restrict(load.ravel()))

    def idle_unknowns(self, mesh: TensorMesh) -> Array:
        return ~self._elements.constraints.at_unknowns(self.free(mesh).ravel())

    def raised(self, coarse: TensorSpace, u: Array) -> Array:
        grid = u.reshape(len(u), *coarse.grid)
        for axis in range(len(self.grid)):
            grid = self.basis.raised(coarse.basis, grid, 1 + axis)
        return grid.reshape(len(u), -1)

    def evaluate(self, mesh: TensorMesh, u: Array, points: Array) -> Array:
        found = mesh.locate(points)
        is_inside = found != OUTSIDE
        cells = ops.where(is_inside, found, 0)
        corner = ops.stack([lines[0] for lines in mesh.lines])
        [(patch, _)] = self.patches_at(mesh, cells, ops.where(is_inside[:, None], points, corner))
        derivatives = patch.derivatives(u, range(1 + mesh.dimension))
        return ops.where(is_inside, ops.stack([part.reshape(len(u), -1) for part in derivatives.values()]), np.nan)

    def vertex_values(self, mesh: TensorMesh, u: Array) -> Array:
        vertices = (slice(None), *[slice(None, None, self.degree)] * mesh.dimension)
        return u.reshape(len(u), *self.grid)[vertices].reshape(len(u), -1)[:, mesh.domain_nodes]

    def enriched(self, mesh: TensorMesh) -> tuple[TensorMesh, int]:
        return refined(self.form, mesh), self.degree + ENRICHMENT[mesh.dimension]

    def embedded(self, mesh: TensorMesh, coarse: TensorSpace, coarse_mesh: TensorMesh, u: Array) -> Array:
        """One axis at a time, to the values at the interpolation points."""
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
