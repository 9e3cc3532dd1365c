"""The default search of `adapt`: L-BFGS from a start, then from neighbouring basins for as long as one is better."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from rfem_core.adaptation.lbfgs import LOSS_NOISE, Iterate, Stopping, minimise
from rfem_core.adaptation.loss import MeshLoss, Slope
from rfem_core.equations.guard import first_rule
from rfem_core.equations.state import START, Start
from rfem_core.fem.quadrature import Rule
from rfem_core.kernels.case import Case
from rfem_core.util.errors import warn


@dataclass(frozen=True)
class Budget:
    """How much a search may do. Its seconds come from a cost model, never from a clock, so that runs repeat."""

    seconds: float = 4.0  # for one descent, or for all exploring
    gradient_overhead: float = 1e-3  # the seconds of a gradient beside its arithmetic
    # The overhead grows with the pieces that are integrated apart, such as the faces of a box, beyond so many.
    # Counting them saves 44 % of a fin's gradients, for 0.3 % of its error.
    pieces_in_overhead: float = 3
    newton_overhead: float = 5  # the factor on it for Newton's method
    # A quadrature point costs this many times more on the host than compiled. It saves 45 % of a 2D peak's gradients.
    host_point_factor: float = 5
    # A goal's loss only bounds its error, so exploring gets this share. It saves half of the gradients or more.
    goal_exploring_share: float = 0.1
    max_iterations: int = 1500  # of a descent
    # A descent may take this many iterations, whatever they cost. Against 25, they gain 10 % on 37,000 unknowns.
    min_iterations: int = 100
    # Where refinement has shared the error out, the nodes have less far to go. It saves 14 % of the gradients.
    min_iterations_on_refined: int = 25
    max_trial_iterations: int = 200  # of a descent in a neighbouring basin
    # A rule is costly if a gradient takes this many times longer than with the shortest rule,
    costly_factor: float = 10  # which exempts a mesh that is only large, and gains 8 % on the finest L-shape;
    costly_gradients: int = 25  # and if the seconds then buy no more gradients than this.
    # A descent with a costly rule pauses after so many iterations, for a shorter rule to be tried. At narrow 2D peaks
    # that is 2 to 7 times faster, for 1.2 to 2.1 times the error.
    costly_iterations: int = 8


BUDGET = Budget()
# A descent ends when it gains less than this share of a typical squared error. A trial must win by as much.
TOLERANCE_SHARE = 1e-4
# The first neighbours lie this many times fewer cells away than an axis has. It halves the gradients on 64 cells.
CELLS_PER_REACH = 6


class Setting(NamedTuple):
    """What is held while the variables change. A descent ends at gains below `min_gain`, if there is one."""

    rule: Rule
    case: Case
    scale: float
    min_gain: float | None
    is_refined: bool


class Search(ABC):
    """Lowers the loss of one case. `advance` is told how many steps have been taken."""

    # Whether it is cheap to run again: from another start, or with another rule.
    is_repeatable = False

    def __init__(self, loss: MeshLoss, advance: Callable[[int], None], steps: int | None) -> None:
        self.loss = loss
        self.advance = advance
        self.steps = steps
        self._best: tuple[Setting, Slope] | None = None

    def latest_case(self, setting: Setting) -> Case:
        """Return the case in which Newton's method starts from the solution with the least loss so far."""
        if self._best is None or self._best[0] is not setting:
            return setting.case
        return setting.case | {START: Start(self._best[1].state.without_status(), self._best[1].mesh)}

    @abstractmethod
    def descend(self, variables: np.ndarray, setting: Setting, rival: float) -> np.ndarray:
        """Return better variables. The descent may give up if it cannot get below the loss `rival`."""

    def explore(self, variables: np.ndarray, setting: Setting, rival: float) -> np.ndarray:
        """Return better variables in another basin, or else `variables` itself."""
        return variables

    def is_costly(self, rule: Rule) -> bool:
        """Return whether a descent with this rule pauses early, so that a shorter rule can be tried."""
        return False


class LocalSearch(Search):
    """The default search. With `steps`, no descent has more iterations than that, and exploring no more evaluations."""

    is_repeatable = True
    evaluations = 0

    @property
    def tolerance(self) -> float:
        return max(TOLERANCE_SHARE * self.loss.minimised.typical_error, LOSS_NOISE)

    def _point(self, setting: Setting, x: np.ndarray, *, with_gradient: bool = True) -> Iterate:
        case, least = (
            self.latest_case(setting),
            self._best[1].loss if self._best and self._best[0] is setting else np.inf,
        )
        slope = (self.loss.slope if with_gradient else self.loss.value)(setting.rule, x, case, setting.scale)
        if self.loss.minimised.is_iterated and slope.loss < least:
            self._best = setting, slope
        self.evaluations += 1
        self.advance(self.evaluations)
        self.loss.minimised.solver.raise_for_backend(slope.status, " during adapt")
        is_finite = np.isfinite(slope.loss) and np.isfinite(slope.gradient).all()
        return Iterate(x, slope.loss if is_finite else np.inf, slope.gradient)

    def _minimum(self, setting: Setting, start: np.ndarray, stopping: Stopping) -> Iterate:
        return minimise(partial(self._point, setting), start, self.loss.mesh_map.preconditioner, stopping)

    def _seconds(self, rule: Rule) -> float:
        return self.loss.objective.gradient_seconds(rule, BUDGET.host_point_factor)

    def _affordable_gradients(self, rule: Rule) -> int:
        pieces = sum(len(equation.space.pieces) for equation in self.loss.objective.equations)
        overhead = BUDGET.gradient_overhead * max(1, pieces / BUDGET.pieces_in_overhead)
        overhead *= BUDGET.newton_overhead if self.loss.minimised.is_iterated else 1
        return int(BUDGET.seconds / (self._seconds(rule) + overhead))

    def is_costly(self, rule: Rule) -> bool:
        is_long = self._seconds(rule) > BUDGET.costly_factor * self._seconds(first_rule(self.loss.minimised))
        return self.steps is None and is_long and self._affordable_gradients(rule) <= BUDGET.costly_gradients

    def descend(self, variables: np.ndarray, setting: Setting, rival: float) -> np.ndarray:
        fewest = BUDGET.min_iterations_on_refined if setting.is_refined else BUDGET.min_iterations
        iterations = self.steps or min(max(self._affordable_gradients(setting.rule), fewest), BUDGET.max_iterations)
        if self.is_costly(setting.rule):
            iterations = BUDGET.costly_iterations
        stopping = Stopping(iterations, self.tolerance, rival)
        if setting.min_gain is not None:
            stopping = stopping._replace(tolerance=setting.min_gain, relative_gain=np.inf)
        end = self._minimum(setting, variables, stopping)
        if not np.isfinite(end.value) and (np.isinf(rival) or not variables.any()):
            warn(
                "The search could not start, since the loss or its gradient in the nodes is not finite on its first "
                "mesh. Look for a singularity in the data, or in a plugin's mesh map or assembler."
            )
        return end.x

    def explore(self, variables: np.ndarray, setting: Setting, rival: float) -> np.ndarray:
        """Move to a better neighbour for as long as there is one, and then look half as far away.

        This is most of the cost on a box. It lowers the error up to 3.4 times, for two materials or a layer.
        """
        if self.is_costly(setting.rule):  # at a narrow 2D peak it took 2.6 times the gradients, and gained nothing
            return variables
        share = BUDGET.goal_exploring_share if self.loss.objective.is_linearised else 1
        limit = self.evaluations + (self.steps or share * self._affordable_gradients(setting.rule))
        best = self._point(setting, variables, with_gradient=False)
        initial = self.loss.minimised.initial
        reach = max(1, round(initial.cell_count ** (1 / initial.dimension)) // CELLS_PER_REACH)
        while reach:
            better = self._better_neighbour(setting, best, reach, limit)
            if better is None:
                reach //= 2
            else:
                best = better
        return best.x

    def _better_neighbour(self, setting: Setting, best: Iterate, reach: int, limit: float) -> Iterate | None:
        def loss(x: np.ndarray) -> float:
            return self._point(setting, x, with_gradient=False).value if self.evaluations < limit else np.inf

        to_beat = best.value - self.tolerance
        stopping = Stopping(BUDGET.max_trial_iterations, self.tolerance, rival=best.value)
        # A flaw of the rule leads down without end, so a trial pauses to be checked as soon as it seems to win. That
        # saves three quarters of the gradients at a narrow load.
        goals = [to_beat, -np.inf] if self.loss.objective.depends_on_rule else [-np.inf]
        for start in self.loss.mesh_map.neighbours(best.x, reach, loss):
            if self.evaluations >= limit:
                break
            found = None
            for goal in goals:
                trial = self._minimum(setting, start if found is None else found.x, stopping._replace(goal=goal))
                if trial.value < to_beat:
                    trial = self._unbiased(setting, trial)
                if not trial.value < (to_beat if found is None else found.value):
                    break
                found = trial
            if found is not None:
                return found
        return None

    def _unbiased(self, setting: Setting, point: Iterate) -> Iterate:
        """Return the point with its quadrature bias added. Without this, a narrow load takes 7 times the gradients."""
        if not self.loss.objective.depends_on_rule:
            return point
        bias = self.loss.objective.quadrature_bias(self.loss.mesh(point.x, setting.case), setting.case, setting.rule)
        return point._replace(value=point.value + max(bias, 0.0) / setting.scale)
