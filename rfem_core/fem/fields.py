"""Finite element functions that a case holds: the solutions of other problems, and the state of the nonlinear terms."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Bool, Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.space import Space
from rfem_core.form.terms import CheckedTerm
from rfem_core.kernels.case import STATE, Case
from rfem_core.mesh.base import Mesh


@dataclass(frozen=True, eq=False)
class FieldFunction:
    """The entry of a case for a field. A patch reads `u` itself, so it must be in the space of that patch."""

    space: Space
    mesh: Mesh
    u: Float[Array, "m nodes"]

    def jets_at(self, points: Float[Array, "d ..."]) -> Float[Array, "1+d m ..."]:
        """Return the value and the derivatives at any points; NaN well outside the domain."""
        flat = points.reshape(len(points), -1).T
        cells = ops.stop_gradient(self.mesh).locate_nearby(ops.stop_gradient(flat))
        return self.space.evaluate(self.mesh, self.u, flat, cells).reshape(1 + len(points), -1, *points.shape[1:])

    def in_space(self, space: Space, mesh: Mesh) -> FieldFunction:
        """Return the same function in a space that holds it; else its interpolant. Equal cells must be one mesh."""
        if space.initial.topology != self.space.initial.topology or space.degree < self.space.degree:
            return self.interpolated(space, mesh)
        return (
            self if space.degree == self.space.degree else FieldFunction(space, mesh, space.raised(self.space, self.u))
        )

    def interpolated(self, space: Space, mesh: Mesh) -> FieldFunction:
        return FieldFunction(space, mesh, space.interpolate(mesh, lambda points: self.jets_at(points.T)[0]))


jax.tree_util.register_dataclass(FieldFunction, ["mesh", "u"], ["space"])


def fields_in(space: Space, mesh: Mesh, case: Case) -> Case:
    """Return the case with all its fields in one space."""
    if not space.form.has_fields:
        return case
    return case | {key: field.in_space(space, mesh) for key, field in case.fields.items()}


def with_state(space: Space, mesh: Mesh, case: Case, u: Float[Array, "m nodes"]) -> Case:
    """Return the case in which the nonlinear terms are taken at u."""
    return case | {STATE: FieldFunction(space, mesh, u)} if space.form.is_nonlinear else case


def requirements_of_fields(
    space: Space, mesh: Mesh, case: Case
) -> Iterator[tuple[CheckedTerm, str, Float[Array, "d ..."], Bool[Array, "..."]]]:
    """Yield each requirement that depends on a field: its term, its message, some points, and at which it fails."""
    for term in (term for term in space.form.terms if term.requirements.fields):
        for piece in space.pieces_at(term):
            patch = piece.patch(mesh, Rule(2))
            more, mask = patch.surroundings(term.uses_normal, term.masks), patch.mask(term)
            for message, passed in patch.sample(term.requirements, case, mask, space.form.anchor(term), more).items():
                yield term, message, patch.points, (passed == 0) & (np.ones((), bool) if mask is None else mask)
