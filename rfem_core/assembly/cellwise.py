"""What the tensor and the unstructured assembler share: the weak form, point by point."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.assembly.base import Assembler, Integrand, System
from rfem_core.assembly.lifting import lift_jets
from rfem_core.assembly.quadrature import Rule
from rfem_core.problem.coefficients import Values
from rfem_core.problem.forms import Linear
from rfem_core.problem.problem import Problem
from rfem_core.problem.terms import Neumann, Source, Term
from rfem_core.util.arrays import Array
from rfem_core.util.errors import RfemError

MAX_ENTRIES = 200_000_000


@dataclass(eq=False)
class Piece:
    """Terms that share their quadrature points: in the same cells, or on the same faces of them."""

    site: Any
    terms: list[Term]
    # Whether a short, fixed rule integrates them exactly.
    exact: bool
    # Whether they are all loads, for which that rule can be half as long.
    loads_only: bool = False


class Patch(ABC):
    """Points in cells. All arrays end in axes that broadcast against each other: first points, then cells."""

    points: Float[Array, "d ..."]
    weights: Float[Array, "..."]

    @abstractmethod
    def jets(self, u: Float[Array, "m nodes"]) -> list[Float[Array, "m ..."]]:
        """The value of a finite element function, then its derivative along each axis."""

    @abstractmethod
    def mask(self, term: Term) -> Array | None:
        """The cells in which a term acts; None for all."""

    def sample(self, function: Callable[[Array], Any], mask: Array | None, anchor: Array, varies: bool) -> Any:
        """`function` at every point, and zero where masked. Masked points move to `anchor`, where it is finite."""
        ndim = self.weights.ndim
        if varies:
            x = self.points if mask is None else jnp.where(mask, self.points, anchor.reshape(-1, *[1] * ndim))
            values = jax.vmap(function, 1, -1)(x.reshape(len(x), -1))
            values = jax.tree.map(lambda v: v.reshape(v.shape[:-1] + x.shape[1:]), values)
        else:
            values = jax.tree.map(lambda v: v.reshape(v.shape + (1,) * ndim), function(jnp.asarray(anchor)))
        return values if mask is None else jax.tree.map(lambda v: jnp.where(mask, v, 0.0), values)


class CellwiseAssembler(Assembler):
    """The load vector is the gradient of the energy, so only the energy and the matrix are spelt out."""

    pieces: list[Piece]

    def __init__(self, problem: Problem, mesh: Any, degree: int) -> None:
        super().__init__(problem, mesh, degree)
        domain = problem.domain
        self.anchors = {term: domain._sample(term.region, term.on).points[0] for term in problem.terms}

    @abstractmethod
    def _patch(self, piece: Piece, mesh: Any, rule: Rule | None) -> Patch:
        """The quadrature points of a piece; without a rule, those that integrate constant terms exactly."""

    @abstractmethod
    def _scattered(self, site: Any, mesh: Any, cells: Array, xi: Float[Array, "k n"]) -> Patch:
        """One point in each of `cells`, given in the unit cube, with the density of the measure as its weight."""

    @abstractmethod
    def _extent(self, piece: Piece) -> tuple[int, Callable[[Any], Array]]:
        """The dimension of a piece, and a function from a mesh to the cells in which it acts."""

    @abstractmethod
    def _reduced(self, mesh: Any, parts: list[tuple[Piece, Any, dict[Any, Array]]], load: Array) -> System:
        """The system for the unknowns, from each piece's patch and coefficient blocks."""

    @abstractmethod
    def _nodes(self, mesh: Any, on: Any = None) -> tuple[Float[Array, "d nodes"], Array]:
        """The interpolation points, and which of them lie on the boundary `on`, or in the domain."""

    @abstractmethod
    def _interpolant(self, values: Float[Array, "m nodes"]) -> Float[Array, "m nodes"]:
        """The coefficients of the function with these values at the interpolation points."""

    @abstractmethod
    def _cutoff(self, mesh: Any, on: Any) -> Float[Array, " nodes"]:
        """The coefficients of the degree-1 function that is 1 on a boundary and 0 at all other vertices."""

    def _check_size(self, cells: int, functions: int) -> None:
        entries = cells * (functions * self.problem.components) ** 2
        if entries > MAX_ENTRIES:
            raise RfemError(
                f"{cells:,} cells of degree {self.degree} need {entries:,} element matrix entries, past the limit "
                f"of {MAX_ENTRIES:,}. Use fewer elements or a lower degree."
            )

    def _grouped(self, sites: Iterable[tuple[Hashable, Term, bool]]) -> list[Piece]:
        pieces: dict[Any, Piece] = {}
        for site, term, exact in sites:
            key = site, exact, exact and isinstance(term, Source | Neumann | Linear)
            pieces.setdefault(key, Piece(site, [], *key[1:])).terms.append(term)
        return list(pieces.values())

    def _coefficients(self, piece: Piece, patch: Patch, p: Values) -> tuple[dict[Any, Array], dict[Any, Array]]:
        """The blocks and the loads of a piece, summed over its terms."""
        m, totals = self.problem.components, ({}, {})  # type: ignore[var-annotated]
        for term in piece.terms:
            parts = patch.sample(
                lambda x, term=term: (term._blocks(x, p, m), term._loads(x, p, m)),  # type: ignore[misc]
                patch.mask(term),
                self.anchors[term],
                self.problem._varying[term] > 0,
            )
            for total, part in zip(totals, parts):
                total.update({key: total[key] + value if key in total else value for key, value in part.items()})
        return totals

    def _densities(self, piece: Piece, patch: Patch, p: Values, jets: list[Array]) -> tuple[Array, Array]:
        """Weighted stored energy and work. Derivatives are formed before they are squared, so nothing cancels."""
        blocks, loads = self._coefficients(piece, patch, p)
        zero, rows = jnp.zeros((1,) * patch.weights.ndim), range(self.problem.components)
        stored = sum(
            (
                patch.weights * k[i, j] / 2 * jets[a][i] * jets[b][j]
                for (a, b), k in blocks.items()
                for i in rows
                for j in rows
            ),
            zero,
        )
        return stored, sum((patch.weights * load[i] * jets[a][i] for a, load in loads.items() for i in rows), zero)

    def _integrals(self, piece: Piece, mesh: Any, p: Values, u: Array, rule: Rule, lifted: bool) -> tuple[Array, Array]:
        patch = self._patch(piece, mesh, None if piece.exact and not lifted else rule)
        jets = patch.jets(u)
        stored, work = self._lifted(piece, patch, mesh, p, jets) if lifted else self._densities(piece, patch, p, jets)
        return stored.sum(), work.sum()

    def _lifted(self, piece: Piece, patch: Patch, mesh: Any, p: Values, jets: list[Array]) -> tuple[Array, Array]:
        """The densities of u + w, plus the stored energy of w itself; see `lifting`."""
        lift = lift_jets(self, patch, mesh, p)
        stored, work = self._densities(piece, patch, p, [a + b for a, b in zip(jets, lift)])
        return stored + self._densities(piece, patch, p, lift)[0], work

    def energy(self, mesh: Any, p: Values, u: Array, rule: Rule, lifted: bool) -> tuple[Array, Array]:
        stored, work = zip(*(self._integrals(piece, mesh, p, u, rule, lifted) for piece in self.pieces))
        return sum(stored), sum(work)

    def prescribed(self, mesh: Any, p: Values) -> Float[Array, "m nodes"]:
        free = self.free(mesh)
        if self.problem._homogeneous:
            return jnp.zeros(free.shape)
        values = list(jnp.zeros(free.shape))
        for condition in self.problem._conditions:
            data, on = self._data_at_nodes(mesh, p, condition, condition.on)
            values[condition.component] = jnp.where(on, data, values[condition.component])
        return jnp.where(free, 0.0, self._interpolant(jnp.stack(values)))

    def _data_at_nodes(self, mesh: Any, p: Values, condition: Any, on: Any) -> tuple[Array, Array]:
        anchor, (x, chosen) = self.problem.domain._sample(on=condition.on).points[0], self._nodes(mesh, on)
        return jax.vmap(condition.value, (1, None))(jnp.where(chosen, x, anchor[:, None]), p), chosen

    def system(self, mesh: Any, p: Values, rule: Rule, lifted: bool) -> System:
        unloaded = self.problem._homogeneous

        def potential(u: Array) -> Array:
            stored, work = self.energy(mesh, p, u, rule, lifted)
            return work if unloaded else work - stored

        parts = []
        for piece in self.pieces:
            patch = self._patch(piece, mesh, None if piece.exact else rule)
            if blocks := self._coefficients(piece, patch, p)[0]:
                parts.append((piece, patch, blocks))
        return self._reduced(mesh, parts, jax.grad(potential)(self.prescribed(mesh, p)))

    def interpolate(self, mesh: Any, function: Callable[[Array], Array]) -> Float[Array, "m nodes"]:
        points, within = self._nodes(mesh)
        return self._interpolant(jnp.where(within, function(points.T), 0.0))

    def _all_pieces(self) -> list[Piece]:
        return self.pieces

    def integrands(self, lifted: bool = False) -> list[Integrand]:
        return [self._integrand(piece, lifted, False) for piece in self._all_pieces() if lifted or not piece.exact]

    def error_integrands(self) -> list[Integrand]:
        return [self._integrand(piece, False, True) for piece in self.pieces]

    def _integrand(self, piece: Piece, lifted: bool, error: bool) -> Integrand:
        varying = [term for term in piece.terms if self.problem._varying[term]]
        label = ", ".join(map(repr, varying or piece.terms)) if varying or not lifted else "the Dirichlet data"
        return Integrand(label, *self._extent(piece), partial(self._density_at, piece, lifted, error))

    def _density_at(
        self, piece: Piece, lifted: bool, error: bool, mesh: Any, p: Values, u: Array, cells: Array, xi: Array
    ) -> tuple[Array, Array]:
        patch = self._scattered(piece.site, mesh, cells, xi)
        jets = patch.jets(u)
        if error:
            exact = partial(self.problem._exact, p=p)
            value, slopes = patch.sample(lambda x: (exact(x), jax.jacfwd(exact)(x).T), None, np.zeros(0), True)
            jets = [a - b for a, b in zip(jets, [value, *slopes])]
        densities = self._lifted(piece, patch, mesh, p, jets) if lifted else self._densities(piece, patch, p, jets)
        stored, work = (jnp.broadcast_to(v.ravel(), cells.shape) for v in densities)
        return stored, 0 * work if error else work
