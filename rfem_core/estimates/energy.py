"""The error estimate: solve again in a richer space, and take that solution for the exact one."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array, to_host
from rfem_core.equations.arguments import equation_of, levelled_problem
from rfem_core.equations.base import Equation, State
from rfem_core.equations.discretisation import discretise, executable
from rfem_core.equations.guard import (
    ESTIMATING,
    MAX_QUADRATURE_ERROR,
    QUADRATURE_TOLERANCE,
    Checked,
    checked_solve,
    rule_for_cases,
    search_demand,
)
from rfem_core.equations.jumps import jump_message, jumps_of
from rfem_core.equations.norm import Norm, constant, norm_of
from rfem_core.estimates.geometry import OnTrueSurface, curve_message, facet_message, on_true_surface
from rfem_core.estimates.point_forces import left_out, left_out_notes, stored_outside
from rfem_core.fem.assembler import embedded, has_standard_coefficients, has_standard_energy, space_of, stored_by_cell
from rfem_core.fem.quadrature import Rule
from rfem_core.form.lowering.snapshots import with_form
from rfem_core.form.offset import offset_of
from rfem_core.mesh.base import Mesh
from rfem_core.outputs.result import Result
from rfem_core.outputs.sampling import function_of
from rfem_core.problem.parameters import ParameterVector
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import RfemError

# Coefficients that differ by less than this share of the offset of the solution differ by rounding.
ROUNDING = 1e-12
# Data that quadrature misses can hide as much squared error as they have energy. That may be this share of the squared
# estimate, or anything below the second bound.
HIDDEN_SHARE = 0.3
LEAST_HIDDEN = 10 * QUADRATURE_TOLERANCE
# Where a stiffness jumps inside cells the richer space gains little, and the error may be this many times the estimate.
ROUGH_STIFFNESS_FACTOR = 2.5
# The richer space finds so many more modes, among which are the partners of a last one that repeats.
MORE_MODES = 2


class HiddenError(NamedTuple):
    """A relative error that the estimate does not see, and what to tell the user where that matters."""

    size: float
    message: str


class Estimate(NamedTuple):
    value: float
    doubts: list[HiddenError]
    # What it leaves out, which the user is always told.
    notes: tuple[str, ...] = ()

    @property
    def is_unbounded(self) -> bool:
        """Whether the error is one that no mesh brings down."""
        return any(np.isinf(doubt.size) for doubt in self.doubts)

    def warnings(self, tolerance: float = 0.0) -> list[str]:
        return [
            doubt.message for doubt in self.doubts if doubt.size > max(self.value, tolerance) or np.isinf(doubt.size)
        ] + list(self.notes)


class Comparison(NamedTuple):
    """`difference` holds the rich coefficients of the better solution less the given one."""

    error: Array
    difference: Array
    norm: Norm


class Richer(NamedTuple):
    """The solution in the richer space."""

    mesh: Mesh
    better: Checked
    comparison: Comparison


class Estimator:
    """`rich` is the equation in the richer space, for the solution less the level of its boundary data."""

    def __init__(self, equation: Equation) -> None:
        self.discretisation = discretisation = equation.discretisation
        self.equation = equation
        # Found now, since a compiled program may be the first to ask.
        left_out(equation, discretisation.form.defaults)
        self._enriched = executable(discretisation, discretisation.assembler.enriched)
        self._demand = search_demand(discretisation, ESTIMATING, lifted=False)
        fine, degree = self._enriched(discretisation.initial)
        problem = levelled_problem(discretisation)
        self._is_levelled = problem is not discretisation.problem
        if modes := discretisation.form.modes:
            problem = with_form(problem, dataclasses.replace(discretisation.form, modes=modes + MORE_MODES))
        try:
            self.rich = equation_of(discretise(problem, fine.topology, int(degree), None))
        except RfemError as error:
            raise RfemError(f"The error estimate needs a richer space than fits. {error}") from None

    def _matched(
        self, rule: Rule, mesh: Mesh, parameters: ParameterVector, state: State, fine: Mesh, better: State
    ) -> State:
        if state.eigenvalues is None:
            return better
        u = embedded(self.discretisation.assembler, mesh, state.u, self.rich.discretisation.assembler, fine)
        return self.rich.counterpart(fine, parameters, rule, better, state._replace(u=u))

    def _compare(
        self, rule: Rule, mesh: Mesh, parameters: ParameterVector, state: State, fine: Mesh, better: State
    ) -> Comparison:
        """|u_rich - u| / |u_rich|. The difference is integrated itself, since one of energies would cancel."""
        assembler, form, rich = self.discretisation.assembler, self.discretisation.form, self.rich.discretisation
        p, u = form.named(parameters), state.u
        ones = constant(assembler, mesh, np.ones(form.components))
        offset = ops.where(ones > 1 / 2, ops.absolute(u), np.inf).min(1, keepdims=True)
        if self._is_levelled:
            u = u - offset_of(form).values.constant(p)[:, None] * ones
        difference = better.u - embedded(assembler, mesh, u, rich.assembler, fine)
        difference = ops.where(ops.absolute(difference) <= ROUNDING * offset, 0.0, difference)
        gap, _ = rich.assembler.energy(fine, p, difference, rule, False)
        norm = norm_of(rich, fine, parameters, rule, better)
        if (balls := left_out(self.equation, parameters)) is not None:
            space, varying = space_of(rich.assembler), better.u - constant(rich.assembler, fine, norm.level)
            gap, size = (stored_outside(space, fine, p, v, balls) for v in (difference, varying))
            norm = norm._replace(size=ops.where(size > 2 * norm.savings, size - norm.savings, size))
        square = ops.at_least(gap, 0.0) / (ops.at_least(norm.size, 0.0) + TINY)
        if state.eigenvalues is not None and better.eigenvalues is not None:
            square = ops.where(state.stored > 0, square, 0.0)  # a rigid mode is exact
            if state.modes is not None:  # the worst of all; the relative error of an eigenvalue is that square
                lower = better.eigenvalues[: form.modes]
                square = ops.stack([square, ((state.eigenvalues - lower) / (lower + TINY)).max()]).max()
        return Comparison(square**0.5, difference, norm)

    @cached_on_owner
    def _comparison(self, rule: Rule) -> Callable[..., Comparison]:
        return executable(self.discretisation, partial(self._compare, rule))

    def solved(self, result: Result) -> Richer:
        """The quadrature is tightened if the estimate turns out too small for it."""
        mesh, parameters, state = to_host((result.mesh, result.parameters, result.state))
        fine, _ = self._enriched(mesh)
        rule = None
        for demand in (self._demand, self._demand._replace(tolerance=QUADRATURE_TOLERANCE)):
            better = checked_solve(self.rich, fine, np.asarray(parameters), rule, demand)
            rule = better.rule
            better = better._replace(state=self._matched(rule, mesh, parameters, state, fine, better.state))
            comparison = self._comparison(rule)(mesh, parameters, state, fine, better.state)
            if hidden_error(better, comparison) <= comparison.error or better.miss.size > demand.tolerance:
                break
        return Richer(fine, better, comparison)

    def estimate(self, result: Result) -> Estimate:
        fine, better, comparison = richer_of(result)
        form, parameters = self.discretisation.form, np.asarray(result.parameters)
        value = float(comparison.error)
        if form.modes and not result.state.stored > 0:
            return Estimate(value, [])
        jumps = jumps_of(result.equation, parameters, to_host((result.mesh, result.state.u)))
        if len(jumps.sizes):
            return Estimate(value, [HiddenError(np.inf, jump_message(form, jumps))])
        notes = left_out_notes(result.equation, parameters)
        hidden = self.quadrature_doubt(better, value, hidden_error(better, comparison))
        return Estimate(
            value,
            [hidden, *self._facet_doubts(fine, parameters, better, comparison.norm), *self._curve_doubts(result)],
            notes,
        )

    def quadrature_doubt(self, better: Checked, estimate: float, hidden: float) -> HiddenError:
        form = self.discretisation.form
        is_stiffness_rough = better.miss.size > MAX_QUADRATURE_ERROR and not better.miss.is_in_loads
        return HiddenError(
            max(hidden, ROUGH_STIFFNESS_FACTOR * estimate * is_stiffness_rough),
            f"The error estimate of {form.name!r} cannot be trusted, since the cells do not resolve "
            f"{better.miss.culprit}. If the data jump, kink or are singular inside cells, "
            f"{form.domain.interface_advice}.",
        )

    def _facet_doubts(self, fine: Mesh, parameters: np.ndarray, better: Checked, norm: Norm) -> list[HiddenError]:
        form, assembler = self.discretisation.form, self.rich.discretisation.assembler
        weights = fine.facets([term.region for term in form.terms]).weights
        if not weights.any() or not has_standard_energy(assembler):
            return []
        u = np.asarray(better.state.u - constant(assembler, fine, norm.level))
        shares = weights * stored_by_cell(assembler, fine, form.named(parameters), u, better.rule) / (norm.size + TINY)
        size = float(np.sqrt(max(shares.sum(), 0.0)))
        return [HiddenError(size, facet_message(fine.centres()[shares.argmax()], size))]

    def _curve_doubts(self, result: Result) -> list[HiddenError]:
        truer = true_surface_solution(result)
        if truer is None:
            return []
        fine, better, comparison = richer_of(result)
        gap, _ = self.rich.discretisation.assembler.energy(fine, truer.function.p, truer.difference, better.rule, False)
        size = float(np.sqrt(max(gap, 0.0) / (comparison.norm.size + TINY)))
        return [HiddenError(size, curve_message(truer.point, size))]

    def by_cell(self, result: Result) -> np.ndarray:
        """The share of each cell in the square of the estimate."""
        fine, better, comparison = richer_of(result)
        mesh, p = to_host(result.mesh), self.discretisation.form.named(np.asarray(result.parameters))
        energies = stored_by_cell(
            self.rich.discretisation.assembler, fine, p, np.asarray(comparison.difference), better.rule
        )
        if fine.cell_count == mesh.cell_count:
            return energies / (comparison.norm.size + TINY)
        parents = np.asarray(mesh.locate(fine.centres()))
        is_in_domain = parents >= 0
        by_parent = np.bincount(parents[is_in_domain], energies[is_in_domain], mesh.cell_count)
        return by_parent / (comparison.norm.size + TINY)

    def rule_for_cases(self, cases: Iterable[tuple[Mesh, np.ndarray]]) -> Rule:
        """The rule for `in_program` that these meshes and parameters need."""
        enriched = ((self._enriched(mesh)[0], parameters) for mesh, parameters in cases)
        return rule_for_cases(self.rich, enriched, self._demand).rule

    def in_program(
        self, mesh: Mesh, parameters: ParameterVector, state: State, rule: Rule
    ) -> tuple[Array, Mesh, State]:
        """The estimate as a JAX function, with the richer mesh and solution."""
        fine, _ = self.discretisation.assembler.enriched(mesh)
        better = self._matched(rule, mesh, parameters, state, fine, self.rich.solve(fine, parameters, rule))
        return jax.numpy.asarray(self._compare(rule, mesh, parameters, state, fine, better).error), fine, better


def hidden_error(better: Checked, comparison: Comparison) -> float:
    """The estimate below which the miss of the quadrature matters."""
    if better.miss.size <= LEAST_HIDDEN or not comparison.norm.size > 0:
        return 0.0
    return float(np.sqrt(better.miss.size / HIDDEN_SHARE))


@cached_on_owner
def estimator_of(equation: Equation) -> Estimator:
    return Estimator(equation)


@cached_on_owner
def richer_of(result: Result) -> Richer:
    """It is kept, since the estimate of each output needs it too."""
    return estimator_of(result.equation).solved(result)


@cached_on_owner
def true_surface_solution(result: Result) -> OnTrueSurface | None:
    """The richer solution again, on the surface that curved cells stand for."""
    (fine, better, _), rich = richer_of(result), estimator_of(result.equation).rich
    if not has_standard_coefficients(rich.discretisation.assembler):
        return None
    parameters = np.asarray(result.parameters)
    return on_true_surface(
        rich, function_of(rich.discretisation, fine, parameters, better.state.u), better.state, parameters, better.rule
    )
