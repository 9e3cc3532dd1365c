"""The base classes of the objectives for a goal, which is a list of outputs."""

from __future__ import annotations

from abc import ABC
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from rfem_core.arrays.types import TINY, to_host
from rfem_core.equations.base import Equation
from rfem_core.equations.choice import equation_like
from rfem_core.equations.guard import (
    AUXILIARY,
    STRICT,
    Demand,
    Effort,
    Errors,
    RuleChoice,
    auxiliary_demand,
    checked_solve,
    rule_for_cases,
    search_demand,
)
from rfem_core.estimates.energy import Estimate
from rfem_core.estimates.indicators import cell_errors, source_errors
from rfem_core.estimates.outputs import geometric_floor, singular_point
from rfem_core.estimates.point_forces import point_forces_in
from rfem_core.fem.quadrature import Rule
from rfem_core.form.outputs import CheckedOutput
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.objectives.base import Objective
from rfem_core.objectives.duals import Lineariser, dual_form
from rfem_core.objectives.surrogates import minimised_equation
from rfem_core.outputs.sampling import Function, Result, function_of
from rfem_core.solution.solution import Solution, estimate_of, largest_change, result_of


class ForOutputs(Objective, ABC):
    """An objective whose error is the largest of those of the outputs in its `goal`."""

    def error(self, solution: Solution) -> Estimate:
        estimates = [estimate_of(solution, name) for name in self.goal]
        by_size = sorted(hidden for estimate in estimates for hidden in estimate.hidden_errors)
        hidden_errors = {hidden.message: hidden for hidden in by_size}
        notes = tuple(note for estimate in estimates for note in estimate.notes)
        value, raised = np.max([(estimate.value, estimate.raised) for estimate in estimates], axis=0).tolist()
        return Estimate(value, list(hidden_errors.values()), notes, raised * (raised >= value))

    def floor(self, solution: Solution) -> float:
        return max(geometric_floor(result_of(solution), name, solution.outputs[name]) for name in self.goal)

    def is_unbounded(self, solution: Solution) -> bool:
        return any(singular_point(result_of(solution), name) is not None for name in self.goal)


class Dual(NamedTuple):
    """The dual problem of one output."""

    name: str
    lineariser: Lineariser
    equation: Equation


class DualGoal(ForOutputs, ABC):
    """An objective with a dual problem for each output. `plain` is the objective with no goal."""

    is_linearised = True

    def __init__(self, plain: Objective, names: tuple[str, ...], cases: Sequence[Case]) -> None:
        super().__init__(plain.equation, plain.minimised)
        self.plain = plain
        self.goal = names
        self.duals = [self._dual(self.equation.form.outputs[name], cases) for name in names]

    def _dual(self, output: CheckedOutput, cases: Sequence[Case]) -> Dual:
        equation = self.equation
        lineariser = Lineariser(output, equation)
        dual = equation_like(equation, dual_form(equation.form, lineariser))
        # Its pins may carry a force where those of the solution do not. Only a true linearisation point shows that.
        examples = [
            self._example(lineariser, case) if dual.form.pins else dual.form.defaults | case for case in cases[:1]
        ]
        return Dual(output.name, lineariser, minimised_equation(dual, examples, point_forces_in(dual, examples)))

    def _example(self, lineariser: Lineariser, case: Case) -> Case:
        solution = self._solution(self.equation.initial_at(case), case)
        return solution.case | {lineariser.key: lineariser.at(solution)}

    def _solution(self, mesh: Mesh, case: Case) -> Function:
        state = checked_solve(self.equation, mesh, case, demand=AUXILIARY).state
        return function_of(self.equation, mesh, case, state)

    def _linearised(self, solution: Function) -> Case:
        """Return the case of a solution, with the linearisation point of each output."""
        return solution.case | {dual.lineariser.key: dual.lineariser.at(solution) for dual in self.duals}

    @property
    def equations(self) -> list[Equation]:
        return [self.minimised, *(dual.equation for dual in self.duals)]

    def _demand(self, dual: Dual, case: Case, effort: Effort) -> Demand:
        """Return what the quadrature of a dual problem must meet."""
        return search_demand(dual.equation, effort)

    def rule_for_cases(
        self, cases: Iterable[tuple[Mesh, Case]], rule: Rule | None, effort: Effort, skipped: Errors = ()
    ) -> RuleChoice:
        cases = list(cases)
        rule, miss = super().rule_for_cases(cases, rule, effort, skipped)
        for mesh, case in cases:
            with suppress(*skipped):
                solved = self._solution(mesh, case).case if self.equation.form.has_fields else case
                for dual in self.duals:
                    rule = rule_for_cases(
                        dual.equation, [(mesh, solved)], self._demand(dual, case, effort), rule, skipped
                    ).rule
        return RuleChoice(rule, miss)

    def indicators(self, solution: Solution) -> np.ndarray:
        """Share the error out to the cells by |u - u_h|_K |z - z_h|_K, which bounds the part of the cell K."""
        result = to_host(result_of(solution))
        case = self._linearised(result.function)
        results = (result if each is self.equation else result_on(each, result.mesh, case) for each in self.equations)
        squares = map(cell_errors, results)
        primal, *duals = (by_cell / (by_cell.sum() + TINY) for by_cell in squares)
        products = np.sqrt(np.maximum(primal * sum(duals), 0.0))
        shares, change = products / (products.sum() + TINY), largest_change(solution, self.goal)
        if self.equation.sources:  # no dual weighs the errors of the fields, so they get up to half of the cells
            of_sources = source_errors(result)
            shares = shares + of_sources / (of_sources.sum() + change**2 + TINY)
        return change**2 * shares / (shares.sum() + TINY)


def result_on(equation: Equation, mesh: Mesh, case: Case) -> Result:
    state, rule, _ = checked_solve(equation, mesh, case, demand=auxiliary_demand(equation, STRICT))
    return Result(mesh, case, state, equation, rule)
