"""The objective interface: all that `adapt` and `train` know of what they minimise."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays.types import Array, Scalar
from rfem_core.equations.base import Equation, State
from rfem_core.equations.cost import gradient_seconds
from rfem_core.equations.guard import (
    SEARCHING,
    CheckedState,
    Effort,
    Errors,
    RuleChoice,
    checked_solve,
    rule_for_cases,
    search_demand,
)
from rfem_core.estimates.energy import Estimate
from rfem_core.estimates.indicators import cell_errors, fading
from rfem_core.fem.quadrature import Rule
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.solution.solution import Solution, estimate_of, result_of
from rfem_core.util.errors import RfemError

# A scale below this has underflowed, as it does for a problem with no load.
LEAST_SCALE = 1e-280
# A further problem with the same matrix costs this share of the first.
OTHER_PROBLEM_SHARE = 0.5


class Measurement(NamedTuple):
    loss: Array
    state: State


class Assessment(NamedTuple):
    """A measurement on the host, whose loss no quadrature flatters."""

    loss: float
    scale: float
    checked: CheckedState

    @property
    def rule(self) -> Rule:
        return self.checked.rule


class Objective(ABC):
    """The loss that chooses the mesh for `equation`. It solves `minimised`, which may be a surrogate of that.

    Its methods take a case that `prepared` has made: the parameters, and all else that is fixed while nodes move.
    """

    # The outputs that it serves, and whether its cases depend on the mesh.
    goal: tuple[str, ...] = ()
    is_linearised = False
    # No descent may end while it gains this much.
    max_stopping_gain = np.inf

    def __init__(self, equation: Equation, minimised: Equation) -> None:
        self.equation = equation
        self.minimised = minimised

    @property
    def equations(self) -> list[Equation]:
        """Those of all problems that a measurement solves."""
        return [self.minimised]

    @property
    def depends_on_rule(self) -> bool:
        return any(equation.depends_on_rule for equation in self.equations)

    def gradient_seconds(self, rule: Rule, point_factor: float = 1.0) -> float:
        """The nominal cost of a measurement with its gradient."""
        own, *others = (gradient_seconds(each, rule, point_factor) for each in self.equations)
        return own + OTHER_PROBLEM_SHARE * sum(others)

    def prepared(self, mesh: Mesh, case: Case) -> Case:
        """The case for a search near this mesh."""
        return case

    def squared_error(self, case: Case) -> float:
        """The squared relative error in the energy norm on the mesh that the case was aimed from, or a typical one."""
        return self.minimised.typical_error

    def prepared_many(self, cases: Case, examples: Sequence[tuple[Mesh, Case]]) -> Case:
        """A case for each row of parameters. The examples are good meshes, each with its parameters."""
        return cases

    def continuation(self, mesh: Mesh, case: Case, rule: Rule) -> list[Case]:
        """Easier cases, whose best meshes lead from this one to that of the case."""
        return []

    def during_training(self, cases: Case, share: float) -> Case:
        """The cases that a training run has in place of these, after this share of its steps."""
        return cases

    @abstractmethod
    def measure(self, mesh: Mesh, case: Case, rule: Rule) -> Measurement:
        """The loss is differentiable in the mesh, on the host and in JAX."""

    def scale(self, rule: Rule, mesh: Mesh, case: Case, state: State) -> Array:
        """The difference of two losses, over this, is a difference of squared relative errors."""
        return np.ones(())

    def assess(self, mesh: Mesh, case: Case, rule: Rule | None, effort: Effort) -> Assessment:
        """Return the true loss, and the shortest rule from `rule` on that an optimiser can use near this mesh."""
        checked = checked_solve(self.minimised, mesh, case, rule, search_demand(self.minimised, effort))
        scale = self.minimised.on_host(self.scale, checked.rule)(mesh, case, checked.state)
        return Assessment(self._true_loss(mesh, case, checked), float(scale), checked)

    def _true_loss(self, mesh: Mesh, case: Case, checked: CheckedState) -> float:
        """Return the loss of a solution whose quadrature has been checked."""
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(self.measure(mesh, case, checked.rule).loss, nan=np.inf))

    def quadrature_bias(self, mesh: Mesh, case: Case, rule: Rule) -> float:
        """The true loss of the solution by this rule, less the loss that the rule gives; infinite if there is none."""
        try:
            truth = self.assess(mesh, case, rule, SEARCHING)
        except RfemError:
            return np.inf
        with np.errstate(all="ignore"):
            return truth.loss - float(self.measure(mesh, case, rule).loss)

    def rule_for_cases(
        self, cases: Iterable[tuple[Mesh, Case]], rule: Rule | None, effort: Effort, skipped: Errors = ()
    ) -> RuleChoice:
        """The rule that `assess` finds for all of several meshes, each with its parameters."""
        return rule_for_cases(self.minimised, cases, search_demand(self.minimised, effort), rule, skipped)

    def penalty_weight(self, mesh: Mesh, case: Case, rule: Rule, state: State, scale: Scalar) -> Array:
        """Return the weight of a map's penalty: a typical squared relative error, constant to the optimiser."""
        return np.asarray(self.minimised.typical_error)

    def error(self, solution: Solution) -> Estimate:
        """An estimate of the relative error that the loss stands for."""
        return estimate_of(solution)

    def indicators(self, solution: Solution) -> Float[np.ndarray, " cells"]:
        """The share of each cell in the square of that error, whose sum is a cheaper estimate."""
        return fading(result_of(solution)) * cell_errors(result_of(solution))

    def floor(self, solution: Solution) -> float:
        """What is left of that error however fine the mesh, where that shows."""
        return 0.0

    def is_unbounded(self, solution: Solution) -> bool:
        """Whether that error is one that no mesh brings down."""
        return bool(len(result_of(solution).jumps.sizes))


def usable_scale(scale: Array | float) -> np.ndarray:
    return np.where(scale > LEAST_SCALE, scale, 1.0)
