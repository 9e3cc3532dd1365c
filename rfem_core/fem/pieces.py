"""The integrals of a weak form, grouped into pieces that share their quadrature points.

A piece is integrated one chunk of cells at a time, so that the memory does not grow with the number of points.
"""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import Float, Int

from rfem_core.arrays.types import Array
from rfem_core.fem.patch import Patch
from rfem_core.fem.quadrature import LineRule, Rule
from rfem_core.form.terms import CheckedTerm
from rfem_core.form.weak_form import WeakForm
from rfem_core.mesh.base import Mesh
from rfem_core.util.caching import cached_on_owner

MeshKind = TypeVar("MeshKind", bound=Mesh)

# The arrays of one chunk have about this many entries each, so that they stay in the cache.
CHUNK_ENTRIES = 2**19
# A compiled program holds the code of each chunk again, so its chunks are this many times larger.
COMPILED_CHUNK_FACTOR = 64


# By dimension, the most points along an axis beyond the degree, for a term that varies by fields alone.
FIELD_POINTS = {1: 7, 2: 4, 3: 2}
# On a mesh with more points than these in the shortest rule, such a term takes that rule.
FINE_MESH_POINTS = 2**16


def rule_limit(term: CheckedTerm, degree: int, mesh: Mesh) -> Rule | None:
    """Return the longest rule for a term that varies by fields alone, and None for any other.

    A table of k(T) has kinks inside cells, on which no rule converges. But it hides no narrow feature, and the error of
    its quadrature falls with that of the elements.
    """
    is_fine = mesh.cell_count * (degree + 1) ** mesh.dimension > FINE_MESH_POINTS
    return Rule(degree + (1 if is_fine else FIELD_POINTS[mesh.dimension])) if term.varies_by_fields_alone else None


def cells_per_chunk(entries_per_cell: int, *, is_compiled: bool) -> int:
    return max(1, CHUNK_ENTRIES * (COMPILED_CHUNK_FACTOR if is_compiled else 1) // entries_per_cell)


@dataclass(frozen=True, eq=False)
class Piece(ABC, Generic[MeshKind]):
    """Some terms, on the cells or the faces that `site` stands for.

    The piece numbers its own cells. A face counts as the cell that it belongs to. If `is_exact`, a short, fixed rule
    integrates the terms exactly, and takes the place of any rule that is asked for.
    """

    form: WeakForm
    site: Any
    terms: tuple[CheckedTerm, ...]
    is_exact: bool
    # The longest rule that it takes; see `rule_limit`.
    max_rule: Rule | None = dataclasses.field(default=None, kw_only=True)

    def limited(self, rule: Rule) -> Rule:
        return min(rule, self.max_rule or rule)

    @property
    def has_blocks(self) -> bool:
        return any(term.has_blocks for term in self.terms)

    @property
    def has_loads(self) -> bool:
        return any(term.has_loads for term in self.terms)

    def with_terms(self, terms: Iterable[CheckedTerm]) -> Self:
        """Return a piece for other terms on the same site, which takes any rule."""
        return dataclasses.replace(self, terms=tuple(terms), is_exact=False, max_rule=None)

    @property
    @abstractmethod
    def dimension(self) -> int:
        """The dimension of its cells, or of its faces."""

    @property
    def is_collapsed(self) -> bool:
        """Whether the map from the unit cube to each cell is Duffy's, which collapses the sides at t = 1."""
        return False

    @property
    @abstractmethod
    def possible_cells(self) -> Int[np.ndarray, " n"]:
        """The cells in which its terms act on some mesh of the topology."""

    def cells(self, mesh: MeshKind) -> Int[np.ndarray, " n"]:
        """Return the cells in which its terms act on this mesh."""
        return self.possible_cells

    def mesh_cells(self, cells: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        """Return the numbers that the mesh has for some of its cells."""
        return cells

    @abstractmethod
    def line_rules(self, rule: Rule) -> list[LineRule]:
        """Return the rule along each axis of the unit cube that `patch` maps to every cell."""

    def point_count(self, rule: Rule) -> int:
        """Return the number of quadrature points in one cell."""
        return math.prod(len(line.nodes) for line in self.line_rules(rule))

    @abstractmethod
    def patch(self, mesh: MeshKind, rule: Rule) -> Patch:
        """Return the quadrature points in all its cells."""

    @abstractmethod
    def cell_patch(self, mesh: MeshKind, cells: Int[Array, " n"], rules: Sequence[LineRule]) -> Patch:
        """Return the product of these rules, mapped to some of its cells. The last axis runs over those."""

    @abstractmethod
    def layer_cells(self, mesh: MeshKind) -> Int[np.ndarray, " n"]:
        """Return those of its cells that touch a boundary with varying Dirichlet data; see `fem.lifting`."""

    @abstractmethod
    def layer_patch(self, mesh: MeshKind, rule: Rule) -> Patch | None:
        """Return the quadrature points in at least the `layer_cells`; None if there never are any."""

    @abstractmethod
    def split(self, cell_count: int) -> Sequence[Self]:
        """Return pieces of about so many cells each, whose patches together make up its own."""

    @cached_on_owner
    def chunks(self, rule: Rule, is_compiled: bool) -> Sequence[Piece]:
        """Return the piece in parts that are small enough to hold all coefficients at all their points."""
        entries = self.point_count(rule) * (self.form.components * (1 + self.form.dimension)) ** 2
        size = cells_per_chunk(entries, is_compiled=is_compiled)
        return [self] if len(self.possible_cells) <= size else self.split(size)


AnyPiece = TypeVar("AnyPiece", bound=Piece)


def grouped(pieces: Iterable[AnyPiece]) -> list[AnyPiece]:
    """Join the pieces that can share their points. Exact loads stay apart, since a shorter rule serves them."""
    groups: dict[Hashable, list[AnyPiece]] = {}
    for piece in pieces:
        groups.setdefault(
            (piece.site, piece.is_exact, piece.is_exact and not piece.has_blocks, piece.max_rule), []
        ).append(piece)
    return [
        dataclasses.replace(group[0], terms=tuple(term for piece in group for term in piece.terms))
        for group in groups.values()
    ]


class Selection(NamedTuple):
    """Some of the `cells` of a piece, each with a factor on its quadrature weights.

    With `points`, each entry is a single quadrature point of its cell, counted from 0 to `point_count`.
    """

    cells: Int[np.ndarray, " n"]
    weights: Float[Array, " n"]
    points: Int[np.ndarray, " n"] | None = None


@dataclass(frozen=True, eq=False)
class SelectedPiece:
    """A selection from a piece. Its cost depends on the selection, and not on the size of the mesh."""

    piece: Piece
    selection: Selection

    @property
    def form(self) -> WeakForm:
        return self.piece.form

    @property
    def terms(self) -> tuple[CheckedTerm, ...]:
        return self.piece.terms

    def chunks(self, rule: Rule, is_compiled: bool) -> Sequence[SelectedPiece]:
        return [self]

    def patch(self, mesh: Mesh, rule: Rule) -> Patch:
        cells, weights, points = self.selection
        rules = self.piece.line_rules(rule)
        if points is not None and rules:
            along_axes = np.unravel_index(points, [len(line.nodes) for line in rules])
            rules = [LineRule(line.nodes[i].T, line.weights[i].T) for line, i in zip(rules, along_axes)]
        return self.piece.cell_patch(mesh, cells, rules).reweighted(weights)
