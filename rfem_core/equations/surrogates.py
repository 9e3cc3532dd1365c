"""The equations of the problems that stand in for the user's; see `problem.surrogates`."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from rfem_core.equations.arguments import equation_of
from rfem_core.equations.base import Equation
from rfem_core.equations.discretisation import Discretisation, discretise
from rfem_core.equations.guard import first_rule
from rfem_core.mesh.base import Mesh
from rfem_core.problem.jumps import JumpFinder, Jumps
from rfem_core.problem.problem import Problem
from rfem_core.problem.surrogates import levelled, softened
from rfem_core.problem.weak_form import weak_form, with_form
from rfem_core.util.arrays import Array
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.compiler import runs_on_host

# A jump is spread over this share of the face beside it on the initial mesh, divided by the square of the degree.
SOFT_SHARE = 0.1


@cached_on_owner
def _finder(discretisation: Discretisation) -> JumpFinder:
    return JumpFinder(discretisation.form, discretisation.initial)


def jumps_of(equation: Equation, parameters: np.ndarray, solution: tuple[Mesh, Array] | None = None) -> Jumps:
    """The jumps that matter beside the range of a solution, which is given as its mesh and coefficients, or found."""
    discretisation = equation.discretisation
    jumps = _finder(discretisation)(discretisation.form.named(parameters))
    if not len(jumps.sizes):
        return jumps
    if solution is None:
        initial = discretisation.initial
        solution = initial, equation.solve_on_host(initial, parameters, first_rule(discretisation), False).u
    return jumps.significant(float(np.ptp(np.asarray(discretisation.assembler.vertex_values(*solution)), axis=1).max()))


def levelled_problem(discretisation: Discretisation) -> Problem:
    """A plugin's assembler may hold terms of its own, which a shift of u would change; so its problem stays."""
    if not runs_on_host(discretisation.assembler):
        return discretisation.problem
    return with_form(discretisation.problem, levelled(discretisation.form))


def minimised_equation(equation: Equation, cases: Iterable[np.ndarray]) -> Equation:
    """The one whose energy is fit to choose the mesh for these parameter values."""
    discretisation = equation.discretisation
    problem = levelled_problem(discretisation)
    for parameters in cases:
        jumps = jumps_of(equation, parameters)
        if len(jumps.sizes):
            length = SOFT_SHARE * jumps.widths.min() / discretisation.degree**2
            problem = _softened_problem(problem, tuple(map(tuple, jumps.points.tolist())), length)
            break
    if problem is discretisation.problem:
        return equation
    return equation_of(
        discretise(problem, discretisation.initial.topology, discretisation.degree, discretisation.backend)
    )


@cached_on_owner
def _softened_problem(problem: Problem, jumps: tuple[tuple[float, ...], ...], length: float) -> Problem:
    return with_form(problem, softened(weak_form(problem), np.array(jumps), length))
