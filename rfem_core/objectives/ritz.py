"""The Ritz energy J(u) = a(u, u) / 2 - l(u), whose excess over the exact one is half the squared error."""

from __future__ import annotations

import numpy as np

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array, Scalar
from rfem_core.equations.base import State
from rfem_core.equations.guard import SEARCHING, Effort, checked_solve, quadrature_error, search_demand
from rfem_core.equations.norm import least_along, norm_of
from rfem_core.fem.quadrature import Rule
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.objectives.base import Assessment, Measurement, Objective

# Below this share of the scale, the energy of what varies is lost in rounding.
LEAST_VARYING_SHARE = 1e-12


class RitzEnergy(Objective):
    """The scale is half the squared norm, which is |J| for zero boundary data. Varying data are lifted."""

    def measure(self, mesh: Mesh, case: Case, rule: Rule) -> Measurement:
        state = self.minimised.solve(mesh, case, rule, lifted=self.minimised.form.needs_lifting)
        return Measurement(state.energy, state)

    def scale(self, rule: Rule, mesh: Mesh, case: Case, state: State) -> Array:
        return norm_of(self.minimised, rule, mesh, case, state).size

    def assess(self, mesh: Mesh, case: Case, rule: Rule | None, effort: Effort) -> Assessment:
        checked = checked_solve(self.minimised, mesh, case, rule, search_demand(self.minimised, effort))
        scale = self.minimised.on_host(self.scale, checked.rule)(mesh, case, checked.state)
        return Assessment(float(checked.state.energy), float(scale), checked)

    def quadrature_bias(self, mesh: Mesh, case: Case, rule: Rule) -> float:
        return quadrature_error(self.minimised, mesh, case, rule, search_demand(self.minimised, SEARCHING))

    def penalty_weight(self, mesh: Mesh, case: Case, rule: Rule, state: State, scale: Scalar) -> Array:
        """Only the energy that no constant accounts for counts: a body that is evenly warm has no error.

        Its share is rounded to a power of ten, so that the weight is as constant as its gradient says.
        """
        form = self.minimised.form
        typical_error = np.asarray(self.minimised.typical_error)
        if not any(term.acts_on_value for term in form.terms):
            return typical_error
        xp = ops.namespace(state)
        mean = self.minimised.space.constant(mesh, state.u.mean(1))
        gain = least_along(self.minimised.operator(mesh, case, rule), state.u, state.stored, mean).gain
        return typical_error * 10 ** xp.round(
            xp.log10(xp.clip((state.stored - gain) / scale, LEAST_VARYING_SHARE, 1.0))
        )
