"""What all objectives for a goal share."""

from __future__ import annotations

from abc import ABC
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rfem_core.arrays.types import TINY, Array, to_host
from rfem_core.equations.arguments import equation_of
from rfem_core.equations.base import Equation
from rfem_core.equations.discretisation import Discretisation, discretise
from rfem_core.equations.guard import POLISHING, REPORTED_MANY, checked_solve, search_demand
from rfem_core.estimates.energy import Estimate
from rfem_core.estimates.indicators import cell_errors
from rfem_core.estimates.outputs import geometric_floor, singular_point
from rfem_core.form.lowering.snapshots import with_form
from rfem_core.form.outputs import CheckedOutput
from rfem_core.mesh.base import Mesh
from rfem_core.objectives.base import Objective
from rfem_core.objectives.duals import dual_form
from rfem_core.objectives.linearisation import Linearising
from rfem_core.objectives.surrogates.choice import minimised_equation
from rfem_core.outputs.result import Result
from rfem_core.outputs.sampling import Function, function_of
from rfem_core.solution.solution import Solution, estimate_of, largest_change, result_of


class ForOutputs(Objective, ABC):
    """Its error is that of the outputs in its `goal`."""

    def error(self, solution: Solution) -> Estimate:
        """The largest of the outputs' errors."""
        estimates = [estimate_of(solution, name) for name in self.goal]
        doubts = {doubt.message: doubt for estimate in estimates for doubt in estimate.doubts}
        notes = tuple(note for estimate in estimates for note in estimate.notes)
        return Estimate(float(np.max([estimate.value for estimate in estimates])), list(doubts.values()), notes)

    def floor(self, solution: Solution) -> float:
        return max(geometric_floor(result_of(solution), name, solution.outputs[name]) for name in self.goal)

    def is_unbounded(self, solution: Solution) -> bool:
        return any(singular_point(result_of(solution), name) is not None for name in self.goal)


class Dual(NamedTuple):
    aiming: Linearising
    equation: Equation


class DualGoal(ForOutputs, ABC):
    """It has a dual problem for each output. `plain` is the objective with no goal."""

    is_aimed = True

    def __init__(self, plain: Objective, names: tuple[str, ...], cases: Sequence[np.ndarray]) -> None:
        super().__init__(plain.equation, plain.minimised)
        self.goal = names
        form = self.equation.discretisation.form
        self._parameter_count = len(form.parameters)
        self.duals = [self._dual(form.outputs[name], cases) for name in names]

    def _dual(self, output: CheckedOutput, cases: Sequence[np.ndarray]) -> Dual:
        discretisation = self.equation.discretisation
        aiming = Linearising(output, discretisation)
        problem = with_form(discretisation.problem, dual_form(discretisation.form, aiming))
        plain = equation_of(
            discretise(problem, discretisation.initial.topology, discretisation.degree, discretisation.backend)
        )
        # Its pins may carry a force where those of the solution do not, which only a true aim shows.
        aims = [np.append(case, aiming.at(self._function(discretisation.initial_at(case), case))) for case in cases[:1]]
        return Dual(aiming, minimised_equation(plain, aims, loaded_for=aims))

    def _function(self, mesh: Mesh, parameters: np.ndarray) -> Function:
        state = checked_solve(self.equation, mesh, parameters, demand=REPORTED_MANY).state
        return function_of(self.equation.discretisation, mesh, parameters, state.u)

    def _aims(self, function: Function) -> list[Array]:
        return [dual.aiming.at(function) for dual in self.duals]

    @property
    def discretisations(self) -> list[Discretisation]:
        return [self.discretisation, *(dual.equation.discretisation for dual in self.duals)]

    def indicators(self, solution: Solution) -> np.ndarray:
        """A cell's part in the error of an output is at most the product of its parts in those of u and z."""
        mesh, parameters = to_host((result_of(solution).mesh, result_of(solution).parameters))
        own = _shares(self.minimised, mesh, np.asarray(parameters))
        duals = [
            _shares(dual.equation, mesh, np.append(parameters, aim))
            for dual, aim in zip(self.duals, self._aims(self._function(mesh, np.asarray(parameters))))
        ]
        products = np.sqrt(np.maximum(own * sum(duals), 0.0))
        return largest_change(solution, self.goal) ** 2 * products / (products.sum() + TINY)


def result_on(equation: Equation, mesh: Mesh, parameters: np.ndarray) -> Result:
    demand = search_demand(equation.discretisation, POLISHING, lifted=False)
    state, rule, _ = checked_solve(equation, mesh, parameters, demand=demand)
    return Result(mesh, parameters, state, equation, rule)


def _shares(equation: Equation, mesh: Mesh, parameters: np.ndarray) -> np.ndarray:
    """The share of each cell in the squared error."""
    squares = cell_errors(result_on(equation, mesh, parameters))
    return squares / (squares.sum() + TINY)
