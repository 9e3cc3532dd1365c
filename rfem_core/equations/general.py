"""The linear equation a(u, v) = l(v) for a general form, by Galerkin's method with no stabilisation."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.equations.base import Equation, State
from rfem_core.equations.consistency import check_consistent, is_consistent
from rfem_core.equations.discretisation import discretise
from rfem_core.equations.linear import LinearEquation
from rfem_core.fem.assembler import completed, energy_of, systems
from rfem_core.fem.quadrature import Rule
from rfem_core.form.admissibility import check_admissible, is_admissible
from rfem_core.form.general import norm_form
from rfem_core.form.lowering.snapshots import with_form
from rfem_core.mesh.base import Mesh
from rfem_core.problem.parameters import ParameterVector
from rfem_core.util.errors import RfemError


class GeneralEquation(Equation):
    def solve(
        self,
        mesh: Mesh,
        parameters: ParameterVector,
        rule: Rule,
        *,
        lifted: bool = False,
        adjoint: bool = False,
        other_loads: Sequence[Float[Array, "m nodes"]] = (),
    ) -> State:
        """Its energy is not stationary, so that too has a derivative only with `adjoint`. It is never lifted."""
        if not adjoint:
            mesh, parameters = ops.stop_gradient((mesh, parameters))
        assembler, p = self.discretisation.assembler, self.discretisation.form.named(parameters)
        reduced = systems(assembler, mesh, p, rule, False, other_loads)
        x, status = self.discretisation.solver(reduced[0].values, ops.stack([system.rhs for system in reduced]))
        homogeneous_part, *responses = (system.expand(x[i]) for i, system in enumerate(reduced))
        u = completed(assembler, mesh, p, homogeneous_part)
        stored, _ = assembler.energy(mesh, p, u, rule, False)
        return State(u, energy_of(assembler, mesh, p, u, rule), *ops.stop_gradient((stored, status)), tuple(responses))

    @cached_property
    def _norm(self) -> Equation | None:
        """The equation of its norm, where only the matrix can show that this is one."""
        own = self.discretisation
        has_vector_terms = own.form.components > 1 and any(
            term.norm is not None and any(map(all, term.norm.shapes.blocks)) for term in own.form.terms
        )
        if not (own.form.may_be_indefinite or has_vector_terms):
            return None
        form = norm_form(own.form)
        form = dataclasses.replace(
            form, terms=tuple(dataclasses.replace(t, may_be_indefinite=True) for t in form.terms)
        )
        return LinearEquation(discretise(with_form(own.problem, form), own.initial.topology, own.degree, None))

    def check(self, parameters: np.ndarray) -> None:
        form = self.discretisation.form
        check_admissible(form, parameters)
        check_consistent(self.discretisation, parameters)
        try:
            if self._norm is not None:
                self._norm.check(parameters)
        except RfemError:
            raise RfemError(
                f"The form of {form.name!r} is not elliptic{form.at_label(parameters)}: its part in the gradients, "
                "with the terms that are not general, must be coercive. Give each term that is negative general=True."
            ) from None

    def is_admissible(self, parameters: ParameterVector) -> Array:
        passed = is_admissible(self.discretisation.form, parameters) & is_consistent(self.discretisation, parameters)
        return passed if self._norm is None else passed & self._norm.is_admissible(parameters)
