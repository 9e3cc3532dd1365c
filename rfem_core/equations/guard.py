"""The quadrature guard, which alone chooses the rule.

An optimiser can lower the energy by moving quadrature points to where the rule underestimates it. So each result is
integrated again, adaptively, and the rule is lengthened until the two agree cell by cell.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array
from rfem_core.equations.base import Equation
from rfem_core.equations.state import START, Start, State
from rfem_core.fem.adaptive import Density, Integral, apply_rule, integrate, integrate_smooth
from rfem_core.fem.integrands import ENERGY, LOAD_SIZE, Integrand
from rfem_core.fem.quadrature import Rule, longer, rules_by_cost, shortest_good
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import RfemError, warn

QUADRATURE_TOLERANCE = 1e-10  # the relative error that a reported energy should meet
MAX_QUADRATURE_ERROR = 1e-6  # beyond this relative error, the user is warned
MAX_LIMITED_MISS = 1e-3  # the same for a term whose rule is at its limit; see `fem.pieces.rule_limit`
SEARCH_SHARE = 1e-4  # of a typical squared error: what an optimiser's quadrature may miss
TRAINING_SHARE = 1e-2  # the same for a network, which cannot fit its meshes to the rule in each case
ROUGH_SHARE = 3e-2  # the same, while an optimiser only looks for the best basin
SOLVE_POINTS = 2**22  # the most quadrature points in an assembly that runs once
ADAPT_POINTS = 2**19  # the same, in one that runs hundreds of times
TRAIN_POINTS = 2**17  # the same, at each step of training
MAX_AUDITED_POINTS = 2**15  # of the first rule; see `_may_skip_audit`
NEARLY_BEST = 2  # if no rule meets the tolerance, the shortest within this factor of the best is taken

LOAD_AGREEMENT = 0.25  # the share of the size of a load that a rule may miss
MIN_LOAD = 1e-200  # a smaller load has underflowed
ADAPTIVE_SHARE = 0.1  # of the tolerance: the error that the adaptive integrals may have themselves
MIN_SCALE_SHARE = 1e-3  # of the summed sizes: the least scale for errors, where loads nearly cancel
MIN_STRAIN_SHARE = 1e-4  # of the energy of its gradient as a strain: the least scale, where a body mostly turns
EXTRA_POINTS = {0: 7, 1: 7, 2: 4, 3: 3}  # Gauss points beyond the degree in an adaptive integral, by dimension
BISECTION_POINTS = 2**21  # the most points in an adaptive integral


class QuadratureMiss(NamedTuple):
    """How far a rule is from the true energy, relative to its size, and the term most to blame.

    `uncertainty` is that of the true energy itself. `is_in_loads` says that the rule misses next to no stiffness.
    """

    size: float
    culprit: str
    uncertainty: float = 0.0
    is_in_loads: bool = False


class _Part(NamedTuple):
    integrand: Integrand
    density: Density
    cells: np.ndarray
    truth: Integral


def _by_longer_rule(density: Density, cells: np.ndarray, dimension: int, limit: Rule) -> Integral:
    """Integrate a term whose rule has a limit. At a singular corner, a solid may be inverted between its points."""

    def by(rule: Rule, cells: np.ndarray) -> np.ndarray:
        return apply_rule(density, cells, [rule.points().for_all_cells()] * dimension)

    values = by(longer(limit), cells)
    if (is_undefined := np.isnan(values).any(0)).any():
        values[:, is_undefined] = by(limit, cells[is_undefined])
    return Integral(values, np.zeros(len(values)), np.nansum(np.abs(values), 1))


class QuadratureAudit:
    """The adaptive integrals of one solution, against which each rule is measured.

    `uncertainty` is the error of those integrals themselves, relative to the energy.
    """

    def __init__(self, equation: Equation, mesh: Mesh, case: Case, state: State, demand: Demand) -> None:
        self._stored = abs(float(state.stored))
        self._parts = []
        form, case = equation.form, equation.case_at(mesh, case, state)
        if form.is_elastic and not form.is_homogeneous and equation.runs_on_host:
            # A rigid turn stores nothing but rounding. Its mirror image is a shear of the same size.
            mirrored = state.u * np.where(np.arange(form.components), 1, -1)[:, None]
            shear = equation.operator(mesh, case, Rule(equation.degree + 1)).stored(mirrored)
            self._stored = max(self._stored, MIN_STRAIN_SHARE * float(shear))

        def allowed(sizes: np.ndarray) -> np.ndarray:
            energy_error = demand.tolerance * self._scale_for(sizes[ENERGY])
            return ADAPTIVE_SHARE * np.array([energy_error, LOAD_AGREEMENT * sizes[LOAD_SIZE]])

        for integrand in equation.integrands(demand.lifts(equation)):
            cells = integrand.cells(mesh)
            if not len(cells):
                continue
            order = equation.degree + EXTRA_POINTS[integrand.dimension]
            density = integrand.density(mesh, case, np.asarray(state.u))
            truth = None
            if integrand.max_rule is not None:
                truth = _by_longer_rule(density, cells, integrand.dimension, integrand.max_rule)
            elif integrand.is_smooth:
                truth = integrate_smooth(density, cells, integrand.dimension, order, allowed)
            truth = truth or integrate(density, cells, integrand.dimension, order, allowed, BISECTION_POINTS)
            if integrand.max_rule is None and not np.isfinite(truth.by_cell).all():
                raise RfemError(
                    f"In {form.name!r}, {integrand.label} gives NaN or infinity inside the domain. Put any "
                    "singular point on a fixed line or a node."
                )
            self._parts.append(_Part(integrand, density, cells, truth))
        self._scale = self._scale_for(sum(part.truth.size[ENERGY] for part in self._parts))
        self.uncertainty = sum(part.truth.uncertainty[ENERGY] for part in self._parts) / self._scale

    def _scale_for(self, summed: float) -> float:
        return max(self._stored, MIN_SCALE_SHARE * summed) + TINY

    @cached_on_owner
    def _errors(self, rule: Rule) -> list[np.ndarray]:
        """Return the true integrals less those of the rule, for each part and each cell."""
        errors = []
        for integrand, density, cells, truth in self._parts:
            line = min(rule, integrand.max_rule or rule).points().for_all_cells()
            errors.append(truth.by_cell - apply_rule(density, cells, [line] * integrand.dimension))
        return errors

    def miss(self, rule: Rule) -> QuadratureMiss:
        """Return the sum over the cells of |error|. An optimiser could undo any cancellation between cells."""
        by_label: dict[str, float] = defaultdict(float)
        for part, errors in zip(self._parts, self._errors(rule)):
            miss = np.abs(errors[ENERGY]).sum() / self._scale
            load_size = part.truth.size[LOAD_SIZE]
            load_miss = np.abs(errors[LOAD_SIZE]).sum() / (load_size + TINY)
            # A rule that misses a narrow load gives u = 0, whose energy is exact. So the load is compared too.
            if load_miss > LOAD_AGREEMENT and load_size > MIN_LOAD:
                miss = max(miss, load_miss)
            if part.integrand.max_rule is not None and rule >= part.integrand.max_rule and not miss > MAX_LIMITED_MISS:
                miss = 0.0
            by_label[part.integrand.label] += np.inf if np.isnan(miss) else miss
        return QuadratureMiss(sum(by_label.values()), max(by_label, key=by_label.__getitem__, default=""))

    def summary(self, rule: Rule) -> QuadratureMiss:
        """Return the `miss` with all that is known of it."""
        size, culprit, *_ = self.miss(rule)
        is_in_loads = self._is_in_loads(rule, MAX_QUADRATURE_ERROR)
        return QuadratureMiss(max(size, self.uncertainty), culprit, self.uncertainty, is_in_loads)

    def _is_in_loads(self, rule: Rule, negligible: float) -> bool:
        """Return whether the rule misses at most this share of the energy outside the loads."""
        parts = zip(self._parts, self._errors(rule))
        missed = sum(np.abs(errors[ENERGY]).sum() for part, errors in parts if not part.integrand.is_load)
        return bool(missed <= negligible * self._scale)

    def correction(self, rule: Rule) -> float:
        """Return the true energy less the energy by this rule."""
        return sum(errors[ENERGY].sum() for errors in self._errors(rule))


class Demand(NamedTuple):
    """What a rule must meet: a relative error, with at most so many points, in the plain or the lifted energy."""

    tolerance: float = QUADRATURE_TOLERANCE
    max_points: int = SOLVE_POINTS
    lifted: bool = False
    may_shorten: bool = False  # whether the rule may become shorter than the given one
    # Whether the solution only serves to find an error on a mesh that is held. It is then not reported, or optimised.
    is_auxiliary: bool = False
    # Whether the given rule has met the demand on these cells, in another case.
    is_proven: bool = False

    def lifts(self, equation: Equation) -> bool:
        return self.lifted and equation.form.needs_lifting


# For a result that is reported, and for each of many such results.
REPORTED = Demand()
REPORTED_MANY = Demand(max_points=ADAPT_POINTS)
AUXILIARY = REPORTED_MANY._replace(is_auxiliary=True)


class Effort(NamedTuple):
    """The share of a typical squared error that quadrature may miss, and the most points that it may take."""

    share: float
    max_points: int
    may_shorten: bool = False


ESTIMATING = Effort(SEARCH_SHARE, SOLVE_POINTS)
SEARCHING = Effort(ROUGH_SHARE, ADAPT_POINTS)
STRICT = Effort(SEARCH_SHARE, ADAPT_POINTS)
TRAINING = Effort(TRAINING_SHARE, TRAIN_POINTS)


def varies_by_curves_alone(equation: Equation) -> bool:
    """Return whether only curved cells keep a rule from being exact. No data can then hide between its points."""
    integrands = equation.integrands(equation.form.needs_lifting)
    return (
        equation.initial.is_curved
        and all(each.is_smooth or each.max_rule for each in integrands)
        and all(varies_by_curves_alone(source.equation) for source in equation.sources)
    )


def search_demand(equation: Equation, effort: Effort, *, lifted: bool = True) -> Demand:
    """Return the demand for an error far below the differences that an optimiser compares."""
    share = max(effort.share, ROUGH_SHARE) if varies_by_curves_alone(equation) else effort.share
    tolerance = np.clip(share * equation.typical_error, QUADRATURE_TOLERANCE, MAX_QUADRATURE_ERROR)
    return Demand(float(tolerance), effort.max_points, lifted, effort.may_shorten)


def auxiliary_demand(equation: Equation, effort: Effort) -> Demand:
    """Return the demand on a solution from which an error is estimated."""
    return search_demand(equation, effort, lifted=False)._replace(is_auxiliary=True)


class CheckedState(NamedTuple):
    """A solution by `rule`, whose `state` has its true energy. `miss` is how far the rule is from that."""

    state: State
    rule: Rule
    miss: QuadratureMiss


def first_rule(equation: Equation) -> Rule:
    return rules_by_cost(equation.degree, 0)[0]


def _candidates(equation: Equation, rule: Rule, demand: Demand) -> list[Rule]:
    form = equation.form
    dimension = max((integrand.dimension for integrand in equation.integrands(form.needs_lifting)), default=0)
    cells = equation.initial.cell_count ** (dimension / form.dimension)
    largest = (demand.max_points / cells / form.components) ** (1 / max(dimension, 1))
    return sorted(
        {rule, *(other for other in rules_by_cost(equation.degree, largest) if other > rule or demand.may_shorten)}
    )


def _has_integrands(equation: Equation, lifted: bool = False) -> bool:
    return bool(equation.integrands(lifted)) or any(_has_integrands(source.equation) for source in equation.sources)


def _may_skip_audit(equation: Equation, demand: Demand) -> bool:
    """Return whether a solve may go without the audit, which on many curved cells costs more than the solve does.

    If only their shape varies, the first rule keeps the rate of convergence (Ciarlet, 1978, section 4.4).
    """
    points = equation.initial.cell_count * first_rule(equation).size ** equation.form.dimension
    return (
        (demand.is_auxiliary or demand.is_proven) and points > MAX_AUDITED_POINTS and varies_by_curves_alone(equation)
    )


def checked_solve(
    equation: Equation,
    mesh: Mesh,
    case: Case,
    rule: Rule | None = None,
    demand: Demand = REPORTED,
    near: Array | None = None,
) -> CheckedState:
    """Solve with `rule`, and with longer ones until the demand is met, or as nearly as it can be.

    `near` is a function that the solution is only to be compared with; see `Equation.solve_from`.
    """
    lifted = demand.lifts(equation)
    needs_audit = _has_integrands(equation, lifted) and not _may_skip_audit(equation, demand)
    # The first rule hardly ever passes the audit on curved cells, and would only cost a solve.
    rule = rule or rules_by_cost(equation.degree, 0)[int(needs_audit and varies_by_curves_alone(equation))]
    while True:
        if near is None or lifted:
            state = equation.solve_on_host(mesh, case, rule, lifted=lifted)
        else:
            state = equation.solve_from(near, mesh, case, rule)
        if not needs_audit:
            return CheckedState(state, rule, QuadratureMiss(0.0, ""))
        stages = list(equation.stages(mesh, case, state))
        demands = [demand, *[demand._replace(lifted=False)] * len(stages[1:])]
        with np.errstate(all="ignore"):
            audits = [QuadratureAudit(*stage, each) for stage, each in zip(stages, demands)]
            needed = max(
                _needed_rule(audit, _candidates(stage[0], rule, demand), demand) for stage, audit in zip(stages, audits)
            )
        if needed == rule:
            true_state = state._replace(energy=state.energy + audits[0].correction(rule))
            return CheckedState(true_state, rule, max(audit.summary(rule) for audit in audits))
        rule, demand = needed, demand._replace(may_shorten=False)
        if equation.is_iterated:  # Newton's method goes on from this solution
            case, near = case.without_fields | {START: Start(state)}, None


def quadrature_error(equation: Equation, mesh: Mesh, case: Case, rule: Rule, demand: Demand) -> float:
    """Return J(u_h) - J_rule(u_h), for the solution u_h by `rule`. It is infinite if the solve fails."""
    try:
        state = equation.solve_on_host(mesh, case, rule, lifted=demand.lifts(equation))
        with np.errstate(all="ignore"):
            return QuadratureAudit(equation, mesh, case, state, demand).correction(rule)
    except RfemError:
        return np.inf


def _needed_rule(audit: QuadratureAudit, rules: list[Rule], demand: Demand) -> Rule:
    attainable = max(demand.tolerance, min(NEARLY_BEST * audit.uncertainty, MAX_QUADRATURE_ERROR))
    return shortest_good(rules, lambda rule: audit.miss(rule).size, attainable, NEARLY_BEST)[0]


Errors = tuple[type[RfemError], ...]


class RuleChoice(NamedTuple):
    """One rule for many cases, and its worst miss among those that were tried."""

    rule: Rule
    miss: QuadratureMiss


def rule_for_cases(
    equation: Equation,
    cases: Iterable[tuple[Mesh, Case]],
    demand: Demand,
    rule: Rule | None = None,
    skipped: Errors = (),
) -> RuleChoice:
    """Return the shortest rule, from `rule` on, that meets the demand for each mesh with its case.

    A case that raises one of the `skipped` errors is ignored. No case is read if the rule does not matter.
    """
    rule = rule or first_rule(equation)
    worst = QuadratureMiss(0.0, "")
    if _has_integrands(equation, demand.lifts(equation)):
        for mesh, case in cases:
            with suppress(*skipped):
                _, rule, miss = checked_solve(equation, mesh, case, rule, demand)
                worst = max(worst, miss)
    return RuleChoice(rule, worst)


def rule_in_advance(
    equation: Equation, stand_ins: Iterable[tuple[Mesh, Case]], least: Rule | None = None
) -> RuleChoice:
    """Return a rule for traced values, which the guard cannot see: the next after that which the stand-ins need."""
    rule, miss = rule_for_cases(equation, stand_ins, REPORTED_MANY, skipped=(RfemError,))
    if _has_integrands(equation):
        rules = rules_by_cost(equation.degree, np.inf)
        rule = min((other for other in rules if other > rule and other.graded == rule.graded), default=rule)
    limits = [each.max_rule for each in equation.integrands() if each.max_rule]  # other cases may reach a kink
    return RuleChoice(max([rule, least or rule, *limits]), miss)


def energy_by_longer_rule(equation: Equation, mesh: Mesh, case: Case, state: State, rule: Rule) -> Array:
    """Return the energy by a rule half as long again. This is the guard inside a compiled program."""
    if not equation.integrands():
        return state.energy
    return equation.energy(equation.operator(mesh, equation.case_at(mesh, case, state), longer(rule)), state.u)


def quadrature_gap(state: State, finer_energy: Array) -> Array:
    return ops.absolute(finer_energy - state.energy) / (ops.absolute(state.stored) + TINY)


def report(equation: Equation, rule: Rule, miss: QuadratureMiss) -> None:
    """Warn if the integrals did not converge."""
    if miss.size > MAX_QUADRATURE_ERROR:
        form = equation.form
        warn(
            f"The integrals of {miss.culprit} in {form.name!r} do not converge: with {rule.size} quadrature points "
            f"along each axis of a cell, they are off by {miss.size:.1e} of the energy. If the data jump, "
            f"kink or are singular inside cells, {form.domain.interface_advice}. If they have a very narrow peak, "
            "use more elements."
        )
