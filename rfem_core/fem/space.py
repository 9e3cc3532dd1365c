"""The finite element space: basis functions, their numbering and their constraints."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Generic, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.patch import Patch
from rfem_core.fem.pieces import MeshKind, Piece, grouped
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.rollers import Rollers
from rfem_core.fem.unknowns import Unknowns
from rfem_core.form.supports import Condition
from rfem_core.form.terms import CheckedTerm
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.names import Place
from rfem_core.solver.layout import Layout
from rfem_core.solver.pattern import set_layout
from rfem_core.util.errors import RfemError
from rfem_core.util.memory import total_bytes

# For each entry of an element matrix, a solve takes about this much memory with the backend that needs least.
BYTES_PER_ENTRY = 16
MAX_ENTRIES = 2**31 - 1  # places in the matrix are numbered with 32 bits


class FastLoad(Protocol):
    """A load that a space integrates in a way of its own. `piece` is the same load, point by point."""

    @property
    def piece(self) -> Piece: ...

    def work(self, mesh: Any, case: Case, u: Array, rule: Rule) -> Array:
        """Return its part of l(u)."""


class PointPatch(NamedTuple):
    """A patch with one point in each of its cells, of which only those that are `is_here` count."""

    patch: Patch
    is_here: Bool[Array, " n"]


class Space(ABC, Generic[MeshKind]):
    """The elements of one degree for a weak form, on all meshes with the topology of `initial`.

    A function is given by its coefficients, of shape (m, `node_count`) for m components. The constructor does the
    work that depends on the topology alone, in NumPy. The methods take any mesh of it, on the host or traced.
    """

    node_count: int
    # The terms of the form, but for the point loads and the `fast_loads`.
    pieces: Sequence[Piece]
    fast_loads: Sequence[FastLoad] = ()
    rollers: Rollers | None = None
    # With periodic boundaries, the first node that each node is tied to.
    representatives: Int[np.ndarray, " nodes"] | None = None
    # Whether the coefficients are those of rfem's own elements. A plugin's need not be.
    is_readable = True
    # Whether its methods take NumPy and taped arrays, and so need no compilation. A plugin's are JAX code.
    runs_on_host = True

    def __init__(self, form: WeakForm, initial: MeshKind, degree: int) -> None:
        self.form = form
        self.initial = initial
        self.degree = degree

    def check_size(self, functions_per_cell: int) -> None:
        """Raise an `RfemError` if the matrix cannot fit, before any of it is made."""
        cells = self.initial.cell_count
        entries = cells * (functions_per_cell * self.form.components) ** 2
        limit = int(min(MAX_ENTRIES, total_bytes() / BYTES_PER_ENTRY))
        if entries > limit:
            raise RfemError(
                f"{cells:,} cells of degree {self.degree} need about {BYTES_PER_ENTRY * entries / 1e9:.3g} GB: they "
                f"have {entries:,} element matrix entries, past the limit of {limit:,} on this machine. Use fewer "
                "elements or a lower degree."
            )

    # Nodes

    @abstractmethod
    def node_positions(self, mesh: MeshKind) -> Float[Array, "d nodes"]:
        """Return the interpolation points."""

    @abstractmethod
    def nodes_on(self, mesh: MeshKind, condition: Condition | None) -> Bool[Array, " nodes"]:
        """Return which nodes lie where a condition holds; for None, which lie in the domain."""

    @abstractmethod
    def face_counts(self, mesh: MeshKind, on: Place, *, with_partners: bool = True) -> Float[Array, " nodes"]:
        """Return how many parts of a boundary hold each node, or one of its periodic partners.

        The counts of disjoint boundaries add up.
        """

    @abstractmethod
    def free(self, mesh: MeshKind) -> Bool[Array, "m nodes"]:
        """Return which coefficients lie in the domain, and are fixed by no Dirichlet condition."""

    @abstractmethod
    def unknowns(self, *, is_condensed: bool, is_symmetric: bool) -> Unknowns:
        """Number the unknowns of a sparse system. If `is_condensed`, those inside the cells are left out."""

    def _with_layout(self, unknowns: Unknowns, hat_functions: sparse.csr_array) -> Unknowns:
        """Tell the pattern of some unknowns what they stand for; see `Layout`."""
        x, constraints = self.node_positions(self.initial), unknowns.constraints
        affine = np.asarray(self.interpolant(np.vstack([np.ones(self.node_count), x])))
        frames = None if self.rollers is None else np.asarray(self.rollers.frames(self.initial))
        layout = Layout(constraints.unknown_of, constraints.representatives, affine, hat_functions, frames)
        set_layout(unknowns.pattern, layout)
        return unknowns

    # Functions

    def interpolant(self, values: Float[Array, "m nodes"]) -> Float[Array, "m nodes"]:
        """Return the coefficients of the function with these values at the interpolation points."""
        return values

    def interpolate(self, mesh: MeshKind, function: Callable[[Array], Array]) -> Float[Array, "m nodes"]:
        """Return the interpolant of a function from points of shape (n, d) to values of shape (m, n)."""
        return self.interpolant(ops.where(self.nodes_on(mesh, None), function(self.node_positions(mesh).T), 0.0))

    def constant(self, mesh: MeshKind, values: Float[Array, " m"]) -> Float[Array, "m nodes"]:
        return self.interpolate(mesh, lambda points: values[:, None] * np.ones(len(points)))

    @abstractmethod
    def cutoff(self, mesh: MeshKind, condition: Condition) -> Float[Array, " nodes"]:
        """Return the function of degree 1 that is 1 where a condition holds, and 0 at all other vertices."""

    @abstractmethod
    def vertex_values(self, mesh: MeshKind, u: Array) -> Float[Array, "m vertices"]:
        """Return the values at `mesh.points`."""

    def evaluate(
        self, mesh: MeshKind, u: Array, points: Float[Array, "n d"], cells: Array | None = None
    ) -> Float[Array, "1+d m n"]:
        """Return the value and the derivatives at points, whose `cells` may be known; NaN outside the domain."""
        result: Array = np.full((1, 1, 1), np.nan)
        for patch, is_here in self.patches_at(mesh, mesh.locate(points) if cells is None else cells, points):
            derivatives = patch.derivatives(u, range(1 + mesh.dimension)).values()
            result = ops.where(is_here, ops.stack([part.reshape(len(u), -1) for part in derivatives]), result)
        return result

    def node_gradients(self, mesh: MeshKind, u: np.ndarray) -> Float[np.ndarray, "d m nodes"]:
        """Return the derivatives at each node, in one of the cells that hold it."""
        return np.asarray(self.evaluate(mesh, u, self.node_positions(mesh).T)[1:])

    def carried(self, mesh: MeshKind, u: Array, moved: MeshKind) -> Float[Array, "m nodes"]:
        """Return coefficients on the `moved` mesh, of about the function that u is on `mesh`."""
        return self.interpolate(moved, lambda points: self.evaluate(mesh, u, points)[0])

    # Quadrature

    @abstractmethod
    def pieces_at(self, place: CheckedTerm) -> Sequence[Piece]:
        """Return pieces that cover the place of a term, with that term alone, for any rule."""

    @abstractmethod
    def patches_at(self, mesh: MeshKind, cells: Int[Array, " n"], points: Float[Array, "n d"]) -> list[PointPatch]:
        """Return patches with one given point in each of these stored cells. A cell of -1 holds no point."""

    @property
    def all_pieces(self) -> list[Piece]:
        return [*self.pieces, *(load.piece for load in self.fast_loads)]

    @property
    def pieces_near_supports(self) -> Sequence[Piece]:
        """The `pieces`, or at least their cells that hold a node of a support."""
        return self.pieces

    @cached_property
    def pieces_by_site(self) -> list[Piece]:
        """One piece for each site, with all terms that act there, for any rule."""
        return grouped(piece.with_terms(piece.terms) for piece in self.all_pieces)

    # Richer spaces

    @abstractmethod
    def enriched(self, mesh: MeshKind) -> tuple[Mesh, int]:
        """Return a mesh and a degree whose space holds this one, and removes most of its error."""

    @abstractmethod
    def raised(self, coarse: Any, u: Array) -> Float[Array, "m nodes"]:
        """Return the coefficients here of a function of a lower degree on the same cells. It can be taped."""

    def embedded(self, mesh: Any, coarse: Any, coarse_mesh: Any, u: Array) -> Float[Array, "m nodes"]:
        """Return the coefficients here of a function of the space `coarse`, whose `enriched` gave this one."""
        return self.raised(coarse, u)
