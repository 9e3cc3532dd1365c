"""The assembler for tensor meshes of a box, in any dimension and of any degree."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from rfem_core.assembly.base import System
from rfem_core.assembly.cellwise import CellwiseAssembler, Patch, Piece
from rfem_core.assembly.condensation import Combined, Condensed, Dense
from rfem_core.assembly.quadrature import Rule, gauss
from rfem_core.assembly.reduction import Layout, Reduction
from rfem_core.assembly.separable import SeparableLoad, products_of
from rfem_core.assembly.stencil import Stencil
from rfem_core.assembly.tensor_basis import line_basis
from rfem_core.assembly.tensor_patch import GridPatch, ScatteredGridPatch, acting_cells
from rfem_core.assembly.tensor_refinement import refined
from rfem_core.mesh.box import Box
from rfem_core.mesh.tensor import TensorMesh, spread
from rfem_core.problem.coefficients import Values
from rfem_core.problem.problem import Problem
from rfem_core.util.arrays import Array, is_traced


class TensorAssembler(CellwiseAssembler):
    """Every grid node has a coefficient, also in the holes, since the nodes that those hold vary with the mesh."""

    name = "tensor"

    @classmethod
    def supports(cls, problem: Problem) -> bool:
        return isinstance(problem.domain, Box)

    def __init__(self, problem: Problem, mesh: TensorMesh, degree: int) -> None:
        super().__init__(problem, mesh, degree)
        self.box, self.basis, self.cells = mesh.box, line_basis(degree), mesh._shape
        self.grid = tuple(n * degree + 1 for n in self.cells)
        self._check_size(int(np.prod(self.cells)), (degree + 1) ** problem.dimension)
        sites, self.separable = [], []
        for term, varies in problem._varying.items():
            for face in [None] if term.on is None else self.box._faces(term.on):
                if products_of(problem, term):
                    load = SeparableLoad(problem, term, face, self.basis)
                    self.separable.append((Piece(face, [term], load.exact), load))
                else:
                    sites.append((face, term, not varies or (face is not None and problem.dimension == 1)))
        self.pieces = self._grouped(sites)
        self.free_strata = np.stack([self.box._closure()] * problem.components)
        for condition in problem._conditions:
            self.free_strata[condition.component] &= ~self.box._closure(condition.on)
        self.candidates = np.stack([self._candidates(free) for free in self.free_strata])
        self.reduction: Stencil | Reduction
        if degree == 1 and problem.components == 1 and self.candidates.any():
            self.reduction = Stencil(self.candidates[0])
        else:
            places = np.indices(self.grid, float).reshape(len(self.grid), -1).T // degree
            self.reduction = Reduction([self._layout()], self.candidates.reshape(problem.components, -1), places)
        self.pattern = self.reduction.pattern

    def _candidates(self, free: Bool[Array, "*strata"]) -> Bool[Array, "*nodes"]:
        """The nodes that are free on some mesh. Only the two ends of an axis always lie in the same stratum."""
        for axis, n in enumerate(self.grid):
            first, middle, last = np.split(free, [1, -1], axis)
            free = np.concatenate([first, np.repeat(middle.any(axis, keepdims=True), n - 2, axis), last], axis)
        return free

    def _layout(self) -> Layout:
        p, d, m = self.degree, len(self.grid), self.problem.components
        local = np.array(list(itertools.product(range(p + 1), repeat=d))).T
        interior = np.tile(((local > 0) & (local < p)).all(0), m)
        self.order = np.argsort(interior, kind="stable")
        first = np.ravel_multi_index(tuple(np.indices(self.cells).reshape(d, -1) * p), self.grid)
        offsets = np.add.outer(np.arange(m) * np.prod(self.grid), np.ravel_multi_index(tuple(local), self.grid))
        return Layout(np.add.outer(first, offsets.ravel()[self.order]), int((~interior).sum()))

    def _on_nodes(self, table: Bool[Array, "*strata"], mesh: TensorMesh) -> Bool[Array, " nodes"]:
        """A property of the strata, at the nodes. It is a constant where the box has no inner lines."""
        indices = []
        for lines, n, strata, segments in zip(self.box.lines, self.grid, mesh._strata(), mesh.segments):
            if len(lines) == 2:
                indices.append(np.array([0, *[1] * (n - 2), 2]))
                continue
            xp = jnp if is_traced(segments) else np
            by_cell = xp.stack([strata[:-1], *[2 * segments + 1] * (self.degree - 1)], 1)
            indices.append(xp.append(by_cell.ravel(), strata[-1]))
        return spread(table, indices).ravel()

    def free(self, mesh: TensorMesh) -> Array:
        inner = self.free_strata[(slice(None), *[slice(1, -1)] * len(self.grid))]
        if inner.all() and not self.box._holes:
            return self.candidates.reshape(len(inner), -1)
        rows = [self._on_nodes(table, mesh) for table in self.free_strata]
        return (jnp if is_traced(rows) else np).stack(rows)

    def _nodes(self, mesh: TensorMesh, on: Any = None) -> tuple[Array, Array]:
        t = self.basis.nodes[:-1]
        axes = [jnp.append((x[:-1, None] + w[:, None] * t).ravel(), x[-1]) for x, w in zip(mesh.axes, mesh.widths)]
        points = jnp.stack([grid.ravel() for grid in jnp.meshgrid(*axes, indexing="ij")])
        return points, self._on_nodes(self.box._closure(on), mesh)

    def _interpolant(self, values: Array) -> Array:
        grid = values.reshape(len(values), *self.grid)
        for axis in range(len(self.grid)):
            grid = self.basis.interpolant(grid, 1 + axis)
        return grid.reshape(values.shape)

    def _cutoff(self, mesh: TensorMesh, on: Any) -> Array:
        vertices = (np.indices(self.grid) % self.degree == 0).all(0).ravel()
        return jnp.asarray(self._on_nodes(self.box._closure(on), mesh) & vertices, float)

    def _patch(self, piece: Piece, mesh: TensorMesh, rule: Rule | None) -> GridPatch:
        count = self.degree // 2 + 1 if piece.loads_only else self.degree + 1
        return GridPatch(self.basis, mesh, piece.site, gauss(count) if rule is None else rule.points())

    def _integrals(
        self, piece: Piece, mesh: TensorMesh, p: Values, u: Array, rule: Rule, lifted: bool
    ) -> tuple[Array, Array]:
        if lifted or not piece.exact:
            return super()._integrals(piece, mesh, p, u, rule, lifted)
        # The sums over points do not depend on the mesh, so its gradient passes through one number a cell.
        patch, rows = self._patch(piece, mesh, None), range(self.problem.components)
        (blocks, loads), jets = self._coefficients(piece, patch, p), patch.reference_jets(u)
        stored = [
            k[i, j] * patch.scale(a, b) * patch.mean(jets[a][i] * jets[b][j])
            for (a, b), k in blocks.items()
            for i in rows
            for j in rows
        ]
        work = [load[i] * patch.scale(a) * patch.mean(jets[a][i]) for a, load in loads.items() for i in rows]
        return jnp.sum(sum(stored, 0.0)) / 2, jnp.sum(sum(work, 0.0))

    def _scattered(self, site: Any, mesh: TensorMesh, cells: Array, xi: Array) -> Patch:
        return ScatteredGridPatch(self.basis, mesh, site, cells, xi)

    def _extent(self, piece: Piece) -> tuple[int, Callable[[Any], Array]]:
        def cells(mesh: TensorMesh) -> Array:
            masks = [acting_cells(mesh, piece.site, term) for term in piece.terms]
            return np.flatnonzero(np.any([np.ones(self.cells) if mask is None else mask for mask in masks], 0))

        return len(self.grid) - (piece.site is not None), cells

    def _all_pieces(self) -> list[Piece]:
        return self.pieces + [piece for piece, _ in self.separable]

    def energy(self, mesh: TensorMesh, p: Values, u: Array, rule: Rule, lifted: bool) -> tuple[Array, Array]:
        stored, work = super().energy(mesh, p, u, rule, lifted)
        for piece, load in self.separable:
            work += self._integrals(piece, mesh, p, u, rule, True)[1] if lifted else load.work(mesh, p, u, rule)
        return stored, work

    def _reduced(self, mesh: TensorMesh, parts: list[tuple[Piece, Any, dict[Any, Array]]], load: Array) -> System:
        terms = [term for _, patch, blocks in parts for term in patch.matrix_terms(blocks)]
        if isinstance(self.reduction, Stencil):
            return self.reduction.system(
                lambda a, b: sum(f[0, 0, a, b] if r is None else f[0, 0] * r[a, b] for f, r in terms),
                load,
                self.free(mesh),
            )
        return self.reduction.system([self._condensed(terms, self.reduction.layouts[0].shared)], load, self.free(mesh))

    def _condensed(self, terms: list[tuple[Array, np.ndarray | None]], shared: int) -> Condensed:
        m, count, size = self.problem.components, int(np.prod(self.cells)), len(self.order)
        parts = [f.reshape(m, m, size // m, size // m, count).transpose(4, 0, 2, 1, 3) for f, r in terms if r is None]
        if constant := [(f, r) for f, r in terms if r is not None]:
            factors = jnp.stack([f.reshape(m, m, count) for f, _ in constant], -1)
            references = np.stack([r for _, r in constant])
            if m == 1 and not parts and Combined.suits(ordered := references[:, self.order][:, :, self.order], shared):
                return Combined(factors[0, 0], ordered, shared)
            parts.append(jnp.einsum("ijct,tab->ciajb", factors, references))
        return Dense(self._ordered(sum(parts[1:], parts[0])), shared)

    def _ordered(self, matrices: Float[Array, "cells m local m local"]) -> Float[Array, "cells size size"]:
        size = len(self.order)
        matrices = matrices.reshape(-1, size, size)
        return matrices if self.degree == 1 else matrices[:, self.order][:, :, self.order]

    def evaluate(self, mesh: TensorMesh, u: Array, points: Array) -> Array:
        d = len(self.grid)
        solid = jnp.asarray(mesh._cells_in(self.box._solid))
        # A point on a face of a hole belongs to the cell on its other side, so look both ways along each axis.
        options = []
        for x, axis, lines in zip(points.T, mesh.axes, self.box.lines):
            slack = 1e-12 * (lines[-1] - lines[0])
            near = [jnp.searchsorted(axis, x + shift, side="right") - 1 for shift in (0.0, -slack, slack)]
            inside = (x >= lines[0] - slack) & (x <= lines[-1] + slack)
            options.append([(jnp.clip(i, 0, len(axis) - 2), inside) for i in near[: 3 if self.box._holes else 1]])
        index, found = jnp.zeros((d, len(points)), int), jnp.zeros(len(points), bool)
        for choice in itertools.product(*options):
            cell, within = (jnp.stack(part) for part in zip(*choice))
            index = jnp.where(found, index, cell)
            found |= within.all(0) & solid[tuple(cell)]
        xi = [
            (jnp.where(found, x, axis[0]) - jnp.asarray(axis)[i]) / jnp.asarray(widths)[i]
            for x, axis, widths, i in zip(points.T, mesh.axes, mesh.widths, index)
        ]
        cells = jnp.ravel_multi_index(tuple(index), self.cells, mode="clip")
        return jnp.where(found, jnp.stack(self._scattered(None, mesh, cells, xi).jets(u)), jnp.nan)

    def vertex_values(self, mesh: TensorMesh, u: Array) -> Array:
        vertices = (slice(None), *[slice(None, None, self.degree)] * len(self.grid))
        return u.reshape(len(u), *self.grid)[vertices].reshape(len(u), -1)[:, mesh._kept]

    def enriched(self, mesh: TensorMesh) -> tuple[TensorMesh, int]:
        return refined(self.problem, mesh), self.degree + (2 if len(self.grid) < 3 else 1)
