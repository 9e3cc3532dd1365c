"""The Lagrange space on an unstructured mesh."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.condensation import CondensedMatrices
from rfem_core.fem.quadrature import LineRule, Rule, gauss
from rfem_core.fem.reduction import CellDofs, Reduction, skeleton_constraints
from rfem_core.fem.space import ElementBlocks, Piece, Placement, PointPatch, Space, grouped
from rfem_core.fem.system import System
from rfem_core.fem.unstructured.bell_load import BellLoad, reach_in_cells
from rfem_core.fem.unstructured.lagrange import ReferencePoints, mapped_rule
from rfem_core.fem.unstructured.numbering import Numbering
from rfem_core.fem.unstructured.patch import MappedPatch
from rfem_core.fem.unstructured.supports import rollers_of, tied_nodes
from rfem_core.form.supports import Condition
from rfem_core.form.terms import CheckedTerm
from rfem_core.form.weak_form import WeakForm
from rfem_core.mesh.names import Place
from rfem_core.mesh.topology.connectivity import CellBatch
from rfem_core.mesh.topology.groups import Topology
from rfem_core.mesh.topology.periodic import nearest
from rfem_core.mesh.unstructured.mesh import UnstructuredMesh
from rfem_core.problem.problem import Problem
from rfem_core.solver.pattern import Pattern
from rfem_core.util.caching import cached_on_owner

# The rule for a bell has so many points for each radius along a cell.
POINTS_PER_RADIUS = 1.5
# Up to this share of a cell, a point is outside it by rounding.
JUST_OUTSIDE = 1e-7


@dataclass(frozen=True, eq=False)
class Site:
    """Some cells of one batch, by their `rows` in it; and if the site is a boundary, one face of each."""

    batch: CellBatch
    rows: Int[Array, " n"]
    faces: Int[Array, " n"] | None = None

    @property
    def kind(self) -> str:
        return self.batch.kind

    @cached_property
    def cells(self) -> Int[Array, " n"]:
        """Their numbers within their kind."""
        return ops.take(self.batch.cells, self.rows)

    def part(self, chosen: Array) -> Site:
        return Site(
            self.batch, ops.take(self.rows, chosen), None if self.faces is None else ops.take(self.faces, chosen)
        )


class LagrangeSpace(Space):
    fast_loads: list[BellLoad]

    @staticmethod
    def supports(problem: Problem) -> bool:
        return isinstance(problem.domain, UnstructuredMesh)

    def __init__(self, form: WeakForm, mesh: UnstructuredMesh, degree: int) -> None:
        super().__init__(form, mesh, degree)
        topology = mesh.topology
        self.numbering = Numbering(topology, degree)
        self.node_count = self.numbering.count
        self.batches = mesh.layout.batches
        self._volumes = [Site(batch, np.arange(len(batch.cells))) for batch in self.batches]
        placements, self.fast_loads = [], []
        for term in form.terms:
            for site in self._sites(term):
                if (load := self._bell_load(site, term)) is not None:
                    self.fast_loads.append(load)
                else:
                    placements.append(
                        Placement(site, term, bool(term.mollifier) or self._is_polynomial(site, term, mesh))
                    )
        self.pieces = grouped(placements)
        self._tied = tied_nodes(form, self.numbering)
        self.representatives = self._tied if form.links else None
        self._boundaries = {c: self.face_counts(mesh, form.holding_place(c)) > 0 for c in form.held}
        # What the conditions and the pins fix.
        self.is_held = np.zeros((form.components, self.node_count), bool)
        for condition, is_on in self._boundaries.items():
            self.is_held[condition.component, is_on] = True
        self._free = ~self.is_held
        if form.rollers:
            self.rollers = rollers_of(form, mesh, self.numbering, self._free, self._tied)
            self._free = self.rollers.free

    @cached_property
    def _reduction(self) -> Reduction:
        self.check_size(self.topology.cell_count, max(len(own.nodes) for own in self.numbering.elements.values()))
        cell_dofs = [self._cell_dofs(batch) for batch in self.batches]
        constraints = skeleton_constraints(cell_dofs, self._free, self.representatives)
        return Reduction(
            cell_dofs, constraints, np.asarray(self.numbering.linear(self.topology.points)), self.form.is_general
        )

    @cached_property
    def pattern(self) -> Pattern:  # type: ignore[override]
        return self._reduction.pattern

    def _sites(self, term: CheckedTerm) -> list[Site]:
        if term.mollifier is not None and term.mollifier.near is not None:
            initial = self.form.domain.mesh_of(self.topology)
            gaps = nearest(initial.centres(), term.mollifier.near)[0]
            return self._volumes_among(gaps < reach_in_cells(term.mollifier) * initial.sizes())
        if term.on is None:
            return self._volumes
        sites = [Site(batch, *self.numbering.sides(batch, term.on)) for batch in self.batches]
        return [site for site in sites if len(site.cells)]

    def _bell_load(self, site: Site, term: CheckedTerm) -> BellLoad | None:
        """For a bell that reaches only some of the cells in which it may lie."""
        if term.mollifier is None or term.has_blocks:
            return None
        piece = Piece(site, (term,), is_exact=True)

        def patch_on(mesh: UnstructuredMesh, chosen: Array) -> MappedPatch:
            return self._patch(site.kind, site.part(chosen).cells, mesh, _piece_points(piece, self, None))

        cells = self.mesh_cells(piece, self.possible_cells(piece))
        initial: Any = self.form.domain.mesh_of(self.topology)
        load = BellLoad(self.form, piece, initial, cells, patch_on)
        return load if load.count < len(cells) else None

    def _volumes_among(self, is_chosen: Bool[np.ndarray, " cells"]) -> list[Site]:
        sites = [
            site.part(np.flatnonzero(is_chosen[self.topology.ranges[site.kind]][site.cells])) for site in self._volumes
        ]
        return [site for site in sites if len(site.cells)]

    def _is_polynomial(self, site: Site, term: CheckedTerm, mesh: UnstructuredMesh) -> bool:
        """On a distorted cube the Jacobian varies, and its inverse is no polynomial. A straight edge needs none."""
        is_value_on_edge = site.faces is not None and mesh.dimension == 2 and term.derivatives <= {0}
        geometry = mesh.geometry(site.kind, site.cells[:1])
        return not term.varies and (geometry.is_affine or (is_value_on_edge and geometry.order == 1))

    def _cell_dofs(self, batch: CellBatch) -> CellDofs:
        """In the local order (function, component)."""
        m = self.form.components
        nodes = self.numbering.nodes[batch.kind][batch.cells]
        dofs = (nodes[:, :, None] + self.node_count * np.arange(m)).reshape(len(nodes), -1)
        shared = self.numbering.elements[batch.kind].shared * m if self.form.is_minimum else dofs.shape[1]
        return CellDofs(dofs[:, :shared], dofs[:, shared:])

    def free(self, mesh: UnstructuredMesh) -> Array:
        return self._free

    def node_positions(self, mesh: UnstructuredMesh) -> Array:
        return self.numbering.positions(mesh).T

    def nodes_on(self, mesh: UnstructuredMesh, condition: Condition | None) -> Array:
        return np.ones(self.node_count, bool) if condition is None else self._boundaries[condition]

    def face_counts(self, mesh: UnstructuredMesh, on: Place) -> np.ndarray:
        return np.bincount(self._tied, self.numbering.counts(on), self.node_count)[self._tied]

    def own_nodes(self, mesh: UnstructuredMesh, on: Place) -> Array:
        return self.numbering.counts(on) > 0

    def interpolant(self, values: Array) -> Array:
        return values

    def cutoff(self, mesh: UnstructuredMesh, condition: Condition) -> Array:
        at_vertices = self._boundaries[condition][: self.numbering.vertex_count, None]
        return self.numbering.linear(at_vertices.astype(float))[:, 0]

    def _patch(self, kind: str, cells: Array, mesh: UnstructuredMesh, reference: ReferencePoints) -> MappedPatch:
        def mask(term: CheckedTerm) -> Array | None:
            if term.region is None:
                return None
            return ops.take(_region_cells(term, self.topology)[self.topology.ranges[kind]], cells)

        return MappedPatch(reference, mesh.geometry(kind, cells), ops.take(self.numbering.nodes[kind], cells), mask)

    def _reference_points(self, site: Site, rules: Sequence[LineRule]) -> ReferencePoints:
        return mapped_rule(self.numbering.elements[site.kind], rules, site.faces)

    def _exact_rules(self, piece: Piece) -> list[LineRule]:
        """Products of two values have degree 2 p, and all else in a cell at most 2 p - 1."""
        has_value_products = any((0, 0) in term.coefficients.shapes.blocks for term in piece.terms)
        size = self.degree + (has_value_products or piece.site.faces is not None)
        if (bell := piece.terms[0].mollifier) is not None:
            size = self.degree // 2 + math.ceil(POINTS_PER_RADIUS / bell.share) + 1
        dimension = self.site_dimension(piece)
        return [gauss(size, dimension - 1 - axis).for_all_cells() for axis in range(dimension)]

    def patch(self, piece: Piece, mesh: UnstructuredMesh, rule: Rule) -> MappedPatch:
        reference = _piece_points(piece, self, None if piece.is_exact else rule)
        return self._patch(piece.site.kind, piece.site.cells, mesh, reference)

    def pieces_at(self, place: CheckedTerm) -> list[Piece]:
        sites = self._sites(place) if place.region is None else self._volumes_among(_region_cells(place, self.topology))
        return [Piece(site, (place,), is_exact=False) for site in sites]

    def patches_at(self, mesh: UnstructuredMesh, cells: Array, points: Array) -> list[PointPatch]:
        patches = []
        for kind, span in self.topology.ranges.items():
            is_here = (span.start <= cells) & (cells < span.stop)
            own = ops.where(is_here, cells - span.start, 0)
            geometry = mesh.geometry(kind, own)
            xi = geometry.reference_point(ops.where(is_here, points.T, geometry.origin))
            if mesh.is_curved:  # a point on the true surface stands for the nearest in the cell
                held = ops.stop_gradient(ops.stack(xi))
                is_outside = geometry.cell.distance_outside(held) > JUST_OUTSIDE
                xi = list(ops.where(is_outside, geometry.cell.nearest_inside(held), ops.stack(xi)))
            reference = ReferencePoints(self.numbering.elements[kind], [t[None] for t in xi], np.ones((1, 1)))
            patches.append(PointPatch(self._patch(kind, own, mesh, reference), is_here))
        return patches

    def possible_cells(self, piece: Piece) -> np.ndarray:
        return np.arange(len(piece.site.cells))

    def site_dimension(self, piece: Piece) -> int:
        return self.form.dimension - (piece.site.faces is not None)

    def cells_of(self, piece: Piece, mesh: UnstructuredMesh) -> np.ndarray:
        return np.arange(len(piece.site.cells))

    def cell_patch(self, piece: Piece, mesh: UnstructuredMesh, cells: Array, rules: Sequence[LineRule]) -> MappedPatch:
        site = piece.site.part(cells)
        return self._patch(site.kind, site.cells, mesh, self._reference_points(site, rules))

    def mesh_cells(self, piece: Piece, cells: np.ndarray) -> np.ndarray:
        return self.topology.ranges[piece.site.kind].start + piece.site.cells[cells]

    def layer_cells(self, piece: Piece, mesh: UnstructuredMesh) -> np.ndarray:
        return _layer_cells(piece, self)

    def layer_patch(self, piece: Piece, mesh: UnstructuredMesh, rule: Rule) -> MappedPatch | None:
        layer = _layer_piece(piece, self)
        return self.patch(layer, mesh, rule) if len(layer.site.cells) else None

    def systems(self, mesh: Any, parts: Sequence[ElementBlocks], loads: Sequence[Array], free: Array) -> list[System]:
        frames = None if self.rollers is None else self.rollers.frames(mesh)
        condensed = []
        for volume, dofs in zip(self._volumes, self._reduction.cell_dofs):
            size = dofs.shared.shape[1] + dofs.interior.shape[1]
            own = [part for part in parts if part.piece.site.batch is volume.batch]
            matrices = ops.total(_on_all_cells(part, len(volume.cells), size) for part in own)
            if not own:  # a mass need not be everywhere
                matrices = np.zeros((len(volume.cells), size, size))
            if frames is not None:
                matrices = _in_frames(matrices, ops.take(frames, self.numbering.nodes[volume.kind][volume.cells]))
            condensed.append(CondensedMatrices(matrices, dofs.shared.shape[1], self.form.is_general))
        if frames is None:
            return self._reduction.systems(condensed, loads)
        turned = self._reduction.systems(condensed, [_to_frames(frames, load) for load in loads])
        return [system._replace(expand=partial(_from_frames, frames, system.expand)) for system in turned]

    def restricted(self, mesh: UnstructuredMesh, load: Array) -> Array:
        turned = load if self.rollers is None else _to_frames(self.rollers.frames(mesh), load)
        return self._reduction.constraints.restrict(turned.ravel())

    def evaluate(self, mesh: UnstructuredMesh, u: Array, points: Array) -> Array:
        result: Array = np.full((1, 1, 1), np.nan)
        for patch, is_here in self.patches_at(mesh, mesh.locate(points), points):
            derivatives = patch.derivatives(u, range(1 + mesh.dimension))
            result = ops.where(is_here, ops.stack(list(derivatives.values()))[:, :, 0], result)
        return result

    def vertex_values(self, mesh: UnstructuredMesh, u: Array) -> Array:
        return u[:, : self.numbering.vertex_count]

    def enriched(self, mesh: UnstructuredMesh) -> tuple[UnstructuredMesh, int]:
        """With no finer mesh, the degree alone must reach the error at a corner. In 3D one more is all that fits."""
        if mesh.dimension == 3:
            return mesh, self.degree + 1
        return mesh, self.degree + (2 if self.degree == 1 else 3)

    def embedded(self, mesh: UnstructuredMesh, coarse: LagrangeSpace, coarse_mesh: UnstructuredMesh, u: Array) -> Array:
        return self.raised(coarse, u)

    def raised(self, coarse: LagrangeSpace, u: Array) -> Array:
        """One table gives the values at the nodes of each cell."""
        by_cell = []
        for kind, element in self.numbering.elements.items():
            table = np.asarray(coarse.numbering.elements[kind].table(list(element.nodes.T), 0))
            local = ops.take(u.T, coarse.numbering.nodes[kind]).transpose(2, 0, 1)
            by_cell.append(ops.contract(table.T, local, 2).reshape(len(u), -1))
        nodes = np.concatenate([own.ravel() for own in self.numbering.nodes.values()])
        source = np.empty(self.node_count, int)
        source[nodes] = np.arange(len(nodes))
        return ops.take(ops.concatenate(by_cell, 1).T, source).T


@cached_on_owner
def _region_cells(term: CheckedTerm, topology: Topology) -> np.ndarray:
    return topology.region(term.region)


@cached_on_owner
def _piece_points(piece: Piece, space: LagrangeSpace, rule: Rule | None) -> ReferencePoints:
    if rule is None:
        return space._reference_points(piece.site, space._exact_rules(piece))
    return space._reference_points(piece.site, [rule.points().for_all_cells()] * space.site_dimension(piece))


@cached_on_owner
def _layer_cells(piece: Piece, space: LagrangeSpace) -> np.ndarray:
    is_on = np.any(
        [space._boundaries[condition] for condition in space.form.conditions if condition.data.varies], axis=0
    )
    return np.flatnonzero(is_on[space.topology.blocks[piece.site.kind][piece.site.cells]].any(1))


@cached_on_owner
def _layer_piece(piece: Piece, space: LagrangeSpace) -> Piece:
    return Piece(piece.site.part(_layer_cells(piece, space)), piece.terms, is_exact=False)


def _on_all_cells(part: ElementBlocks, cell_count: int, size: int) -> Array:
    """The element matrices of one piece, with those of faces added to their cells."""
    matrices = part.patch.matrices(part.blocks).reshape(-1, size, size)
    site = part.piece.site
    if site.faces is None:
        return matrices
    if ops.on_jax(matrices):
        return ops.namespace(matrices).zeros((cell_count, size, size)).at[site.rows].add(matrices)
    total = np.zeros((cell_count, size, size))
    np.add.at(total, site.rows, matrices)
    return total


def _in_frames(matrices: Array, frames: Float[Array, "cells functions m m"]) -> Array:
    """T^T K T, for the block diagonal T of the frames at each cell's nodes."""
    cells, functions, m, _ = frames.shape
    for _ in range(2):
        rows = frames.transpose(0, 1, 3, 2) @ matrices.reshape(cells, functions, m, -1)
        matrices = rows.reshape(matrices.shape).transpose(0, 2, 1)
    return matrices


def _to_frames(frames: Float[Array, "nodes m m"], load: Float[Array, "m nodes"]) -> Array:
    return (frames * load.T[:, :, None]).sum(1).T


def _from_frames(frames: Float[Array, "nodes m m"], expand: Callable[[Array], Array], x: Array) -> Array:
    return (frames * expand(x).T[:, None, :]).sum(2).T
