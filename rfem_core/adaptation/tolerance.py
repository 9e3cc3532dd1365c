"""`adapt` for a requested accuracy."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from rfem_core.adaptation.refinement import GEOMETRY_LIMITS, Refinement
from rfem_core.adaptation.spaces import GOAL_MARGIN, MARGIN, Limits, SpaceSize, richer_space
from rfem_core.adaptation.stages import Adaptation
from rfem_core.mesh.base import Mesh
from rfem_core.objectives.base import Objective
from rfem_core.solution.solution import Solution
from rfem_core.util.errors import RfemError, ToleranceError, warn

# A descent ends when a few steps gain less than this share of the squared error that it is expected to reach. That
# is the target, unless it is more than this factor below the error of the space before.
RESOLUTION = 1e-2
EXPECTED_GAIN = 30
# On a refined mesh, moving the nodes is first expected to leave this share of the error; at degree 1, the second.
MOVING_GAIN, LINEAR_MOVING_GAIN = 0.7, 0.85
# On a refined mesh with more unknowns than this, moving the nodes costs far more than refining for the same gain.
LARGEST_MOVED = 150_000
_ZERO_GOAL = "A goal whose true value is zero has no relative error."
_BEST = " The error's `best` attribute holds that solution."

Begin: TypeAlias = Callable[[Mesh, int, Mesh | None], Adaptation]


def is_too_large_to_move(objective: Objective) -> bool:
    equation = objective.minimised
    return equation.form.domain.has_one_size and equation.pattern.size > LARGEST_MOVED


class _Attempts:
    """Adapts in one space after another, and keeps the best solution."""

    def __init__(self, tolerance: float, has_goal: bool) -> None:
        self.tolerance = tolerance
        self.has_goal = has_goal
        self.target = (GOAL_MARGIN if has_goal else MARGIN) * self.tolerance
        self.best: Solution | None = None
        self.best_error = np.inf

    def run(self, adaptation: Adaptation, expected_error: float, unseen: float = 1.0) -> float:
        """The estimated error, times what it does not see. Raises if no other space could do better."""
        self.adaptation = adaptation
        # The error of a goal is not that of its loss.
        adaptation.descend(RESOLUTION * (adaptation.squared_error() if self.has_goal else expected_error**2))
        self.result = adaptation.result()
        try:
            if self.has_goal and adaptation.minimised.form.domain.has_one_size:
                self.result = adaptation.better_of_both(self.result)
            self.estimate = adaptation.objective.error(self.result.solution)
        except RfemError as failure:
            message = f"Cannot tell whether {self.tolerance:g} is met. {failure}"
            raise ToleranceError(message, self.best or self.result.solution) from failure
        error = unseen * self.estimate.value
        if self.best is None or not error >= self.best_error:
            self.best, self.best_error = self.result.solution, error
        if self.estimate.is_unbounded:
            reason = self.estimate.warnings()[0]
            raise self._failure(f"No mesh meets the tolerance {self.tolerance:g}. {reason} A solution was still found.")
        if np.isnan(error):
            raise self._failure(f"Cannot tell whether {self.tolerance:g} is met, since the estimate is NaN.")
        return error

    def _failure(self, message: str) -> ToleranceError:
        self.adaptation.report(self.result)
        return ToleranceError(message + _BEST, self.best)

    def unmet(self, obstacle: str) -> ToleranceError:
        return self._failure(self.shortfall(obstacle))

    def shortfall(self, obstacle: str) -> str:
        assert self.best is not None
        hidden_errors = [hidden.message for hidden in self.estimate.hidden_errors if hidden.size > self.target]
        notes = [*(hidden_errors or [_ZERO_GOAL] * self.has_goal), *self.estimate.notes]
        return (
            f"The tolerance {self.tolerance:g} is not met {obstacle}. The best estimated error is "
            f"{self.best_error:.3g}, with {self.best.dofs:,} unknowns." + "".join(f" {note}" for note in notes)
        )

    def reported(self) -> Solution:
        self.adaptation.report(self.result)
        for message in self.estimate.warnings(self.tolerance):
            warn(message)
        return self.result.solution


def by_scaling(
    begin: Begin, space: SpaceSize, start: Mesh | None, tolerance: float, limits: Limits, has_goal: bool
) -> Solution:
    """On a box: adapt in ever richer spaces, each from the mesh of the one before."""
    attempts = _Attempts(tolerance, has_goal)
    while True:
        adaptation = begin(*space, start)
        if attempts.best is None:
            adaptation.aim()
        error = attempts.run(adaptation, max(attempts.target, min(attempts.best_error, 1.0) / EXPECTED_GAIN))
        if error <= attempts.target:
            return attempts.reported()
        solution, domain = attempts.result.solution, adaptation.minimised.form.domain
        richer = richer_space(domain, space, solution.dofs, error / attempts.target, limits)
        if richer is None:
            raise attempts.unmet(limits.reached(space.degree))
        space, start = richer, solution.mesh if adaptation.can_take_start else None


def by_refining(begin: Begin, refinement: Refinement, start: Mesh | None, tolerance: float) -> Solution:
    """On an unstructured mesh: refine until moving the nodes is expected to do the rest.

    Each mesh is cut from the unmoved one, whose quality the search has not yet spent.
    """
    attempts = _Attempts(tolerance, bool(refinement.objective.goal))
    gain = LINEAR_MOVING_GAIN if refinement.space.degree == 1 else MOVING_GAIN
    while True:
        obstacle = refinement.reach(attempts.target / gain)
        if obstacle is None and gain < 1 and is_too_large_to_move(refinement.objective):
            gain = 1.0
            continue
        (mesh, degree), survey = refinement.space, refinement.survey
        adaptation = begin(mesh, degree, start if start is not None and start.topology is mesh.topology else None)
        adaptation.is_refined = True
        error = attempts.run(adaptation, gain * survey.error, survey.unseen)
        # No refinement lowers the error of the geometry, so a goal's wider margin is given up for it.
        if error <= (MARGIN * tolerance if obstacle == GEOMETRY_LIMITS else attempts.target):
            return attempts.reported()
        if obstacle == GEOMETRY_LIMITS:
            warn(attempts.shortfall(obstacle))
            adaptation.report(attempts.result)
            assert attempts.best is not None
            return attempts.best
        if obstacle is not None or not survey.error > 0:
            raise attempts.unmet(obstacle or "since nothing shows where the error lies")
        gain = error / survey.error
