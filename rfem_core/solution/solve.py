"""`solve`: the finite element solution on a given mesh, with the warnings that its user should get."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rfem_core.arrays.types import Array, inside_trace, is_traced, to_host, untraced
from rfem_core.equations.base import Equation, State
from rfem_core.equations.choice import equation_for, equation_on
from rfem_core.equations.guard import (
    MAX_QUADRATURE_ERROR,
    REPORTED,
    CheckedState,
    Demand,
    checked_solve,
    energy_by_longer_rule,
    quadrature_gap,
    report,
    rule_in_advance,
)
from rfem_core.equations.jumps import jump_message, jumps_of
from rfem_core.estimates.resolution import detuning, resolution_warnings
from rfem_core.fem.quadrature import Rule
from rfem_core.form.geometry import check_placed, is_well_placed
from rfem_core.form.lowering.cache import fitted, weak_form
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.domain import Elements
from rfem_core.mesh.names import Without, written
from rfem_core.outputs.sampling import Result
from rfem_core.outputs.values import (
    MAX_INTEGRAL_ERROR,
    Outputs,
    Rules,
    outputs_in_program,
    outputs_on_host,
    rule_for_integrals,
)
from rfem_core.problem.parameters import as_case, end_cases
from rfem_core.problem.problem import Problem, as_problem
from rfem_core.solution.solution import Solution, estimate_of, result_of, solution_of
from rfem_core.solver.backend import Backend
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import RfemError, warn
from rfem_core.util.terminal import progress_bar

# Quadrature may miss this share of the squared error in a load.
HARMLESS_SHARE = 0.1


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
    """Solve on the uniform mesh with `elements` cells an axis, on the problem's own mesh, or on `mesh`.

    `mesh` is a `Mesh` or its node positions: one array an axis for a box, and points of shape `(n, d)`
    otherwise. Parameters that are left out take their defaults. The parameters and the positions may be traced,
    so `jax.grad`, `jax.vmap` and `jax.jit` work; a failure there gives NaN, since it cannot raise.
    If the problem has a shape, the mesh is given that of these parameters, whichever it had.
    """
    problem, given_mesh = fitted(as_problem(problem), mesh)
    is_staged = inside_trace()
    set_up = partial(_equation, problem, elements, given_mesh, degree, backend)
    equation = untraced(set_up) if is_staged else set_up()
    mesh = equation.initial if given_mesh is None else given_mesh
    case = as_case(problem.parameters, parameters)
    form = equation.form
    if not is_traced(mesh) and not form.is_periodic_on(to_host(mesh.at_rest())):
        raise RfemError("The periodic boundaries of the moved mesh do not match. Move each node and its partner alike.")
    if is_staged or is_traced(mesh, case):
        known = {name: value for name, value in (parameters or {}).items() if not is_traced(value)}
        rules = untraced(partial(_rules_for_traced_values, equation, mesh, known))
        if form.shape.moves:
            mesh = _placer(form)(mesh.at_rest(), case)
        state, outputs = _transformable(equation, rules)(mesh, case)
        return solution_of(Result(mesh, case, state, equation, rules.solution), outputs)
    with progress_bar(f"solve {problem.name}", 1, progress) as advance:
        equation.check(case)
        placed = form.placed(to_host(mesh), case)
        if given_mesh is not None:
            check_placed(form, placed, case)
        solution = solution_on(equation, placed, case)
        warn(*problem_warnings(equation, [case], (result_of(solution).mesh, result_of(solution).state.u)))
        warn(*resolution_warnings(result_of(solution)))
        advance(1)
    return solution


def _equation(problem: Problem, elements: Elements, mesh: Mesh | None, degree: int, backend: str | Backend) -> Equation:
    if mesh is None:
        return equation_for(problem, elements, degree, backend)
    if elements is not None and weak_form(problem).domain.initial_mesh(elements).elements != mesh.elements:
        raise RfemError(f"elements={elements} disagrees with the mesh, which has {mesh.elements} cells; leave it out.")
    return equation_on(problem, mesh, degree, backend)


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
    equation: Equation, mesh: Mesh, case: Case, rule: Rule | None, demand: Demand = REPORTED
) -> CheckedSolution:
    mesh = to_host(mesh)
    checked = checked_solve(equation, mesh, case, rule, demand)
    outputs, messages = outputs_on_host(equation, mesh, case, checked.state, checked.rule)
    solution = solution_of(Result(mesh, case, checked.state, equation, checked.rule), outputs)
    return CheckedSolution(solution, checked, messages)


def report_quadrature(solution: Solution, checked: CheckedState) -> None:
    """Warn if the integrals did not converge, unless only a load is off, by far less than the mesh's error."""
    if checked.miss.is_in_loads and checked.miss.uncertainty <= MAX_QUADRATURE_ERROR < checked.miss.size:
        with suppress(RfemError):
            if checked.miss.size < HARMLESS_SHARE * min(estimate_of(solution).value, 1.0) ** 2:
                return
    report(result_of(solution).equation, checked.rule, checked.miss)


def _rules_for_traced_values(equation: Equation, mesh: Mesh, known: dict[str, Any]) -> Rules:
    """Return the rules for a solve under a JAX transformation.

    The defaults and the ends of the ranges stand in for traced values, and the initial mesh for a traced one.
    """
    form = equation.form
    stand_in = equation.initial if is_traced(mesh) else to_host(mesh)
    ends = [as_case(form.parameters, case | known) for case in end_cases(form.parameters)]
    equation.check(ends[0])
    warn(*problem_warnings(equation, ends[:1]))
    if not equation.minimises_energy:
        with suppress(RfemError):  # a resonance gives NaN
            first = checked_solution(equation, form.placed(stand_in, ends[0]), ends[0], None).solution
            warn(*resolution_warnings(result_of(first)))
    with np.errstate(all="ignore"):
        cases = [(form.placed(stand_in, case), case) for case in ends]
        cases = [(placed, case) for placed, case in cases if is_well_placed(form, placed)]
    rule = rule_in_advance(equation, cases)

    def solutions() -> Iterator[tuple[Mesh, Case, Array]]:
        for placed, case in cases:
            with suppress(RfemError):
                yield placed, case, equation.solve_on_host(placed, case, rule).u

    return Rules(rule, rule_for_integrals(equation, solutions()).rule)


@cached_on_owner
def _placer(form: WeakForm) -> Callable[[Mesh, Case], Mesh]:
    return jax.jit(form.placed)


@cached_on_owner
def _transformable(equation: Equation, rules: Rules) -> Callable[[Mesh, Case], tuple[State, Outputs]]:

    def solve_or_nan(mesh: Mesh, case: Case) -> tuple[State, Outputs]:
        state = equation.solve(mesh, case, rules.solution, adjoint=True)
        outputs, output_gap = outputs_in_program(equation, mesh, case, state, rules)
        mesh, case, held = jax.lax.stop_gradient((mesh, case, state))
        gap = quadrature_gap(held, energy_by_longer_rule(equation, mesh, case, held, rules.solution))
        is_valid = equation.is_admissible(case) & (gap <= MAX_QUADRATURE_ERROR) & equation.form.is_periodic_on(mesh)
        is_valid &= is_well_placed(equation.form, mesh)
        is_valid &= ~detuning(equation, mesh, case, rules.solution).is_resonant
        # Factors, so that derivatives become NaN too.
        validity = jnp.where(is_valid, 1.0, np.nan)
        output_validity = jnp.where(output_gap > MAX_INTEGRAL_ERROR, np.nan, validity)
        return state.times(validity), jax.tree.map(lambda output: output * output_validity, outputs)

    return jax.jit(solve_or_nan)


@cached_on_owner
def _warnings_for_all_cases(form: WeakForm) -> list[str]:
    messages = []
    on_boundary = [term for term in form.terms if term.on is not None]
    linked = [on for link in form.links for on in (link.first, link.second)]
    point = form.domain.unused_periodic_point(form.boundaries + linked)
    if point is not None:
        messages.append(
            f"The mesh's file declares periodic boundaries, but {form.name!r} has no condition on the one near "
            f"{written(point)}, so it is solved with zero flux there, and not as periodic. Pair it in `periodic`, or "
            "say that this is meant with Neumann(0.0, on=...)."
        )
    if form.domain.is_declared_axisymmetric and not form.is_axisymmetric:
        messages.append(
            f"The mesh's file has axisymmetric elements, but {form.name!r} is solved as a plane problem. Give it "
            "axisymmetric=True, unless its terms hold the radius themselves."
        )
    held = [tuple(c.on for c in form.conditions if c.component == i) for i in range(form.components)]
    for term in on_boundary:
        if all(places and not form.domain.has_faces(Without(term.on, places)) for places in held):
            messages.append(
                f"In {form.name!r}, {term.label} has no effect on the solution, since Dirichlet data hold on all of "
                "that boundary. Name only the other boundaries in `dirichlet`."
            )
    return messages


def problem_warnings(
    equation: Equation, cases: Iterable[Case], solution: tuple[Mesh, Array] | None = None
) -> list[str]:
    """Return the warnings for these well-posed cases. The mesh and coefficients of a solution save a solve."""
    form = equation.form
    for case in cases:
        jumps = jumps_of(equation, case, solution)
        if len(jumps.sizes):
            return [*_warnings_for_all_cases(form), jump_message(form, jumps)]
    return list(_warnings_for_all_cases(form))
