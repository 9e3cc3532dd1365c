"""Fits Newton's method to a basis: the points of the nonlinear terms, the start, and the number of steps."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from rfem_core.arrays.types import TINY
from rfem_core.fem.quadrature import Rule
from rfem_core.form.outputs import Kind
from rfem_core.outputs.sampling import Function
from rfem_core.programs.running import BatchRunner
from rfem_core.reduction.offline.basis.family import Family
from rfem_core.reduction.offline.basis.snapshots import Snapshot
from rfem_core.reduction.offline.hyper_reduction.projection import Functions
from rfem_core.reduction.offline.hyper_reduction.quadrature import Candidates, reduced_terms
from rfem_core.reduction.offline.program.online import Ingredients, Newton, solutions_of
from rfem_core.reduction.offline.program.quantities import LEAST_VALUE
from rfem_core.reduction.offline.program.start import start_program
from rfem_core.reduction.offline.request import Request
from rfem_core.reduction.offline.tuning import ROUNDS


class NewtonFit:
    """The points are fitted to the snapshots of some `rows`, to a relative `tolerance` in the solution."""

    def __init__(
        self,
        family: Family,
        request: Request,
        rule: Rule,
        functions: Functions,
        snapshots: Mapping[int, Snapshot],
        tolerance: float,
    ) -> None:
        self._family = family
        self._pool = request.pool
        self._form = family.typical.space.form
        self._last_step = math.sqrt(ROUNDS.newton_share * tolerance)
        self._rows = np.array(list(snapshots))
        self._candidates = Candidates(family.typical, rule)
        states = list(map(family.solution, snapshots))
        self._solutions = np.array([state.u.ravel() for state in states])
        scales = self._scales(states, list(snapshots.values()), len(functions.basis))
        scales[:, :-1] *= family.importance(list(snapshots))[:, None]
        self._rules = self._candidates.rules(states, functions, scales, tolerance)

    def _scales(
        self, states: Sequence[Function], snapshots: Sequence[Snapshot], basis_size: int
    ) -> Float[np.ndarray, "states tests"]:
        """Return the factors that turn errors in the residuals, the reactions and the energy into relative errors.

        If the tangent is s times the inner product, a residual r on the basis moves the solution u by r / s. That is
        r / sqrt(s a(u, u)) of its norm.
        """
        sizes, shares = np.array([(each.size + TINY, each.varying_share) for each in snapshots]).T
        in_product = ((self._family.product @ self._solutions.T).T * self._solutions).sum(1)
        stiffness = 2 * sizes / shares / (in_product + TINY)
        is_reaction = np.array([output.kind is Kind.REACTION for output in self._form.outputs.values()], bool)
        reactions = np.abs([each.outputs[is_reaction] for each in snapshots])
        energies = np.abs([self._family.operator(state).nonlinear_energy(state.u) for state in states]) + sizes
        units = np.column_stack([*[np.sqrt(2 * sizes * stiffness)] * basis_size, reactions, energies])
        return 1 / np.maximum(units, LEAST_VALUE * np.median(units, axis=0) + math.sqrt(TINY))

    def first(self, functions: Functions, lift_weights: Float[np.ndarray, "pool lifts"]) -> Newton:
        """Return the method with the most steps, whose start is fitted to the snapshots."""
        basis = functions.coefficients[functions.basis].reshape(len(functions.basis), self._solutions.shape[1])
        of_basis = (self._family.product @ self._family.without_lifts(self._solutions).T).T @ basis.T
        return self._fitted(functions, self._rows, np.hstack([lift_weights[self._rows], of_basis]))

    def with_fewest_steps(self, ingredients: Ingredients, rows: np.ndarray, weights: np.ndarray) -> Ingredients:
        """Return the model whose start is fitted to these weights, and which solves all their rows."""
        newton, table = self._fitted(ingredients.functions, rows, weights), self._pool[rows]
        for steps in range(1, newton.steps + 1):
            trial = dataclasses.replace(ingredients, newton=newton._replace(steps=steps))
            builder, [largest] = solutions_of(trial, trial.largest)
            if not len(table := table[np.isnan(BatchRunner(builder.program(largest.weights))(table)).any(0)]):
                break
        newton = newton._replace(steps=steps, max_last_step=ROUNDS.newton_margin * self._last_step)
        return dataclasses.replace(ingredients, newton=newton)

    def _fitted(self, functions: Functions, rows: np.ndarray, weights: Float[np.ndarray, "rows trial"]) -> Newton:
        family, flat = self._family, functions.coefficients.reshape(len(functions.coefficients), -1)
        gram = flat @ (family.product @ flat.T)
        trial, constants = functions.trial(len(functions.basis)), functions.constants
        offsets = gram[np.ix_(trial, constants)] / np.sqrt(gram[constants, constants])
        sizes = np.sqrt(np.abs((weights @ (gram[np.ix_(trial, trial)] - offsets @ offsets.T) * weights).sum(1)))
        start = start_program(
            self._form.parameters, self._pool[rows], weights[:, functions.basis], sizes, self._last_step
        )
        terms = reduced_terms(self._candidates, self._rules, family.inputs, family.typical, functions)
        return Newton(terms, start, ROUNDS.max_newton_steps, self._last_step, gram)
