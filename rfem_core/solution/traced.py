"""A solve under `jit`, `grad` or `vmap`.

The values are unknown while it is traced. So the defaults and the ends of the ranges stand in for them, to choose the
quadrature and to give warnings. The program then checks each case, and what fails is NaN.

For a first derivative outside `jit` and `vmap` the values are known, so the same steps run on the host, uncompiled.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rfem_core.arrays import ops
from rfem_core.arrays.host_derivative import is_differentiated_once
from rfem_core.arrays.types import Array, is_traced, to_host, untraced
from rfem_core.arrays.undefined import warn_if_differentiated
from rfem_core.equations.base import Equation
from rfem_core.equations.guard import (
    MAX_QUADRATURE_ERROR,
    QUADRATURE_TOLERANCE,
    checked_solve,
    energy_by_longer_rule,
    quadrature_gap,
    rule_in_advance,
)
from rfem_core.equations.state import State
from rfem_core.estimates.resolution import detuning, resolution_warnings
from rfem_core.estimates.richer import harmless_quadrature_error
from rfem_core.fem.quadrature import Rule
from rfem_core.form.geometry import is_well_placed
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.outputs.sampling import Result, mean_of_sides
from rfem_core.outputs.values import (
    MAX_INTEGRAL_ERROR,
    Outputs,
    Rules,
    is_rounding_noise,
    outputs_in_program,
    rule_for_integrals,
)
from rfem_core.problem.parameters import as_case, end_cases, uneven_step
from rfem_core.solution.adjoint import has_host_adjoint, with_adjoint
from rfem_core.solution.faults import Fault, Faults, spoilt
from rfem_core.solution.moving_jumps import Traced, has_suspects, moving_jumps
from rfem_core.solution.warnings import problem_warnings
from rfem_core.solver.eigen import SETTINGS
from rfem_core.util.caching import ByValue, cached_on_owner, few_cached_on_owner
from rfem_core.util.errors import RfemError, warn

# Other cases may miss this many times more of the energy than the stand-ins do.
GAP_MARGIN = 100
# Of the energy: a derivative that the quadrature may put off by more is NaN.
MAX_DERIVATIVE_ERROR = 1e-2
# The two sides of a kink are solved this share of each parameter's range away from it.
SIDE_STEP = 1e-7
_ON_HOST = "Solve this case outside jit, grad and vmap for the cause and the cure."


class TracedSolution(NamedTuple):
    result: Result
    outputs: Outputs
    faults: Faults


class _Solved(NamedTuple):
    """What a program returns. It holds no equation, since JAX keeps the structure of that in a cache of its own."""

    mesh: Mesh
    case: Case
    state: State
    outputs: Outputs
    faults: Faults
    sides: _Solved | None = None

    def result(self, equation: Equation, rule: Rule) -> Result:
        sides = None if self.sides is None else self.sides.result(equation, rule)
        return Result(self.mesh, self.case, self.state, equation, rule, sides=sides)


class _Plan(NamedTuple):
    """All that a program depends on.

    `max_gap` is the share of the energy that its quadrature may miss, and `known_gap` what it misses of the stand-ins.
    """

    rules: Rules
    max_gap: float
    known_gap: float
    traced: Traced
    has_sides: bool


def solve_traced(equation: Equation, mesh: Mesh, case: Case, rule: Rule | None = None) -> TracedSolution:
    """Solve on a mesh at rest, for a case. Either may be traced. `rule` is one that such meshes are known to need."""
    known = {name: value for name, value in case.items() if not is_traced(value)}
    traced = Traced(tuple(name for name in case if name not in known), is_traced(mesh.at_rest()))
    stand_in = equation.initial if is_traced(mesh) else mesh
    plan, messages, expected_faults = _planned(equation, ByValue(to_host((stand_in, known))), traced, rule)
    warn(*messages)
    for fault in expected_faults:
        warn_if_differentiated(fault.culprits(mesh, case), fault.reason, fault.order)
    solved = None
    if has_host_adjoint(equation) and not plan.has_sides and is_differentiated_once((mesh, case)):
        solved = _solved_on_host(equation, plan, mesh.at_rest(), case)
    solved = solved or _program(equation, plan)(mesh.at_rest(), case)
    return TracedSolution(solved.result(equation, plan.rules.solution), solved.outputs, solved.faults)


def _solved_on_host(equation: Equation, plan: _Plan, rest: Mesh, case: Case) -> _Solved | None:
    """Solve with first derivatives by the adjoint method. Return None after a fault, which the program then shows."""
    form, (held_rest, held_case) = equation.form, to_host(ops.stop_gradient((rest, case)))
    with np.errstate(all="ignore"):
        held_mesh, rule = form.placed(held_rest, held_case), plan.rules.solution
        state = equation.solve(held_mesh, held_case, rule)
        faults = _faults_of_solution(equation, plan, held_mesh, held_case, state)
        if any(has_occurred for fault, has_occurred in faults.items() if fault.order < 2):
            return None
        result = Result(held_mesh, held_case, state, equation, rule)
        faults |= moving_jumps(result, plan.traced)
        outputs, of_outputs = _outputs_and_faults(result, plan.rules)
    faults |= of_outputs
    if any(has_occurred for fault, has_occurred in faults.items() if fault.order < 2):
        return None
    does_move = is_traced(rest, [case[name] for name in form.shape.names])
    mesh = _placer(form)(rest, case) if does_move else held_mesh
    return _Solved(mesh, case, *with_adjoint(equation, plan.rules, mesh, case, state, outputs), faults)


@cached_on_owner
def _placer(form: WeakForm) -> Callable[[Mesh, Case], Mesh]:
    return jax.jit(partial(form.placed)) if form.shape.moves else form.placed


@few_cached_on_owner
def _planned(
    equation: Equation, mesh_and_known: ByValue, traced: Traced, rule: Rule | None
) -> tuple[_Plan, list[str], list[Fault]]:
    mesh, known = mesh_and_known.tree
    return untraced(partial(_plan_for, equation, mesh, known, traced, rule))


def _plan_for(
    equation: Equation, mesh: Mesh, known: Mapping[str, Any], traced: Traced, least_rule: Rule | None
) -> tuple[_Plan, list[str], list[Fault]]:
    """Return the plan that the stand-ins call for, their warnings, and the faults that their derivatives have."""
    form = equation.form
    ends = [as_case(form.parameters, case | known) for case in end_cases(form.parameters)]
    ends = ends[:1] if len(known) == len(form.parameters) else ends
    equation.check(ends[0])
    messages = problem_warnings(equation, ends[:1])
    with np.errstate(all="ignore"):
        cases = [(form.placed(mesh, case), case) for case in ends]
        cases = [(placed, case) for placed, case in cases if is_well_placed(form, placed)]
    rule, miss = rule_in_advance(equation, cases, least_rule)

    max_gap, is_rough = MAX_QUADRATURE_ERROR, GAP_MARGIN * miss.size > MAX_QUADRATURE_ERROR
    if cases and (is_rough or form.has_fields or not equation.minimises_energy):
        with suppress(RfemError):  # a resonance gives NaN
            state, first_rule, _ = checked_solve(equation, *cases[0])
            first = Result(*cases[0], state, equation, first_rule)
            messages = [*messages, *resolution_warnings(first)]
            if is_rough:  # rounded, so that like cases share a program
                max_gap = 2.0 ** np.ceil(np.log2(max(harmless_quadrature_error(first), max_gap)))

    def solutions() -> Iterator[Result]:
        for placed, case in cases:
            with suppress(RfemError):
                yield Result(placed, case, equation.solve_on_host(placed, case, rule), equation, rule)

    is_searched = has_suspects(form, traced)
    with np.errstate(all="ignore"):
        found = [moving_jumps(each, traced) for each in solutions()] if is_searched else []
    expected = [fault for faults in found for fault, has_occurred in faults.items() if has_occurred]
    rules = Rules(rule, rule_for_integrals(equation, (each.function for each in solutions())).rule)
    known_gap = 2.0 ** np.floor(np.log2(miss.size)) if miss.size > QUADRATURE_TOLERANCE else 0.0
    searched = traced if is_searched else Traced((), False)
    plan = _Plan(
        rules, max_gap, known_gap, searched, any(name in traced.parameters for name in _names_that_move_loads(form))
    )
    return plan, messages, list(dict.fromkeys(expected))


def _names_that_move_loads(form: WeakForm) -> list[str]:
    """Return the parameters that may move a point load through the cells, or the cells past one."""
    loads = [load for load in form.point_loads if isinstance(load.at, np.ndarray)]
    of_paths = [name for load in loads if load.path is not None for name in load.path.used_names]
    return list(dict.fromkeys([*form.shape.names, *of_paths])) if loads else []


@cached_on_owner
def _program(equation: Equation, plan: _Plan) -> Callable[[Mesh, Case], _Solved]:
    return jax.jit(partial(_on_both_sides if plan.has_sides else _checked, equation, plan))


def _on_both_sides(equation: Equation, plan: _Plan, rest: Mesh, case: Case) -> _Solved:
    """Solve with the derivatives that are the means of those just before and just after this case.

    Where a point load lies on a face that moves past it, the solution has a kink. The load belongs to one cell on each
    side of that, and so does each probe. Sharing them all between the cells would pair cells that never go together.
    """
    parameters = equation.form.parameters
    directions = enumerate(_names_that_move_loads(equation.form), 1)
    steps = {name: np.sqrt(i) * SIDE_STEP * uneven_step(parameters[name]) for i, name in directions}

    def on_side(side: Array) -> _Solved:
        return _checked(equation, plan, rest, case | {name: case[name] + side * step for name, step in steps.items()})

    sides = jax.vmap(on_side)(np.array([0.0, -1.0, 1.0]))
    state, outputs = jax.tree.map(mean_of_sides, (sides.state, sides.outputs))
    return _Solved(equation.form.placed(rest, case), case, state, outputs, jax.tree.map(jnp.max, sides.faults), sides)


def _checked(equation: Equation, plan: _Plan, rest: Mesh, case: Case) -> _Solved:
    mesh = equation.form.placed(rest, case)
    state = equation.solve(mesh, case, plan.rules.solution, adjoint=True)
    faults = _faults_of_solution(equation, plan, *ops.stop_gradient((mesh, case, state)))
    result = Result(mesh, case, state, equation, plan.rules.solution)
    outputs, faults = traced_outputs(result, plan.rules, faults | moving_jumps(result, plan.traced))
    # The faults tell what the status does. JAX batches it with the tangents, so `jacfwd` could not return it as aux.
    state = state.without_status().mapped(lambda array: spoilt(array, faults, mesh, case))
    return _Solved(mesh, case, state, outputs, faults)


def _faults_of_solution(equation: Equation, plan: _Plan, mesh: Mesh, case: Case, state: State) -> Faults:
    form, rule = equation.form, plan.rules.solution
    is_posed = equation.is_admissible(case) & is_well_placed(form, mesh) & form.is_periodic_on(mesh)
    xp = ops.namespace(mesh, case, state)
    is_solved = xp.isfinite(state.u).all() & ~xp.isnan(state.energy)
    gap = quadrature_gap(state, energy_by_longer_rule(equation, mesh, case, state, rule))
    failures = {
        f"it is not well posed for these parameters, or its mesh is invalid. {_ON_HOST}": ~is_posed,
        f"the solver failed, Newton's method did not converge, or the data or the mesh hold NaN. {_ON_HOST}": is_posed
        & ~is_solved,
        f"its integrals do not converge: {rule.size} quadrature points along each axis of a cell miss more than "
        f"{plan.max_gap:.1g} of the energy. If the data jump, kink or are singular inside cells, "
        f"{form.domain.interface_advice}. If they have a narrow peak, use more elements, or let the ranges of the "
        "parameters hold this case.": is_posed & is_solved & ~(gap <= plan.max_gap),
        f"it is at a resonance. {_ON_HOST}": is_posed
        & is_solved
        & detuning(equation, mesh, equation.case_at(mesh, case, state), rule).is_resonant,
    }
    start = f"The solution of {form.name!r} is NaN, since"
    faults = {Fault(0, f"{start} {why}"): has_failed for why, has_failed in failures.items()}
    faults |= _rough_derivatives(equation, plan, gap)
    if state.eigenvalues is not None:
        elastic = state.eigenvalues[form.rigid_modes :]
        reason = (
            f"Second derivatives, and the derivatives of modes, are NaN, since {form.name!r} has a repeated "
            "eigenvalue. Break the symmetry of the problem a little."
        )
        faults[Fault(2, reason)] = (SETTINGS.max_sensitivity * jnp.diff(elastic) < elastic[1:]).any()
    return {fault: xp.asarray(has_occurred, float) for fault, has_occurred in faults.items()}


def _rough_derivatives(equation: Equation, plan: _Plan, gap: Array) -> Faults:
    """Return the faults of the derivatives in each parameter that moves a feature which the rule barely resolves.

    The gap of the quadrature then swings as the feature passes its points. With n of those along an axis, a derivative
    of order k is off by about gap (2 pi n)^k.
    """
    form = equation.form
    frequency = 2 * np.pi * plan.rules.solution.size * equation.initial.cell_count ** (1 / form.dimension)
    # Two rules may agree by chance, which spoils a second derivative far more than a first.
    gaps = {1: gap, 2: ops.at_least(gap, plan.known_gap)}
    faults = {}
    for term in form.terms:
        for name, order in itertools.product(sorted(term.coefficients.shaping_names & set(form.parameters)), (1, 2)):
            reason = (
                f"{('First', 'Second')[order - 1]} derivatives in {name!r} are NaN, since it may move a feature of "
                f"{term.label} that is too narrow for the cells of {form.name!r}. Widen it, or use more elements."
            )
            faults[Fault(order, reason, parameter=name)] = gaps[order] * frequency**order > MAX_DERIVATIVE_ERROR
    return faults


def traced_outputs(result: Result, rules: Rules, faults: Faults) -> tuple[Outputs, Faults]:
    """Return the outputs of a traced solution that has these faults, and those faults with the outputs' own."""
    outputs, of_outputs = _outputs_and_faults(result, rules)
    faults = faults | of_outputs
    return Outputs(
        {name: spoilt(outputs[name], faults, result.mesh, result.given_case, name) for name in outputs}
    ), faults


def _outputs_and_faults(result: Result, rules: Rules) -> tuple[Outputs, Faults]:
    equation, form, xp = result.equation, result.equation.form, ops.namespace(result)
    outputs, gaps = outputs_in_program(equation, result.mesh, result.case, result.state, rules)
    held, faults = ops.stop_gradient(result).function, {}
    for name, output in form.outputs.items():
        start = f"The output {name!r} of {form.name!r} is NaN."
        reason = f"{start} Look for a root, logarithm or division outside its range, or for a point outside the domain."
        faults[Fault(0, reason, name)] = 1.0 * (xp.isnan(outputs[name]) & xp.isfinite(held.u).all())
        if name in gaps:
            reason = (
                f"{start} Its integral is uncertain by more than {MAX_INTEGRAL_ERROR:g} of its size. If its function "
                f"jumps inside cells, {form.domain.interface_advice}, and use `region`."
            )
            is_uncertain = (gaps[name] > MAX_INTEGRAL_ERROR) & ~is_rounding_noise(output, held)
            faults[Fault(0, reason, name)] = 1.0 * is_uncertain
    return outputs, faults
