"""The operator: a weak form on a space, for one mesh and one case."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial

import numpy as np
from jaxtyping import Bool, Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.bilinear import BilinearForm, Part, coefficients_at, density_at, flux_at, terms_in
from rfem_core.fem.fields import fields_in, with_state
from rfem_core.fem.lifting import Lift, prescribed
from rfem_core.fem.mean import without_motions
from rfem_core.fem.patch import Energy, Patch
from rfem_core.fem.pieces import Piece, SelectedPiece, Selection
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.space import Space
from rfem_core.form.points import points_of
from rfem_core.form.terms import CheckedTerm
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.problem.terms import Coefficients


class Operator:
    """Evaluates the energy of a function u, and its derivatives in the coefficients of u.

        energy(u)    J(u) = a(u, u) / 2 - l(u)
        residual(u)  a(u, v) - l(v), for each basis function v
        jacobian(u)  the derivative of the residual, a(., .)
        mass         m(., .)

    A nonlinear term adds its own energy, flux and tangent to these. The energy norm is then that of the tangent `at` a
    function, which the case holds.

    It works through the cells in chunks, and can be `restricted` to some cells or points. `rule` is the quadrature for
    what has no exact integral. If it is `lifted`, u takes the Dirichlet data exactly; see `fem.lifting`.
    An operator is cheap to make, and its results are differentiable in the mesh and the case.
    """

    def __init__(self, space: Space, mesh: Mesh, case: Case, rule: Rule, *, lifted: bool = False) -> None:
        self.space = space
        self.form = space.form
        self.mesh = mesh
        self.case = fields_in(space, mesh, case)
        self.rule = rule
        self.lifted = lifted and self.form.needs_lifting
        self.pieces: Sequence[Piece | SelectedPiece] = space.pieces
        self._fast_loads = space.fast_loads
        self._point_loads = self.form.point_loads

    def at(self, u: Float[Array, "m nodes"]) -> Operator:
        """Return the operator whose nonlinear terms are linearised at u."""
        if not self.form.is_nonlinear:
            return self
        operator = copy.copy(self)
        operator.case = with_state(self.space, self.mesh, self.case, u)
        vars(operator).pop("_is_compiled", None)
        return operator

    def restricted(self, selections: Mapping[Piece, Selection]) -> Operator:
        """Return the operator that integrates over a weighted selection from some of the space's `all_pieces`.

        The other pieces are left out. Point loads stay, and nothing is lifted. This is the form that empirical
        quadrature takes (Yano and Patera, 2019; Farhat, Chapman and Avery, 2015).
        """
        operator = self._over([SelectedPiece(piece, selection) for piece, selection in selections.items()])
        operator._point_loads = self._point_loads
        return operator

    def near_supports(self) -> Operator:
        """Return an operator with the same residual at the supports. It may leave out the cells that touch none."""
        operator = copy.copy(self)
        operator.pieces = self.space.pieces_near_supports
        return operator

    def _over(self, pieces: Sequence[Piece | SelectedPiece]) -> Operator:
        """Return the operator of these pieces, and of nothing else."""
        operator = Operator(self.space, self.mesh, self.case, self.rule)
        operator.pieces, operator._fast_loads, operator._point_loads = pieces, (), ()
        return operator

    # Constraints

    def free(self) -> Bool[Array, "m nodes"]:
        return self.space.free(self.mesh)

    def prescribed(self) -> Float[Array, "m nodes"]:
        """Return the coefficients that interpolate the Dirichlet data, and are zero where they are free."""
        if self.form.is_homogeneous:
            return ops.namespace(self.mesh).zeros((self.form.components, self.space.node_count))
        return prescribed(self.space, self.mesh, self.case, self.free())

    def completed(self, homogeneous_part: Float[Array, "m nodes"]) -> Float[Array, "m nodes"]:
        """Return the prescribed coefficients plus these.

        Rollers and a zero mean are imposed again, so that the derivative of the sum in the mesh obeys them too.
        """
        u = self.prescribed() + self.admissible(homogeneous_part)
        return u if self.form.motions is None else without_motions(self.space, self.mesh, u)

    def constrained(self, u: Float[Array, "m nodes"]) -> Float[Array, "m nodes"]:
        """Return u, changed at its supports so that it takes their data."""
        prescribed = self.prescribed()
        return prescribed + self.homogeneous_part(u - prescribed)

    def homogeneous_part(self, u: Float[Array, "m nodes"]) -> Float[Array, "m nodes"]:
        """Return u without all that its supports decide."""
        rollers = self.space.rollers
        return self.admissible(ops.where(self.free() if rollers is None else self.free() | rollers.is_at_node, u, 0.0))

    def admissible(self, v: Float[Array, "m nodes"]) -> Float[Array, "m nodes"]:
        """Return a test function without its components across the rollers."""
        return v if self.space.rollers is None else self.space.rollers.projected(self.mesh, v)

    # Scalars

    def energy(self, u: Float[Array, "m nodes"]) -> Array:
        """Return J(u) = a(u, u) / 2 - l(u)."""
        if self.form.is_general:
            linear = self._bilinear(Part.LINEAR).product(u / 2, u) - self.work(u)
        else:
            stored, work = self.stored_and_work(u, part=Part.LINEAR)
            linear = stored - work
        return linear + self.nonlinear_energy(u) if self.form.is_nonlinear else linear

    def nonlinear_energy(self, u: Float[Array, "m nodes"]) -> Array:
        patches = self.at(u)._nonlinear_patches()
        return ops.total(patch.integral(density_at(self.form, terms, patch, case)) for terms, patch, case in patches)

    def _nonlinear_work(self, u: Float[Array, "m nodes"], v: Float[Array, "m nodes"]) -> Array:
        return ops.total(
            patch.energy(Coefficients({}, flux_at(self.form, terms, patch, case)), v).work
            for terms, patch, case in self.at(u)._nonlinear_patches()
        )

    def _nonlinear_patches(self) -> Iterator[tuple[Sequence[CheckedTerm], Patch, Case]]:
        for piece in self._chunks():
            if any(term.law for term in piece.terms):
                yield piece.terms, piece.patch(self.mesh, self.rule), self.case

    def stored(self, u: Float[Array, "m nodes"]) -> Array:
        """Return half the squared energy norm of u. That is a(u, u) / 2, unless the form is general."""
        return self.stored_and_work(u).stored

    def stored_and_work(
        self, u: Float[Array, "m nodes"], others: Sequence[Array] = (), part: Part = Part.NORM
    ) -> Energy:
        """Return `stored` and `work` from one pass over the cells. The stored energies of `others` are added."""
        functions = ops.concatenate([u, *others]) if others else u
        parts = []
        for piece in self._chunks():
            if any(term.has_loads for term in piece.terms) or terms_in(part, piece.terms):
                patch = piece.patch(self.mesh, self.rule)
                coefficients = coefficients_at(self.form, piece.terms, patch, self.case, part)
                parts.append(patch.energy(coefficients, functions, 1 + len(others)))
        parts += [Energy(np.zeros(()), work) for work in self._other_work(u)]
        if self.lifted:
            parts += Lift(self.space, self.mesh, self.case).energies(u, self.rule)
        return Energy(ops.total(each.stored for each in parts), ops.total(each.work for each in parts))

    def work(self, v: Float[Array, "m nodes"]) -> Array:
        """Return l(v)."""
        parts = self._other_work(v)
        for piece in self._chunks():
            if terms := [term for term in piece.terms if term.has_loads]:
                patch = piece.patch(self.mesh, self.rule)
                loads = coefficients_at(self.form, terms, patch, self.case).loads
                parts.append(patch.energy(Coefficients({}, loads), v).work)
        return ops.total(parts)

    def tested(self, u: Float[Array, "m nodes"], v: Float[Array, "m nodes"]) -> Array:
        """Return a(u, v) - l(v): the residual of u, tested with v."""
        linear = self._bilinear(Part.LINEAR).product(u, v) - self.work(v)
        return linear + self._nonlinear_work(u, v) if self.form.is_nonlinear else linear

    def rayleigh_quotient(self, u: Float[Array, "m nodes"]) -> Array:
        """Return a(u, u) / m(u, u)."""
        return 2 * self.stored(u) / self.mass.product(u, u)

    def _other_work(self, v: Array) -> list[Array]:
        parts = [load.work(self.mesh, self.case, v, self.rule) for load in self._fast_loads]
        return parts + [self._point_work(load, v) for load in self._point_loads]

    def _point_work(self, load: CheckedTerm, v: Array) -> Array:
        points = points_of(load, self.mesh, self.case)
        holding = ops.stop_gradient(self.mesh).holding(ops.stop_gradient(points))
        in_cells = ops.take(points, holding.point)
        forces = load.coefficients(in_cells.T, self.case).loads[0] * holding.share
        parts = [
            (patch.derivatives(v, [0])[0].reshape(len(v), -1) * ops.where(is_here, forces, 0.0)).sum()
            for patch, is_here in self.space.patches_at(self.mesh, holding.cell, in_cells)
        ]
        # On a moved mesh the point may lie outside.
        return ops.total(parts) * ops.where(holding.share.sum() > len(points) - 1 / 2, 1.0, np.nan)

    # Vectors

    def residual(self, u: Float[Array, "m nodes"]) -> Float[Array, "m nodes"]:
        """Return a(u, v) - l(v) for each basis function v. At a solution, these are the forces of the supports."""
        if self.form.is_general or (self.form.is_nonlinear and not self.lifted):
            return self._gradient(lambda chunk, v: chunk.tested(u, v), u)
        return self._gradient(lambda chunk, v: chunk.energy(v), u)

    def nonlinear_residual(self, u: Float[Array, "m nodes"]) -> Float[Array, "m nodes"]:
        """Return the part of the `residual` that the nonlinear terms give."""
        return self._gradient(lambda chunk, v: chunk._nonlinear_work(u, v), u)

    def load(self) -> Float[Array, "m nodes"]:
        """Return l(v) - a(g, v) for each basis function v, where g is the prescribed function."""
        if self.form.is_homogeneous:
            return self._gradient(lambda chunk, v: chunk.work(v), self.prescribed())
        return -self.residual(self.prescribed())

    def _gradient(self, scalar: Callable[[Operator, Array], Array], u: Array) -> Array:
        """Differentiate one chunk at a time, so that reverse mode holds the arrays of one chunk only."""
        return ops.total(ops.gradient(partial(scalar, part), u, self.mesh, self.case) for part in self._summands())

    def _summands(self) -> list[Operator]:
        """Return operators that add up to this one. Only the first has more than one chunk, and those are small."""
        rest = copy.copy(self)
        chunks = [piece.chunks(self.rule, self._is_compiled) for piece in self.pieces]
        rest.pieces = [parts[0] for parts in chunks]
        return [rest, *(self._over([chunk]) for parts in chunks for chunk in parts[1:])]

    @cached_property
    def _is_compiled(self) -> bool:
        return ops.namespace(self.mesh, self.case) is not np

    def _chunks(self) -> Iterator[Piece | SelectedPiece]:
        return (chunk for piece in self.pieces for chunk in piece.chunks(self.rule, self._is_compiled))

    # Bilinear forms

    def jacobian(self, u: Float[Array, "m nodes"] | None = None) -> BilinearForm:
        """Return the derivative of the residual at u. Where all terms are linear, it is a(., .) at every u."""
        return (self if u is None else self.at(u))._bilinear(Part.FORM)

    def _bilinear(self, part: Part) -> BilinearForm:
        return BilinearForm(self.pieces, self.mesh, self.case, self.rule, part)

    @property
    def mass(self) -> BilinearForm:
        return self._bilinear(Part.MASS)

    @property
    def inner_product(self) -> BilinearForm:
        """The inner product of the energy norm."""
        return self._bilinear(Part.NORM)
