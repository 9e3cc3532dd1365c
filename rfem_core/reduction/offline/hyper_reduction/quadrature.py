"""Empirical quadrature for the nonlinear terms (Farhat, Chapman and Avery, 2015; Yano and Patera, 2019).

A few quadrature points get positive weights, such that they give the residual of each snapshot on each basis function.
The tangent of a convex energy so stays positive definite.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from rfem_core.arrays import ops
from rfem_core.arrays.types import EPSILON, TINY, Array, consecutive_slices
from rfem_core.fem.bilinear import Part, coefficients_at, density_at, flux_at
from rfem_core.fem.operator import Operator
from rfem_core.fem.pieces import SelectedPiece, rule_limit
from rfem_core.fem.quadrature import Rule
from rfem_core.kernels.case import STATE
from rfem_core.outputs.sampling import Function
from rfem_core.programs.program import Program
from rfem_core.reduction.offline.hyper_reduction.projection import Functions, reaction_correction, reactions_of
from rfem_core.reduction.offline.hyper_reduction.samples import at_points, sampled_points
from rfem_core.reduction.offline.inputs import Inputs

CANDIDATES = 1500  # the points of each term from which some are chosen
MAX_POINTS = 500
GROWTH = 0.1  # each step of the choice adds this share of the points


class EmpiricalRules:
    """Ever longer rules. The rule of n points takes the first n of `points`, and some of them may have no weight."""

    def __init__(
        self, contributions: Float[np.ndarray, "states tests candidates"], integrals: np.ndarray, tolerance: float
    ) -> None:
        """Add points greedily, until the tests of no state are off by more than the tolerance."""
        columns = contributions.reshape(-1, contributions.shape[-1])
        self._sizes = np.linalg.norm(columns, axis=0) + TINY
        self._columns, self._target = columns / self._sizes, integrals.ravel()
        self.points: Int[np.ndarray, " n"] = np.zeros(0, int)
        self.weights = cache(self._weights)
        miss, most = self._target, min(MAX_POINTS, columns.shape[1], len(columns))
        while len(self.points) < most and (
            not len(self.points) or np.linalg.norm(miss.reshape(integrals.shape), axis=1).max() > tolerance
        ):
            rest = miss
            for _ in range(min(1 + int(GROWTH * len(self.points)), most - len(self.points))):
                gains = rest @ self._columns
                gains[self.points] = -np.inf
                self.points = np.append(self.points, best := gains.argmax())
                rest = rest - gains[best] * self._columns[:, best]
            miss = self._target - columns[:, self.points] @ self.weights(len(self.points))

    def _weights(self, count: int) -> Float[np.ndarray, " count"]:
        """Return the weights of the rule of so many points, by non-negative least squares."""
        from scipy.optimize import nnls

        triangle = np.linalg.qr(np.column_stack([self._columns[:, self.points[:count]], self._target]), "r")
        regular = np.vstack([triangle, EPSILON**0.5 * np.eye(count, count + 1)])  # equal columns would stall it
        return nnls(regular[:, :-1], regular[:, -1], maxiter=30 * count)[0] / self._sizes[self.points[:count]]


class _Values(NamedTuple):
    """What one term gives at its points, times their weights. Its keys are derivatives on the reference cell."""

    fluxes: dict[int, Float[Array, "m points"]]
    tangents: dict[tuple[int, int], Float[Array, "m*m points"]]
    density: Float[Array, "1 points"]


def _values(selected: SelectedPiece, rule: Rule, function: Function) -> _Values:
    patch, count = selected.patch(function.mesh, rule), len(selected.selection.cells)
    arguments = selected.form, selected.terms, patch, function.case
    fluxes = patch.pulled_back({(a, 0): flux for a, flux in flux_at(*arguments).items()}, patch.weights)
    tangents = patch.pulled_back(coefficients_at(*arguments, Part.FORM).blocks, patch.weights)
    return _Values(
        {a: at_points(flux, count) for (a, _), flux in fluxes.items()},
        {pair: at_points(block, count) for pair, block in tangents.items()},
        at_points(patch.weights * density_at(*arguments), count),
    )


def _reference_jets(
    selected: SelectedPiece, rule: Rule, typical: Function, functions: np.ndarray
) -> Float[np.ndarray, "1+d functions m points"]:
    """Return the value and the derivatives on the reference cell, which are the same on every mesh."""
    patch, count, orders = (
        selected.patch(typical.mesh, rule),
        len(selected.selection.cells),
        range(1 + typical.mesh.dimension),
    )
    jets = patch.derivatives(functions.reshape(-1, functions.shape[-1]), orders)
    ones = np.ones(patch.weights.shape)
    chain_rule = np.array(
        [[at_points(ones * patch.chain_rule(a).get(r, 0.0), count)[0] for r in orders] for a in orders]
    )
    reference = np.linalg.solve(
        chain_rule.transpose(2, 0, 1), np.array([at_points(jets[a], count) for a in orders]).transpose(2, 0, 1)
    )
    return reference.transpose(1, 2, 0).reshape(len(orders), *functions.shape[:2], count)


class Candidates:
    """Quadrature points of all nonlinear terms, numbered one term after another."""

    def __init__(self, typical: Function, rule: Rule) -> None:
        space, self._typical = typical.space, typical
        self._rule = rule
        self._parts: list[tuple[SelectedPiece, Rule]] = []
        for term in (term for term in space.form.terms if term.law):
            limited = min(rule, rule_limit(term, space.degree, space.initial) or rule)
            pieces = (piece for piece in space.pieces_at(term) if len(piece.cells(typical.mesh)))
            self._parts += [(sampled_points(piece, typical.mesh, limited, CANDIDATES), limited) for piece in pieces]

    def rules(
        self,
        states: Sequence[Function],
        functions: Functions,
        scales: Float[np.ndarray, "states tests"],
        tolerance: float,
    ) -> EmpiricalRules:
        """Fit the residuals on the basis, the reactions, and last the energy, of some states. Each has its scale."""
        tests = functions.coefficients[np.append(functions.basis, functions.reactions)]
        jets = [_reference_jets(*part, self._typical, tests) for part in self._parts]
        contributions, integrals = [], []
        for state in states:
            by_part = [
                np.vstack(
                    [
                        ops.total(
                            [0 * of_tests[0, :, 0], *((of_tests[a] * flux).sum(1) for a, flux in values.fluxes.items())]
                        ),
                        values.density,
                    ]
                )
                for of_tests, values in zip(jets, (_values(*part, state) for part in self._parts))
            ]
            contributions.append(np.hstack(by_part))
            integrals.append(self._integrals(state, tests))
        return EmpiricalRules(np.array(contributions) * scales[..., None], np.array(integrals) * scales, tolerance)

    def _integrals(self, state: Function, tests: np.ndarray) -> np.ndarray:
        operator = Operator(state.space, state.mesh, state.case, self._rule)
        residuals = (tests * operator.nonlinear_residual(state.u)).sum((1, 2))
        for i, output in enumerate(reversed(reactions_of(state.space.form)), 1):
            linear = state._replace(case=state.case.without(STATE))
            residuals[-i] += reaction_correction(output, state, state.u) - reaction_correction(output, linear, state.u)
        return np.append(residuals, operator.nonlinear_energy(state.u))

    def chosen(self, points: np.ndarray) -> Iterator[tuple[SelectedPiece, Rule, np.ndarray]]:
        """Yield the part of each term that these points make, with the place of each of its points among them."""
        spans = consecutive_slices([len(selected.selection.cells) for selected, _ in self._parts])
        for (selected, rule), span in zip(self._parts, spans):
            if len(places := np.flatnonzero((span.start <= points) & (points < span.stop))):
                selection = jax.tree.map(itemgetter(points[places] - span.start), selected.selection)
                yield SelectedPiece(selected.piece, selection), rule, places


class Samples(NamedTuple):
    """Some results of a program. Each is taken in one of a rule's `points`, and multiplies a test and a trial function.

    `tests` and `trials` hold the derivative there of each function, that it multiplies.
    """

    results: np.ndarray
    points: np.ndarray
    tests: Float[np.ndarray, "functions results"]
    trials: Float[np.ndarray, "functions results"]


class ReducedTerms(NamedTuple):
    """The nonlinear terms at the chosen points. `program` takes the inputs and the weights of u to all samples."""

    rules: EmpiricalRules
    program: Program
    fluxes: Samples
    tangents: Samples
    densities: Samples


def reduced_terms(
    candidates: Candidates, rules: EmpiricalRules, inputs: Inputs, typical: Function, functions: Functions
) -> ReducedTerms:
    parts, m = list(candidates.chosen(rules.points)), typical.space.form.components
    rows: list[list[tuple[Any, ...]]] = [[], [], []]  # for the fluxes, the tangents and the densities

    def samples(function: Function) -> Array:
        results: list[Array] = []
        for selected, rule, places in parts:
            with jax.named_scope(selected.terms[0].label):
                fluxes, tangents, density = _values(selected, rule, function)
            jets = _reference_jets(selected, rule, typical, functions.coefficients)
            ones = np.ones(jets[0, :, 0].shape)
            entries = [(0, flux[i], jets[a, :, i], ones) for a, flux in fluxes.items() for i in range(m)]
            entries += [
                (1, block[m * i + j], jets[a, :, i], jets[b, :, j])
                for (a, b), block in tangents.items()
                for i, j in np.ndindex(m, m)
            ]
            for kind, values, tests, trials in [*entries, (2, density[0], ones, ones)]:
                rows[kind].append((sum(map(len, results)) + np.arange(len(places)), places, tests, trials))
                results.append(values)
        return jax.numpy.concatenate(results)

    program = inputs.program_of(samples, functions.coefficients[functions.trial(len(functions.basis))])
    nothing = np.zeros(0, int), np.zeros(0, int), *np.zeros((2, len(functions.coefficients), 0))
    return ReducedTerms(rules, program, *(Samples(*map(np.hstack, zip(nothing, *of_kind))) for of_kind in rows))
