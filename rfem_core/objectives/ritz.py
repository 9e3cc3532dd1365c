"""The Ritz energy J(u) = a(u, u) / 2 - l(u), whose excess over the exact one is half the squared error."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array, Scalar
from rfem_core.equations.base import State
from rfem_core.equations.discretisation import executable
from rfem_core.equations.guard import SEARCHING, Effort, checked_solve, quadrature_error, search_demand
from rfem_core.equations.norm import constant, least_along, norm_of
from rfem_core.fem.quadrature import Rule
from rfem_core.mesh.base import Mesh
from rfem_core.objectives.base import Assessment, Measurement, Objective
from rfem_core.problem.parameters import ParameterVector
from rfem_core.util.caching import cached_on_owner

# Below this share of the scale, the energy of what varies is lost in rounding.
LEAST_VARYING_SHARE = 1e-12


class RitzEnergy(Objective):
    """The scale is half the squared norm, which is |J| for zero boundary data. Varying data are lifted."""

    def measure(self, mesh: Mesh, parameters: ParameterVector, rule: Rule) -> Measurement:
        state = self.minimised.solve(mesh, parameters, rule, lifted=self.discretisation.form.needs_lifting)
        return Measurement(state.energy, state)

    def scale(self, rule: Rule, mesh: Mesh, parameters: ParameterVector, state: State) -> Array:
        return norm_of(self.discretisation, mesh, parameters, rule, state).size

    @cached_on_owner
    def _scale_on_host(self, rule: Rule) -> Callable[[Mesh, np.ndarray, State], Array]:
        return executable(self.discretisation, partial(self.scale, rule))

    def assess(self, mesh: Mesh, parameters: np.ndarray, rule: Rule | None, effort: Effort) -> Assessment:
        checked = checked_solve(self.minimised, mesh, parameters, rule, search_demand(self.discretisation, effort))
        scale = self._scale_on_host(checked.rule)(mesh, parameters, checked.state)
        return Assessment(float(checked.state.energy), float(scale), checked)

    def quadrature_bias(self, mesh: Mesh, parameters: np.ndarray, rule: Rule) -> float:
        return quadrature_error(self.minimised, mesh, parameters, rule, search_demand(self.discretisation, SEARCHING))

    def penalty_weight(self, mesh: Mesh, parameters: ParameterVector, rule: Rule, state: State, scale: Scalar) -> Array:
        """Only the energy that no constant accounts for counts: a body that is evenly warm has no error.

        Its share is rounded to a power of ten, so that the weight is as constant as its gradient says.
        """
        assembler, form = self.discretisation.assembler, self.discretisation.form
        typical_error = np.asarray(self.discretisation.typical_error)
        if not any(term.acts_on_value for term in form.terms):
            return typical_error
        xp = ops.namespace(state)
        mean = constant(assembler, mesh, state.u.mean(1))
        gain = least_along(assembler, mesh, form.named(parameters), rule, state.u, state.stored, mean).gain
        return typical_error * 10 ** xp.round(
            xp.log10(xp.clip((state.stored - gain) / scale, LEAST_VARYING_SHARE, 1.0))
        )
