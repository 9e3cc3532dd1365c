"""The linear equation a(u, v) = l(v) for a general form, by Galerkin's method with no stabilisation."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from functools import cached_property

from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.equations.base import Equation, State
from rfem_core.equations.linear import LinearEquation, LinearSystemEquation
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.spaces import space_on
from rfem_core.form.general import norm_form
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.util.errors import RfemError


class GeneralEquation(LinearSystemEquation):
    """Its energy is not stationary, so that too has a derivative only with `adjoint`. It is never lifted."""

    is_symmetric = False

    def solve(
        self,
        mesh: Mesh,
        case: Case,
        rule: Rule,
        *,
        lifted: bool = False,
        adjoint: bool = False,
        other_loads: Sequence[Float[Array, "m nodes"]] = (),
    ) -> State:
        if not adjoint:
            mesh, case = ops.stop_gradient((mesh, case))
        operator = self.operator(mesh, case, rule)
        (homogeneous_part, *responses), status = self.responses(operator, other_loads)
        u = operator.completed(homogeneous_part)
        return State(u, operator.energy(u), *ops.stop_gradient((operator.stored(u), status)), tuple(responses))

    @cached_property
    def _norm(self) -> Equation | None:
        """The equation of its norm, if only the matrix can show that this is a norm."""
        has_vector_terms = self.form.components > 1 and any(
            term.norm is not None and any(map(all, term.norm.shapes.blocks)) for term in self.form.terms
        )
        if not (self.form.may_be_indefinite or has_vector_terms):
            return None
        form = norm_form(self.form)
        terms = tuple(dataclasses.replace(term, may_be_indefinite=True) for term in form.terms)
        return LinearEquation(space_on(dataclasses.replace(form, terms=terms), self.initial, self.degree), None)

    def check(self, case: Case) -> None:
        super().check(case)
        form = self.form
        try:
            if self._norm is not None:
                self._norm.check(case)
        except RfemError:
            raise RfemError(
                f"The form of {form.name!r} is not elliptic{form.at_label(case)}: its part in the gradients, "
                "with the terms that are not general, must be coercive. Give each term that is negative general=True."
            ) from None

    def is_admissible(self, case: Case) -> Array:
        passed = super().is_admissible(case)
        return passed if self._norm is None else passed & self._norm.is_admissible(case)
