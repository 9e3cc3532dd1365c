"""The coefficients of a weak form at quadrature points, and the bilinear forms that they make."""

from __future__ import annotations

import enum
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.patch import Patch, bilinear_density, orders_in
from rfem_core.fem.pieces import Piece, SelectedPiece
from rfem_core.fem.quadrature import Rule
from rfem_core.form.admissibility import are_semidefinite
from rfem_core.form.terms import CheckedTerm
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case
from rfem_core.kernels.pointwise import Output, Pointwise
from rfem_core.mesh.base import Mesh
from rfem_core.problem.terms import Blocks, Coefficients, Loads


class Part(enum.Enum):
    """Which blocks of the terms are meant."""

    # Those of a(u, v), with the tangents of the nonlinear terms.
    FORM = enum.auto()
    # The same, without the nonlinear terms.
    LINEAR = enum.auto()
    # Those of the energy norm, which differ from a(u, v) for a general term; see `form.norms`.
    NORM = enum.auto()
    # Those of the mass m(u, v).
    MASS = enum.auto()


def terms_in(part: Part, terms: Sequence[CheckedTerm]) -> list[CheckedTerm]:
    """Return the terms that have blocks in this part."""
    return [term for term in terms if _belongs(part, term) and _function(part, term).shapes.blocks]


def _belongs(part: Part, term: CheckedTerm) -> bool:
    return term.is_mass == (part is Part.MASS) and (term.law is None or part is not Part.LINEAR)


def _function(part: Part, term: CheckedTerm) -> Pointwise[Coefficients]:
    return term.norm if part is Part.NORM and term.norm is not None else term.coefficients


def coefficients_at(
    form: WeakForm, terms: Sequence[CheckedTerm], patch: Patch, case: Case, part: Part = Part.NORM
) -> Coefficients:
    """Return the blocks and the loads at the points of a patch, summed over some terms."""
    blocks, loads = [], []
    for term in terms:
        if _belongs(part, term):
            sampled = _sampled(_function(part, term), form, term, patch, case)
            blocks.append(sampled.blocks)
            loads.append(sampled.loads if term.has_loads else {})
    return Coefficients(_summed(blocks), _summed(loads))


def flux_at(form: WeakForm, terms: Sequence[CheckedTerm], patch: Patch, case: Case) -> Loads:
    """Return the flux of the nonlinear ones among some terms, for the `STATE` of the case."""
    return _summed([_sampled(term.law.flux, form, term, patch, case) for term in terms if term.law])


def density_at(form: WeakForm, terms: Sequence[CheckedTerm], patch: Patch, case: Case) -> Array:
    """Return the density of their energy likewise."""
    return ops.total(_sampled(term.law.density, form, term, patch, case) for term in terms if term.law)


def _sampled(function: Pointwise[Output], form: WeakForm, term: CheckedTerm, patch: Patch, case: Case) -> Output:
    more = patch.surroundings(term.uses_normal, term.masks)
    return patch.sample(function, case, patch.mask(term), form.anchor(term), more)


def _summed(parts: list[dict[Any, Array]]) -> dict[Any, Array]:
    keys = dict.fromkeys(key for part in parts for key in part)
    return {key: ops.total(part[key] for part in parts if key in part) for key in keys}


class BilinearForm:
    """A bilinear form b(u, v) on one mesh, for one case. It stores no matrix; `Unknowns.assemble` makes one."""

    def __init__(self, pieces: Sequence[Piece | SelectedPiece], mesh: Mesh, case: Case, rule: Rule, part: Part) -> None:
        self.pieces: list[Any] = [piece for piece in pieces if terms_in(part, piece.terms)]
        self.mesh = mesh
        self.case = case
        self.rule = rule
        self.part = part

    @cached_property
    def is_compiled(self) -> bool:
        return ops.namespace(self.mesh, self.case) is not np

    def blocks_in(self, piece: Piece) -> tuple[Any, Blocks]:
        """Return the patch of a piece, or of a chunk of one, and the blocks at its points."""
        patch = piece.patch(self.mesh, self.rule)
        terms = terms_in(self.part, piece.terms)
        return patch, coefficients_at(piece.form, terms, patch, self.case, self.part).blocks

    def _chunks(self) -> Iterator[tuple[Patch, Blocks]]:
        for piece in self.pieces:
            yield from map(self.blocks_in, piece.chunks(self.rule, self.is_compiled))

    def is_nowhere_negative(self) -> bool:
        """Return whether its blocks are semidefinite at every quadrature point, on the host."""
        return all(are_semidefinite(blocks) for _, blocks in self._chunks())

    def product(self, u: Float[Array, "m nodes"], v: Float[Array, "m nodes"]) -> Array:
        """Return b(u, v), for the trial function u and the test function v."""
        integrals: list[Array] = [np.zeros(())]
        for patch, blocks in self._chunks():
            trials = patch.derivatives(u, sorted({b for _, b in blocks}))
            tests = patch.derivatives(v, sorted({a for a, _ in blocks}))
            integrals.append(patch.integral(bilinear_density(blocks, trials, tests)))
        return ops.total(integrals)

    def apply(self, u: Float[Array, "m nodes"]) -> Float[Array, "m nodes"]:
        """Return b(u, v) for each basis function v: the matrix times u."""
        return ops.gradient(partial(self.product, u), u, self.mesh, self.case)

    def projected(self, basis: Float[Array, "k m nodes"]) -> Float[Array, "k k"]:
        """Return the Galerkin matrix on some functions, whose entry (i, j) is b(basis[j], basis[i])."""
        count, m, _ = basis.shape
        matrices: list[Array] = [np.zeros((count, count))]
        for patch, blocks in self._chunks():
            stacked = patch.derivatives(basis.reshape(count * m, -1), orders_in(Coefficients(blocks, {})))
            # Each has the axes (component, function, points...).
            functions = {a: ops.moveaxis(d.reshape(count, m, *d.shape[1:]), 0, 1) for a, d in stacked.items()}
            trials = {a: derivative[:, None] for a, derivative in functions.items()}
            tests = {a: derivative[:, :, None] for a, derivative in functions.items()}
            weighted = patch.weights * bilinear_density(blocks, trials, tests)
            matrices.append(weighted.reshape(count, count, -1).sum(2))
        return ops.total(matrices)
