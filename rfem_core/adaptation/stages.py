"""The stages of one `adapt`, each followed by the quadrature guard."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import NamedTuple

import numpy as np

from rfem_core.adaptation.search import Search, Setting
from rfem_core.arrays.devices import one_blas_thread
from rfem_core.equations.guard import MAX_QUADRATURE_ERROR, POLISHING, SEARCHING, Effort, report
from rfem_core.estimates.resolution import resolution_warnings
from rfem_core.fem.integrands import LOAD_SIZE
from rfem_core.fem.quadrature import LineRule, Rule
from rfem_core.form.norms import may_resonate
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.mesh_maps.nodes import keeps_floor, warn_of_breaches
from rfem_core.objectives.base import Assessment, usable_scale
from rfem_core.solution.solution import estimate_of, largest_change, result_of, with_goal
from rfem_core.solution.solve import CheckedSolution, checked_solution, report_quadrature, warn_of_problem
from rfem_core.util.errors import RfemError, warn

# A mesh is better only if it gains this share of the scale, which is more than rounding.
LEAST_GAIN = 1e-14
# A load that needs this many points more than the degree varies fast within the cells.
FAST_LOAD_POINTS = 7
# A descent that only serves to aim at a goal ends at this share of the squared error.
ROUGH_RESOLUTION = 3e-3
# And the descents after it at this one, since its loss only bounds the error.
AIMED_RESOLUTION = 3e-4
# A case on the way is left at gains this many times larger than the objective allows at the end.
STAGE_RESOLUTION = 5
# With a dear rule, a descent has at most so many legs, each gaining this share of a typical squared error. It
# returns to no rule that has proved too short, but to one that is longer by this factor.
MOST_LEGS = 10
LEG_RESOLUTION = 3e-2
RULE_GROWTH = 1.4
# The user is told if the search's own quadrature may miss this share of what it gained.
DOUBTFUL_GAIN_SHARE = 0.1
# With fewer unknowns than this, BLAS's own threads cost more than they give.
THREADED_UNKNOWNS = 20_000


class Candidate(NamedTuple):
    variables: np.ndarray
    mesh: Mesh
    assessment: Assessment


class Adaptation:
    """Holds the best mesh so far. The first is `start`, or else the initial one."""

    def __init__(self, search: Search, case: Case, start: Mesh | None, *, is_refined: bool = False) -> None:
        self.search = search
        self.case = case
        self.loss = search.loss
        self.objective = self.loss.objective
        self.minimised = self.loss.minimised
        self.is_fresh = start is None
        self.is_refined = is_refined
        self.resolution: float | None = None
        self.effort = SEARCHING if search.is_repeatable else POLISHING
        form, mesh_map = self.minimised.form, self.loss.map_at(case)
        if start is None:
            variables, mesh = np.zeros(mesh_map.size), form.placed(mesh_map.initial, case)
        else:
            variables, mesh = mesh_map.variables(start.at_rest()), form.placed(start, case)
            if mesh.topology != self.minimised.initial.topology or not keeps_floor(mesh_map, mesh):
                mesh = self.loss.mesh(variables, case)
        self.start = mesh
        self._aim_from(variables, mesh)

    def _aim_from(self, variables: np.ndarray, mesh: Mesh) -> None:
        self.case = self.objective.prepared(mesh, self.case.parameters)
        self.best = Candidate(variables, mesh, self.objective.assess(mesh, self.case, None, self.effort))
        # The latest mesh decides the rule, since the search goes on near it.
        self.latest = self.best.assessment
        self.first_loss = self.latest.loss

    def aim(self) -> None:
        """A goal's weights depend on the mesh. So they are set again after a rough descent."""
        self.approach()
        if self.objective.is_linearised and self.search.is_repeatable:
            self.descend_roughly()
            self._aim_from(self.best.variables, self.best.mesh)
            self.is_fresh = False

    def approach(self) -> None:
        """Descend through the easier cases that lead to this one."""
        case, first = self.case, self.best
        if not self.loss.mesh_map.size or not (
            stages := self.objective.continuation(first.mesh, case, self.latest.rule)
        ):
            return
        for stage in stages:
            self._turn_to(stage)
            self.resolution = STAGE_RESOLUTION * self.objective.max_stopping_gain
            if stage is stages[0] or not self._attempt(self.search.descend, None, None):
                self.descend(self.resolution)
            self.is_fresh = False
        self._turn_to(case)
        if first.assessment.loss < self.best.assessment.loss:
            self.best, self.latest = first, first.assessment

    def _turn_to(self, case: Case) -> None:
        shortening = self.effort._replace(may_shorten=True)
        self.case, self.latest = case, self.objective.assess(self.best.mesh, case, self.latest.rule, shortening)
        self.best = self.best._replace(assessment=self.latest)

    def descend_roughly(self) -> None:
        self.descend(ROUGH_RESOLUTION * self.squared_error())

    def squared_error(self) -> float:
        """The size of what a goal's loss can gain."""
        return self.objective.squared_error(self.case)

    def descend(self, resolution: float | None = None) -> None:
        """With a `resolution`, it stops once it gains less than that in the squared relative error."""
        if resolution is None and self.objective.is_linearised:
            resolution = AIMED_RESOLUTION * self.squared_error()
        self.resolution = resolution and min(resolution, self.objective.max_stopping_gain)
        if not self.loss.mesh_map.size:
            return
        guess = self._equidistributed() if self.is_fresh and self.search.is_repeatable else None
        if guess is None:
            self._descend_from()
            return
        if self.search.is_dear(self.latest.rule):  # the first mesh is far too coarse for the load
            self._try(guess, self.latest.rule, self.effort._replace(may_shorten=True))
            self.latest = self.best.assessment
            self._descend_from()
            return
        for origin in (guess, self.best.variables.copy()):
            self._descend_from(origin)

    def explore(self) -> None:
        """Look for a better mesh in the neighbouring basins."""
        if not self.loss.mesh_map.size:
            return
        # What the first meshes needed may be far more than the best one does.
        shortening = self.effort._replace(may_shorten=True)
        self.latest = self.objective.assess(self.best.mesh, self.case, self.best.assessment.rule, shortening)
        self._attempt(self.search.explore, None, self.latest.rule)

    def result(self) -> CheckedSolution:
        """The solution of the user's own problem on the best mesh."""
        return self._solved(self.best.mesh)

    def _solved(self, mesh: Mesh) -> CheckedSolution:
        result = checked_solution(self.objective.equation, mesh, self.case.parameters, self.best.assessment.rule)
        return result._replace(solution=with_goal(result.solution, self.objective.goal))

    def no_worse_than_start(self, result: CheckedSolution) -> CheckedSolution:
        if not self.objective.goal:
            if may_resonate(self.minimised.form):  # the residual does not show how that amplifies the error
                with suppress(RfemError):
                    return min(result, self._solved(self.start), key=lambda own: estimate_of(own.solution).value)
            return result
        estimate = self.objective.error(result.solution)
        if estimate.is_unbounded:
            for message in estimate.warnings():
                warn(message)
            return result
        return self.better_of_both(result)

    def better_of_both(self, result: CheckedSolution) -> CheckedSolution:
        """The loss of a goal bounds its error. On the first mesh, the error's own parts may happen to cancel."""
        first = self._solved(self.start)
        return min(result, first, key=lambda own: largest_change(own.solution, self.objective.goal))

    def report(self, final: CheckedSolution) -> None:
        """Cells that are too coarse for a peak may shrink around it, so only the last `result` is reported on."""
        solution, result, messages = final
        for message in messages:
            warn(message)
        searched = self.best.assessment.checked
        gain = (self.first_loss - self.best.assessment.loss) / float(usable_scale(self.best.assessment.scale))
        if result.miss.size > MAX_QUADRATURE_ERROR or searched.miss.size < DOUBTFUL_GAIN_SHARE * gain:
            report_quadrature(solution, result)
        else:
            report(self.minimised, searched.rule, searched.miss)
        warn_of_breaches(self.loss.mesh_map, solution.mesh)
        warn_of_problem(self.objective.equation, [self.case], (solution.mesh, result.state.u))
        for message in resolution_warnings(result_of(solution), is_adapted=True):
            warn(message)

    def _descend_from(self, origin: np.ndarray | None = None) -> None:
        """Descend from `origin`, or from the best mesh, and again for as long as the result needs a longer rule.

        After each leg with a dear rule, the cells may have shrunk enough for a shorter one.
        """
        legs = 0
        least_rule = None
        while True:
            rule = self.latest.rule
            is_leg = self.search.is_dear(rule)
            gain = self._attempt(self.search.descend, origin, least_rule if is_leg else rule)
            if gain is None:
                return
            if gain > 0:
                origin = None
            if is_leg:
                legs += 1
                if not gain:
                    self.latest = self.best.assessment
                if legs == MOST_LEGS or gain < LEG_RESOLUTION * self.minimised.typical_error:
                    return
            elif self.latest.rule == rule:
                return
            else:
                least_rule = rule._replace(size=math.ceil(RULE_GROWTH * rule.size))

    def _attempt(
        self,
        stage: Callable[[np.ndarray, Setting, float], np.ndarray],
        origin: np.ndarray | None,
        least_rule: Rule | None,
    ) -> float | None:
        """Run a stage with the latest rule. The result is what it truly gained; None if it found no other mesh."""
        before = self.best
        scale = float(usable_scale(max(before.assessment.scale, self.latest.scale)))
        setting = Setting(self.latest.rule, self.case, scale, self.resolution, self.is_refined)
        rival = np.inf if origin is None else before.assessment.loss / scale
        with one_blas_thread() if self.minimised.pattern.size < THREADED_UNKNOWNS else nullcontext():
            variables = stage(before.variables if origin is None else origin, setting, rival)
        if variables is before.variables:
            return None
        self._try(variables, least_rule, self.effort)
        return (before.assessment.loss - self.best.assessment.loss) / scale

    def _try(self, variables: np.ndarray, rule: Rule | None, effort: Effort) -> None:
        """Assess their mesh, with rules from this one on, and keep it if it is the best so far."""
        mesh = self.loss.mesh(variables, self.case)
        self.latest = self.objective.assess(mesh, self.case, rule, effort)
        scale = float(usable_scale(max(self.best.assessment.scale, self.latest.scale)))
        if self.latest.loss < self.best.assessment.loss - LEAST_GAIN * scale:
            self.best = Candidate(variables, mesh, self.latest)

    def _equidistributed(self) -> np.ndarray | None:
        """A second start, from the data alone, if the load varies fast.

        A narrow source between the nodes leaves almost no trace in the solution, and so none in the gradient.
        """
        rule = self.best.assessment.rule
        if rule.size < self.minimised.degree + FAST_LOAD_POINTS:
            return None
        mesh = self.minimised.initial.at_rest().equidistributed(self._load_sizes, rule.size)
        try:
            return None if mesh is None else self.loss.mesh_map.variables(mesh)
        except RfemError:  # not every map can start from a mesh
            return None

    def _load_sizes(self, fractions: np.ndarray) -> np.ndarray:
        """Roughly the size of the volume loads on the initial mesh, as (points, cells)."""
        form, mesh = self.minimised.form, self.minimised.initial_at(self.case)
        rules = [LineRule(fractions, np.ones(len(fractions))).for_all_cells()] * form.dimension
        sizes = np.zeros((len(fractions) ** form.dimension, mesh.cell_count))
        u = np.asarray(self.best.assessment.checked.state.u)
        for integrand in self.minimised.integrands():
            if integrand.dimension == form.dimension:
                cells = integrand.cells(mesh)
                with np.errstate(all="ignore"):
                    sizes[:, cells] += integrand.density(mesh, self.case, u)(cells, rules)[LOAD_SIZE]
        return sizes
