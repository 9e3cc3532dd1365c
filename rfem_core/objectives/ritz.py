"""The Ritz energy J(u) = a(u, u) / 2 - l(u), whose excess over the exact one is half the squared error."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array, Scalar
from rfem_core.equations.guard import (
    SEARCHING,
    TRAINING,
    CheckedState,
    Demand,
    Effort,
    checked_solve,
    quadrature_error,
    search_demand,
)
from rfem_core.equations.linear import LinearEquation
from rfem_core.equations.norm import least_along, norm_of
from rfem_core.equations.state import State, worst_status
from rfem_core.estimates.indicators import error_and_size
from rfem_core.fem.quadrature import Rule
from rfem_core.kernels.case import Case, Key
from rfem_core.mesh.base import Mesh
from rfem_core.objectives.base import MIN_SCALE, Assessment, Measurement, Objective
from rfem_core.objectives.goal import Dual, DualGoal, result_on
from rfem_core.objectives.surrogates import has_same_matrix
from rfem_core.outputs.sampling import Function
from rfem_core.studies.batch import Batch, constant_family, stays_on_host

MIN_VARYING_SHARE = 1e-12  # of the scale: below this, the energy of what varies is lost in rounding
MIN_ERROR = 1e-7  # a smaller relative error is rounding; an output whose dual has one is exact on every mesh
MAX_RATIO = 1e4  # the largest weight of a dual's squared relative error
DUAL_SHARE = 0.03  # of a dual's squared error: what its quadrature may miss
SQUARED_ERROR = Key("squared error")  # the entry of a case that holds the squared relative error of the solution


class RitzEnergy(Objective):
    """The loss J(u_h), with varying Dirichlet data lifted. Its scale is half the squared norm."""

    def measure(self, mesh: Mesh, case: Case, rule: Rule) -> Measurement:
        state = self.minimised.solve(mesh, case, rule, lifted=self.minimised.form.needs_lifting)
        return Measurement(state.energy, state)

    def scale(self, rule: Rule, mesh: Mesh, case: Case, state: State) -> Array:
        return norm_of(self.minimised, rule, mesh, case, state).size

    def _true_loss(self, mesh: Mesh, case: Case, checked: CheckedState) -> float:
        return float(checked.state.energy)

    def quadrature_bias(self, mesh: Mesh, case: Case, rule: Rule) -> float:
        return quadrature_error(self.minimised, mesh, case, rule, search_demand(self.minimised, SEARCHING))

    def penalty_weight(self, mesh: Mesh, case: Case, rule: Rule, state: State, scale: Scalar) -> Array:
        """Return the typical error, times the share of the energy that no constant accounts for.

        An evenly warm body has no error. The share is rounded to a power of ten, so that it is piecewise constant.
        """
        form = self.minimised.form
        typical_error = np.asarray(self.minimised.typical_error)
        if not any(term.acts_on_value for term in form.terms):
            return typical_error
        xp = ops.namespace(state)
        mean = self.minimised.space.constant(mesh, state.u.mean(1))
        gain = least_along(self.minimised.operator(mesh, case, rule).at(state.u), state.u, state.stored, mean).gain
        share = xp.clip((state.stored - gain) / scale, MIN_VARYING_SHARE, 1.0)
        return typical_error * 10 ** xp.round(xp.log10(share))


class Weighting(NamedTuple):
    """What a case holds for one dual: alpha^2, and the squared relative error of the dual."""

    weight: Array
    squared_error: Array


def _key(dual: Dual) -> Key:
    return Key("weighting", dual.name)


class Goal(DualGoal):
    """The loss J(u) + sum_k alpha_k^2 J(z_k), where z_k is the dual solution of output k.

    The error of a linear output is at most |u - u_h| |z - z_h|, and each energy exceeds its least value by half the
    square of one factor. With alpha their ratio, the sum has the gradient of the product. It needs no adjoint solve,
    and errors that cancel cannot mislead it.
    """

    def __init__(self, plain: Objective, names: tuple[str, ...], cases: Sequence[Case]) -> None:
        super().__init__(plain, names, cases)
        # The duals that one factorisation serves together with the solution.
        self._sharing = [dual for dual in self.duals if self._shares_matrix(dual)]

    def _shares_matrix(self, dual: Dual) -> bool:
        is_alike = all(has_same_matrix(other.form, self.equation.form) for other in (dual.equation, self.minimised))
        return is_alike and self.minimised.runs_on_host

    # The loss

    def measure(self, mesh: Mesh, case: Case, rule: Rule) -> Measurement:
        loss, state = (self._with_shared_duals if self._sharing else self.plain.measure)(mesh, case, rule)
        statuses = []
        for dual in self.duals:
            if dual not in self._sharing:
                z = dual.equation.solve(mesh, case, rule)
                loss = loss + case[_key(dual)].weight * z.energy
                statuses.append(z.status)
        return Measurement(loss, state._replace(status=worst_status(state.status, statuses)))

    def _with_shared_duals(self, mesh: Mesh, case: Case, rule: Rule) -> Measurement:
        """Factorise once, and pass over the cells once for a(u, u) / 2 + sum_k a(alpha_k z_k, alpha_k z_k) / 2."""
        equation = self.minimised
        assert isinstance(equation, LinearEquation)
        held_mesh, held_case = ops.stop_gradient((mesh, case))
        loads = [dual.equation.operator(held_mesh, held_case, rule).load() for dual in self._sharing]
        held = equation.operator(held_mesh, held_case, rule, lifted=True)
        (response, *dual_responses), status = equation.responses(held, loads)
        operator = equation.operator(mesh, case, rule, lifted=True)
        u = operator.completed(response)
        scaled, dual_work = [], []
        for dual, dual_response in zip(self._sharing, dual_responses):
            dual_operator, weight = dual.equation.operator(mesh, case, rule), case[_key(dual)].weight
            z = dual_operator.completed(dual_response)
            scaled.append(weight**0.5 * z)
            dual_work.append(weight * dual_operator.work(z))
        stored, work = operator.stored_and_work(u, scaled)
        loss = stored - work - ops.total(dual_work)
        return Measurement(loss, State(*ops.stop_gradient((u, loss, stored, status))))

    def scale(self, rule: Rule, mesh: Mesh, case: Case, state: State) -> Array:
        return self.plain.scale(rule, mesh, case, self._without_duals(rule, mesh, case, state))

    def _without_duals(self, rule: Rule, mesh: Mesh, case: Case, state: State) -> State:
        """Return the state of a measurement without the stored energies of the duals, which it may hold."""
        return state._replace(stored=self.minimised.operator(mesh, case, rule).stored(state.u))

    def penalty_weight(self, mesh: Mesh, case: Case, rule: Rule, state: State, scale: Scalar) -> Array:
        if any(term.acts_on_value for term in self.minimised.form.terms):
            state = self._without_duals(rule, mesh, case, state)
        return self.plain.penalty_weight(mesh, case, rule, state, scale)

    # The quadrature of the duals

    def _demand(self, dual: Dual, case: Case, effort: Effort) -> Demand:
        tolerance = DUAL_SHARE * float(case[_key(dual)].squared_error)
        return Demand(tolerance, effort.max_points, may_shorten=effort.may_shorten)

    def assess(self, mesh: Mesh, case: Case, rule: Rule | None, effort: Effort) -> Assessment:
        loss, scale, checked = self.plain.assess(mesh, case, rule, effort)
        for dual in self.duals:
            z = checked_solve(dual.equation, mesh, case, rule, self._demand(dual, case, effort))
            loss += float(case[_key(dual)].weight * z.state.energy)
            checked = checked._replace(rule=max(checked.rule, z.rule))
        return Assessment(loss, scale, checked)

    def quadrature_bias(self, mesh: Mesh, case: Case, rule: Rule) -> float:
        bias = self.plain.quadrature_bias(mesh, case, rule)
        for dual in self.duals:
            if weight := float(case[_key(dual)].weight):
                bias += weight * quadrature_error(dual.equation, mesh, case, rule, self._demand(dual, case, SEARCHING))
        return bias

    # The cases

    def _weighted(self, case: Case, squares: Float[np.ndarray, " problems"], sizes: Sequence[Array]) -> Case:
        """Add the weights to a case: alpha^2 is the ratio of the squared errors, shared among the duals.

        `squares` holds the squared relative errors of the solution and of each dual, and is zero where they are
        rounding. `sizes` holds the halved squared norms that they are relative to.
        """
        (square, *dual_squares), (size, *dual_sizes) = np.maximum(squares, MIN_ERROR**2), sizes
        ratios = np.minimum(square / dual_squares, MAX_RATIO) * (squares[1:] > 0) / len(self.duals)
        case = case | {SQUARED_ERROR: square}
        for dual, ratio, dual_square, dual_size in zip(self.duals, ratios, dual_squares, dual_sizes):
            weight = ops.where(dual_size > MIN_SCALE, ratio * size / (dual_size + TINY), 0.0)
            case[_key(dual)] = Weighting(weight, dual_square)
        return case

    def _estimated(self, mesh: Mesh, case: Case) -> tuple[Case, np.ndarray, list[Array]]:
        """Return the arguments of `_weighted`, from estimates on one mesh."""
        case = self._linearised(self._solution(mesh, case))
        errors, sizes = np.transpose([error_and_size(result_on(equation, mesh, case)) for equation in self.equations])
        return case, errors**2 * (errors > MIN_ERROR), list(sizes)

    def prepared(self, mesh: Mesh, case: Case) -> Case:
        return self._weighted(*self._estimated(mesh, case))

    def squared_error(self, case: Case) -> float:
        return float(case[SQUARED_ERROR])

    def prepared_many(self, cases: Case, examples: Sequence[tuple[Mesh, Case]]) -> Case:
        """Give all cases the median relative errors of the examples, and linearise each on the initial mesh."""
        squares = np.median([self._estimated(*example)[1] for example in examples], axis=0)
        _, typical = examples[0]
        initial = self.equation.initial_at(typical)
        rule = self.rule_for_cases([(initial, self.prepared(initial, typical))], None, TRAINING).rule

        def row(shared: None, mesh: Mesh, case: Case) -> Case:
            state = self.minimised.solve(mesh, case, rule)
            case = self._linearised(Function(self.minimised.space, mesh, case, state.u))
            dual_sizes = [dual.equation.solve(mesh, case, rule).stored for dual in self.duals]
            return self._weighted(case, squares, [self.scale(rule, mesh, case, state), *dual_sizes])

        batch = Batch(self.equation, row, self.gradient_seconds(rule), is_sweep=False)
        on_host = stays_on_host(self.equation, cases.row_count)
        return jax.tree.map(np.nan_to_num, batch(constant_family(self.equation.form, initial), cases, on_host=on_host))
