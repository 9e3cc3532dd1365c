"""The values of the outputs: by a fixed rule in a compiled program, and with adaptive integrals on the host."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array
from rfem_core.equations.base import Equation
from rfem_core.equations.state import State
from rfem_core.fem.adaptive import apply_rule, integrate
from rfem_core.fem.operator import Operator
from rfem_core.fem.patch import Patch, true_weights
from rfem_core.fem.pieces import Piece
from rfem_core.fem.quadrature import LineRule, Rule, gauss, longer, rules_by_cost, shortest_good
from rfem_core.form.outputs import CheckedOutput, Kind
from rfem_core.form.points import points_of
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.outputs.maxima import maximum
from rfem_core.outputs.reactions import reaction
from rfem_core.outputs.sampling import Function, quantity_at, quantity_in
from rfem_core.util.errors import RfemError, unknown

MAX_INTEGRAL_ERROR = 1e-3  # of the integral of |quantity|: a larger uncertainty gives a warning
ADAPTIVE_ACCURACY = 1e-8  # the same share, as the tolerance of an adaptive integral
BISECTION_POINTS = 2**19  # the most points in an adaptive integral
EXTRA_POINTS = 3  # its Gauss points, beyond the degree
EXACT_SHARE = 1e-13  # two rules that agree to this share are exact
RULE_ACCURACY = 1e-7  # the tolerance of a fixed rule
RULE_POINTS = 2**17  # the most points of a fixed rule, in all cells
NEARLY_BEST = 3  # if no rule meets the tolerance, the shortest within this factor of the best is taken
SOLVER_NOISE = 1e-10  # of the largest coefficient: more than rounding leaves in a solution
_INTEGRALS = (Kind.INTEGRAL, Kind.MEAN)


class Sums(NamedTuple):
    """The integrals of the quantity, of 1, and of the size of the quantity."""

    total: Array
    measure: Array
    size: Array

    def value(self, output: CheckedOutput) -> Array:
        return self.total / self.measure if output.kind is Kind.MEAN else self.total

    def gap_to(self, other: Sums) -> Array:
        return ops.absolute(self.total - other.total) / (other.size + TINY)


def _densities(piece: Piece, patch: Patch, output: CheckedOutput, function: Function) -> list[Array]:
    weights = true_weights(function.space.form, patch, output.place)
    values = quantity_in(piece, patch, output.quantity, function)
    return [weights * values, weights, weights * ops.absolute(ops.stop_gradient(values))]


def integrals_by_rule(output: CheckedOutput, function: Function, rule: Rule) -> Sums:
    pieces = function.space.pieces_at(output.place)
    parts = [_densities(piece, piece.patch(function.mesh, rule), output, function) for piece in pieces]
    return Sums(*(ops.total(density.sum() for density in densities) for densities in zip(*parts)))


def is_rounding_noise(output: CheckedOutput, function: Function) -> Array:
    """Return whether an integrand is zero but for rounding, as a rigid mode's strain is. No rule then converges."""
    u, rule = function.u, Rule(function.space.degree + 1)
    noise = SOLVER_NOISE * ops.absolute(u).max() * np.random.default_rng(0).normal(size=u.shape)
    return (
        integrals_by_rule(output, function._replace(u=u + noise), rule).size
        > 2 * integrals_by_rule(output, function, rule).size
    )


def _density(
    piece: Piece, output: CheckedOutput, function: Function, cells: np.ndarray, rules: Sequence[LineRule]
) -> np.ndarray:
    densities = _densities(piece, piece.cell_patch(function.mesh, cells, rules), output, function)
    return np.reshape(ops.stack(densities), (len(densities), -1, len(cells)))


def _adaptively(output: CheckedOutput, function: Function) -> tuple[Sums, float]:
    """Return the integrals, and their uncertainty as a share of the size."""
    space, mesh = function.space, function.mesh
    pieces = [(piece, piece.cells(mesh)) for piece in space.pieces_at(output.place)]
    if not output.quantity.function.depends_on(slice(space.form.dimension)):  # so no narrow peak can hide from both

        def by_gauss(size: int) -> Sums:
            line = gauss(size).for_all_cells()
            parts = [
                apply_rule(partial(_density, piece, output, function), cells, [line] * piece.dimension)
                for piece, cells in pieces
            ]
            return Sums(*np.hstack(parts).sum(1))

        short, long = by_gauss(space.degree + 2), by_gauss(space.degree + 3)
        if long.size > 0 and short.gap_to(long) <= EXACT_SHARE and not output.quantity.function.is_rough:
            return long, 0.0

    def allowed(sizes: np.ndarray) -> np.ndarray:
        return np.array([ADAPTIVE_ACCURACY * sizes[0], np.inf, np.inf])

    order = space.degree + EXTRA_POINTS
    integrals = [
        integrate(partial(_density, piece, output, function), cells, piece.dimension, order, allowed, BISECTION_POINTS)
        for piece, cells in pieces
    ]
    sums = Sums(*np.hstack([integral.by_cell for integral in integrals]).sum(1))
    return sums, float(sum(integral.uncertainty[0] for integral in integrals) / (sums.size + TINY))


class Outputs(dict[str, Any]):
    """The outputs by name: a dict and a JAX pytree, with a helpful error for a misspelt name."""

    def __missing__(self, name: str) -> Any:
        raise unknown_output(name, self)


def _flattened(outputs: Outputs) -> tuple[list[Any], Any]:
    return list(outputs.values()), tuple(outputs)


jax.tree_util.register_pytree_node(Outputs, _flattened, lambda names, values: Outputs(zip(names, values)))


class UnknownOutputError(RfemError, KeyError):
    __str__ = RfemError.__str__


def unknown_output(name: object, known: Iterable[str]) -> RfemError:
    return UnknownOutputError(str(unknown("output", name, known, "Declare it in Problem(outputs=...).")))


def _in_point(output: CheckedOutput, function: Function) -> Array:
    """Return a `Maximum` or an `AtPoint`."""
    if output.kind is Kind.MAXIMUM:
        return maximum(output.place, output.quantity, function).value
    return quantity_at(points_of(output, function.mesh, function.case), output.quantity, function)[0]


def _pointwise(output: CheckedOutput, function: Function, state: State, forces: Array | None) -> Array:
    """Return an output that is no integral. `forces` is the residual, which only a reaction needs."""
    if output.kind is Kind.EIGENVALUE:
        assert state.eigenvalues is not None
        return state.eigenvalues[output.component]
    if output.kind is not Kind.REACTION:
        return _in_point(output, function)
    assert forces is not None
    return reaction(output, function, lambda v: (forces * v).sum())


def output_on_tape(output: CheckedOutput, operator: Operator, u: Array, rule: Rule) -> Array:
    """Return an output of a solution that is no mode. The mesh, the case and u may be taped."""
    function = Function(operator.space, operator.mesh, operator.at(u).case, u)
    if output.kind is Kind.REACTION:
        return reaction(output, function, partial(operator.tested, u))
    return (
        integrals_by_rule(output, function, rule).value(output)
        if output.kind in _INTEGRALS
        else _in_point(output, function)
    )


def _forces(equation: Equation, rule: Rule, mesh: Mesh, case: Case, u: Array) -> Array:
    return equation.support_forces(equation.operator(mesh, case, rule), u)


class Rules(NamedTuple):
    """The rule of the solution, and that of the outputs which are integrals."""

    solution: Rule
    integrals: Rule


def outputs_in_program(
    equation: Equation, mesh: Mesh, case: Case, state: State, rules: Rules
) -> tuple[Outputs, dict[str, Array]]:
    """Return the outputs, and the change of each integral under a longer rule, as a share of its size."""
    outputs, u, case = Outputs(), state.u, equation.case_at(mesh, case, state)
    gaps = {}
    wanted = equation.form.outputs
    has_reactions = any(output.kind is Kind.REACTION for output in wanted.values())
    forces = _forces(equation, rules.solution, mesh, case, u) if has_reactions else None
    for name, output in wanted.items():
        function = Function(equation.space, mesh, case, u)
        if output.kind in _INTEGRALS:
            sums = integrals_by_rule(output, function, rules.integrals)
            outputs[name] = sums.value(output)
            gaps[name] = ops.stop_gradient(sums.gap_to(integrals_by_rule(output, function, longer(rules.integrals))))
        else:
            outputs[name] = _pointwise(output, function, state, forces)
    return outputs, gaps


def output_on_host(
    equation: Equation, name: str, mesh: Mesh, case: Case, state: State, rule: Rule
) -> tuple[float, float]:
    """Return one output, and the uncertainty of its integral."""
    u, case = state.u, equation.case_at(mesh, case, state)
    output, function = equation.form.outputs[name], Function(equation.space, mesh, case, u)
    with np.errstate(all="ignore"):
        if output.kind in _INTEGRALS:
            sums, uncertainty = _adaptively(output, function)
            if uncertainty > MAX_INTEGRAL_ERROR and is_rounding_noise(output, function):
                uncertainty = 0.0
            return float(sums.value(output)), uncertainty
        forces = equation.on_host(_forces, equation, rule)(mesh, case, u) if output.kind is Kind.REACTION else None
        return float(_pointwise(output, function, state, forces)), 0.0


def outputs_on_host(equation: Equation, mesh: Mesh, case: Case, state: State, rule: Rule) -> tuple[Outputs, list[str]]:
    """Return all outputs, and the warnings about them."""
    form = equation.form
    outputs, messages = Outputs(), []
    for name in form.outputs:
        outputs[name], uncertainty = output_on_host(equation, name, mesh, case, state, rule)
        if not np.isfinite(outputs[name]):
            messages.append(
                f"The output {name!r} of {form.name!r} is {outputs[name]}{form.at_label(case)}. Look for a root, "
                "logarithm or division outside its range, or for a point that the moved mesh does not hold."
            )
        elif uncertainty > MAX_INTEGRAL_ERROR:
            messages.append(
                f"The integral of the output {name!r} of {form.name!r} is uncertain by {uncertainty:.1e} of its size. "
                f"If its function jumps inside cells, {form.domain.interface_advice}, and use `region`."
            )
    return outputs, messages


class IntegralRule(NamedTuple):
    rule: Rule
    miss: float


def rule_for_integrals(equation: Equation, solutions: Iterable[Function]) -> IntegralRule:
    """Return the rule that the outputs of these solutions need. None is read if no output is an integral."""
    form = equation.form
    chosen = IntegralRule(Rule(equation.degree + 1), 0.0)
    integrals = [output for output in form.outputs.values() if output.kind in _INTEGRALS]
    for function in solutions if integrals else ():
        for output in integrals:
            with np.errstate(all="ignore"):
                rule, miss = _needed_rule(output, function, chosen.rule)
            chosen = IntegralRule(rule, max(miss, chosen.miss))
    return chosen


def _needed_rule(output: CheckedOutput, function: Function, least: Rule) -> IntegralRule:
    d = function.space.form.dimension
    k = max(d - (output.place.on is not None), 1)
    largest = (RULE_POINTS / function.mesh.cell_count ** (k / d)) ** (1 / k)
    truth, _ = _adaptively(output, function)

    def miss_of(rule: Rule) -> float:
        return float(np.nan_to_num(integrals_by_rule(output, function, rule).gap_to(truth)))

    rules = [rule for rule in rules_by_cost(function.space.degree, largest) if rule > least and not rule.graded]
    return IntegralRule(*shortest_good([least, *rules], miss_of, RULE_ACCURACY, NEARLY_BEST))
