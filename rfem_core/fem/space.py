"""What a finite element space offers to the functions that assemble and integrate."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from rfem_core.arrays.types import Array
from rfem_core.fem.patch import Patch
from rfem_core.fem.quadrature import LineRule, Rule
from rfem_core.fem.rollers import Rollers
from rfem_core.fem.system import System
from rfem_core.form.supports import Condition
from rfem_core.form.terms import CheckedTerm
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import ParameterDict
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.names import Place
from rfem_core.problem.problem import Problem
from rfem_core.problem.terms import Blocks
from rfem_core.solver.pattern import Pattern
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import RfemError

# The most entries in all element matrices together.
MAX_ENTRIES = 200_000_000


@dataclass(frozen=True, eq=False)
class Piece:
    """Terms that share their quadrature points. Its `site` is some cells, or some faces of them."""

    site: Any
    terms: tuple[CheckedTerm, ...]
    # Whether a short, fixed rule integrates them exactly.
    is_exact: bool

    @property
    def has_blocks(self) -> bool:
        return any(term.has_blocks for term in self.terms)

    @property
    def has_loads(self) -> bool:
        return any(term.has_loads for term in self.terms)


class Placement(NamedTuple):
    """One term at one site."""

    site: Hashable
    term: CheckedTerm
    is_exact: bool


def grouped(placements: Iterable[Placement]) -> list[Piece]:
    """Exact loads keep apart from exact blocks, since a rule of half the length serves them."""
    groups: dict[tuple[Hashable, bool, bool], list[CheckedTerm]] = {}
    for site, term, is_exact in placements:
        groups.setdefault((site, is_exact, is_exact and not term.has_blocks), []).append(term)
    return [Piece(site, tuple(terms), is_exact) for (site, is_exact, _), terms in groups.items()]


class FastLoad(Protocol):
    """A load that the space integrates in its own way. `piece` is the same load, point by point."""

    piece: Piece

    def work(self, mesh: Any, p: ParameterDict, u: Array, rule: Rule) -> Array: ...


class ElementBlocks(NamedTuple):
    """The blocks of one piece at the points of its patch."""

    piece: Piece
    patch: Any
    blocks: Blocks


class PointPatch(NamedTuple):
    """A patch with one point in each cell, of which only some are meant."""

    patch: Patch
    is_here: Bool[Array, " n"]


class Space(ABC):
    """The elements of one degree on all meshes of one topology, with their numbering and their constraints.

    A function is its coefficients, of shape (m, `node_count`). The constructor does the work that depends on the
    topology, in NumPy. The methods take any mesh of it, on the host or traced.
    """

    node_count: int
    pattern: Pattern
    pieces: list[Piece]
    fast_loads: Sequence[FastLoad] = ()
    rollers: Rollers | None = None
    # With periodic boundaries, the first node that each is tied to.
    representatives: Int[np.ndarray, " nodes"] | None = None

    def __init__(self, form: WeakForm, mesh: Any, degree: int) -> None:
        self.form = form
        self.degree = degree
        self.topology = mesh.topology

    @staticmethod
    @abstractmethod
    def supports(problem: Problem) -> bool: ...

    def check_size(self, cells: int, functions: int) -> None:
        entries = cells * (functions * self.form.components) ** 2
        if entries > MAX_ENTRIES:
            raise RfemError(
                f"{cells:,} cells of degree {self.degree} need {entries:,} element matrix entries, past the limit "
                f"of {MAX_ENTRIES:,}. Use fewer elements or a lower degree."
            )

    # Coefficients

    @abstractmethod
    def free(self, mesh: Any) -> Bool[Array, "m nodes"]:
        """The coefficients that lie in the domain, and that no Dirichlet condition fixes."""

    @abstractmethod
    def node_positions(self, mesh: Any) -> Float[Array, "d nodes"]:
        """The interpolation points."""

    @abstractmethod
    def nodes_on(self, mesh: Any, condition: Condition | None) -> Bool[Array, " nodes"]:
        """The interpolation points on the faces where a condition holds, or in the domain."""

    @abstractmethod
    def face_counts(self, mesh: Any, on: Place) -> Float[Array, " nodes"]:
        """How many parts of a boundary hold each interpolation point. It adds up over boundaries that are disjoint."""

    @abstractmethod
    def own_nodes(self, mesh: Any, on: Place) -> Bool[Array, " nodes"]:
        """The interpolation points on a boundary, without their periodic partners."""

    @abstractmethod
    def interpolant(self, values: Float[Array, "m nodes"]) -> Float[Array, "m nodes"]:
        """The coefficients of the function with these values at the interpolation points."""

    @abstractmethod
    def cutoff(self, mesh: Any, condition: Condition) -> Float[Array, " nodes"]:
        """The coefficients of the degree-1 function that is 1 on a boundary and 0 at all other vertices."""

    # Quadrature

    @abstractmethod
    def patch(self, piece: Piece, mesh: Any, rule: Rule) -> Patch:
        """All quadrature points of a piece. An exact piece has a rule of its own."""

    @abstractmethod
    def pieces_at(self, place: CheckedTerm) -> list[Piece]:
        """Pieces that cover the place of a term, with that term alone, for any rule."""

    @abstractmethod
    def patches_at(self, mesh: Any, cells: Int[Array, " n"], points: Float[Array, "n d"]) -> list[PointPatch]:
        """One point in each of these stored cells."""

    @abstractmethod
    def possible_cells(self, piece: Piece) -> Int[np.ndarray, " n"]:
        """All that are among `cells_of` on some mesh."""

    @abstractmethod
    def site_dimension(self, piece: Piece) -> int: ...

    @abstractmethod
    def cells_of(self, piece: Piece, mesh: Any) -> Int[np.ndarray, " n"]:
        """The cells in which a piece acts, as `cell_patch` takes them."""

    @abstractmethod
    def cell_patch(self, piece: Piece, mesh: Any, cells: Array, rules: Sequence[LineRule]) -> Patch:
        """The product of rules on the unit cube, mapped to some cells of a piece. Its last axis runs over those."""

    @abstractmethod
    def mesh_cells(self, piece: Piece, cells: np.ndarray) -> Int[np.ndarray, " n"]:
        """The mesh's own numbers for some cells of a piece."""

    @abstractmethod
    def layer_cells(self, piece: Piece, mesh: Any) -> Int[np.ndarray, " n"]:
        """Among `cells_of`, all that touch a boundary with varying Dirichlet data."""

    @abstractmethod
    def layer_patch(self, piece: Piece, mesh: Any, rule: Rule) -> Patch | None:
        """The points of a rule in at least the `layer_cells`; None if there never are any."""

    # Systems and functions

    @abstractmethod
    def systems(self, mesh: Any, parts: Sequence[ElementBlocks], loads: Sequence[Array], free: Array) -> list[System]:
        """The system for each load, with one matrix."""

    @abstractmethod
    def evaluate(self, mesh: Any, u: Array, points: Float[Array, "n d"]) -> Float[Array, "1+d m n"]:
        """The value and the derivatives at points; NaN outside the domain."""

    @abstractmethod
    def vertex_values(self, mesh: Any, u: Array) -> Float[Array, "m vertices"]: ...

    @abstractmethod
    def enriched(self, mesh: Any) -> tuple[Mesh, int]:
        """A mesh and a degree whose space holds this one and removes most of its error."""

    @abstractmethod
    def restricted(self, mesh: Any, load: Float[Array, "m nodes"]) -> Float[Array, " n"]:
        """The right-hand side for a load, if nothing is condensed."""

    def idle_unknowns(self, mesh: Any) -> Bool[Array, " n"] | None:
        """Those to which `systems` gives rows of the identity, if there can be any."""
        return None

    @abstractmethod
    def raised(self, coarse: Any, u: Array) -> Float[Array, "m nodes"]:
        """The coefficients here of a function of a lower degree on the same cells. It can be taped."""

    @abstractmethod
    def embedded(self, mesh: Any, coarse: Any, coarse_mesh: Any, u: Array) -> Float[Array, "m nodes"]:
        """The coefficients here of a function of the space `coarse`, which `enriched` made this one from."""


@cached_on_owner
def pieces_of(space: Space, place: CheckedTerm) -> list[Piece]:
    """They are kept, and with them their quadrature points."""
    return space.pieces_at(place)
