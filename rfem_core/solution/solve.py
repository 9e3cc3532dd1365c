"""`solve`: the finite element solution on a given mesh, with the warnings that its user should get."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from rfem_core.arrays.types import Array, inside_trace, is_traced, to_host, untraced
from rfem_core.equations.base import Equation
from rfem_core.equations.choice import equation_for, equation_on
from rfem_core.equations.guard import MAX_QUADRATURE_ERROR, REPORTED, CheckedState, Demand, checked_solve, report
from rfem_core.equations.state import START, Start, State
from rfem_core.estimates.resolution import resolution_warnings
from rfem_core.estimates.richer import harmless_quadrature_error
from rfem_core.fem.quadrature import Rule
from rfem_core.form.geometry import check_placed
from rfem_core.form.lowering.cache import fitted, weak_form
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.domain import Elements
from rfem_core.outputs.sampling import Result
from rfem_core.outputs.values import outputs_on_host
from rfem_core.problem.parameters import as_case
from rfem_core.problem.problem import Problem, as_problem
from rfem_core.solution.solution import Solution, result_of, solution_of
from rfem_core.solution.traced import solve_traced
from rfem_core.solution.warnings import problem_warnings
from rfem_core.solver.backend import Backend
from rfem_core.util.errors import RfemError, warn
from rfem_core.util.terminal import show_stage, stage_display


def solve(
    problem: Problem | str,
    elements: Elements = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    mesh: Mesh | Sequence[Array] | Array | None = None,
    degree: int = 1,
    backend: str | Backend = "auto",
    progress: bool | None = False,
) -> Solution:
    """Solve one case on a given mesh, and return its `Solution`.

    The mesh is the uniform one with `elements` cells along each axis of a box, the problem's own mesh, or `mesh`.

    `mesh` is a `Mesh` or its node positions: one array an axis for a box, and points of shape `(n, d)`
    otherwise. Parameters that are left out take their defaults. The parameters and the positions may be traced,
    so `jax.grad`, `jax.vmap` and `jax.jit` work; a failure there gives NaN, since it cannot raise.
    If the problem has a shape, the mesh is given that of these parameters, whichever it had.
    `progress=True` shows its stages and the time so far; `None` does so on a terminal, once it takes two seconds.
    """
    problem, given_mesh = fitted(as_problem(problem), mesh)
    is_staged = inside_trace()
    set_up = partial(equation_of_arguments, problem, elements, given_mesh, degree, backend)
    with stage_display(f"solve {problem.name}", False if is_staged else progress):
        equation = untraced(set_up) if is_staged else set_up()
        mesh = equation.initial if given_mesh is None else given_mesh
        case = as_case(problem.parameters, parameters)
        form = equation.form
        if is_staged or is_traced(mesh, case):
            return solution_of(*solve_traced(equation, mesh, case))

        equation.check(case)
        placed = form.placed(to_host(mesh), case)
        if given_mesh is not None:
            check_placed(form, placed, case)
        solution = solution_on(equation, placed, case)
        warn(*problem_warnings(equation, [case], (result_of(solution).mesh, result_of(solution).state.u)))
        warn(*resolution_warnings(result_of(solution)))
    return solution


def equation_of_arguments(
    problem: Problem, elements: Elements, mesh: Mesh | None, degree: int, backend: str | Backend
) -> Equation:
    """Return the equation that these arguments of `solve` ask for."""
    if mesh is None:
        return equation_for(problem, elements, degree, backend)
    if elements is not None and weak_form(problem).domain.initial_mesh(elements).elements != mesh.elements:
        raise RfemError(f"elements={elements} disagrees with the mesh, which has {mesh.elements} cells; leave it out.")
    equation = equation_on(problem, mesh, degree, backend)
    if not is_traced(mesh) and not equation.form.is_periodic_on(to_host(mesh.at_rest())):
        raise RfemError("The periodic boundaries of the moved mesh do not match. Move each node and its partner alike.")
    return equation


def solution_on(equation: Equation, mesh: Mesh, case: Case, rule: Rule | None = None, quiet: bool = False) -> Solution:
    """Return the solution with its true energy. Unless `quiet`, warn if its integrals did not converge."""
    solution, checked, messages = checked_solution(equation, mesh, case, rule)
    if not quiet:
        report_quadrature(solution, checked)
    warn(*messages)
    return solution


class CheckedSolution(NamedTuple):
    solution: Solution
    checked: CheckedState
    messages: list[str]  # the warnings about its outputs


def checked_solution(
    equation: Equation, mesh: Mesh, case: Case, rule: Rule | None, demand: Demand = REPORTED, start: State | None = None
) -> CheckedSolution:
    """Solve with checked quadrature, and find the outputs. Newton's method goes on from `start`."""
    mesh = to_host(mesh)
    checked = checked_solve(equation, mesh, case if start is None else case | {START: Start(start)}, rule, demand)
    show_stage("computing the outputs")
    outputs, messages = outputs_on_host(equation, mesh, case, checked.state, checked.rule)
    solution = solution_of(Result(mesh, case, checked.state, equation, checked.rule), outputs)
    return CheckedSolution(solution, checked, messages)


def report_quadrature(solution: Solution, checked: CheckedState) -> None:
    """Warn if the integrals did not converge, unless only a load is off, by far less than the mesh's error."""
    if checked.miss.is_in_loads and checked.miss.uncertainty <= MAX_QUADRATURE_ERROR < checked.miss.size:
        with suppress(RfemError):
            if checked.miss.size < harmless_quadrature_error(result_of(solution)):
                return
    report(result_of(solution).equation, checked.rule, checked.miss)
