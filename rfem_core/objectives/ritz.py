"""The Ritz energy J(u) = a(u, u) / 2 - l(u), whose excess over the exact one is half the squared error."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from rfem_core.equations.base import Equation, State
from rfem_core.equations.guard import (
    SEARCHING,
    Choice,
    Effort,
    checked_solve,
    quadrature_error,
    rule_for_cases,
    search_demand,
)
from rfem_core.fem.quadrature import Rule
from rfem_core.mesh.base import Mesh
from rfem_core.objectives.base import Assessment, Measurement, Objective
from rfem_core.problem.parameters import ParameterVector
from rfem_core.solution.estimate import estimator_of
from rfem_core.solution.solution import Solution, result_of
from rfem_core.util import ops
from rfem_core.util.arrays import TINY, Array
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import RfemError

# Below these shares of the stored energy, that of a constant and that of all else are lost in rounding.
LEAST_CONSTANT_SHARE = 1e-9
LEAST_VARYING_SHARE = 1e-12


class RitzEnergy(Objective):
    """The scale is a(u, u) / 2, which is |J| for zero Dirichlet data. Varying data are lifted; see `fem.lifting`."""

    def measure(self, mesh: Mesh, parameters: ParameterVector, rule: Rule) -> Measurement:
        state = self.equation.solve(mesh, parameters, rule, lifted=self.discretisation.form.needs_lifting)
        return Measurement(state.energy, state.stored, state)

    def assess(self, mesh: Mesh, parameters: np.ndarray, rule: Rule | None, effort: Effort) -> Assessment:
        checked = checked_solve(self.equation, mesh, parameters, rule, search_demand(self.discretisation, effort))
        return Assessment(float(checked.state.energy), float(checked.state.stored), checked)

    def flattery(self, mesh: Mesh, parameters: np.ndarray, rule: Rule) -> float:
        return quadrature_error(self.equation, mesh, parameters, rule, search_demand(self.discretisation, SEARCHING))

    def rule_for_cases(
        self,
        cases: Iterable[tuple[Mesh, np.ndarray]],
        rule: Rule | None,
        effort: Effort,
        skipped: tuple[type[RfemError], ...] = (),
    ) -> Choice:
        return rule_for_cases(self.equation, cases, search_demand(self.discretisation, effort), rule, skipped)

    def penalty_weight(self, mesh: Mesh, parameters: ParameterVector, rule: Rule, state: State) -> Array:
        """Only the energy that no constant accounts for counts: an ambient 300 K adds energy, but no error.

        Its share is rounded to a power of ten, so that the weight is as constant as its gradient says.
        """
        typical_error = np.asarray(self.discretisation.typical_error)
        if not any((0, 0) in term.coefficients.shapes.blocks for term in self.discretisation.form.terms):
            return typical_error
        xp = ops.namespace(state)
        share = self._varying_energy(mesh, parameters, rule, state) / (state.stored + TINY)
        return typical_error * 10 ** xp.round(xp.log10(xp.clip(share, LEAST_VARYING_SHARE, 1.0)))

    def _varying_energy(self, mesh: Mesh, parameters: ParameterVector, rule: Rule, state: State) -> Array:
        """E(u + t c) = E(u) + t a(u, c) + t^2 a(c, c) / 2 is least at E(u) - a(u, c)^2 / (2 a(c, c)).

        E is the stored energy, and c the constant with the mean of the coefficients of u.
        """
        assembler = self.discretisation.assembler
        p = self.discretisation.form.named(parameters)
        mean = state.u.mean(1, keepdims=True)
        c = assembler.interpolate(mesh, lambda points: mean * np.ones(len(points)))
        plus, _ = assembler.energy(mesh, p, state.u + c, rule, False)
        minus, _ = assembler.energy(mesh, p, state.u - c, rule, False)
        a_uc = (plus - minus) / 2
        a_cc = ops.namespace(plus).maximum(plus + minus - 2 * state.stored, LEAST_CONSTANT_SHARE * plus)
        return state.stored - a_uc**2 / (2 * a_cc + TINY)

    def error(self, solution: Solution) -> float:
        return solution.estimate_error()

    def indicators(self, solution: Solution) -> np.ndarray:
        return estimator_of(self.equation).by_cell(result_of(solution))


@cached_on_owner
def ritz_energy(equation: Equation) -> Objective:
    return RitzEnergy(equation)
