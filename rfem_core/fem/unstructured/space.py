"""The Lagrange space on an unstructured mesh."""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import cast

import numpy as np
from jaxtyping import Bool

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.pieces import grouped, rule_limit
from rfem_core.fem.rollers import RollerNodes, Rollers
from rfem_core.fem.space import PointPatch, Space
from rfem_core.fem.unknowns import Unknowns
from rfem_core.fem.unstructured.lagrange import ReferencePoints
from rfem_core.fem.unstructured.numbering import Numbering, tied_nodes
from rfem_core.fem.unstructured.pieces import (
    MappedPiece,
    NearestCellsLoad,
    Site,
    mapped_patch,
    reach_in_cells,
    region_cells,
)
from rfem_core.fem.unstructured.unknowns import LagrangeUnknowns
from rfem_core.form.supports import Condition
from rfem_core.form.terms import CheckedTerm
from rfem_core.form.weak_form import WeakForm
from rfem_core.mesh.names import Place
from rfem_core.mesh.topology.normals import CREASE, FLAT, SmoothNormals, on_faces, pairs_at_nodes
from rfem_core.mesh.topology.periodic import nearest
from rfem_core.mesh.unstructured.mesh import UnstructuredMesh
from rfem_core.util.caching import cached_on_owner

# Up to this share of a cell, a point is outside it by rounding.
JUST_OUTSIDE = 1e-7


class LagrangeSpace(Space[UnstructuredMesh]):
    """Lagrange elements, whose coefficients are the values at the nodes. Those at the mesh's vertices come first."""

    def __init__(self, form: WeakForm, initial: UnstructuredMesh, degree: int) -> None:
        super().__init__(form, initial, degree)
        self.topology = initial.topology
        self.numbering = Numbering(self.topology, degree)
        self.node_count = self.numbering.count
        self.batches = initial.layout.batches
        self._volumes = [Site(batch, np.arange(len(batch.cells))) for batch in self.batches]
        self._constrain()
        self._place_terms()

    def _constrain(self) -> None:
        form = self.form
        self._tied = tied_nodes(form, self.numbering)
        self.representatives = self._tied if form.links else None
        self._boundaries = {c: self.face_counts(self.initial, form.holding_place(c)) > 0 for c in form.held}
        # What the conditions and the pins fix.
        self.is_held = np.zeros((form.components, self.node_count), bool)
        self._has_varying_data = np.zeros(self.node_count, bool)
        for condition, is_on in self._boundaries.items():
            self.is_held[condition.component, is_on] = True
            self._has_varying_data |= is_on & (condition.data.varies and condition in form.conditions)
        self._free = ~self.is_held
        if form.rollers:
            self.rollers = _rollers(form, self.initial, self.numbering, self._free, self._tied)
            self._free = self.rollers.free

    def _place_terms(self) -> None:
        pieces, fast_loads = [], []
        for term in self.form.terms:
            for site in self._sites(term):
                piece = self._piece(site, term, is_exact=bool(term.mollifier) or self._is_polynomial(site, term))
                load = term.mollifier and NearestCellsLoad(piece, term.mollifier, self.initial)
                if load and load.count < len(site.cells):
                    fast_loads.append(load)
                else:
                    pieces.append(dataclasses.replace(piece, max_rule=rule_limit(term, self.degree, self.initial)))
        self.pieces = grouped(pieces)
        self.fast_loads = fast_loads

    def _piece(self, site: Site, term: CheckedTerm, *, is_exact: bool) -> MappedPiece:
        return MappedPiece(self.form, site, (term,), is_exact, self.numbering, self._has_varying_data)

    def _sites(self, term: CheckedTerm) -> list[Site]:
        if term.mollifier is not None and term.mollifier.near is not None:
            gaps = nearest(self.initial.centres(), term.mollifier.near)[0]
            return self._volumes_among(gaps < reach_in_cells(term.mollifier) * self.initial.sizes())
        if term.on is None:
            return self._volumes
        sites = [Site(batch, *self.numbering.sides(batch, term.on)) for batch in self.batches]
        return [site for site in sites if len(site.cells)]

    def _volumes_among(self, is_chosen: Bool[np.ndarray, " cells"]) -> list[Site]:
        sites = [
            site.part(np.flatnonzero(is_chosen[self.topology.ranges[site.kind]][site.cells])) for site in self._volumes
        ]
        return [site for site in sites if len(site.cells)]

    def _is_polynomial(self, site: Site, term: CheckedTerm) -> bool:
        """Return whether a term's integrand is a polynomial. On a distorted cube, the inverse Jacobian is none."""
        is_value_on_edge = site.faces is not None and self.initial.dimension == 2 and term.derivatives <= {0}
        geometry = self.initial.geometry(site.kind, site.cells[:1])
        return not term.varies and (geometry.is_affine or (is_value_on_edge and geometry.order == 1))

    @cached_on_owner
    def pieces_at(self, place: CheckedTerm) -> list[MappedPiece]:
        sites = self._sites(place) if place.region is None else self._volumes_among(region_cells(place, self.topology))
        return [self._piece(site, place, is_exact=False) for site in sites]

    @cached_property
    def pieces_near_supports(self) -> list[MappedPiece]:
        is_supported = np.asarray(self.is_held.any(0)) | (False if self.rollers is None else self.rollers.is_at_node)
        parts = []
        for piece in cast(list[MappedPiece], self.pieces):
            cells = np.flatnonzero(is_supported[self.numbering.nodes[piece.site.kind][piece.site.cells]].any(1))
            parts += [piece.part(cells)] if len(cells) else []
        return parts

    def patches_at(self, mesh: UnstructuredMesh, cells: Array, points: Array) -> list[PointPatch]:
        patches = []
        for kind, span in self.topology.ranges.items():
            is_here = (span.start <= cells) & (cells < span.stop)
            in_kind = ops.where(is_here, cells - span.start, 0)
            geometry = mesh.geometry(kind, in_kind)
            xi = geometry.reference_point(ops.where(is_here, points.T, geometry.origin))
            if mesh.is_curved:  # a point on the true surface stands for the nearest in the cell
                held = ops.stop_gradient(ops.stack(xi))
                is_outside = geometry.cell.distance_outside(held) > JUST_OUTSIDE
                xi = list(ops.where(is_outside, geometry.cell.nearest_inside(held), ops.stack(xi)))
            reference = ReferencePoints(self.numbering.elements[kind], [t[None] for t in xi], np.ones((1, 1)))
            patches.append(PointPatch(mapped_patch(self.numbering, mesh, kind, in_kind, reference), is_here))
        return patches

    def node_gradients(self, mesh: UnstructuredMesh, u: np.ndarray) -> np.ndarray:
        gradients = np.zeros((mesh.dimension, *u.shape))
        for kind, cells, _ in self.batches:
            element = self.numbering.elements[kind]
            reference = ReferencePoints(element, list(element.nodes.T[..., None]), np.ones((1, 1)))
            patch = mapped_patch(self.numbering, mesh, kind, cells, reference)
            gradients[:, :, patch.nodes.T] = list(patch.derivatives(u, range(1, 1 + mesh.dimension)).values())
        return gradients

    def carried(self, mesh: UnstructuredMesh, u: Array, moved: UnstructuredMesh) -> Array:
        """Follow the gradient, which needs no search. A compiled program lets the function move with the nodes."""
        if ops.namespace(mesh, u, moved) is not np:
            return u
        gaps = self.node_positions(moved) - self.node_positions(mesh)
        return u + (self.node_gradients(mesh, np.asarray(u)) * gaps[:, None]).sum(0)

    def free(self, mesh: UnstructuredMesh) -> Array:
        return self._free

    def node_positions(self, mesh: UnstructuredMesh) -> Array:
        return self.numbering.positions(mesh).T

    def nodes_on(self, mesh: UnstructuredMesh, condition: Condition | None) -> Array:
        return np.ones(self.node_count, bool) if condition is None else self._boundaries[condition]

    def face_counts(self, mesh: UnstructuredMesh, on: Place, *, with_partners: bool = True) -> np.ndarray:
        counts = self.numbering.counts(on)
        return np.bincount(self._tied, counts, self.node_count)[self._tied] if with_partners else counts

    def unknowns(self, *, is_condensed: bool, is_symmetric: bool) -> Unknowns:
        self.check_size(max(len(element.nodes) for element in self.numbering.elements.values()))
        nodes_of, elements = self.numbering.nodes, self.numbering.elements
        interiors = (nodes_of[kind][:, element.shared :] for kind, element in elements.items())
        is_condensed &= not any(self.is_held[:, nodes].any() for nodes in interiors)  # as a node set may hold them
        unknowns = LagrangeUnknowns(
            self.numbering,
            self.batches,
            self._free,
            self.representatives,
            self.rollers,
            is_condensed=is_condensed,
            is_symmetric=is_symmetric,
        )
        return self._with_layout(unknowns, self.numbering.hat_functions())

    def cutoff(self, mesh: UnstructuredMesh, condition: Condition) -> Array:
        at_vertices = self._boundaries[condition][: self.numbering.vertex_count, None]
        return self.numbering.linear(at_vertices.astype(float))[:, 0]

    def vertex_values(self, mesh: UnstructuredMesh, u: Array) -> Array:
        return u[:, : self.numbering.vertex_count]

    def enriched(self, mesh: UnstructuredMesh) -> tuple[UnstructuredMesh, int]:
        """Raise the degree alone, which must then reach the error at a corner. In 3D one more is all that fits."""
        degree = self.degree + (1 if mesh.dimension == 3 else 2 if self.degree == 1 else 3)
        return mesh, degree + bool(self.form.pins_without_nodes(degree))

    def raised(self, coarse: LagrangeSpace, u: Array) -> Array:
        """Evaluate u at the nodes of each cell, by one table for each kind of cell."""
        by_cell = []
        for kind, element in self.numbering.elements.items():
            table = np.asarray(coarse.numbering.elements[kind].table(list(element.nodes.T), 0))
            local = ops.take(u.T, coarse.numbering.nodes[kind]).transpose(2, 0, 1)
            by_cell.append(ops.contract(table.T, local, 2).reshape(len(u), -1))
        nodes = np.concatenate([of_kind.ravel() for of_kind in self.numbering.nodes.values()])
        source = np.empty(self.node_count, int)
        source[nodes] = np.arange(len(nodes))
        return ops.take(ops.concatenate(by_cell, 1).T, source).T


def _rollers(
    form: WeakForm, mesh: UnstructuredMesh, numbering: Numbering, free: np.ndarray, tied: np.ndarray
) -> Rollers:
    """Collect the nodes of all rollers. The later roller comes first, so that its data hold where two meet smoothly."""
    topology = numbering.topology
    by_roller = [numbering.face_nodes(form.holding_place(roller)) for roller in form.rollers][::-1]
    node, side, weights = map(np.concatenate, zip(*by_roller))
    roller = np.arange(len(by_roller))[::-1].repeat([len(part.node) for part in by_roller])
    sides = np.flatnonzero(np.any([topology.boundary(roller.on) for roller in form.rollers], axis=0))

    smooth_normals = SmoothNormals(topology.points, topology.side_vertices[sides])
    faces = np.searchsorted(sides, side)

    held = [numbering.face_nodes(condition.on) for condition in form.conditions]
    all_sides = np.concatenate([side, *(part.side for part in held)])
    normals = np.asarray(on_faces(mesh, all_sides, np.concatenate([weights, *(part.weights for part in held)])).normals)
    i, j = pairs_at_nodes(np.concatenate([node, *(part.node for part in held)]))
    is_mixed = (i < len(node)) & (j >= len(node))
    i, j = i[is_mixed], j[is_mixed]
    is_curved = smooth_normals.is_curved[faces[i]] | (topology.is_curved | mesh.curved_by_shape)[side[i]]
    is_smooth = (normals[i] * normals[j]).sum(1) > np.cos(np.where(is_curved, CREASE, FLAT))
    is_continued = np.isin(np.arange(len(node)), i[is_smooth])

    entries = RollerNodes(node, roller, faces, weights, is_continued)
    return Rollers(form, smooth_normals, entries, free, tied, mesh, sides)
