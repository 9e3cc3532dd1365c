"""The choice of the objective for an equation and a goal."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from rfem_core.equations.base import Equation
from rfem_core.equations.modes import EigenEquation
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
    """Return the names of a goal's outputs. A whole number stands for that eigenvalue, and "eigenvalues" for all."""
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
    """Return the objective for these well-posed cases, and others like them. The equation keeps it."""
    minimised = minimised_equation(equation, cases)
    known = _objectives(equation, minimised)
    if goal not in known:
        plain_class, goal_class = _classes_for(equation, has_goal=bool(goal))
        plain = known[()] if type(known.get(())) is plain_class else plain_class(equation, minimised)
        known[goal] = goal_class(plain, goal, cases) if goal else plain
    return known[goal]


def _classes_for(equation: Equation, *, has_goal: bool) -> tuple[type[Objective], Callable[..., Objective]]:
    """Return the class of the objective with no goal, and that of the objective for some outputs.

    An energy that reads another solution changes with the error of that, which an optimiser would exploit. The dual of
    a nonlinear problem reads one too. A residual measures the error itself.
    """
    if isinstance(equation, EigenEquation):
        return Spectrum, SpectrumGoal
    reads_solution = equation.form.has_fields if has_goal else bool(equation.sources)
    return (RitzEnergy, Goal) if equation.minimises_energy and not reads_solution else (LeastResidual, ResidualGoal)


@cached_on_owner
def _objectives(equation: Equation, minimised: Equation) -> dict[tuple[str, ...], Objective]:
    """Return the objectives that have been made so far, by their goal."""
    return {}
