"""The stages of one `adapt`: prepare, descend, explore. The quadrature guard judges the mesh that each one finds."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rfem_core.adaptation.search import Search, Setting
from rfem_core.arrays.devices import one_blas_thread
from rfem_core.equations.guard import MAX_QUADRATURE_ERROR, SEARCHING, STRICT, Effort, report
from rfem_core.estimates.resolution import resolution_warnings
from rfem_core.fem.integrands import LOAD_SIZE
from rfem_core.fem.quadrature import LineRule, Rule
from rfem_core.form.norms import may_resonate
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.mesh_maps.nodes import keeps_floor, warn_of_breaches
from rfem_core.objectives.base import Assessment, usable_scale
from rfem_core.outputs.sampling import Result
from rfem_core.solution.solution import estimate_of, largest_change, result_of, with_goal
from rfem_core.solution.solve import CheckedSolution, checked_solution, report_quadrature
from rfem_core.solution.warnings import problem_warnings
from rfem_core.util.errors import RfemError, warn

# A mesh is better only if it gains this share of the scale, which is more than rounding.
MIN_IMPROVEMENT = 1e-14
# The user is told if the search's quadrature may miss this share of what it gained.
UNCERTAIN_GAIN_SHARE = 0.1
# With fewer unknowns than this, BLAS's threads cost more than they give.
THREADED_UNKNOWNS = 20_000


@dataclass(frozen=True)
class Descents:
    """When the descents of `adapt` end, and when they are repeated. Shares are of the squared error.

    Training for a goal repeats a rough descent when it resumes, so its checkpoints depend on how that goes.
    """

    # The gain that ends a descent which only serves to linearise a goal. It saves up to a third of the gradients.
    rough_share: float = 3e-3
    # The gain that ends a goal's later descents. It halves the gradients on an L-shape; ten times more loses accuracy.
    goal_share: float = 3e-4
    # The easier cases of a flow end at gains this many times larger than a rough descent does. That saves 8 to 17 % of
    # the gradients.
    continuation_factor: float = 5
    # A load that needs this many quadrature points more than the degree varies fast within the cells. Only such a load
    # gets a second start, which saves 17 to 41 % of the gradients on a smooth one.
    fast_load_points: int = 7
    max_pauses: int = 10  # of a descent with a costly rule
    pause_share: float = 3e-2  # the gain between two pauses that it needs in order to go on
    # After a rule has proved too short, none is tried unless it is longer by this factor. It saves 40 % of the
    # gradients at a 2D front.
    rule_growth: float = 1.4


DESCENTS = Descents()


class Candidate(NamedTuple):
    variables: np.ndarray
    mesh: Mesh
    assessment: Assessment


def report_unmoved(final: CheckedSolution) -> None:
    """Give the warnings for a last result that no search has made."""
    warn(*final.messages)
    report_quadrature(final.solution, final.checked)
    _warn_of_problem(result_of(final.solution))


def _warn_of_problem(result: Result) -> None:
    warn(*problem_warnings(result.equation, [result.given_case], (result.mesh, result.state.u)))
    warn(*resolution_warnings(result, is_adapted=True))


class Adaptation:
    """One search for a mesh, which holds the best so far. The first is `start`, or else the initial one."""

    def __init__(self, search: Search, case: Case, start: Mesh | None, *, is_refined: bool = False) -> None:
        self.search = search
        self.case = case
        self.loss = search.loss
        self.objective = self.loss.objective
        self.minimised = self.loss.minimised
        self.is_fresh = start is None
        self.is_refined = is_refined
        self.min_gain: float | None = None
        # A search that can be repeated starts with a rough rule, which saves about a tenth of its time.
        self.effort = SEARCHING if search.is_repeatable else STRICT
        self.shortening = self.effort._replace(may_shorten=True)
        form, mesh_map = self.minimised.form, self.loss.map_at(case)
        if start is None:
            variables, mesh = np.zeros(mesh_map.size), form.placed(mesh_map.initial, case)
        else:
            variables, mesh = mesh_map.variables(start.at_rest()), form.placed(start, case)
            if mesh.topology != self.minimised.initial.topology or not keeps_floor(mesh_map, mesh):
                mesh = self.loss.mesh(variables, case)
        self.start = mesh
        self._linearise_at(variables, mesh)

    def _linearise_at(self, variables: np.ndarray, mesh: Mesh) -> None:
        self.case = self.objective.prepared(mesh, self.case.parameters)
        self.best = Candidate(variables, mesh, self.objective.assess(mesh, self.case, None, self.effort))
        # The latest mesh decides the rule, since the search goes on near it.
        self.latest = self.best.assessment
        self.first_loss = self.latest.loss

    def prepare(self) -> None:
        """Follow a flow's continuation, and linearise a goal again after a rough descent.

        The second halves the error of a flux at a peak or in a point. Of ten goals it helped two, and harmed two.
        """
        self.approach()
        if self.objective.is_linearised and self.search.is_repeatable:
            self.descend_roughly()
            self._linearise_at(self.best.variables, self.best.mesh)
            self.is_fresh = False

    def approach(self) -> None:
        """Descend through easier cases that lead to this one. Thin 2D layers along a flow are not found otherwise."""
        case, first = self.case, self.best
        stages = self.objective.continuation(first.mesh, case, self.latest.rule) if self.loss.mesh_map.size else []
        if not stages:
            return
        for stage in stages:
            self._turn_to(stage)
            self.min_gain = DESCENTS.continuation_factor * DESCENTS.rough_share * self.squared_error()
            if stage is stages[0] or not self._attempt(self.search.descend, None, None):
                self.descend_roughly()
            self.is_fresh = False
        self._turn_to(case)
        if first.assessment.loss < self.best.assessment.loss:
            self.best, self.latest = first, first.assessment

    def _turn_to(self, case: Case) -> None:
        self.case, self.latest = case, self.objective.assess(self.best.mesh, case, self.latest.rule, self.shortening)
        self.best = self.best._replace(assessment=self.latest)

    def descend_roughly(self) -> None:
        self.descend(DESCENTS.rough_share * self.squared_error())

    def squared_error(self) -> float:
        """Return the size of what a goal's loss can gain."""
        return self.objective.squared_error(self.case)

    def descend(self, min_gain: float | None = None) -> None:
        """Descend from each start. With `min_gain`, stop at gains below that in the squared relative error."""
        if min_gain is None and self.objective.is_linearised:
            min_gain = DESCENTS.goal_share * self.squared_error()
        self.min_gain = min_gain
        if not self.loss.mesh_map.size:
            return
        guess = self._equidistributed() if self.is_fresh and self.search.is_repeatable else None
        if guess is None:
            self._descend_from()
        elif self.search.is_costly(self.latest.rule):
            # The first mesh is far too coarse for the load. Leaving it out lowers a narrow 2D peak's error by 39 %.
            self._try(guess, self.latest.rule, self.shortening)
            self.latest = self.best.assessment
            self._descend_from()
        else:
            # The second descent gains 0.4 % at a 2D peak, and saves two thirds of the gradients at a steep 1D front.
            for origin in (guess, self.best.variables.copy()):
                self._descend_from(origin)

    def explore(self) -> None:
        """Look for a better mesh in the neighbouring basins."""
        if not self.loss.mesh_map.size:
            return
        # The best mesh may need a far shorter rule than the first did. At a jump that saves a third of the time.
        self.latest = self.objective.assess(self.best.mesh, self.case, self.best.assessment.rule, self.shortening)
        self._attempt(self.search.explore, None, self.latest.rule)

    def result(self) -> CheckedSolution:
        """Return the solution of the user's own problem on the best mesh."""
        return self._solved(self.best.mesh)

    def _solved(self, mesh: Mesh) -> CheckedSolution:
        case, start = self.case.parameters, self.best.assessment.checked.state if mesh is self.best.mesh else None
        result = checked_solution(self.objective.equation, mesh, case, self.best.assessment.rule, start=start)
        return result._replace(solution=with_goal(result.solution, self.objective.goal))

    def no_worse_than_start(self, result: CheckedSolution) -> CheckedSolution:
        """Return the result, or the solution on the first mesh where the loss hides that this is better."""
        if not self.objective.goal:
            if may_resonate(self.minimised.form):  # near a resonance, a string's moved mesh was 4 times worse
                with suppress(RfemError):
                    first = self._solved(self.start)
                    return min(result, first, key=lambda checked: estimate_of(checked.solution).value)
            return result
        estimate = self.objective.error(result.solution)
        if estimate.is_unbounded:
            warn(*estimate.warnings())
            return result
        return self.better_of_both(result)

    def better_of_both(self, result: CheckedSolution) -> CheckedSolution:
        """Return the solution on the first mesh if the goal's error cancels there, as it does for a node in 1D."""
        first = self._solved(self.start)
        return min(result, first, key=lambda checked: largest_change(checked.solution, self.objective.goal))

    def report(self, final: CheckedSolution) -> None:
        """Give the warnings for the last result. Those of an earlier one, such as an unresolved peak, may be cured."""
        solution, result, messages = final
        warn(*messages)
        searched = self.best.assessment.checked
        gain = (self.first_loss - self.best.assessment.loss) / float(usable_scale(self.best.assessment.scale))
        if result.miss.size > MAX_QUADRATURE_ERROR or searched.miss.size < UNCERTAIN_GAIN_SHARE * gain:
            report_quadrature(solution, result)
        else:
            report(self.minimised, searched.rule, searched.miss)
        warn_of_breaches(self.loss.mesh_map, solution.mesh)
        _warn_of_problem(result_of(solution))

    def _descend_from(self, origin: np.ndarray | None = None) -> None:
        """Descend from `origin`, or from the best mesh, and again for as long as the result needs a longer rule.

        A descent with a costly rule pauses, since the cells may have shrunk enough for a shorter one.
        """
        pauses = 0
        least_rule = None
        while True:
            rule = self.latest.rule
            has_paused = self.search.is_costly(rule)
            gain = self._attempt(self.search.descend, origin, least_rule if has_paused else rule)
            if gain is None:
                return
            if gain > 0:
                origin = None
            if has_paused:
                pauses += 1
                if not gain:
                    self.latest = self.best.assessment
                if pauses == DESCENTS.max_pauses or gain < DESCENTS.pause_share * self.minimised.typical_error:
                    return
            elif self.latest.rule == rule:
                return
            else:
                least_rule = rule._replace(size=math.ceil(DESCENTS.rule_growth * rule.size))

    def _attempt(
        self,
        stage: Callable[[np.ndarray, Setting, float], np.ndarray],
        origin: np.ndarray | None,
        least_rule: Rule | None,
    ) -> float | None:
        """Run a stage with the latest rule. Return its true gain, or None if it found no other mesh."""
        before = self.best
        scale = float(usable_scale(max(before.assessment.scale, self.latest.scale)))
        setting = Setting(self.latest.rule, self.case, scale, self.min_gain, self.is_refined)
        rival = np.inf if origin is None else before.assessment.loss / scale
        with one_blas_thread() if self.minimised.pattern.size < THREADED_UNKNOWNS else nullcontext():
            variables = stage(before.variables if origin is None else origin, setting, rival)
        if variables is before.variables:
            return None
        self.case = self.search.latest_case(setting)
        self._try(variables, least_rule, self.effort)
        return (before.assessment.loss - self.best.assessment.loss) / scale

    def _try(self, variables: np.ndarray, rule: Rule | None, effort: Effort) -> None:
        """Assess the mesh of these variables, with rules from `rule` on, and keep it if it is the best so far."""
        mesh = self.loss.mesh(variables, self.case)
        self.latest = self.objective.assess(mesh, self.case, rule, effort)
        scale = float(usable_scale(max(self.best.assessment.scale, self.latest.scale)))
        if self.latest.loss < self.best.assessment.loss - MIN_IMPROVEMENT * scale:
            self.best = Candidate(variables, mesh, self.latest)

    def _equidistributed(self) -> np.ndarray | None:
        """Return the variables of the mesh that equidistributes the load, if that varies fast.

        A narrow source between the nodes leaves almost no trace in the solution, and so none in the gradient.
        This second start halves the error there, with a seventh of the gradients.
        """
        rule = self.best.assessment.rule
        if rule.size < self.minimised.degree + DESCENTS.fast_load_points:
            return None
        mesh = self.minimised.initial.at_rest().equidistributed(self._load_sizes, rule.size)
        try:
            return None if mesh is None else self.loss.mesh_map.variables(mesh)
        except RfemError:  # not every map can start from a mesh
            return None

    def _load_sizes(self, fractions: np.ndarray) -> np.ndarray:
        """Return roughly the size of the volume loads on the initial mesh, as (points, cells)."""
        form, mesh = self.minimised.form, self.minimised.initial_at(self.case)
        rules = [LineRule(fractions, np.ones(len(fractions))).for_all_cells()] * form.dimension
        sizes = np.zeros((len(fractions) ** form.dimension, mesh.cell_count))
        state = self.best.assessment.checked.state
        u, case = np.asarray(state.u), self.minimised.case_at(mesh, self.case, state)
        for integrand in self.minimised.integrands():
            if integrand.dimension == form.dimension:
                cells = integrand.cells(mesh)
                with np.errstate(all="ignore"):
                    sizes[:, cells] += integrand.density(mesh, case, u)(cells, rules)[LOAD_SIZE]
        return sizes
