"""Refines an unstructured mesh, and raises the degree, until some cases are as accurate as they must be."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float, Int

from rfem_core.arrays.types import TINY
from rfem_core.equations.choice import MAX_DEGREE
from rfem_core.equations.guard import AUXILIARY, QUADRATURE_TOLERANCE, REPORTED, Demand
from rfem_core.estimates.dirichlet_data import missed_data
from rfem_core.estimates.indicators import cell_errors, point_force_weights
from rfem_core.estimates.singularities import exponent_at
from rfem_core.form.geometry import is_well_placed
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.topology.periodic import nearest
from rfem_core.mesh.unstructured.mesh import UnstructuredMesh
from rfem_core.objectives.base import Objective
from rfem_core.outputs.sampling import Result
from rfem_core.solution.solution import Solution, estimate_of, result_of, with_goal
from rfem_core.solution.solve import CheckedSolution, checked_solution

HIGHEST_DEGREE = {1: MAX_DEGREE, 2: MAX_DEGREE, 3: 4}
# On a refined mesh with more unknowns than this, moving the nodes costs far more than refining for the same gain.
MAX_MOVED_DOFS = {2: 150_000, 3: 10_000}  # by dimension
GEOMETRY_LIMITS = "on this geometry"
# No cell is cut below this share of its coordinates,
MIN_SIZE_BY_POSITION = 1e-11
# nor below this share of the largest cell.
MIN_SIZE_BY_LARGEST = 1e-40
# The marking threshold is sought within this factor below the largest error,
THRESHOLD_RANGE = 1e12
# by so many bisections of its logarithm.
THRESHOLD_BISECTIONS = 30


@dataclass(frozen=True)
class Steps:
    """How large a step of refinement is, and when the steps end. A gain is the factor that divides the error."""

    min_gain: float = 1.5  # a step seeks what doubling the cells would give, and at least this
    min_useful_gain: float = 1.04  # a step that the limits cut down to less is not taken
    # The last step seeks this much more than it must. It saves 44 % of an L-shape's gradients at degree 1, and has to
    # exceed `min_useful_gain`.
    overshoot: float = 1.05
    # The degree rises in place of cuts that would add this share of the unknowns that it adds. On an L-shape, 0 and 1
    # take 2 to 4 times the unknowns.
    degree_preference: float = 0.3
    # After a step that gains less than this power of what it sought, the other kind of step goes first. That saves
    # 17 % of the unknowns at a front.
    poor_gain_power: float = 0.5
    min_progress: float = 0.02  # a step that lowers the least error by a smaller share is idle
    max_idle_steps: int = 6
    unresolved_error: float = 0.3  # above it the cells do not resolve the data, and a step may well gain nothing
    quadrature_share: float = 0.01  # of the squared error, which quadrature may miss


@dataclass(frozen=True)
class SingularityTest:
    """A vertex is singular if u ~ r^a there, with a < max_exponent. It saves two thirds of an L-shape's unknowns."""

    max_exponent: float = 0.95
    min_error_share_at_corner: float = 0.01  # a corner with less is not tested
    min_error_share_elsewhere: float = 0.3  # finds jumps that the mesh does not show; Kellogg's problem needs it
    max_star_factor: float = 6  # see `_star_factor`
    max_halvings: int = 12  # of the cells at such a vertex, in one step


STEPS = Steps()
SINGULARITY = SingularityTest()


class Limits(NamedTuple):
    max_dofs: int
    fixed_degree: int | None

    def reached(self, degree: int) -> str:
        """Return the words that follow "The tolerance is not met" at these limits."""
        return f"within the limits of {self.max_dofs:,} unknowns and degree {degree}: loosen it, or raise `max_dofs`"


class SpaceSize(NamedTuple):
    """The topology of a mesh, and a degree."""

    mesh: Any  # a TensorMesh or an UnstructuredMesh, as the ladder's domain has it
    degree: int


class Marks(NamedTuple):
    """How often each cell is bisected, and how often the cells at each singular vertex are then halved."""

    cuts: Int[np.ndarray, " cells"]
    levels: dict[int, int]


def _halvings_left(mesh: UnstructuredMesh) -> Float[np.ndarray, " cells"]:
    """Return how often each cell can still be halved."""
    sizes = mesh.sizes()
    least = np.maximum(MIN_SIZE_BY_POSITION * np.abs(mesh.centres()).max(1), MIN_SIZE_BY_LARGEST * sizes.max())
    return np.floor(np.log2(sizes / least)).clip(0)


def _marks_for(
    mesh: UnstructuredMesh,
    degree: int,
    squares: Float[np.ndarray, " cells"],
    exponents: Mapping[int, float],
    gain: float,
) -> Marks:
    """Return the marks that should divide the error by `gain` with the fewest cells, by equidistributing it.

    A bisection divides a cell's squared error by 2^(2 p / d), and shares it between two. Where the solution goes as
    r^a from a vertex, halving the cells there, its star, divides theirs by 2^(2 a).
    """
    d, room = mesh.dimension, _halvings_left(mesh)
    stars = {vertex: np.flatnonzero((mesh.cells == vertex).any(1)) for vertex in exponents}
    smooth = squares.copy()
    for star in stars.values():
        smooth[star] = 0

    def marked(threshold: float) -> tuple[Marks, float]:
        cuts = np.ceil(np.log2(smooth / threshold + TINY) / (1 + 2 * degree / d)).clip(0, d * room.clip(max=1))
        left = (smooth * 2 ** (-2 * degree / d * cuts)).sum()
        levels = {}
        for vertex, star in stars.items():
            # A level adds about as many cells as bisecting each of the star d times, and gains less.
            kept = 2 ** (-2 * exponents[vertex])
            wanted = np.log(threshold / (squares[star].mean() * (1 - kept) / d + TINY)) / np.log(kept)
            levels[vertex] = int(np.clip(np.ceil(wanted), 0, min(SINGULARITY.max_halvings, room[star].min())))
            left += squares[star].sum() * kept ** levels[vertex]
        return Marks(cuts.astype(int), levels), left

    high = squares.max()
    low = high / THRESHOLD_RANGE
    # What the limits on a step leave cannot be made up for elsewhere.
    least = marked(low)[1]
    wanted = max(squares.sum() / gain**2, 2 * least)
    wanted = min(wanted, (least + squares.sum()) / 2 if wanted >= squares.sum() else wanted)
    for _ in range(THRESHOLD_BISECTIONS):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if marked(middle)[1] <= wanted else (low, middle)
    return marked(low)[0]


class Survey(NamedTuple):
    """The worst error of the cases on an unmoved mesh, and the largest share of each cell in its square.

    `exponents` holds the a of each vertex from which the solution goes as r^a, and `underestimate` is the factor by
    which an estimate falls short for that. Allowing for it lowers the true error of Kellogg's problem by 16 %.
    """

    error: float
    squares: Float[np.ndarray, " cells"]
    exponents: dict[int, float]
    underestimate: float
    checked: CheckedSolution

    @property
    def solution(self) -> Solution:
        return self.checked.solution


def _star_factor(solution: Solution, squares: np.ndarray, is_in_star: np.ndarray) -> float:
    """Return the factor by which the indicators at singular vertices fall short of the full estimate.

    It is the same at every level of refinement. Applying it saves up to a third of an L-shape's unknowns.
    """
    missed = estimate_of(solution).value ** 2 - squares.sum()
    return float(np.clip(1 + missed / (squares[is_in_star].sum() + TINY), 1, SINGULARITY.max_star_factor))


def _raised_to(error: float, squares: np.ndarray, result: Result) -> np.ndarray:
    """Return the shares of the cells in a raised error. The indicators did not show it, so they decide only half.

    That half counts the cells that miss their Dirichlet data too. The other half goes by the error of the energy.
    """
    missed = missed_data(result)
    of_goal = squares + np.bincount(missed.cells, missed.sizes**2, len(squares))
    of_energy = point_force_weights(result) * cell_errors(result)
    return error**2 / 2 * (of_goal / (of_goal.sum() + TINY) + of_energy / (of_energy.sum() + TINY))


class Refinement:
    """A space that is refined step by step for some cases. `objective_on(mesh, degree)` gives their objective."""

    def __init__(
        self, objective_on: Callable[[Mesh, int], Objective], space: SpaceSize, cases: Sequence[Case], limits: Limits
    ) -> None:
        self._objective_on = objective_on
        self.limits = limits
        self.cases = list(cases)
        self._exponents: dict[int, float] = {}
        self._star_factor: float | None = None
        self._degree_preference = STEPS.degree_preference
        self._is_full = False
        self._final: CheckedSolution | None = None
        self._go_to(space, 1.0)
        self.is_unbounded = self.objective.is_unbounded(self.survey.solution)

    @property
    def is_worth_moving(self) -> bool:
        return self.objective.minimised.pattern.size <= MAX_MOVED_DOFS[self.space.mesh.dimension]

    def unmoved(self) -> tuple[Objective, CheckedSolution]:
        """Return the objective, and the solution of the worst case with quadrature that is fit to be reported."""
        checked = self.survey.checked
        if checked is not self._final:
            result = result_of(checked.solution)
            checked = self._solved(result.mesh, result.given_case, REPORTED)
        return self.objective, checked

    def _solved(self, mesh: Mesh, case: Case, demand: Demand) -> CheckedSolution:
        checked = checked_solution(self.objective.equation, mesh, case, None, demand)
        checked = checked._replace(solution=with_goal(checked.solution, self.objective.goal))
        self._final = checked if demand is REPORTED else None
        return checked

    def _go_to(self, space: SpaceSize, expected_error: float, *, may_be_last: bool = False) -> None:
        self.space = space
        self.objective = self._objective_on(*space)
        tolerance = max(STEPS.quadrature_share * expected_error**2, QUADRATURE_TOLERANCE)
        demand = REPORTED if may_be_last and not self.is_worth_moving else AUXILIARY._replace(tolerance=tolerance)
        surveys = [self._surveyed(case, demand) for case in self.cases]
        worst = max(surveys, key=lambda survey: survey.error)
        exponents = {vertex: self._exponents[vertex] for survey in surveys for vertex in survey.exponents}
        self.survey = worst._replace(squares=np.max([survey.squares for survey in surveys], 0), exponents=exponents)

    def survey_again(self, more_cases: Sequence[Case], *, in_full: bool) -> None:
        """Add cases. With `in_full`, each survey from now on takes the full estimate, and not the cheap one."""
        self.cases += more_cases
        self._is_full |= in_full
        self._go_to(self.space, self.survey.error)

    def _surveyed(self, case: Case, demand: Demand) -> Survey:
        mesh = self.objective.minimised.form.placed(self.space.mesh, case)
        checked = self._solved(mesh, case, demand)
        solution = checked.solution
        squares = self.objective.indicators(solution)
        self._is_full |= missed_data(result_of(solution)).largest ** 2 > squares.sum()
        if self._is_full:
            squares = _raised_to(self.objective.error(solution).cautious, squares, result_of(solution))
        exponents = self._singular_vertices(solution, squares)
        if self.objective.goal or not exponents or self._is_full:
            return Survey(float(np.sqrt(squares.sum())), squares, exponents, 1.0, checked)

        stars = {vertex: (self.space.mesh.cells == vertex).any(1) for vertex in exponents}
        if self._star_factor is None:
            self._star_factor = _star_factor(solution, squares, np.any(list(stars.values()), axis=0))
        # A cell of degree p resolves a corner down to 1 / p^2 of its size, so even the richer space keeps some error.
        resolved = (self.space.degree / self.objective.minimised.space.enriched(self.space.mesh)[1]) ** 2
        seen, whole = squares.copy(), squares.copy()
        for vertex, star in stars.items():
            seen[star] = self._star_factor * squares[star]
            whole[star] = seen[star] / (1 - resolved ** (2 * exponents[vertex]))
        return Survey(float(np.sqrt(whole.sum())), whole, exponents, float(np.sqrt(whole.sum() / seen.sum())), checked)

    def _singular_vertices(self, solution: Solution, squares: np.ndarray) -> dict[int, float]:
        """Return the exponent of each singular vertex. Each is tested once. In 3D, edges are singular instead."""
        mesh, form = solution.mesh, self.objective.equation.form
        if mesh.dimension > 2 or not self.objective.minimised.runs_on_host:
            return {}
        cells, corners = mesh.cells, nearest(form.corners(mesh), np.asarray(mesh.points))[1]
        at_vertices = np.bincount(cells.ravel(), squares.repeat(cells.shape[1]))
        suspects = corners[at_vertices[corners] > SINGULARITY.min_error_share_at_corner * squares.sum()].tolist()
        # The jumps of a coefficient that is a function of x make corners that the mesh does not show.
        worst = int(at_vertices.argmax())
        if at_vertices[worst] > SINGULARITY.min_error_share_elsewhere * squares.sum():
            suspects.append(worst)
        for vertex in suspects:
            if vertex not in self._exponents:
                self._exponents[vertex] = exponent_at(result_of(solution), np.asarray(mesh.points[vertex]))
        return {vertex: exponent for vertex, exponent in self._exponents.items() if exponent < SINGULARITY.max_exponent}

    def reach(self, target: float) -> str | None:
        """Go on until the error is at most `target`. If that cannot be, return the reason."""
        best, idle_steps = (self.space, self.objective, self.survey), 0
        while self.survey.error > target and not self.is_unbounded:
            error, degree = self.survey.error, self.space.degree
            if self.objective.floor(self.survey.solution) > target:
                return GEOMETRY_LIMITS
            gain = min(STEPS.overshoot * error / target, max(2 ** (degree / self.space.mesh.dimension), STEPS.min_gain))
            space = self._following(gain)
            if space is None:
                return self.limits.reached(degree)
            form = self.objective.minimised.form
            if not all(is_well_placed(form, form.placed(space.mesh, case)) for case in self.cases):
                return "since finer cells cannot follow the shape; mesh the part in a shape that is nearer to this one"
            self._go_to(space, error / gain, may_be_last=error / gain <= target)
            self._degree_preference = STEPS.degree_preference
            if error < gain**STEPS.poor_gain_power * self.survey.error and error < STEPS.unresolved_error:
                self._degree_preference = 0.0 if space.degree == degree else np.inf
            idle_steps += 1
            if self._has_gained(best[2]) or self.survey.error >= STEPS.unresolved_error:
                best, idle_steps = (self.space, self.objective, self.survey), 0
            if idle_steps == STEPS.max_idle_steps and self.objective.goal and not self._is_full:
                # The indicators of a goal may point to one place after another, as those of a peak do along a layer.
                self.survey_again((), in_full=True)
                best, idle_steps = (self.space, self.objective, self.survey), 0
            if idle_steps == STEPS.max_idle_steps:
                self.space, self.objective, self.survey = best
                return "since the error no longer falls as the cells get smaller"
        return None

    def _has_gained(self, best: Survey) -> bool:
        """Return whether the error has fallen, or else the energy's, since a raised error may stay for many steps."""
        if self._is_full:
            now, before = (cell_errors(result_of(survey.solution)).sum() for survey in (self.survey, best))
            if now < (1 - STEPS.min_progress) ** 2 * before:
                return True
        return not self.survey.error > (1 - STEPS.min_progress) * best.error

    def _following(self, gain: float) -> SpaceSize | None:
        """Return the next space, or a lesser one that is within the limits."""
        (mesh, degree), survey = self.space, self.survey
        placed = cast(UnstructuredMesh, survey.solution.mesh)
        room = self.limits.max_dofs / max(survey.solution.dofs, 1)
        degree_growth = ((degree + 1) / degree) ** mesh.dimension
        can_raise = (
            self.limits.fixed_degree is None and degree < HIGHEST_DEGREE[mesh.dimension] and degree_growth < room
        )
        can_raise &= not self.objective.equation.form.pins_without_nodes(degree + 1)
        while gain > STEPS.min_useful_gain:
            marks = _marks_for(placed, degree, survey.squares, survey.exponents, gain)
            finer = self._cut(marks)
            growth = finer.cell_count / mesh.cell_count
            if can_raise and growth - 1 > self._degree_preference * (degree_growth - 1):
                finer = self._cut(marks._replace(cuts=0 * marks.cuts))
                is_within_limits = degree_growth * finer.cell_count < room * mesh.cell_count
                return SpaceSize(finer if is_within_limits else mesh, degree + 1)
            if 1 < growth <= room:
                return SpaceSize(finer, degree)
            gain = np.sqrt(gain)
        return SpaceSize(mesh, degree + 1) if can_raise else None

    def _cut(self, marks: Marks) -> Mesh:
        form = self.objective.equation.form
        return self.space.mesh.cut(marks.cuts, marks.levels, [link.shift for link in form.links])
