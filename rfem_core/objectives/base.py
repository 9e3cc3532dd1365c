"""The objective interface: all that `adapt` and `train` know of what they minimise."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays.types import Array, Scalar
from rfem_core.equations.base import Equation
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
from rfem_core.equations.newton import NEWTON
from rfem_core.equations.state import START, TOLERANCE, Start, State
from rfem_core.estimates.energy import Estimate
from rfem_core.estimates.indicators import cell_errors, point_force_weights
from rfem_core.fem.quadrature import Rule
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.solution.solution import Solution, estimate_of, result_of
from rfem_core.studies.batch import Batch, constant_family, stays_on_host
from rfem_core.util.errors import RfemError

NEWTON_SHARE = 0.03  # of a typical squared error: what Newton's method may leave while a mesh is sought,
MAX_NEWTON_TOLERANCE = 1e-5  # up to this
TRAINING_FACTOR = 10  # on both, for a network, whose steps are noisy
MIN_SCALE = 1e-280  # a smaller scale has underflowed, as it does for a problem with no load
OTHER_PROBLEM_SHARE = 0.5  # of the cost of a problem: that of a further one with the same matrix


class Measurement(NamedTuple):
    loss: Array
    state: State


class Assessment(NamedTuple):
    """The true loss on a mesh and its scale, found on the host with checked quadrature."""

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

    goal: tuple[str, ...] = ()  # the outputs that it serves
    is_linearised = False  # whether its cases depend on the mesh that they were prepared on

    def __init__(self, equation: Equation, minimised: Equation) -> None:
        self.equation = equation
        self.minimised = minimised

    @property
    def equations(self) -> list[Equation]:
        """The equations that a measurement solves."""
        return [self.minimised]

    @property
    def depends_on_rule(self) -> bool:
        return any(equation.depends_on_rule for equation in self.equations)

    def gradient_seconds(self, rule: Rule, point_factor: float = 1.0) -> float:
        """Return the nominal cost of a measurement with its gradient."""
        first, *others = (gradient_seconds(each, rule, point_factor) for each in self.equations)
        return first + OTHER_PROBLEM_SHARE * sum(others)

    def prepared(self, mesh: Mesh, case: Case) -> Case:
        """Return the case for a search near this mesh. Newton's method starts from the solution on that."""
        if not self.minimised.is_iterated:
            return case
        state = self.minimised.solve_on_host(mesh, case, self._rough_rule)
        return case | {START: Start(state.without_status(), mesh), TOLERANCE: self._newton_tolerance}

    @property
    def _newton_tolerance(self) -> np.ndarray:
        return np.clip(NEWTON_SHARE * self.minimised.typical_error, NEWTON.tolerance, MAX_NEWTON_TOLERANCE)

    @property
    def _rough_rule(self) -> Rule:
        return Rule(self.minimised.degree + 2)

    def squared_error(self, case: Case) -> float:
        """Return the squared relative error on the mesh that the case was prepared on, or a typical one."""
        return self.minimised.typical_error

    def prepared_many(self, cases: Case, examples: Sequence[tuple[Mesh, Case]]) -> Case:
        """Prepare a batch of cases. The examples are good meshes, each with its case."""
        equation = self.minimised
        if not equation.is_iterated:
            return cases

        def row(shared: None, mesh: Mesh, case: Case) -> Start:
            return Start(equation.solve(mesh, case.parameters, self._rough_rule).without_status(), mesh)

        batch = Batch(equation, row, gradient_seconds(equation, self._rough_rule), is_sweep=False)
        on_host = stays_on_host(equation, cases.row_count)
        states = batch(constant_family(equation.form, equation.initial), cases, on_host=on_host)
        return cases | {START: states, TOLERANCE: np.full(cases.row_count, TRAINING_FACTOR * self._newton_tolerance)}

    def continuation(self, mesh: Mesh, case: Case, rule: Rule) -> list[Case]:
        """Return easier cases, whose best meshes lead from this mesh to the best one for the case."""
        return []

    def during_training(self, cases: Case, share: float) -> Case:
        """Return the cases that a training run uses in place of these, after this share of its steps."""
        return cases

    @abstractmethod
    def measure(self, mesh: Mesh, case: Case, rule: Rule) -> Measurement:
        """Return the loss and the solution. The loss is differentiable in the mesh, on the host and in JAX."""

    def scale(self, rule: Rule, mesh: Mesh, case: Case, state: State) -> Array:
        """Return the s for which (L_1 - L_2) / s is a difference of squared relative errors."""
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
        """Return how far `rule` underestimates the loss on `mesh`.

        bias = L(u_h) - L_rule(u_h), where L is integrated adaptively. An optimiser can lower L_rule by moving
        quadrature points, so a trial mesh must win with the bias added. It is infinite if the solve fails.
        """
        try:
            truth = self.assess(mesh, case, rule, SEARCHING)
        except RfemError:
            return np.inf
        with np.errstate(all="ignore"):
            return truth.loss - float(self.measure(mesh, case, rule).loss)

    def rule_for_cases(
        self, cases: Iterable[tuple[Mesh, Case]], rule: Rule | None, effort: Effort, skipped: Errors = ()
    ) -> RuleChoice:
        """Return the rule that `assess` needs for all of several meshes, each with its case."""
        return rule_for_cases(self.minimised, cases, search_demand(self.minimised, effort), rule, skipped)

    def penalty_weight(self, mesh: Mesh, case: Case, rule: Rule, state: State, scale: Scalar) -> Array:
        """Return the weight of a map's penalty: a typical squared relative error, constant to the optimiser."""
        return np.asarray(self.minimised.typical_error)

    def error(self, solution: Solution) -> Estimate:
        """Return an estimate of the relative error that the loss stands for."""
        return estimate_of(solution)

    def indicators(self, solution: Solution) -> Float[np.ndarray, " cells"]:
        """Return the share of each cell in the square of that error. Their sum is a cheaper estimate."""
        return point_force_weights(result_of(solution)) * cell_errors(result_of(solution))

    def floor(self, solution: Solution) -> float:
        """Return the part of that error that stays however fine the mesh, where it is known."""
        return 0.0

    def is_unbounded(self, solution: Solution) -> bool:
        """Return whether no mesh brings that error down."""
        return bool(len(result_of(solution).jumps.sizes))


def usable_scale(scale: Array | float) -> np.ndarray:
    return np.where(scale > MIN_SCALE, scale, 1.0)
