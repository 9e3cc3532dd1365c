"""The default search of `adapt`: L-BFGS from a start, then from neighbouring basins for as long as one is better."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from rfem_core.adaptation.lbfgs import ROUNDING, Iterate, Stopping, minimise
from rfem_core.adaptation.loss import MeshLoss
from rfem_core.equations.guard import first_rule
from rfem_core.fem.quadrature import Rule
from rfem_core.kernels.case import Case
from rfem_core.util.errors import warn

# The default effort of one stage, in nominal seconds; what each gradient costs beside its arithmetic; and the
# iterations that a descent may take however dear they are.
EFFORT = 4.0
GRADIENT_OVERHEAD = 1e-3
FEWEST_GRADIENTS = 100
# Refinement has already shared the error out, so there the nodes have less far to go.
FEWEST_ON_REFINED = 25
# That overhead grows with the pieces that are integrated apart, such as the faces of a box, beyond so many.
FEW_PARTS = 3
# The loss of a goal only bounds its error, so the best basin is worth just this share of the effort.
AIMED_SHARE = 0.1
# A rule is dear if it makes a gradient this many times dearer than the shortest rule does, and the effort then
# buys no more gradients than this. A descent with it takes just so many iterations.
DEAR_FACTOR = 10
DEAR_GRADIENTS = 25
LEG_ITERATIONS = 8
# On the host a quadrature point costs this many times what it does in a compiled program.
POINT_FACTOR = 5
# The most iterations of a descent, and of one that only tries a neighbouring basin.
DESCENT_ITERATIONS = 1500
TRIAL_ITERATIONS = 200
# A descent ends when it gains less than this share of a typical squared error. A trial must win by as much.
TOLERANCE_SHARE = 1e-4
# The first neighbours lie this many times fewer cells away than an axis has.
FIRST_REACH = 6


class Setting(NamedTuple):
    """What is held while the variables change. A gain below `resolution`, if there is one, is not worth having."""

    rule: Rule
    case: Case
    scale: float
    resolution: float | None = None
    is_refined: bool = False


class Search(ABC):
    """Lowers the loss of one case. `advance` is told how many steps have been taken."""

    # Whether it is cheap to run again: from another start, or with another rule.
    is_repeatable = False

    def __init__(self, loss: MeshLoss, advance: Callable[[int], None]) -> None:
        self.loss = loss
        self.advance = advance

    @abstractmethod
    def descend(self, variables: np.ndarray, setting: Setting, rival: float) -> np.ndarray:
        """Better variables. It may give up if it cannot get below the loss `rival`."""

    def explore(self, variables: np.ndarray, setting: Setting, rival: float) -> np.ndarray:
        """Better variables in another basin, or else `variables` itself."""
        return variables

    def is_dear(self, rule: Rule) -> bool:
        """Whether a descent with this rule stops after a short leg, so that a shorter one can be tried."""
        return False


class LocalSearch(Search):
    """With `steps`, no descent has more iterations than that, and no exploration more gradients."""

    is_repeatable = True

    def __init__(self, loss: MeshLoss, advance: Callable[[int], None], steps: int | None) -> None:
        super().__init__(loss, advance)
        self.steps = steps
        self.evaluations = 0
        self.tolerance = max(TOLERANCE_SHARE * loss.minimised.typical_error, ROUNDING)

    def _point(self, setting: Setting, x: np.ndarray, with_gradient: bool = True) -> Iterate:
        slope = (self.loss.slope if with_gradient else self.loss.value)(setting.rule, x, setting.case, setting.scale)
        self.evaluations += 1
        self.advance(self.evaluations)
        self.loss.minimised.solver.raise_for_backend(slope.status, " during adapt")
        is_finite = np.isfinite(slope.loss) and np.isfinite(slope.gradient).all()
        return Iterate(x, slope.loss if is_finite else np.inf, slope.gradient)

    def _minimum(self, setting: Setting, start: np.ndarray, stopping: Stopping) -> Iterate:
        return minimise(partial(self._point, setting), start, self.loss.mesh_map.preconditioner, stopping)

    def _affordable(self, rule: Rule) -> int:
        """The gradients that the effort of one stage buys."""
        objective = self.loss.objective
        parts = sum(len(own.space.pieces) for own in objective.equations)
        overhead = GRADIENT_OVERHEAD * max(1, parts / FEW_PARTS)
        return int(EFFORT / (objective.gradient_seconds(rule, POINT_FACTOR) + overhead))

    def is_dear(self, rule: Rule) -> bool:
        equation = self.loss.minimised
        own, least = (self.loss.objective.gradient_seconds(r, POINT_FACTOR) for r in (rule, first_rule(equation)))
        return self.steps is None and own > DEAR_FACTOR * least and self._affordable(rule) <= DEAR_GRADIENTS

    def descend(self, variables: np.ndarray, setting: Setting, rival: float) -> np.ndarray:
        fewest = FEWEST_ON_REFINED if setting.is_refined else FEWEST_GRADIENTS
        iterations = self.steps or min(max(self._affordable(setting.rule), fewest), DESCENT_ITERATIONS)
        stopping = Stopping(LEG_ITERATIONS if self.is_dear(setting.rule) else iterations, self.tolerance, rival)
        if setting.resolution is not None:
            stopping = stopping._replace(tolerance=setting.resolution, relative_gain=np.inf)
        end = self._minimum(setting, variables, stopping)
        if not np.isfinite(end.value) and (np.isinf(rival) or not variables.any()):
            warn(
                "The search could not start, since the loss or its gradient in the nodes is not finite on its first "
                "mesh. Look for a singularity in the data, or in a plugin's mesh map or assembler."
            )
        return end.x

    def explore(self, variables: np.ndarray, setting: Setting, rival: float) -> np.ndarray:
        if self.is_dear(setting.rule):
            return variables
        share = AIMED_SHARE if self.loss.objective.is_linearised else 1
        limit = self.evaluations + (self.steps or share * self._affordable(setting.rule))
        best = self._point(setting, variables, with_gradient=False)
        initial = self.loss.minimised.initial
        reach = max(1, round(initial.cell_count ** (1 / initial.dimension)) // FIRST_REACH)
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
        stopping = Stopping(TRIAL_ITERATIONS, self.tolerance, rival=best.value)
        # A flaw of the rule leads down without end, so a trial that may have found one is confirmed early.
        goals = [to_beat, -np.inf] if self.loss.objective.depends_on_rule else [-np.inf]
        for start in self.loss.mesh_map.neighbours(best.x, reach, loss):
            if self.evaluations >= limit:
                break
            found = None
            for goal in goals:
                trial = self._minimum(setting, start if found is None else found.x, stopping._replace(goal=goal))
                if trial.value < to_beat:
                    trial = self._confirmed(setting, trial)
                if not trial.value < (to_beat if found is None else found.value):
                    break
                found = trial
            if found is not None:
                return found
        return None

    def _confirmed(self, setting: Setting, point: Iterate) -> Iterate:
        """The point without what the rule flatters it by."""
        if not self.loss.objective.depends_on_rule:
            return point
        quadrature_bias = self.loss.objective.quadrature_bias(
            self.loss.mesh(point.x, setting.case), setting.case, setting.rule
        )
        return point._replace(value=point.value + max(quadrature_bias, 0.0) / setting.scale)
