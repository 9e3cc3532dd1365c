"""Which objective serves a problem and a goal."""

from __future__ import annotations

from collections.abc import Sequence

from rfem_core.equations.base import Equation
from rfem_core.kernels.case import Case
from rfem_core.objectives.base import Objective
from rfem_core.objectives.residual import LeastResidual, ResidualGoal
from rfem_core.objectives.ritz import Goal, RitzEnergy
from rfem_core.objectives.spectrum import Spectrum, SpectrumGoal
from rfem_core.objectives.surrogates import minimised_equation
from rfem_core.outputs.values import unknown_output
from rfem_core.problem.problem import Problem, eigenvalue_names, output_name
from rfem_core.util.caching import cached_on_owner


def goal_names(problem: Problem, goal: str | int | Sequence[str | int] | None) -> tuple[str, ...]:
    """A whole number stands for that eigenvalue, and "eigenvalues" for all."""
    if goal is None:
        return ()
    eigenvalues, names = eigenvalue_names(problem), []
    for given in goal if isinstance(goal, list | tuple) else [goal]:
        name = output_name(problem, given)
        if isinstance(name, str) and name in (*problem.outputs, *eigenvalues):
            names.append(name)
        elif eigenvalues and name == "eigenvalues":
            names += eigenvalues
        else:
            raise unknown_output(name, [*problem.outputs, *eigenvalues])
    return tuple(dict.fromkeys(names))


def objective_for(equation: Equation, cases: Sequence[Case] = (), goal: tuple[str, ...] = ()) -> Objective:
    """For these well-posed parameter values, and others like them."""
    plain = _without_goal(equation, minimised_equation(equation, cases))
    if not goal:
        return plain
    known = _goals(plain)
    if goal not in known:
        if isinstance(plain, Spectrum):
            known[goal] = SpectrumGoal(plain, goal)
        elif isinstance(plain, LeastResidual):
            known[goal] = ResidualGoal(plain, goal, cases)
        else:
            known[goal] = Goal(plain, goal, cases)
    return known[goal]


@cached_on_owner
def _without_goal(equation: Equation, minimised: Equation) -> Objective:
    form = equation.form
    if form.modes:
        return Spectrum(equation, minimised)
    return (LeastResidual if form.is_general else RitzEnergy)(equation, minimised)


@cached_on_owner
def _goals(plain: Objective) -> dict[tuple[str, ...], Objective]:
    return {}
