"""The mesh for a general problem: that with the least residual, in the dual norm of `estimates.residual`.

On a mesh that misses a layer, the residual is larger by many orders of magnitude, and has many minima. So the loss
is its logarithm; and a search starts with so much diffusion that its first mesh resolves the layers, and takes that
away in stages.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array, Scalar
from rfem_core.equations.base import Equation
from rfem_core.equations.guard import TRAINING, Effort
from rfem_core.equations.state import START, State, worst_status
from rfem_core.estimates.residual import ResidualNorm
from rfem_core.fem.operator import Operator
from rfem_core.fem.quadrature import Rule
from rfem_core.form.norms import flows, may_resonate, scales_of
from rfem_core.kernels.case import Case, Key
from rfem_core.mesh.base import Mesh
from rfem_core.objectives.base import Assessment, Measurement, Objective
from rfem_core.objectives.goal import DualGoal
from rfem_core.objectives.surrogates import DIFFUSION_FACTOR, with_diffusion_factor
from rfem_core.outputs.sampling import Function
from rfem_core.studies.batch import Batch, constant_family

RESIDUAL_ROUNDING = 1e-20  # of the squared norm: a smaller squared residual is rounding
PENALTY_WEIGHT = 0.3  # of a map's penalty, in units of the logarithm
COST_FACTOR = 8  # the cost of a measurement, over that of one solve of a symmetric problem
SOURCE_WEIGHT = (
    0.1  # on the squared residual of a field; only its values are read, which have less error than its slopes
)
FIRST_FACTOR = Key("first factor on the diffusion")  # the entry of a case that holds that of its first stage


@dataclass(frozen=True)
class Stages:
    """The continuation from an artificial diffusion to the true one."""

    first_peclet: float = 1.0  # the Peclet number of a cell in the first stage
    ratio: float = 3.0  # of the diffusion in one stage to that in the next
    resolved_share: float = 0.05  # of the squared norm: a mesh with a smaller squared residual resolves a stage
    training_share: float = 0.5  # of its steps: after these, training has reached the true diffusion


STAGES = Stages()


class LeastResidual(Objective):
    """The loss log(|r|^2 / 2), times a typical squared error. Its scale is 1."""

    def __init__(self, equation: Equation, minimised: Equation) -> None:
        super().__init__(equation, minimised)
        self.norm = ResidualNorm(self.minimised, with_diffusion_factor(self.minimised.form))
        self.unit = self.minimised.typical_error
        # The fields whose errors the mesh can lower.
        sources = [(i, each) for i, each in enumerate(self.minimised.sources) if each.shares_mesh]
        self._sources = [(i, LeastResidual(each.equation, each.equation)) for i, each in sources]

    def gradient_seconds(self, rule: Rule, point_factor: float = 1.0) -> float:
        of_sources = sum(source.gradient_seconds(rule, point_factor) for _, source in self._sources)
        return COST_FACTOR * super().gradient_seconds(rule, point_factor) + of_sources

    # The cases

    def prepared(self, mesh: Mesh, case: Case) -> Case:
        return super().prepared(mesh, case) | {DIFFUSION_FACTOR: np.ones(()), FIRST_FACTOR: self._first_factor(case)}

    def prepared_many(self, cases: Case, examples: Sequence[tuple[Mesh, Case]]) -> Case:
        first = np.array([self._first_factor(case) for case in cases.each_row()])
        return super().prepared_many(cases, examples) | {DIFFUSION_FACTOR: np.ones(len(first)), FIRST_FACTOR: first}

    def _first_factor(self, case: Case) -> Array:
        """Return the factor on the diffusion k that gives the Peclet number |b| h / 2 k of the first stage."""
        if not flows(self.minimised.form) or self.minimised.form.has_fields:
            return np.ones(())
        peclet = scales_of(self.minimised.form, case).steepness * self._spacing / 2
        return np.maximum(peclet / STAGES.first_peclet, 1.0)

    @cached_property
    def _spacing(self) -> float:
        return float(np.median(self.minimised.initial.lengths())) / self.minimised.degree

    def continuation(self, mesh: Mesh, case: Case, rule: Rule) -> list[Case]:
        """Return the stages of artificial diffusion, from the hardest one that the mesh resolves."""
        first = case[FIRST_FACTOR]
        factors = np.geomspace(1, first, 1 + math.ceil(math.log(first, STAGES.ratio)))
        stages = [case | {DIFFUSION_FACTOR: factor} for factor in factors]
        for count, stage in enumerate(stages[:-1]):
            with np.errstate(all="ignore"):
                size, u, _ = self.norm(mesh, stage, rule)
                if size < STAGES.resolved_share * self._size_of(mesh, stage, u, rule):
                    return stages[count:0:-1]
        return stages[:0:-1]

    def during_training(self, cases: Case, share: float) -> Case:
        """Give all cases the same bound on their Peclet number, which rises during the run."""
        first = cases[FIRST_FACTOR]
        return cases | {DIFFUSION_FACTOR: np.maximum(first / first.max() ** (share / STAGES.training_share), 1.0)}

    # The loss

    def _size_of(self, mesh: Mesh, case: Case, u: Array, rule: Rule) -> Array:
        return Operator(self.norm.space, mesh, case, rule).stored(u)

    def solved(self, mesh: Mesh, case: Case, rule: Rule) -> tuple[Case, State | None]:
        """Return the case with the differentiable fields that the form reads; and the solution, if that took one."""
        equation = self.minimised
        if not (equation.sources or equation.form.is_nonlinear):
            return case, None
        state = equation.with_derivatives(mesh, case, rule, equation.solve(*ops.stop_gradient((mesh, case)), rule))
        return equation.case_at(mesh, case.without(START), state), state

    def measure(self, mesh: Mesh, case: Case, rule: Rule) -> Measurement:
        return self.measure_solved(mesh, *self.solved(mesh, case, rule), rule)

    def measure_solved(self, mesh: Mesh, case: Case, state: State | None, rule: Rule) -> Measurement:
        size, u, status = self.norm(mesh, case, rule)
        stored = self._size_of(*ops.stop_gradient((mesh, case)), u, rule)
        if state is not None:
            status = worst_status(state.status, [status])
            for i, source in self._sources:
                solved = state.sources[i]
                case_there = source.minimised.case_at(mesh, case.without_fields, solved)
                loss, measured = source.measure_solved(mesh, case_there, solved, rule)
                size = size + SOURCE_WEIGHT * stored * source.relative_size(loss, measured.stored)
        loss = self.unit * ops.log(size + RESIDUAL_ROUNDING * stored + TINY)
        if may_resonate(self.norm.form):  # the gradient of the size holds this already
            loss = loss - self.unit * ops.log(stored + TINY)
        measured = State(u, ops.stop_gradient(loss), stored, status)
        return Measurement(loss, measured if state is None else ops.stop_gradient(state._replace(status=status)))

    def relative_size(self, loss: Array, stored: Array) -> Array:
        """Return the squared relative residual that a loss stands for."""
        return ops.exp(loss / self.unit) / (1.0 if may_resonate(self.norm.form) else stored + TINY)

    def penalty_weight(self, mesh: Mesh, case: Case, rule: Rule, state: State, scale: Scalar) -> Array:
        return np.asarray(PENALTY_WEIGHT * self.unit)


class ResidualGoal(DualGoal):
    """The mesh for some outputs of a general problem.

    The error of an output is the residual of u, tested with the error of its dual z. So the loss is the logarithm of
    the product of the two residuals, which needs no weights. Several duals share their factor equally.
    """

    plain: LeastResidual

    def __init__(self, plain: LeastResidual, names: tuple[str, ...], cases: Sequence[Case]) -> None:
        super().__init__(plain, names, cases)
        self._residuals = [plain, *(LeastResidual(dual.equation, dual.equation) for dual in self.duals)]
        self._weights = [1 / 2, *[1 / 2 / len(self.duals)] * len(self.duals)]

    def gradient_seconds(self, rule: Rule, point_factor: float = 1.0) -> float:
        return sum(residual.gradient_seconds(rule, point_factor) for residual in self._residuals)

    def prepared(self, mesh: Mesh, case: Case) -> Case:
        return self._linearised(self._solution(mesh, self.plain.prepared(mesh, case))).without_fields

    def prepared_many(self, cases: Case, examples: Sequence[tuple[Mesh, Case]]) -> Case:
        """Linearise each case on the initial mesh, in the first stage, which that mesh resolves."""
        equation, cases = self.minimised, self.plain.prepared_many(cases, examples)
        first = cases.rows(0)
        rule = self.plain.rule_for_cases([(equation.initial_at(first), first)], None, TRAINING).rule

        def row(shared: None, mesh: Mesh, case: Case) -> Case:
            case, _ = self.plain.solved(mesh, case, rule)
            solution = Function(equation.space, mesh, case, self.plain.norm(mesh, case, rule).u)
            return self._linearised(solution).without_fields

        batch = Batch(equation, row, self.plain.gradient_seconds(rule), is_sweep=False)
        linearised = batch(constant_family(equation.form, equation.initial), self.plain.during_training(cases, 0.0))
        return jax.tree.map(np.nan_to_num, linearised) | cases

    def continuation(self, mesh: Mesh, case: Case, rule: Rule) -> list[Case]:
        """Return the longest list of stages, since a dual has its layers where the flow comes in."""
        return max((residual.continuation(mesh, case, rule) for residual in self._residuals), key=len)

    def during_training(self, cases: Case, share: float) -> Case:
        return self.plain.during_training(cases, share)

    def measure(self, mesh: Mesh, case: Case, rule: Rule) -> Measurement:
        case, solved = self.plain.solved(mesh, case, rule)
        of_duals = (residual.measure(mesh, case, rule) for residual in self._residuals[1:])
        losses, (state, *duals) = zip(self.plain.measure_solved(mesh, case, solved, rule), *of_duals)
        loss = ops.total(weight * loss for weight, loss in zip(self._weights, losses))
        return Measurement(loss, state._replace(status=worst_status(state.status, (z.status for z in duals))))

    def penalty_weight(self, mesh: Mesh, case: Case, rule: Rule, state: State, scale: Scalar) -> Array:
        return self.plain.penalty_weight(mesh, case, rule, state, scale)

    def assess(self, mesh: Mesh, case: Case, rule: Rule | None, effort: Effort) -> Assessment:
        parts = [self.plain.assess(mesh, case, rule, effort)]
        case = self.minimised.case_at(mesh, case, parts[0].checked.state)
        parts += [residual.assess(mesh, case, rule, effort) for residual in self._residuals[1:]]
        checked = parts[0].checked._replace(rule=max(part.rule for part in parts))
        return Assessment(sum(weight * part.loss for weight, part in zip(self._weights, parts)), 1.0, checked)
