"""The one loop that meets a tolerance: attempt, estimate, keep the best, and climb to a richer space or give up.

A `Ladder` gives the spaces, and answers for its kind of domain. A subclass of `ToleranceLoop` says what an attempt is:
`adapt` moves the nodes for one case, and `train` trains a network.
"""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from rfem_core.adaptation.refinement import HIGHEST_DEGREE, Limits, Refinement, SpaceSize
from rfem_core.equations.choice import equation_on
from rfem_core.form.lowering.cache import fitted, weak_form
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.domain import Elements
from rfem_core.objectives.base import Objective
from rfem_core.objectives.choice import objective_for
from rfem_core.problem.problem import Problem
from rfem_core.solution.solution import Solution
from rfem_core.solution.solve import CheckedSolution
from rfem_core.solver.backend import Backend
from rfem_core.util.errors import RfemError, ToleranceError

Result = TypeVar("Result")

# Errors come from differences of energies, which resolve their squares to about 1e-14.
FINEST_TOLERANCE = 1e-6
FIRST_DEGREE = 2


@dataclass(frozen=True)
class Margins:
    """The factors that lie between a tolerance and the errors that are asked for. The defaults are for one case."""

    # The estimate in the energy norm comes from below, so it must be under this share of the tolerance.
    energy: float = 0.85
    # The estimate of a goal must be under this share, since the errors of two spaces may happen to be alike.
    goal: float = 0.5
    # Moving the nodes of a refined mesh is expected to leave this share of the error. Counting on that saves up to a
    # third of the unknowns on the L-shape.
    left_by_moving: float = 0.7
    # It leaves more at degree 1. Expecting so halves the gradients there.
    left_by_moving_at_degree_1: float = 0.85
    # After a miss, a mesh is refined by this factor more than would just have been enough.
    retry: float = 1.0
    # A family's first space meets this share of the tolerance in a few cases, since worse ones are yet to be met.
    pilot: float = 0.7


ONE_CASE = Margins()
# The worst of many cases is not one whose errors cancel. One network may gain little on a mesh that is refined for
# all cases. And a miss costs a whole training run.
FAMILY = Margins(goal=1.0, left_by_moving=1.0, left_by_moving_at_degree_1=1.0, retry=1.25)


@dataclass(frozen=True)
class Accuracy:
    """A request for a relative error: of each output in `goal`, or else in the energy norm."""

    tolerance: float
    goal: tuple[str, ...]
    limits: Limits
    margins: Margins
    backend: str | Backend

    @property
    def target(self) -> float:
        """The estimated error at which the tolerance counts as met."""
        return self.tolerance * (self.margins.goal if self.goal else self.margins.energy)


def checked_tolerance(tolerance: object) -> float:
    if not isinstance(tolerance, numbers.Real) or not FINEST_TOLERANCE <= float(tolerance) < 1:
        raise RfemError(
            "`tolerance` is a relative error, in the energy norm or of a goal: below 1, and at least the limit of "
            f"{FINEST_TOLERANCE:g} that float64 energies resolve. Got {tolerance!r}."
        )
    return float(tolerance)


class Rung(NamedTuple):
    """A space to attempt. The other fields are what refinement has found out about it."""

    space: SpaceSize
    # The error that an attempt should reach. It is None if the mesh has not been fitted to the solution.
    expected_error: float | None = None
    # The factor by which an estimate falls short, because of singular vertices.
    underestimate: float = 1.0
    # Gives the objective and the solution on the unmoved mesh, if that is too large to be worth moving.
    unmoved: Callable[[], tuple[Objective, CheckedSolution]] | None = None
    # A solution whose error no mesh brings down, if one was met.
    unbounded: Solution | None = None

    @property
    def is_refined(self) -> bool:
        return self.expected_error is not None


@dataclass(frozen=True)
class Attempt(Generic[Result]):
    """A solution or a model in one space, with its estimated error."""

    result: Result
    error: float
    space: SpaceSize
    dofs: int
    # The cases that the next space should serve too.
    worst_cases: Sequence[Case] = ()
    # Why no space at all can meet the tolerance, if that has shown.
    dead_end: str | None = None
    # Whether its estimate exceeds what the richer space alone shows, which is all that the indicators know.
    is_raised: bool = False


class Ladder(ABC):
    """A sequence of ever richer spaces for some cases of a problem."""

    def __init__(self, problem: Problem, elements: Elements, cases: list[Case], accuracy: Accuracy) -> None:
        self.domain = weak_form(problem).domain
        self.first_mesh = self.domain.coarse_mesh() if elements is None else self.domain.initial_mesh(elements)
        self.cases = cases
        self.accuracy = accuracy
        self.objective_on = partial(objective_on_mesh, problem, cases, accuracy.goal, accuracy.backend)

    def first(self) -> Rung:
        """Return the space to attempt first."""
        degree = self.accuracy.limits.fixed_degree
        return Rung(SpaceSize(self.first_mesh, FIRST_DEGREE if degree is None else degree))

    @abstractmethod
    def above(self, attempt: Attempt[Result]) -> Rung | str:
        """Return the space to try after a miss, or else the obstacle, in words that follow "It is not met"."""


@dataclass(frozen=True)
class Scaling:
    """How large a step on a box is."""

    gain_per_degree: float = 2  # one degree more is expected to divide the error by this
    two_degrees_beyond: float = 30  # a miss by this factor adds two; it saves up to 27 % of a layer's unknowns
    # A step seeks this much more than it must. Without it an L-shape takes 705 unknowns for 1e-2, and not 496, though
    # most other problems then take 6 to 23 % fewer.
    overshoot: float = 1.3
    min_growth: float = 1.2  # of the cells along an axis, if the degree stays
    max_growth: float = 2.0
    min_useful_growth: float = 1.15  # if the limits allow less, another attempt is not worth its cost


SCALING = Scaling()


class ScalingLadder(Ladder):
    """The ladder of a box, which raises the degree and multiplies the cells along every axis."""

    def above(self, attempt: Attempt[Result]) -> Rung | str:
        (mesh, old_degree), limits, dimension = attempt.space, self.accuracy.limits, self.domain.dimension
        shortfall = attempt.error / self.accuracy.target
        degree = old_degree
        if limits.fixed_degree is None:
            degree = min(degree + (2 if shortfall > SCALING.two_degrees_beyond else 1), HIGHEST_DEGREE[dimension])
        # The factor by which the nodes along an axis may still grow.
        room = (limits.max_dofs / max(attempt.dofs, 1)) ** (1 / dimension)
        if degree > old_degree * room:
            degree = old_degree
        # What the higher degree is not expected to give must come from more cells, with an error that goes as h^p.
        remaining = SCALING.overshoot * shortfall / SCALING.gain_per_degree ** (degree - old_degree)
        least = 1.0 if degree > old_degree else SCALING.min_growth
        growth = min(max(remaining ** (1 / degree), least), SCALING.max_growth, room * old_degree / degree)
        finer = self.domain.scaled_mesh(mesh, max(growth, 1.0))
        has_grown = growth >= SCALING.min_useful_growth and finer.cell_count > mesh.cell_count
        return Rung(SpaceSize(finer, degree)) if degree > old_degree or has_grown else limits.reached(old_degree)


class RefiningLadder(Ladder):
    """The ladder of an unstructured mesh, which is refined until moving the nodes is expected to do the rest.

    Each mesh is cut from the unmoved one before it, since moving the nodes uses up the quality of the cells.
    """

    _refinement: Refinement | None = None
    _obstacle: str | None = None

    def first(self) -> Rung:
        space, margins = super().first().space, self.accuracy.margins
        share_left = margins.left_by_moving_at_degree_1 if space.degree == 1 else margins.left_by_moving
        return self._refined(self._refinement_from(space), share_left)

    def above(self, attempt: Attempt[Result]) -> Rung | str:
        refinement = self._refinement_from(attempt.space)
        if self._obstacle is not None and not attempt.worst_cases:
            return self._obstacle
        if attempt.worst_cases or attempt.is_raised:
            refinement.survey_again(attempt.worst_cases, in_full=attempt.is_raised)
        before = refinement.space
        if refinement.survey.error > 0:
            rung = self._refined(refinement, self.accuracy.margins.retry * attempt.error / refinement.survey.error)
            if rung.space is not before:
                return rung
        return self._obstacle or "since nothing shows where the error lies"

    def _refinement_from(self, space: SpaceSize) -> Refinement:
        """Return the refinement so far. It begins at `space`, which for a resumed run is not the first."""
        if self._refinement is None:
            self._refinement = Refinement(self.objective_on, space, self.cases, self.accuracy.limits)
        return self._refinement

    def _refined(self, refinement: Refinement, share_left: float) -> Rung:
        """Refine until an attempt meets the target, if it leaves this share of the unmoved mesh's error."""
        self._obstacle = refinement.reach(self.accuracy.target / share_left)
        if self._obstacle is None and share_left < 1 and not refinement.is_worth_moving:
            return self._refined(refinement, 1.0)
        survey = refinement.survey
        unmoved = None if refinement.is_worth_moving else refinement.unmoved
        unbounded = survey.solution if refinement.is_unbounded else None
        return Rung(refinement.space, share_left * survey.error, survey.underestimate, unmoved, unbounded)


def ladder_for(problem: Problem, elements: Elements, cases: list[Case], accuracy: Accuracy) -> Ladder:
    kind = RefiningLadder if weak_form(problem).domain.has_one_size else ScalingLadder
    return kind(problem, elements, cases, accuracy)


@dataclass
class ToleranceLoop(ABC, Generic[Result]):
    """Climbs a ladder until an attempt meets the tolerance."""

    ladder: Ladder
    best: Attempt[Result] | None = field(default=None, init=False)
    result_name: ClassVar[str]  # what messages call a result

    @abstractmethod
    def attempt(self, rung: Rung) -> Attempt[Result]:
        """Compute a result in this space, and estimate its error."""

    @abstractmethod
    def describe(self, best: Attempt[Result]) -> str:
        """Return sentences that tell the user how near the best attempt came."""

    def run(self, latest: Attempt[Result]) -> Result:
        """Go on from a first attempt, and return the first result that meets the tolerance."""
        tolerance = f"{self.ladder.accuracy.tolerance:g}"
        while True:
            if self.best is None or latest.error < self.best.error:
                self.best = latest
            if latest.dead_end is not None:
                return self.give_up(f"No mesh meets the tolerance {tolerance}. {latest.dead_end}", latest)
            if np.isnan(latest.error):
                return self.give_up(f"Cannot tell whether {tolerance} is met, since the estimate is NaN.", latest)
            if latest.error <= self.ladder.accuracy.target:
                return self.accept(latest)
            above = self.ladder.above(latest)
            if isinstance(above, str):
                message = f"The tolerance {tolerance} is not met {above}. {self.describe(self.best)}"
                if self.best.error <= self.ladder.accuracy.tolerance:
                    message += f" An estimate can be low, so it must be below {self.ladder.accuracy.target:g}."
                return self.give_up(message, latest, obstacle=above)
            latest = self.attempt(above)

    def accept(self, attempt: Attempt[Result]) -> Result:
        return attempt.result

    def give_up(self, message: str, latest: Attempt[Result], obstacle: str | None = None) -> Result:
        """Raise a `ToleranceError` with the best result. A subclass may settle for a result in its place."""
        best = self.best or latest
        raise ToleranceError(f"{message} The error's `best` attribute holds that {self.result_name}.", best.result)


def objective_on_mesh(
    problem: Problem, cases: list[Case], goal: tuple[str, ...], backend: str | Backend, mesh: Mesh, degree: int
) -> Objective:
    """Return the objective in one space. Raise an `RfemError` unless the problem is well posed in these cases."""
    equation = equation_on(fitted(problem, mesh)[0], mesh, degree, backend)
    for case in cases:
        equation.check(case)
    return objective_for(equation, cases, goal)
