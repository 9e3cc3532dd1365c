"""Solves many cases, each on its own mesh, in compiled batches."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.equations.base import Equation
from rfem_core.equations.cost import gradient_seconds, is_slow_to_compile
from rfem_core.equations.guard import (
    MAX_QUADRATURE_ERROR,
    QUADRATURE_TOLERANCE,
    REPORTED_MANY,
    SEARCHING,
    STRICT,
    Demand,
    auxiliary_demand,
    energy_by_longer_rule,
    quadrature_gap,
    report,
    rule_for_cases,
    varies_by_curves_alone,
)
from rfem_core.equations.norm import norm_of
from rfem_core.estimates.energy import Estimate
from rfem_core.estimates.outputs import output_change, relative_change
from rfem_core.estimates.plausibility import is_plausible
from rfem_core.estimates.resolution import detuning, resolution_warnings
from rfem_core.estimates.richer import estimator_of
from rfem_core.estimates.true_error import result_norm
from rfem_core.fem.quadrature import Rule
from rfem_core.form.norms import flows, may_resonate
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.outputs.sampling import Function, function_of
from rfem_core.outputs.values import MAX_INTEGRAL_ERROR, Rules, outputs_in_program, rule_for_integrals
from rfem_core.problem.parameters import as_case
from rfem_core.solution.solution import Solution, estimate_of, result_of
from rfem_core.solution.solve import solution_on
from rfem_core.solution.warnings import problem_warnings
from rfem_core.solver.status import INACCURATE, SOLVED
from rfem_core.studies.batch import MIN_COMPILED_ROWS, Batch, MeshFamily
from rfem_core.studies.rows import Outcome, Rows, as_row, empty_outcome, norm_measures
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import RfemError, warn

TRIALS = 8  # the cases that choose the quadrature rule of the solution
ESTIMATE_TRIALS = 4  # those that choose the rule of the estimate
GAP_MARGIN = 100  # a row is accepted if its quadrature gap is within this factor of the trials' errors
CURVED_MISS = 3e-5  # the share of the energy that quadrature may miss on curved cells
# Programs for curved cells have many small steps, whose overhead takes batches this many times longer to repay. For a
# vector field, such batches would outgrow the cache and the allocator's pool.
CURVED_BATCH_FACTOR = 4
SECONDS_PER_POINT = 1e-7  # nominal, to evaluate at one point, for each interior node of a cell


class _CheckedRows(NamedTuple):
    rows: Rows
    status: Array
    is_admissible: Array  # 1 or 0, since only floats travel between devices
    is_plain: Array  # far from a resonance, and plausible
    gap: Array
    output_gap: Array


def _demand(equation: Equation) -> Demand:
    """Return the accuracy to ask of quadrature. On curved cells its last digits would cost most of a row."""
    if equation.form.modes or not varies_by_curves_alone(equation):  # eigenvalues must be bounds
        return REPORTED_MANY
    return REPORTED_MANY._replace(tolerance=float(np.clip(equation.typical_error, QUADRATURE_TOLERANCE, CURVED_MISS)))


def _is_solvable(equation: Equation, meshes: MeshFamily, case: Case) -> bool:
    """Return whether a well-posed case has a solution, which only a solve can tell if its coefficients read one."""
    try:
        if equation.form.has_fields:
            equation.solve_on_host(meshes.one(case), case, Rule(equation.degree + 2))
    except RfemError:
        return False
    return True


def _row_seconds(equation: Equation, rule: Rule, estimate_rule: Rule | None) -> float:
    of_estimate = 0.0 if estimate_rule is None else gradient_seconds(estimator_of(equation).rich, estimate_rule)
    return gradient_seconds(equation, rule) + of_estimate


@cached_on_owner
def _batch(
    equation: Equation, rules: Rules, estimate_rule: Rule | None, point_count: int, measured: bool
) -> Batch[_CheckedRows]:
    rule = rules.solution
    seconds = _row_seconds(equation, rule, estimate_rule)
    seconds += SECONDS_PER_POINT * point_count * equation.degree**equation.form.dimension

    def row(points: Array | None, mesh: Mesh, case: Case) -> _CheckedRows:
        xp, state = ops.namespace(mesh, case), equation.solve(mesh, case, rule)
        case = equation.case_at(mesh, case, state)
        values = estimate = measures = output_estimates = None
        outputs, output_gaps = outputs_in_program(equation, mesh, case, state, rules)
        if measured:
            measures = norm_measures(equation, mesh, norm_of(equation, rule, mesh, case, state))
        if points is not None:
            values = equation.space.evaluate(mesh, state.u, points)[0].T
        if estimate_rule is not None:
            estimate, fine, better = estimator_of(equation).in_program(mesh, case, state, estimate_rule)
            rich = estimator_of(equation).rich
            rich_rules = Rules(estimate_rule, Rule(rules.integrals.size + rich.degree - equation.degree))
            if outputs and (on_surface := fine.on_true_surface()) is not None:
                fine = on_surface
                better = rich.counterpart(fine, case, estimate_rule, rich.solve(fine, case, estimate_rule), better)
            better_outputs, _ = outputs_in_program(rich, fine, case, better, rich_rules)
            output_estimates = relative_change(as_row(outputs), as_row(better_outputs))
        energy = energy_by_longer_rule(equation, mesh, case, state, rule)
        is_finite = xp.isfinite(xp.concatenate(list(map(xp.ravel, case.parameters.values())))).all()
        is_plain = detuning(equation, mesh, case, rule).is_plain
        for stage, its_mesh, its_case, solved in equation.stages(mesh, case, state):
            is_plain = is_plain & is_plausible(stage, its_mesh, its_case, rule, solved)
        return _CheckedRows(
            Rows(energy, values, estimate, measures, as_row(outputs), output_estimates),
            state.status,
            xp.asarray(equation.is_admissible(case) & is_finite, float),
            xp.asarray(is_plain, float),
            quadrature_gap(state, energy),
            ops.stack([np.zeros(()), *output_gaps.values()]).max(),
        )

    if equation.initial.is_curved and equation.form.components == 1:
        seconds /= CURVED_BATCH_FACTOR
    return Batch(equation, row, seconds)


class Sweeper:
    """Solves cases on a family of meshes, with the quadrature that some extreme cases, the `trials`, need.

    With `measured`, it serves `evaluate`: each row has its `measures`, and the quadrature need only be fit for errors.
    """

    def __init__(
        self, equation: Equation, meshes: MeshFamily, trials: list[Case], *, estimate: bool, measured: bool = False
    ) -> None:
        self._measured = measured
        self._trials = trials = [case for case in trials if _is_solvable(equation, meshes, case)]
        self._row_count = 0  # of all calls so far
        self.equation = equation
        self.meshes = meshes
        demand = auxiliary_demand(equation, SEARCHING if estimate else STRICT) if measured else _demand(equation)
        self._choice = rule_for_cases(equation, ((meshes.one(case), case) for case in trials), demand)
        self._is_rule_inaccurate = self._choice.miss.size > max(demand.tolerance, MAX_QUADRATURE_ERROR)
        self._integral_rule = rule_for_integrals(equation, self._functions())
        self._estimate_rule = None
        if trials and may_resonate(equation.form):  # builds what its program needs
            detuning(equation, *next(self._functions())[1:3], self._choice.rule)
        if estimate:
            cases = ((meshes.one(case), case) for case in trials[:ESTIMATE_TRIALS])
            self._estimate_rule = estimator_of(equation).rule_for_cases(cases)

    @property
    def row_seconds(self) -> float:
        """The nominal cost of a compiled row."""
        return _row_seconds(self.equation, self._choice.rule, self._estimate_rule)

    def _functions(self) -> Iterator[Function]:
        for case in self._trials:
            mesh = self.meshes.one(case)
            yield function_of(self.equation, mesh, case, self.equation.solve_on_host(mesh, case, self._choice.rule))

    @cached_property
    def _estimates(self) -> list[list[Estimate]]:
        """The estimates of the first trials: for each, that of the energy norm and then that of each output."""
        names = [None, *self.equation.form.outputs]
        solutions = map(self.solution, self._trials[: ESTIMATE_TRIALS if len(names) > 1 else 1])
        return [[estimate_of(solution, name) for name in names] for solution in solutions]

    def report(self) -> None:
        """Tell the user what the trials showed."""
        if self._is_rule_inaccurate:
            report(self.equation, *self._choice)
        warn(*self._warnings)

    @cached_property
    def _warnings(self) -> list[str]:
        messages = problem_warnings(self.equation, self._trials)
        if flows(self.equation.form) or any(not source.shares_mesh for source in self.equation.sources):
            with suppress(RfemError):  # its own row will tell
                of_trials = (resolution_warnings(result_of(self.solution(trial))) for trial in self._trials)
                messages += next(filter(None, of_trials), [])
        if self._estimate_rule is not None:
            for estimates in zip(*self._estimates):
                messages += max(estimates, key=lambda estimate: estimate.is_unbounded).warnings()
        return list(dict.fromkeys(messages))

    def solution(self, case: Case) -> Solution:
        """Solve one case alone, with every check of its quadrature. What `report` says is not said again."""
        form = self.equation.form
        as_case(form.parameters, case)  # raises unless finite
        self.equation.check(case)
        return solution_on(self.equation, self.meshes.one(case), case, self._choice.rule, self._is_rule_inaccurate)

    def __call__(
        self, cases: Case, points: Float[Array, "k d"] | None = None, advance: Callable[[int], None] = lambda done: None
    ) -> Outcome:
        """Solve a batch of cases. Those that fail, or whose integrals may be inaccurate, are solved again alone."""
        point_count, estimate = 0 if points is None else len(points), self._estimate_rule is not None
        outcome = empty_outcome(self.equation.form, cases.row_count, points, estimate=estimate, measured=self._measured)
        rules = Rules(self._choice.rule, self._integral_rule.rule)
        batch = _batch(self.equation, rules, self._estimate_rule, point_count, self._measured)
        done, self._row_count = 0, self._row_count + cases.row_count
        is_used_once = self._measured and estimate and self.equation.runs_on_host and jax.device_count() == 1
        on_host = is_used_once or (is_slow_to_compile(self.equation) and self._row_count < MIN_COMPILED_ROWS)
        for chunk in batch.chunks(self.meshes, cases, points, on_host=on_host):
            span = slice(done, done + len(chunk.status))
            if chunk.status.max() >= INACCURATE:
                self._raise_for_backend(cases.rows(span), chunk)
            outcome.store(span, chunk.rows)
            for i in done + np.flatnonzero(~self._is_accepted(chunk)):
                self._solve_alone(int(i), cases.rows(i), points, outcome)
            done = span.stop
            advance(done)
        outputs, output_estimates = outcome.rows.outputs, outcome.rows.output_estimates
        if isinstance(output_estimates, np.ndarray) and output_estimates.size:
            is_singular = np.any(
                [[estimate.is_unbounded for estimate in of_trial[1:]] for of_trial in self._estimates], axis=0
            )
            output_estimates[is_singular & ~np.isnan(outputs)] = np.inf
        return outcome

    def _is_accepted(self, chunk: _CheckedRows) -> Array:
        trial_error = max(QUADRATURE_TOLERANCE, self._choice.miss.size)
        allowed_gap = max(GAP_MARGIN * trial_error, MAX_QUADRATURE_ERROR / GAP_MARGIN)
        if not self._is_rule_inaccurate:
            allowed_gap = min(allowed_gap, GAP_MARGIN * MAX_QUADRATURE_ERROR)
        accepted = (chunk.gap <= allowed_gap) & (chunk.is_admissible > 0) & ~np.isnan(chunk.rows.energy)
        accepted &= chunk.is_plain > 0
        allowed_gap = np.clip(GAP_MARGIN * self._integral_rule.miss, MAX_QUADRATURE_ERROR, MAX_INTEGRAL_ERROR)
        accepted &= (chunk.output_gap <= allowed_gap) & np.isfinite(chunk.rows.outputs).all(1)
        return accepted if chunk.rows.estimate is None else accepted & ~np.isnan(chunk.rows.estimate)

    def _raise_for_backend(self, cases: Case, chunk: _CheckedRows) -> None:
        """Raise if the backend failed on cases that are well posed."""
        if not (chunk.is_admissible > 0).all():
            return
        try:
            for case in cases.rows(chunk.status != SOLVED).each_row():
                self.equation.check(case)
        except RfemError:
            return
        self.equation.solver.raise_for(chunk.status, " during a sweep")

    def _solve_alone(self, row: int, case: Case, points: Array | None, outcome: Outcome) -> None:
        try:
            solution = self.solution(case)
            result = result_of(solution)
            if warnings := resolution_warnings(result):
                outcome.warnings[row] = " ".join(warnings)
            values = None if points is None else result.derivatives(points)[..., 0]
            estimate = None if self._estimate_rule is None else np.asarray(estimate_of(solution).value)
            measures = norm_measures(result.equation, result.mesh, result_norm(result)) if self._measured else None
            outputs = solution.outputs
            changes = None if estimate is None else as_row({n: output_change(result, n, outputs[n]) for n in outputs})
            outcome.store(row, Rows(result.state.energy, values, estimate, measures, as_row(outputs), changes))
        except RfemError as error:
            outcome.fail(row, str(error))
