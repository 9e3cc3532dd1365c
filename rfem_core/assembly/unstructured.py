"""The assembler for triangles, quadrilaterals, tetrahedra and hexahedra."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from rfem_core.assembly.base import System
from rfem_core.assembly.cellwise import CellwiseAssembler, Patch, Piece
from rfem_core.assembly.condensation import Condensed, Dense
from rfem_core.assembly.lagrange import lagrange
from rfem_core.assembly.mapped_patch import MappedPatch
from rfem_core.assembly.quadrature import Rule, gauss, product
from rfem_core.assembly.reduction import Layout, Reduction
from rfem_core.files.mesh_data import scrambled
from rfem_core.mesh.cells import CELLS
from rfem_core.mesh.locate import locate, reference_points
from rfem_core.mesh.unstructured import UnstructuredMesh
from rfem_core.problem.forms import Bilinear
from rfem_core.problem.problem import Problem
from rfem_core.problem.terms import Reaction, Term
from rfem_core.util.arrays import Array, is_traced


class Site(NamedTuple):
    """The cells of one kind, or with `boundary` those of their faces on which that term acts."""

    kind: str
    boundary: Term | None


class UnstructuredAssembler(CellwiseAssembler):
    name = "unstructured"

    @classmethod
    def supports(cls, problem: Problem) -> bool:
        return isinstance(problem.domain, UnstructuredMesh)

    def __init__(self, problem: Problem, mesh: UnstructuredMesh, degree: int) -> None:
        super().__init__(problem, mesh, degree)
        self.top = top = mesh.topology
        self.elements = {kind: lagrange(CELLS[kind], degree) for kind in top.blocks}
        self._check_size(len(top.cell_keys), max(len(element.nodes) for element in self.elements.values()))
        self._number_nodes()
        self._members = cache(self._find_members)
        sites = []
        for term, varies in problem._varying.items():
            for kind in top.blocks:
                site = Site(kind, None if term.on is None else term)
                if len(self._members(site)[0]):
                    # On a distorted cube the Jacobian varies, and its inverse is no polynomial.
                    affine = CELLS[kind].simplex or (
                        top.dimension == 2 and term.on is not None and not isinstance(term, Bilinear)
                    )
                    sites.append((site, term, affine and not varies))
        self.pieces = self._grouped(sites)
        self.regions = {term: top.region(term.region) for term in problem.terms if term.region is not None}
        m = problem.components
        self.unknown = np.ones((m, self.count), bool)
        for condition in problem._conditions:
            self.unknown[condition.component, self._on_boundary(condition.on)] = False
        layouts = [
            Layout(
                (nodes[:, :, None] + self.count * np.arange(m)).reshape(len(nodes), -1), self.elements[kind].shared * m
            )
            for kind, nodes in self.nodes.items()
        ]
        places = np.zeros((self.count, top.dimension))
        for kind, element in self.elements.items():
            places[self.nodes[kind]] = element.linear @ top.points[top.blocks[kind]]
        self.reduction = Reduction(layouts, self.unknown, places)
        self.pattern = self.reduction.pattern

    def _number_nodes(self) -> None:
        """The vertices keep their numbers, and the other nodes follow."""
        top = self.top
        vertices = scrambled(np.arange(len(top.points)))
        keys = [(vertices[top.blocks[kind]] @ e.weights.T).ravel() for kind, e in self.elements.items()]
        every = np.concatenate([vertices * np.uint64(self.degree**top.dimension), *keys])
        _, first, inverse = np.unique(every, return_index=True, return_inverse=True)
        numbers = np.split(np.argsort(np.argsort(first))[inverse], np.cumsum([len(vertices), *map(len, keys)]))
        self.nodes = {
            kind: part.reshape(len(block), -1) for (kind, block), part in zip(top.blocks.items(), numbers[1:])
        }
        self.count = len(first)

    def _sides(self, kind: str, on: Any) -> tuple[Int[Array, " n"], Int[Array, " n"]]:
        """The cells of one kind that have a face on a boundary, and that face of each."""
        top, span = self.top, self.top.ranges[kind]
        sides = top.boundary(on) & (top.side_cell >= span.start) & (top.side_cell < span.stop)
        return top.side_cell[sides] - span.start, top.side_face[sides]

    def _find_members(self, site: Site) -> tuple[Int[Array, " n"], Int[Array, " n"] | None]:
        if site.boundary is None:
            return np.arange(len(self.top.blocks[site.kind])), None
        return self._sides(site.kind, site.boundary.on)

    def _on_boundary(self, on: Any) -> Bool[Array, " nodes"]:
        chosen = np.zeros(self.count, bool)
        for kind, element in self.elements.items():
            on_face = np.array(
                [element.weights[:, face].sum(1) == element.weights.sum(1) for face in element.cell.faces]
            )
            cells, faces = self._sides(kind, on)
            chosen[self.nodes[kind][cells][on_face[faces]]] = True
        return chosen

    def _linear(self, at_vertices: Array) -> Array:
        """The values, at all nodes, of the degree-1 function with these vertex values."""
        if self.degree == 1:
            return at_vertices
        values = jnp.zeros((self.count, *at_vertices.shape[1:]))
        for kind, element in self.elements.items():
            local = jnp.einsum("av,cv...->ca...", element.linear, at_vertices[self.top.blocks[kind]])
            nodes, first = np.unique(self.nodes[kind], return_index=True)
            values = values.at[nodes].set(local.reshape(-1, *at_vertices.shape[1:])[first])
        return values

    def free(self, mesh: UnstructuredMesh) -> Array:
        return self.unknown

    def _nodes(self, mesh: UnstructuredMesh, on: Any = None) -> tuple[Array, Array]:
        return self._linear(mesh.points).T, np.ones(self.count, bool) if on is None else self._on_boundary(on)

    def _interpolant(self, values: Array) -> Array:
        return values

    def _cutoff(self, mesh: UnstructuredMesh, on: Any) -> Array:
        return jnp.asarray(self._linear(self._on_boundary(on)[: len(self.top.points)].astype(float)))

    def _mapped(self, site: Site, mesh: UnstructuredMesh, chosen: Any, t: Array, **options: Any) -> MappedPatch:
        def pick(array: Array, index: Any) -> Array:
            return (jnp.asarray(array) if is_traced(index) else array)[index]

        def mask(term: Term) -> Array | None:
            return pick(self.regions[term][self.top.ranges[site.kind]], cells)[None] if term in self.regions else None

        cells, faces = (None if part is None else pick(part, chosen) for part in self._members(site))
        corners, nodes = (mesh._corners(pick(self.top.blocks[site.kind], cells)), pick(self.nodes[site.kind], cells))
        return MappedPatch(self.elements[site.kind], corners, nodes, t, faces=faces, mask=mask, **options)

    def _patch(self, piece: Piece, mesh: UnstructuredMesh, rule: Rule | None) -> Patch:
        k = self._extent(piece)[0]
        if rule is None:
            products = piece.site.boundary or any(isinstance(term, Reaction | Bilinear) for term in piece.terms)
            axes = [gauss(self.degree + bool(products), k - 1 - a) for a in range(k)]
        else:
            axes = [rule.points()] * k
        t, weights = product(axes)
        return self._mapped(piece.site, mesh, slice(None), t[..., None], weights=weights[:, None])

    def _scattered(self, site: Site, mesh: UnstructuredMesh, cells: Array, xi: Array) -> Patch:
        return self._mapped(site, mesh, cells, xi[:, None])

    def _extent(self, piece: Piece) -> tuple[int, Callable[[Any], Array]]:
        members = np.arange(len(self._members(piece.site)[0]))
        return self.top.dimension - (piece.site.boundary is not None), lambda mesh: members

    def _reduced(self, mesh: UnstructuredMesh, parts: list[tuple[Piece, Any, dict[Any, Array]]], load: Array) -> System:
        totals = {
            kind: jnp.zeros((*dofs.shape, dofs.shape[1])) for kind, (dofs, _) in zip(self.nodes, self.reduction.layouts)
        }
        for piece, patch, blocks in parts:
            total, (cells, faces) = totals[piece.site.kind], self._members(piece.site)
            matrices = patch.matrices(blocks).reshape(-1, *total.shape[1:])
            totals[piece.site.kind] = total + matrices if faces is None else total.at[cells].add(matrices)
        condensed: list[Condensed] = [
            Dense(total, layout.shared) for total, layout in zip(totals.values(), self.reduction.layouts)
        ]
        return self.reduction.system(condensed, load, self.unknown)

    def evaluate(self, mesh: UnstructuredMesh, u: Array, points: Array) -> Array:
        def search(nodes: Array, points: Array) -> np.ndarray:
            return locate(self.top, np.asarray(nodes), np.asarray(points)).astype(np.int32)

        shape = jax.ShapeDtypeStruct((len(points),), np.int32)
        found = jax.pure_callback(
            search, shape, *jax.lax.stop_gradient((mesh.points, points)), vmap_method="sequential"
        )
        jets = jnp.full((1 + self.top.dimension, len(u), len(points)), jnp.nan)
        for kind, span in self.top.ranges.items():
            here = (found >= span.start) & (found < span.stop)
            cells = jnp.where(here, found - span.start, 0)
            corners = mesh._corners(jnp.asarray(self.top.blocks[kind])[cells])
            xi = jnp.stack(reference_points(CELLS[kind], corners, jnp.where(here, points.T, corners[0])))
            patch = self._mapped(Site(kind, None), mesh, cells, xi[:, None], reference=True)
            jets = jnp.where(here, jnp.stack(patch.jets(u))[:, :, 0], jets)
        return jets

    def vertex_values(self, mesh: UnstructuredMesh, u: Array) -> Array:
        return u[:, : len(self.top.points)]

    def enriched(self, mesh: UnstructuredMesh) -> tuple[UnstructuredMesh, int]:
        return mesh, self.degree + (1 if self.top.dimension == 3 else 2 if self.degree == 1 else 3)
