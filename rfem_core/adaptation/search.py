"""The default search of `adapt`: L-BFGS from a start, then from neighbouring basins for as long as one is better."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rfem_core.adaptation.lbfgs import ROUNDING, Point, minimise
from rfem_core.adaptation.loss import MeshLoss
from rfem_core.equations.cost import gradient_seconds
from rfem_core.fem.quadrature import Rule

# The default effort of one stage, in nominal seconds; what each gradient costs beside its arithmetic; and the
# gradients that a stage may take however dear they are.
EFFORT = 4.0
GRADIENT_OVERHEAD = 2e-4
FEWEST_GRADIENTS = 100
# The most iterations of a descent, and of one that only tries a neighbouring basin.
DESCENT_ITERATIONS = 1500
TRIAL_ITERATIONS = 200
# A descent ends when it gains less than this share of a typical squared error. A trial ends, and must win, by this
# many times that.
TOLERANCE_SHARE = 1e-6
TRIAL_MARGIN = 10
# The first neighbours lie this many times fewer cells away than an axis has.
FIRST_REACH = 6


class Case(NamedTuple):
    """What is held while the variables change."""

    rule: Rule
    parameters: np.ndarray
    scale: float


class Search(ABC):
    """Lowers the loss of one case. `advance` is told how many steps have been taken."""

    # Whether it gains from being run again from another start.
    takes_other_starts = False

    def __init__(self, loss: MeshLoss, advance: Callable[[int], None]) -> None:
        self.loss = loss
        self.advance = advance

    @abstractmethod
    def descend(self, variables: np.ndarray, case: Case, rival: float) -> np.ndarray:
        """Better variables. It may give up if it cannot get below the loss `rival`."""

    def explore(self, variables: np.ndarray, case: Case, rival: float) -> np.ndarray:
        """Better variables in another basin, or else `variables` itself."""
        return variables


class LocalSearch(Search):
    takes_other_starts = True

    def __init__(self, loss: MeshLoss, advance: Callable[[int], None], steps: int | None) -> None:
        super().__init__(loss, advance)
        self.steps = steps
        self.evaluations = 0
        self.tolerance = max(TOLERANCE_SHARE * loss.discretisation.typical_error, ROUNDING)

    def _function(self, case: Case) -> Callable[[np.ndarray], Point]:
        def function(x: np.ndarray) -> Point:
            slope = self.loss.slope(case.rule, x, case.parameters, case.scale)
            self.evaluations += 1
            self.advance(self.evaluations)
            self.loss.discretisation.solver.raise_for_backend(slope.status, " during adapt")
            is_finite = np.isfinite(slope.loss) and np.isfinite(slope.gradient).all()
            return Point(x, slope.loss if is_finite else np.inf, slope.gradient)

        return function

    def _budget(self, rule: Rule) -> int:
        seconds = gradient_seconds(self.loss.discretisation, rule) + GRADIENT_OVERHEAD
        return self.steps or int(max(EFFORT / seconds, FEWEST_GRADIENTS))

    def descend(self, variables: np.ndarray, case: Case, rival: float) -> np.ndarray:
        iterations = self.steps or min(self._budget(case.rule), DESCENT_ITERATIONS)
        preconditioner = self.loss.mesh_map.preconditioner
        return minimise(self._function(case), variables, preconditioner, iterations, self.tolerance, rival).x

    def explore(self, variables: np.ndarray, case: Case, rival: float) -> np.ndarray:
        function = self._function(case)
        limit = self.evaluations + self._budget(case.rule)
        best = function(variables)
        initial = self.loss.discretisation.initial
        reach = max(1, round(initial.cell_count ** (1 / initial.dimension)) // FIRST_REACH)
        while reach:
            better = self._better_neighbour(function, best, reach, limit)
            if better is None:
                reach //= 2
            else:
                best = better
        return variables if best.x is variables else self.descend(best.x, case, np.inf)

    def _better_neighbour(
        self, function: Callable[[np.ndarray], Point], best: Point, reach: int, limit: int
    ) -> Point | None:
        mesh_map = self.loss.mesh_map
        margin = TRIAL_MARGIN * self.tolerance
        for start in mesh_map.neighbours(best.x, reach, lambda x: function(x).value):
            if self.evaluations >= limit:
                break
            trial = minimise(function, start, mesh_map.preconditioner, TRIAL_ITERATIONS, margin, best.value)
            if trial.value < best.value - margin:
                return trial
        return None
