"""The mesh for some outputs of a general problem.

The error of an output is the residual of u, tested with the error of its dual z. So the loss is the logarithm of the
product of the two residuals, which needs no weights. Several duals share their factor equally.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array, Scalar, consecutive_slices
from rfem_core.equations.base import State
from rfem_core.equations.guard import TRAINING, Choice, Effort
from rfem_core.fem.quadrature import Rule
from rfem_core.mesh.base import Mesh
from rfem_core.objectives.base import Assessment, Measurement
from rfem_core.objectives.outputs import DualGoal
from rfem_core.objectives.residual import LeastResidual
from rfem_core.outputs.sampling import function_of
from rfem_core.problem.parameters import ParameterVector
from rfem_core.solver.status import INACCURATE
from rfem_core.studies.batch import Batch, constant_family
from rfem_core.util.errors import RfemError


class ResidualGoal(DualGoal):
    """A case is that of `plain`, followed by the aim of each dual."""

    def __init__(self, plain: LeastResidual, names: tuple[str, ...], cases: Sequence[np.ndarray]) -> None:
        super().__init__(plain, names, cases)
        self.plain = plain
        self.coarsest_resolution = plain.coarsest_resolution
        self._residuals = [LeastResidual(dual.equation, dual.equation) for dual in self.duals]
        sizes = [self._parameter_count, 2, *(dual.aiming.size for dual in self.duals)]
        self._parameters, self._easings, *self._aim_spans = consecutive_slices(sizes)

    def _parts(self, case: ParameterVector) -> Iterator[tuple[float, LeastResidual, Array]]:
        """Each residual, with its weight and its own case."""
        yield 1 / 2, self.plain, case
        for residual, aim in zip(self._residuals, self._aim_spans):
            own = ops.concatenate([case[self._parameters], case[aim], case[self._easings]])
            yield 1 / 2 / len(self.duals), residual, own

    def gradient_seconds(self, rule: Rule, point_factor: float = 1.0) -> float:
        return sum(own.gradient_seconds(rule, point_factor) for own in (self.plain, *self._residuals))

    def aimed(self, mesh: Mesh, parameters: np.ndarray) -> np.ndarray:
        return np.concatenate([self.plain.aimed(mesh, parameters), *self._aims(self._function(mesh, parameters))])

    def aimed_many(self, cases: np.ndarray, examples: Sequence[tuple[Mesh, np.ndarray]]) -> np.ndarray:
        """Each is aimed on the initial mesh, in the first stage, which that resolves."""
        discretisation, plain = self.discretisation, self.plain.aimed_many(cases, examples)
        rule = self.plain.rule_for_cases([(discretisation.initial_at(cases[0]), plain[0])], None, TRAINING).rule

        def row(shared: None, mesh: Mesh, case: ParameterVector) -> Array:
            u = self.plain.norm(mesh, case, rule).u
            return ops.concatenate(self._aims(function_of(discretisation, mesh, case, u)))

        batch = Batch(discretisation, row, self.plain.gradient_seconds(rule), is_sweep=False)
        aims = batch(constant_family(discretisation.form, discretisation.initial), self.plain.on_the_way(plain, 0.0))
        return np.hstack([plain, np.nan_to_num(aims)])

    def approach(self, mesh: Mesh, case: np.ndarray, rule: Rule) -> list[np.ndarray]:
        """The dual has layers of its own, where the flow comes in."""
        easings = (residual.easings(mesh, np.asarray(own), rule) for _, residual, own in self._parts(case))
        return [self.plain.with_easing(case, factor) for factor in max(easings, key=len)]

    def on_the_way(self, cases: np.ndarray, share: float) -> np.ndarray:
        return self.plain.on_the_way(cases, share)

    def measure(self, mesh: Mesh, parameters: ParameterVector, rule: Rule) -> Measurement:
        parts = [(weight, residual.measure(mesh, own, rule)) for weight, residual, own in self._parts(parameters)]
        state, *others = (part.state for _, part in parts)
        # Only the solution's own solver knows what its backend raised.
        statuses = [state.status, *(ops.namespace(own.status).minimum(own.status, INACCURATE) for own in others)]
        loss = ops.total(weight * part.loss for weight, part in parts)
        return Measurement(loss, state._replace(status=ops.stack(statuses).max()))

    def penalty_weight(self, mesh: Mesh, parameters: ParameterVector, rule: Rule, state: State, scale: Scalar) -> Array:
        return self.plain.penalty_weight(mesh, parameters, rule, state, scale)

    def assess(self, mesh: Mesh, parameters: np.ndarray, rule: Rule | None, effort: Effort) -> Assessment:
        parts = [
            (weight, residual.assess(mesh, np.asarray(own), rule, effort))
            for weight, residual, own in self._parts(parameters)
        ]
        checked = parts[0][1].checked._replace(rule=max(part.rule for _, part in parts))
        return Assessment(sum(weight * part.loss for weight, part in parts), 1.0, checked)

    def rule_for_cases(
        self,
        cases: Iterable[tuple[Mesh, np.ndarray]],
        rule: Rule | None,
        effort: Effort,
        skipped: tuple[type[RfemError], ...] = (),
    ) -> Choice:
        cases = list(cases)
        rule, miss = self.plain.rule_for_cases(cases, rule, effort, skipped)
        for mesh, case in cases:
            for _, residual, own in list(self._parts(case))[1:]:
                rule = residual.rule_for_cases([(mesh, np.asarray(own))], rule, effort, skipped).rule
        return Choice(rule, miss)
