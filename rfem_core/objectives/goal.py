"""The mesh for some outputs: J(u) + sum_k alpha_k^2 J(z_k), with z_k the dual solution of output k.

The error of a linear output is at most |u - u_h| |z - z_h|, and each energy exceeds its least value by half the square
of one factor. With alpha their ratio, the sum has the gradient of the product. It needs no adjoint solve, and errors
that cancel cannot fool it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.compiler import runs_on_host
from rfem_core.arrays.types import TINY, Array, Scalar, consecutive_slices
from rfem_core.equations.base import State
from rfem_core.equations.guard import (
    SEARCHING,
    TRAINING,
    Choice,
    Demand,
    Effort,
    checked_solve,
    quadrature_error,
    rule_for_cases,
)
from rfem_core.equations.linear import LinearEquation
from rfem_core.estimates.energy import richer_of
from rfem_core.estimates.indicators import cell_errors
from rfem_core.estimates.true_error import result_norm
from rfem_core.fem import assembly
from rfem_core.fem.assembler import completed, space_of
from rfem_core.fem.quadrature import Rule
from rfem_core.mesh.base import Mesh
from rfem_core.objectives.base import LEAST_SCALE, Assessment, Measurement, Objective
from rfem_core.objectives.outputs import Dual, DualGoal, result_on
from rfem_core.objectives.surrogates.choice import has_same_matrix
from rfem_core.outputs.result import Result
from rfem_core.outputs.sampling import function_of
from rfem_core.problem.parameters import ParameterVector
from rfem_core.solver.status import INACCURATE
from rfem_core.studies.batch import Batch, constant_family
from rfem_core.util.errors import RfemError

# Relative errors below this are rounding. An output whose dual has such an error is exact on every mesh.
LEAST_ERROR = 1e-7
# The weight of a dual's squared relative error is at most this.
MOST_RATIO = 1e4
# The quadrature of a dual may miss this share of its squared error.
DUAL_SHARE = 0.03


class _Setting(NamedTuple):
    """What a case holds for one dual: alpha^2, its squared relative error, and its parameters."""

    weight: Array
    squared_error: Array
    parameters: Array


class _Balance(NamedTuple):
    """The squared relative errors of the solution and then of each dual; zero where they are rounding."""

    squares: Float[np.ndarray, " problems"]
    # The halved squared norms that they are relative to.
    sizes: Sequence[Array]


class Goal(DualGoal):
    """A case holds the parameters, the squared error of u, and for each dual its weight, squared error and aim."""

    def __init__(self, energy: Objective, names: tuple[str, ...], cases: Sequence[np.ndarray]) -> None:
        super().__init__(energy, names, cases)
        self.energy = energy
        sizes = [2 + dual.aiming.size for dual in self.duals]
        _, *self._spans = consecutive_slices([self._parameter_count + 1, *sizes])

    def _shares_matrix(self, dual: Dual) -> bool:
        """Whether one factorisation serves it and the solution."""
        own = self.equation.discretisation
        is_alike = all(has_same_matrix(each.discretisation.form, own.form) for each in (dual.equation, self.minimised))
        return is_alike and runs_on_host(own.assembler)

    def _settings(self, case: ParameterVector) -> Iterator[tuple[Dual, _Setting]]:
        for dual, span in zip(self.duals, self._spans):
            own = case[span]
            yield dual, _Setting(own[0], own[1], ops.concatenate([case[: self._parameter_count], own[2:]]))

    # The loss

    def measure(self, mesh: Mesh, parameters: ParameterVector, rule: Rule) -> Measurement:
        settings = list(self._settings(parameters))
        sharing = [(dual.equation, setting) for dual, setting in settings if self._shares_matrix(dual)]
        if sharing:
            loss, state = self._together(sharing, mesh, parameters, rule)
        else:
            loss, state = self.energy.measure(mesh, parameters, rule)
        statuses = [state.status]
        for dual, setting in settings:
            if not self._shares_matrix(dual):
                own = dual.equation.solve(mesh, setting.parameters, rule)
                loss = loss + setting.weight * own.energy
                # Only the solution's own solver knows what its backend raised.
                statuses.append(ops.namespace(own.status).minimum(own.status, INACCURATE))
        return Measurement(loss, state._replace(status=ops.stack(statuses).max()))

    def _together(
        self, duals: list[tuple[Any, _Setting]], mesh: Mesh, parameters: ParameterVector, rule: Rule
    ) -> Measurement:
        """One factorisation, and one pass over the cells for a(u, u) / 2 + sum_k a(alpha_k z_k, alpha_k z_k) / 2."""
        assert isinstance(self.minimised, LinearEquation)
        assembler, form = self.discretisation.assembler, self.discretisation.form
        held_mesh, held_parameters = ops.stop_gradient((mesh, parameters))
        loads = [equation.load(held_mesh, ops.stop_gradient(setting.parameters), rule) for equation, setting in duals]
        (response, *responses), status = self.minimised.responses(
            rule, form.needs_lifting, held_mesh, held_parameters, loads
        )

        p = form.named(parameters)
        u = completed(assembler, mesh, p, response)
        scaled, dual_work = [], []
        for (equation, setting), own in zip(duals, responses):
            dual = equation.discretisation
            dual_p = dual.form.named(setting.parameters)
            z = completed(dual.assembler, mesh, dual_p, own)
            scaled.append(setting.weight**0.5 * z)
            dual_work.append(setting.weight * assembly.work(space_of(dual.assembler), mesh, dual_p, z, rule))
        stored, work = assembly.energy(space_of(assembler), mesh, p, u, rule, form.needs_lifting, scaled)
        loss = stored - work - ops.total(dual_work)
        return Measurement(loss, State(*ops.stop_gradient((u, loss, stored, status))))

    def scale(self, rule: Rule, mesh: Mesh, parameters: ParameterVector, state: State) -> Array:
        return self.energy.scale(rule, mesh, parameters, self._alone(rule, mesh, parameters, state))

    def _alone(self, rule: Rule, mesh: Mesh, parameters: ParameterVector, state: State) -> State:
        """The state of a measurement may hold the stored energies of the duals too."""
        p = self.discretisation.form.named(parameters)
        return state._replace(stored=self.discretisation.assembler.energy(mesh, p, state.u, rule, False)[0])

    def penalty_weight(self, mesh: Mesh, parameters: ParameterVector, rule: Rule, state: State, scale: Scalar) -> Array:
        if any(term.acts_on_value for term in self.discretisation.form.terms):
            state = self._alone(rule, mesh, parameters, state)
        return self.energy.penalty_weight(mesh, parameters, rule, state, scale)

    # The guards

    def _demand(self, setting: _Setting, effort: Effort) -> Demand:
        return Demand(DUAL_SHARE * float(setting.squared_error), effort.max_points, may_shorten=effort.may_shorten)

    def assess(self, mesh: Mesh, parameters: np.ndarray, rule: Rule | None, effort: Effort) -> Assessment:
        loss, scale, checked = self.energy.assess(mesh, parameters, rule, effort)
        for dual, setting in self._settings(parameters):
            own = checked_solve(
                dual.equation, mesh, np.asarray(setting.parameters), rule, self._demand(setting, effort)
            )
            loss += float(setting.weight * own.state.energy)
            checked = checked._replace(rule=max(checked.rule, own.rule))
        return Assessment(loss, scale, checked)

    def quadrature_bias(self, mesh: Mesh, parameters: np.ndarray, rule: Rule) -> float:
        quadrature_bias = self.energy.quadrature_bias(mesh, parameters, rule)
        for dual, setting in self._settings(parameters):
            if setting.weight:
                demand = self._demand(setting, SEARCHING)
                missed = quadrature_error(dual.equation, mesh, np.asarray(setting.parameters), rule, demand)
                quadrature_bias += float(setting.weight) * missed
        return quadrature_bias

    def rule_for_cases(
        self,
        cases: Iterable[tuple[Mesh, np.ndarray]],
        rule: Rule | None,
        effort: Effort,
        skipped: tuple[type[RfemError], ...] = (),
    ) -> Choice:
        cases = list(cases)
        rule, miss = self.energy.rule_for_cases(cases, rule, effort, skipped)
        for mesh, case in cases:
            for dual, setting in self._settings(case):
                own = [(mesh, np.asarray(setting.parameters))]
                rule = rule_for_cases(dual.equation, own, self._demand(setting, effort), rule, skipped).rule
        return Choice(rule, miss)

    # The cases

    def _case(self, parameters: Array, aims: list[Array], balance: _Balance) -> Array:
        """alpha^2 is the ratio of the squared errors, and the duals share the weight."""
        squares, (size, *dual_sizes) = np.maximum(balance.squares, LEAST_ERROR**2), balance.sizes
        ratios = np.minimum(squares[0] / squares[1:], MOST_RATIO) * (balance.squares[1:] > 0) / len(self.duals)
        parts = [parameters, squares[:1]]
        for aim, ratio, square, dual_size in zip(aims, ratios, squares[1:], dual_sizes):
            weight = ops.where(dual_size > LEAST_SCALE, ratio * size / (dual_size + TINY), 0.0)
            parts += [ops.stack([weight, square]), aim]
        return ops.concatenate(parts)

    def _estimated(self, mesh: Mesh, parameters: np.ndarray) -> tuple[list[Array], _Balance]:
        aims = self._aims(self._function(mesh, parameters))
        problems = [(self.minimised, parameters)]
        problems += [(dual.equation, np.append(parameters, aim)) for dual, aim in zip(self.duals, aims)]
        errors, sizes = np.transpose([_error_and_size(result_on(equation, mesh, own)) for equation, own in problems])
        return aims, _Balance(errors**2 * (errors > LEAST_ERROR), list(sizes))

    def aimed(self, mesh: Mesh, parameters: np.ndarray) -> np.ndarray:
        return np.asarray(self._case(parameters, *self._estimated(mesh, parameters)))

    def squared_error(self, case: np.ndarray) -> float:
        return float(case[self._parameter_count])

    def aimed_many(self, cases: np.ndarray, examples: Sequence[tuple[Mesh, np.ndarray]]) -> np.ndarray:
        """All have the median relative errors of the examples, and each is aimed on the initial mesh."""
        squares = np.median([self._estimated(*example)[1].squares for example in examples], axis=0)
        discretisation = self.equation.discretisation
        _, typical = examples[0]
        initial = discretisation.initial_at(typical)
        rule = self.rule_for_cases([(initial, self.aimed(initial, typical))], None, TRAINING).rule

        def row(shared: None, mesh: Mesh, parameters: ParameterVector) -> Array:
            state = self.minimised.solve(mesh, parameters, rule)
            aims = self._aims(function_of(self.discretisation, mesh, parameters, state.u))
            duals = [
                dual.equation.solve(mesh, ops.concatenate([parameters, aim]), rule)
                for dual, aim in zip(self.duals, aims)
            ]
            sizes = [self.scale(rule, mesh, parameters, state), *(z.stored for z in duals)]
            return self._case(parameters, aims, _Balance(squares, sizes))

        batch = Batch(discretisation, row, self.gradient_seconds(rule), is_sweep=False)
        return np.nan_to_num(batch(constant_family(discretisation.form, initial), cases))


def _error_and_size(result: Result) -> tuple[float, float]:
    """On an unstructured mesh the indicators are near enough, and far cheaper."""
    if result.discretisation.form.domain.has_one_size:
        return float(np.sqrt(cell_errors(result).sum())), float(result_norm(result).size)
    comparison = richer_of(result).comparison
    return float(comparison.error), float(comparison.norm.size)
