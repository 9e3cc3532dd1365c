"""The pieces of a weak form on an unstructured mesh."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.bilinear import coefficients_at
from rfem_core.fem.pieces import Piece
from rfem_core.fem.quadrature import LineRule, Rule, gauss
from rfem_core.fem.unstructured.lagrange import ReferencePoints, mapped_rule
from rfem_core.fem.unstructured.numbering import Numbering
from rfem_core.fem.unstructured.patch import MappedPatch
from rfem_core.form.terms import REACH, CheckedTerm, Mollifier
from rfem_core.kernels.case import Case
from rfem_core.mesh.topology.connectivity import CellBatch
from rfem_core.mesh.topology.topology import Topology
from rfem_core.mesh.unstructured.mesh import UnstructuredMesh
from rfem_core.util.caching import cached_on_owner

# The rule for a mollifier has so many points for each of its radii along a cell.
POINTS_PER_RADIUS = 1.5
# A mollified load is integrated in the cells that it reaches on the initial mesh, and in so many more layers, which
# may move into its reach.
SPARE_LAYERS = 1.2
# About so many of its possible centres are tried, to find how many cells that is.
TRIED_CENTRES = 64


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


@dataclass(frozen=True, eq=False)
class MappedPiece(Piece[UnstructuredMesh]):
    """Terms on the cells, or the faces, of a `Site`."""

    site: Site
    numbering: Numbering
    # Marks the vertices on a boundary with varying Dirichlet data.
    has_varying_data: Bool[np.ndarray, " vertices"]

    @property
    def dimension(self) -> int:
        return self.form.dimension - (self.site.faces is not None)

    @property
    def is_collapsed(self) -> bool:
        return self.numbering.elements[self.site.kind].cell.is_simplex

    @property
    def possible_cells(self) -> np.ndarray:
        return np.arange(len(self.site.cells))

    def mesh_cells(self, cells: np.ndarray) -> np.ndarray:
        return self.numbering.topology.ranges[self.site.kind].start + self.site.cells[cells]

    def part(self, cells: Int[Array, " n"]) -> MappedPiece:
        return dataclasses.replace(self, site=self.site.part(cells))

    @cached_property
    def _exact_size(self) -> int:
        """The points along an axis. Products of two values have degree 2 p, and all else in a cell at most 2 p - 1."""
        degree = self.numbering.degree
        if (mollifier := self.terms[0].mollifier) is not None:
            return degree // 2 + math.ceil(POINTS_PER_RADIUS / mollifier.share) + 1
        has_value_products = any((0, 0) in term.coefficients.shapes.blocks for term in self.terms)
        return degree + (has_value_products or self.site.faces is not None)

    def _rule(self, rule: Rule) -> Rule:
        return Rule(self._exact_size) if self.is_exact else self.limited(rule)

    def line_rules(self, rule: Rule) -> list[LineRule]:
        return _line_rules(self._rule(rule), self.dimension, self.is_exact)

    def patch(self, mesh: UnstructuredMesh, rule: Rule) -> MappedPatch:
        if self.site.faces is None:
            points = _cell_points(self.numbering, self.site.kind, self._rule(rule), self.is_exact)
        else:
            points = self._face_points(self._rule(rule))
        return mapped_patch(self.numbering, mesh, self.site.kind, self.site.cells, points)

    @cached_on_owner
    def _face_points(self, rule: Rule) -> ReferencePoints:
        return mapped_rule(self.numbering.elements[self.site.kind], self.line_rules(rule), self.site.faces)

    def cell_patch(self, mesh: UnstructuredMesh, cells: Array, rules: Sequence[LineRule]) -> MappedPatch:
        site = self.site.part(cells)
        points = mapped_rule(self.numbering.elements[site.kind], rules, site.faces)
        return mapped_patch(self.numbering, mesh, site.kind, site.cells, points)

    def layer_cells(self, mesh: UnstructuredMesh | None = None) -> np.ndarray:
        vertices = self.numbering.topology.blocks[self.site.kind][self.site.cells]
        return np.flatnonzero(self.has_varying_data[vertices].any(1))

    @cached_property
    def _layer(self) -> MappedPiece:
        return self.part(self.layer_cells())

    def layer_patch(self, mesh: UnstructuredMesh, rule: Rule) -> MappedPatch | None:
        return self._layer.patch(mesh, rule) if len(self._layer.site.cells) else None

    def within(self, rows: slice) -> MappedPiece | None:
        """Return the part of the piece in some rows of its batch; None if it has no cells there."""
        is_inside = (rows.start <= self.site.rows) & (self.site.rows < rows.stop)
        if is_inside.all():
            return self
        return self.part(np.flatnonzero(is_inside)) if is_inside.any() else None

    def split(self, cell_count: int) -> list[MappedPiece]:
        cells = self.possible_cells
        return [self.part(cells[start : start + cell_count]) for start in range(0, len(cells), cell_count)]


def _line_rules(rule: Rule, dimension: int, is_exact: bool) -> list[LineRule]:
    """An exact piece takes Gauss-Jacobi rules, whose weights hold the Jacobian of Duffy's map onto a simplex."""
    if is_exact:
        return [gauss(rule.size, dimension - 1 - axis).for_all_cells() for axis in range(dimension)]
    return [rule.points().for_all_cells()] * dimension


@cached_on_owner
def _cell_points(numbering: Numbering, kind: str, rule: Rule, is_exact: bool) -> ReferencePoints:
    element = numbering.elements[kind]
    return mapped_rule(element, _line_rules(rule, element.cell.dimension, is_exact), None)


@cached_on_owner
def region_cells(term: CheckedTerm, topology: Topology) -> Bool[np.ndarray, " cells"]:
    return topology.region(term.region)


def mapped_patch(
    numbering: Numbering, mesh: UnstructuredMesh, kind: str, cells: Int[Array, " n"], points: ReferencePoints
) -> MappedPatch:
    """Return the images of reference points in some cells of one kind, which are numbered within it."""
    topology = numbering.topology

    def mask(term: CheckedTerm) -> Array | None:
        return None if term.region is None else ops.take(region_cells(term, topology)[topology.ranges[kind]], cells)

    return MappedPatch(points, mesh.geometry(kind, cells), ops.take(numbering.nodes[kind], cells), mask)


def reach_in_cells(mollifier: Mollifier) -> float:
    return SPARE_LAYERS + REACH * mollifier.share


class NearestCellsLoad:
    """A mollified load whose centre depends on the case. It is the load of its piece on the `count` nearest cells.

    They are chosen on the initial mesh, so that they stay the same while the nodes move.
    """

    def __init__(self, piece: MappedPiece, mollifier: Mollifier, initial: UnstructuredMesh) -> None:
        self.piece = piece
        self._mollifier = mollifier
        self._initial = initial
        self._cells = piece.mesh_cells(piece.possible_cells)
        self._centres, self._sizes = self._centres_and_sizes(initial)
        possible = self._centres if mollifier.near is None else mollifier.near
        tried = possible[:: math.ceil(len(possible) / TRIED_CENTRES)]
        reached = (_gaps(self._centres, self._sizes, centre) < reach_in_cells(mollifier) for centre in tried)
        self.count = max(1, *(int(is_reached.sum()) for is_reached in reached))

    def _centres_and_sizes(self, mesh: UnstructuredMesh) -> tuple[Array, Array]:
        return ops.take(mesh.centres(), self._cells), ops.take(mesh.sizes(), self._cells)

    def work(self, mesh: UnstructuredMesh, case: Case, u: Float[Array, "m nodes"], rule: Rule) -> Array:
        centres, sizes = self._centres, self._sizes
        if mesh.placing is not None:
            centres, sizes = self._centres_and_sizes(ops.stop_gradient(mesh).placed_alike(self._initial))
        gaps = _gaps(centres, sizes, ops.stop_gradient(self._mollifier.shape.constant(case)[0]))
        patch = self.piece.part(ops.namespace(gaps).argsort(gaps)[: self.count]).patch(mesh, rule)
        return patch.energy(coefficients_at(self.piece.form, self.piece.terms, patch, case), u).work


def _gaps(centres: Float[Array, "n d"], sizes: Float[Array, " n"], point: Float[Array, " d"]) -> Array:
    """Return the distance from a point to each cell, in units of the cell's size."""
    return ((centres - point) ** 2).sum(1) ** 0.5 / sizes
