"""All outputs of a solution: in a compiled program, and with checked integrals on the host."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.equations.base import State
from rfem_core.equations.discretisation import Discretisation, executable
from rfem_core.fem.assembler import residual
from rfem_core.fem.quadrature import Rule, ladder, longer, shortest_good
from rfem_core.form.outputs import CheckedOutput, Kind
from rfem_core.mesh.base import Mesh
from rfem_core.outputs.integrals import MAX_INTEGRAL_ERROR, adaptively, by_rule
from rfem_core.outputs.maxima import maximum
from rfem_core.outputs.reactions import reaction
from rfem_core.outputs.sampling import Function, function_of, quantity_at
from rfem_core.problem.parameters import ParameterVector
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import RfemError, unknown

# A fixed rule aims at this share of an integral's size, with at most so many points. Of rules that cannot meet that,
# the shortest within the last factor of the best is good enough.
RULE_ACCURACY = 1e-7
RULE_POINTS = 2**17
NEARLY_BEST = 3
_INTEGRALS = (Kind.INTEGRAL, Kind.MEAN)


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


def _pointwise(output: CheckedOutput, function: Function, state: State, forces: Array | None) -> Array:
    """An output that is no integral."""
    if output.kind is Kind.EIGENVALUE:
        assert state.eigenvalues is not None
        return state.eigenvalues[output.component]
    if output.kind is Kind.MAXIMUM:
        return maximum(output, function).value
    if output.kind is Kind.AT_POINT:
        return quantity_at(function.mesh.points_at(output.at), output.quantity, function)[0]
    assert forces is not None
    return reaction(output, function, forces)


def _forces(discretisation: Discretisation, rule: Rule, mesh: Mesh, parameters: ParameterVector, u: Array) -> Array:
    return residual(discretisation.assembler, mesh, discretisation.form.named(parameters), u, rule)


@cached_on_owner
def _forces_on_host(discretisation: Discretisation, rule: Rule) -> Callable[..., Array]:
    return executable(discretisation, partial(_forces, discretisation, rule))


class Rules(NamedTuple):
    """The rule of the solution, and that of the outputs which are integrals."""

    solution: Rule
    integrals: Rule


class Computed(NamedTuple):
    """`gap` is the largest change of an integral under a longer rule, as a share of its size."""

    outputs: Outputs
    gap: Array


def outputs_in_program(
    discretisation: Discretisation, mesh: Mesh, parameters: ParameterVector, state: State, rules: Rules
) -> Computed:
    outputs, u = Outputs(), state.u
    gaps: list[Array] = [np.zeros(())]
    wanted = discretisation.form.outputs
    has_reactions = any(output.kind is Kind.REACTION for output in wanted.values())
    forces = _forces(discretisation, rules.solution, mesh, parameters, u) if has_reactions else None
    for name, output in wanted.items():
        function = function_of(discretisation, mesh, parameters, u)
        if output.kind in _INTEGRALS:
            sums = by_rule(output, function, rules.integrals)
            outputs[name] = sums.value(output)
            gaps.append(ops.stop_gradient(sums.gap_to(by_rule(output, function, longer(rules.integrals)))))
        else:
            outputs[name] = _pointwise(output, function, state, forces)
    return Computed(outputs, ops.stack(gaps).max())


def output_on_host(
    discretisation: Discretisation, name: str, mesh: Mesh, parameters: np.ndarray, state: State, rule: Rule
) -> tuple[float, float]:
    """The output, and the uncertainty of its integral."""
    u = state.u
    output, function = discretisation.form.outputs[name], function_of(discretisation, mesh, parameters, u)
    with np.errstate(all="ignore"):
        if output.kind in _INTEGRALS:
            sums, uncertainty = adaptively(output, function)
            return float(sums.value(output)), uncertainty
        forces = _forces_on_host(discretisation, rule)(mesh, parameters, u) if output.kind is Kind.REACTION else None
        return float(_pointwise(output, function, state, forces)), 0.0


def outputs_on_host(
    discretisation: Discretisation, mesh: Mesh, parameters: np.ndarray, state: State, rule: Rule
) -> tuple[Outputs, list[str]]:
    """All outputs, and what the user should be told of them."""
    form = discretisation.form
    outputs, messages = Outputs(), []
    for name in form.outputs:
        outputs[name], uncertainty = output_on_host(discretisation, name, mesh, parameters, state, rule)
        if not np.isfinite(outputs[name]):
            messages.append(
                f"The output {name!r} of {form.name!r} is {outputs[name]}{form.at_label(parameters)}. Look for a root, "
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


def rule_for_integrals(
    discretisation: Discretisation, solutions: Iterable[tuple[Mesh, np.ndarray, Array]]
) -> IntegralRule:
    """The rule that these meshes, parameters and coefficients need. None is read if no output is an integral."""
    form = discretisation.form
    chosen = IntegralRule(Rule(discretisation.degree + 1), 0.0)
    integrals = [output for output in form.outputs.values() if output.kind in _INTEGRALS]
    for mesh, parameters, u in solutions if integrals else ():
        function = function_of(discretisation, mesh, parameters, u)
        for output in integrals:
            with np.errstate(all="ignore"):
                rule, miss = _needed_rule(output, function, chosen.rule)
            chosen = IntegralRule(rule, max(miss, chosen.miss))
    return chosen


def _needed_rule(output: CheckedOutput, function: Function, least: Rule) -> IntegralRule:
    d = function.space.form.dimension
    k = max(d - (output.place.on is not None), 1)
    largest = (RULE_POINTS / function.mesh.cell_count ** (k / d)) ** (1 / k)
    truth = adaptively(output, function).sums

    def miss_of(rule: Rule) -> float:
        return float(np.nan_to_num(by_rule(output, function, rule).gap_to(truth)))

    rules = [least, *(rule for rule in ladder(function.space.degree, largest) if rule > least and not rule.graded)]
    return IntegralRule(*shortest_good(rules, miss_of, RULE_ACCURACY, NEARLY_BEST))
