"""The rounds of the offline stage. Each builds a model from the snapshots so far, and checks it on fresh cases."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays.types import TINY
from rfem_core.equations.base import Equation
from rfem_core.equations.chain import SourceEquation
from rfem_core.equations.cost import gradient_seconds
from rfem_core.fem.integrands import cell_energies
from rfem_core.fem.quadrature import Rule
from rfem_core.form.norms import may_resonate
from rfem_core.form.outputs import Kind
from rfem_core.kernels.case import Key
from rfem_core.outputs.values import Rules
from rfem_core.programs.program import Program
from rfem_core.programs.running import BatchRunner
from rfem_core.reduction.full_order import FullOrder, SourceOrder
from rfem_core.reduction.offline.basis.family import Family
from rfem_core.reduction.offline.basis.pod import distances, pod_basis
from rfem_core.reduction.offline.basis.snapshots import Snapshots
from rfem_core.reduction.offline.hyper_reduction.interpolation import Interpolation
from rfem_core.reduction.offline.hyper_reduction.points import Finder, finder_of
from rfem_core.reduction.offline.hyper_reduction.projection import (
    Functions,
    functions_for,
    point_load_program,
    projections,
)
from rfem_core.reduction.offline.hyper_reduction.samples import DIRICHLET, LOAD, DataSamples, Group
from rfem_core.reduction.offline.inputs import Inputs, ReducedField
from rfem_core.reduction.offline.program.newton import NewtonFit
from rfem_core.reduction.offline.program.online import Ingredients, Newton, Sizes, solutions_of
from rfem_core.reduction.offline.program.quantities import Miss, Solutions, quantities_of
from rfem_core.reduction.offline.program.selection import Candidate, model_program, output_errors, smallest_model
from rfem_core.reduction.offline.request import POOL_SIZE, Request
from rfem_core.reduction.offline.tuning import ROUNDS
from rfem_core.reduction.record import Layout
from rfem_core.util.errors import SolverError
from rfem_core.util.terminal import show_stage


class Round(NamedTuple):
    """A model, and its errors against the full-order one on the `checked` rows: in the norm, and of each output."""

    ingredients: Ingredients
    candidate: Candidate
    checked: Sequence[int]
    errors: Float[np.ndarray, "1+outputs checked"]
    error: float


def _misses(ingredients: Ingredients) -> dict[str, Miss]:
    assert ingredients.quantities is not None
    return ingredients.quantities.misses


class Rounds:
    """Seeks a model that is within `allowed` of the full-order one. `best` is the most accurate round so far."""

    def __init__(self, full: FullOrder, request: Request, rules: Rules, snapshots: Snapshots, allowed: float) -> None:
        self._full = full
        self._request = request
        self._rules = rules
        self._snapshots = snapshots
        self._allowed = allowed
        self._form = form = full.equation.form
        self._layout = Layout(len(form.outputs))
        # An eigenvalue has the square of the error of its mode.
        self._data_tolerance = allowed**2 if form.modes and not request.goal else allowed
        self._tightness = 1.0
        self._missed: list[int] = []
        self._of_sources: dict[Key, Snapshots] = {}
        self.rows: list[int] = []
        self.best: Round | None = None

    def run(self) -> str | None:
        """Go on until a model passes its check. If none does, return the reason."""
        affordable = ROUNDS.snapshot_seconds / gradient_seconds(self._full.equation, self._rules.solution)
        limit = int(min(max(affordable, ROUNDS.min_snapshot_limit), ROUNDS.max_snapshots, len(self._request.pool) // 2))
        self.rows = list(range(min(ROUNDS.first_snapshots, limit)))
        self._add_snapshots_until_spanned(limit)
        passes = 0
        for _ in range(ROUNDS.max_models):
            latest = self._checked(*self._built_to_fit())
            has_stalled = self.best is not None and latest.error > self.best.error / 2
            if self.best is None or latest.error <= self.best.error:
                self.best = latest
            # If even the largest model has little to spare, a model must pass two checks in a row.
            passes = passes + 1 if latest.error <= self._allowed else 0
            if not (missed := self._missed_rows(latest)) or passes == 2:
                self.best = latest
                return None
            for name, miss in _misses(latest.ingredients).items():
                if name in self._request.goal and miss.size > self._allowed:
                    return (
                        f"since a few points cannot give the integral {name!r}, whose function jumps or kinks at "
                        "places that move (smooth it with jnp.tanh, or use a `region` that a named line bounds)"
                    )
            if len(self.rows) >= limit or (has_stalled and latest.ingredients.largest.basis == ROUNDS.max_basis):
                break
            self._missed += missed
            if set(missed) & set(self.rows):
                self._tighten(ROUNDS.tightening)
            self.rows = list(dict.fromkeys([*self.rows, *latest.checked]))
        return f"since the solutions vary in too many ways: {len(self.rows)} snapshots do not span the others"

    def _tighten(self, factor: float) -> None:
        self._tightness *= factor
        for name in ("_interpolations", *["_family", "_samples"] * bool(self._form.sources)):
            vars(self).pop(name)

    def _tolerance(self, share: float, of: float, least: float = ROUNDS.min_data_tolerance) -> float:
        return max(self._tightness * share * of, least)

    def _unused_rows(self, order: Iterable[int], count: int) -> list[int]:
        used = set(self.rows)
        return [row for row in map(int, order) if row not in used][:count]

    def _add_snapshots_until_spanned(self, limit: int) -> None:
        """Add snapshots until they nearly span fresh ones, which a model needs. An output may square that distance."""
        wanted, before = self._allowed ** (1 / 2 if self._request.goal else 1) / 2, np.inf
        while len(self.rows) < limit:
            count = min(max(int(ROUNDS.growth * len(self.rows)), ROUNDS.first_snapshots), limit - len(self.rows))
            fresh = self._unused_rows(range(len(self._request.pool)), count)
            basis = pod_basis(self._family.normalised(self.rows), self._family.product, wanted / 10, ROUNDS.max_basis)
            distance = distances(self._family.normalised(fresh), basis, self._family.product).max()
            self.rows += fresh
            rate = np.log(before / (distance + TINY)) / np.log1p(ROUNDS.growth)
            reach = (ROUNDS.hopeless_factor * limit / len(self.rows)) ** max(rate, 0.0)
            is_enough = len(self.rows) >= ROUNDS.min_nonlinear_snapshots or not self._form.is_nonlinear
            if (distance <= wanted and is_enough) or (len(basis) == ROUNDS.max_basis and distance > wanted * reach):
                return
            before = distance

    # The inputs

    @cached_property
    def _family(self) -> Family:
        inputs = Inputs(self._full, [self._reduced_field(source) for source in self._full.equation.sources])
        return Family(inputs, self._request, self._rules, self._snapshots)

    def _reduced_field(self, source: SourceEquation[Equation]) -> ReducedField:
        """Reduce the problem of a field. If that misses its share of the error, so will the checks of this one."""
        full, request = SourceOrder(self._full.record, self._full, source), dataclasses.replace(self._request, goal=())
        snapshots = self._of_sources.setdefault(source.key, self._snapshots.for_source(full))
        rounds = Rounds(full, request, self._rules, snapshots, self._tolerance(ROUNDS.field_share, self._allowed))
        rounds.run()
        assert rounds.best is not None
        (sizes, program, _), functions = rounds.best.candidate, rounds.best.ingredients.functions
        trial, case = functions.coefficients[functions.trial(sizes.basis)], self._form.defaults
        in_reader = source.field(self._full.mesh_at(case), case, trial.reshape(-1, trial.shape[-1]))
        return ReducedField(program.only(Layout(0).weights), np.reshape(in_reader, (*trial.shape[:2], -1)))

    # The points

    @cached_property
    def _samples(self) -> DataSamples:
        return DataSamples(self._family.inputs, self._rules.solution)

    @cached_property
    def _interpolations(self) -> dict[Group, Interpolation]:
        show_stage("choosing the points")
        pool, degree = self._request.pool, self._full.equation.degree
        count = min(ROUNDS.sampled_cases_per_entry * pool.shape[1], ROUNDS.max_sampled_cases)
        values, energies = BatchRunner(self._samples.program)(self._family.table[:count]).T, 0.0
        for row in np.flatnonzero(~np.isfinite(values.sum(1)))[:1]:
            self._snapshots.of([row])  # which raises with the cause
            values = np.nan_to_num(values)
        for row in range(ROUNDS.weighing_cases):
            space, mesh, case, u = self._family.solution(row)
            by_cell = np.abs(cell_energies(space, mesh, case, np.asarray(u), Rule(degree + 1).points()))
            energies = energies + by_cell / (by_cell.sum() + TINY)
        return {
            group: self._samples.interpolation(
                group,
                values,
                np.asarray(energies),
                self._tolerance(
                    ROUNDS.data_share * ROUNDS.dirichlet_share ** (group == DIRICHLET), self._data_tolerance
                ),
            )
            for group in self._samples.groups
        }

    @cached_property
    def _finders(self) -> dict[Any, Finder]:
        """For each point load, and for the name of each output in a point."""
        parts: dict[Any, Any] = {
            name: output for name, output in self._form.outputs.items() if output.kind is Kind.AT_POINT
        }
        parts |= {load: load for load in self._form.point_loads}
        cases = self._request.cases(slice(ROUNDS.located_cases)).each_row() if parts else []
        return {key: finder_of(part, self._full, cases) for key, part in parts.items()}

    # A model

    def _lifts(self) -> Float[np.ndarray, "count size"]:
        """Return one function for each point of the Dirichlet data, whose weight is the sample there."""
        if (interpolation := self._interpolations.get(DIRICHLET)) is None or not len(interpolation.cases):
            return np.zeros((0, self._family.product.shape[0]))
        cases = map(self._family.inputs.function, self._family.table[interpolation.cases])
        data = np.array([np.ravel(self._family.operator(case).prescribed()) for case in cases])
        return self._family.extended(interpolation.weights(len(data)) @ data)

    def _ingredients(self, functions: Functions, tables: dict[Group, np.ndarray], newton: Newton | None) -> Ingredients:
        samples = self._samples.program.only(
            np.concatenate([np.zeros(0, int), *(each.points for each in self._interpolations.values())])
        )
        finders = {load: self._finders[load] for load in self._form.point_loads}
        point_loads = point_load_program(self._family.inputs, functions, finders)
        return Ingredients(
            self._form,
            functions,
            self._family.inputs.program,
            samples,
            self._interpolations,
            tables,
            point_loads,
            self._family.shift,
            newton,
        )

    def _largest(self) -> tuple[Ingredients, Float[np.ndarray, "cases trial"]]:
        """Return the largest model that the snapshots give, and the weights of its solutions in the pool.

        Its basis is ordered by a second POD, of all those solutions, which serves as well as thousands of snapshots.
        """
        request, tables = self._request, {}
        tolerance = self._tolerance(ROUNDS.basis_share, self._allowed, ROUNDS.min_tolerance)
        snapshots = (
            self._family.normalised(self.rows)
            * self._family.importance(self.rows).repeat(max(self._form.modes, 1))[:, None]
        )
        basis = pod_basis(snapshots, self._family.product, tolerance, ROUNDS.max_basis)
        functions = functions_for(self._full, self._lifts(), basis)
        show_stage(f"projecting on a basis from {len(self.rows)} snapshots")
        for group, interpolation in self._interpolations.items():
            if group != DIRICHLET:
                cases = list(map(self._family.inputs.function, self._family.table[interpolation.cases]))
                tables[group] = projections(self._family.matrices, functions, group, cases)
        fit = self._newton_fit(functions) if self._form.is_nonlinear else None
        newton = fit.first(functions, self._lift_weights()) if fit else None
        ingredients, trial = self._ingredients(functions, tables, newton), functions.trial(len(basis))
        builder, [best] = solutions_of(ingredients, ingredients.largest)
        results = BatchRunner(builder.program(best.weights, best.all_weights))(request.pool[:POOL_SIZE]).T
        weights, of_all = np.split(np.nan_to_num(results, posinf=0, neginf=0), [len(trial)], axis=1)
        turn = functions.turn_towards(of_all.reshape(len(of_all) * max(self._form.modes, 1), len(trial)))
        tables = {group: (table if group == LOAD else turn @ table) @ turn.T for group, table in tables.items()}
        turned = functions._replace(coefficients=np.tensordot(turn, functions.coefficients, 1))
        weights = weights @ turn[np.ix_(trial, trial)].T
        ingredients, solved = self._ingredients(turned, tables, None), np.flatnonzero(np.isfinite(results).all(1))
        if fit and not len(solved):
            raise SolverError(f"Newton's method solves no case of {self._form.name!r} in the basis. Use solve_many.")
        return fit.with_fewest_steps(ingredients, solved, weights[solved]) if fit else ingredients, weights

    def _newton_fit(self, functions: Functions) -> NewtonFit:
        rows, tolerance = self.rows[-ROUNDS.max_fitted_snapshots :], self._tolerance(ROUNDS.data_share, self._allowed)
        snapshots = dict(zip(rows, self._snapshots.of(rows)))
        return NewtonFit(self._family, self._request, self._rules.solution, functions, snapshots, tolerance)

    def _lift_weights(self) -> Float[np.ndarray, "pool lifts"]:
        points = self._interpolations[DIRICHLET].points if DIRICHLET in self._interpolations else np.zeros(0, int)
        return BatchRunner(self._samples.program.only(points))(self._family.table).T

    def _built(self) -> tuple[Ingredients, Candidate]:
        request, (ingredients, weights) = self._request, self._largest()
        trial = ingredients.functions.coefficients[: weights.shape[1]]
        solutions = Solutions(self._family.inputs, trial, self._family.table[:POOL_SIZE], weights)
        missed = [row for row in self._missed if row < len(weights)]
        tolerance = self._tolerance(ROUNDS.output_share, self._allowed, ROUNDS.min_tolerance)
        quantities = quantities_of(solutions, missed, self._finders, self._rules, tolerance)
        ingredients = dataclasses.replace(ingredients, quantities=quantities)
        show_stage("choosing the size of the model")
        return ingredients, smallest_model(ingredients, request, weights, self._allowed, self._missed)

    def _built_to_fit(self) -> tuple[Ingredients, Candidate]:
        """Build a model whose largest size meets some of its own snapshots, before any fresh one is spent on it.

        An error in the data may count many times over: a slender part mostly turns, which an inexact matrix resists.
        """
        for _ in range(ROUNDS.max_refits):
            ingredients, candidate = self._built()
            largest, rows = ingredients.largest, self.rows[: ROUNDS.min_fresh]
            errors = self._errors_of(ingredients, largest, model_program(ingredients, largest), rows)
            excess = (
                np.nan_to_num(self._request.judged(errors), nan=np.inf).max() / ROUNDS.largest_share / self._allowed
            )
            is_tightest = self._tightness * ROUNDS.basis_share * self._allowed <= ROUNDS.min_tolerance
            if excess <= 1 or largest.basis == ROUNDS.max_basis or is_tightest:
                return ingredients, candidate
            self._tighten(ROUNDS.tightening / min(excess, ROUNDS.max_excess))
        return self._built()

    # Its check

    def _checked(self, ingredients: Ingredients, candidate: Candidate) -> Round:
        """Check a model on the fresh cases with the largest estimates, on others, on corners and on earlier misses."""
        request = self._request
        changes = request.judged(BatchRunner(candidate.program.only(self._layout.changes))(request.pool))
        changes = np.nan_to_num(changes, nan=np.inf)
        count = max(int(ROUNDS.growth * len(self.rows)), ROUNDS.min_fresh) // 2
        fresh = self._unused_rows(np.argsort(-changes), count) + self._unused_rows(range(len(changes)), count)
        corners = np.intersect1d(request.corners, self.rows)[:count].tolist()
        of_outputs = [miss.row for miss in _misses(ingredients).values()]
        checked = list(dict.fromkeys([*fresh, *corners, *of_outputs, *self._missed]))
        errors = self._errors_of(ingredients, candidate.sizes, candidate.program, checked)
        # No row of the pool should be flagged by an estimate that the check has just shown to be too high.
        scale = float(np.clip(self._allowed / (changes.max() + TINY), 1.0, candidate.scale))
        error = float(np.nan_to_num(request.judged(errors), nan=np.inf).max())
        return Round(ingredients, candidate._replace(scale=scale), checked, errors, error)

    def _missed_rows(self, result: Round) -> list[int]:
        """Return the checked rows that a model misses, or the largest model nearly does, since that chose its size."""
        judged = self._request.judged
        of_largest = judged(self._errors_with_all_points(result, result.ingredients.largest.basis))
        is_met = (judged(result.errors) <= self._allowed) & (of_largest <= ROUNDS.largest_share * self._allowed)
        return np.array(result.checked)[~is_met].tolist()

    def _errors_with_all_points(self, result: Round, basis_size: int) -> np.ndarray:
        sizes = result.ingredients.largest._replace(basis=basis_size)
        return self._errors_of(result.ingredients, sizes, model_program(result.ingredients, sizes), result.checked)

    def _errors_of(self, ingredients: Ingredients, sizes: Sizes, program: Program, rows: Sequence[int]) -> np.ndarray:
        """Return the errors of a model against the full-order one: in the energy norm, and then of each output."""
        snapshots, results = self._snapshots.of(rows), BatchRunner(program)(self._request.pool[list(rows)])
        errors = output_errors(
            self._form, results[self._layout.outputs], np.transpose([each.outputs for each in snapshots])
        )
        trial = ingredients.functions.coefficients[ingredients.functions.trial(sizes.basis)]
        for i, (row, snapshot) in enumerate(zip(rows, snapshots) if not self._form.modes else ()):
            operator, u = (
                self._family.operator(self._family.solution(row)),
                np.tensordot(results[self._layout.weights, i], trial, 1),
            )
            errors[0, i] = np.sqrt(np.abs(operator.stored(snapshot.functions[0] - u)) / (snapshot.size + TINY))
        return errors

    def holds_resonance(self) -> bool:
        """Return whether the number of negative eigenvalues of the best model's matrix differs between cases."""
        assert self.best is not None
        ingredients, table = self.best.ingredients, self._request.pool[: ROUNDS.located_cases]
        if not (may_resonate(self._form) and (size := ingredients.largest.basis)):
            return False
        builder, [largest] = solutions_of(ingredients, ingredients.largest)
        matrices = np.nan_to_num(BatchRunner(builder.program(largest.matrix))(table).T.reshape(-1, size, size))
        eigenvalues = np.linalg.eigvals(matrices)
        return bool(np.ptp(((eigenvalues.real < 0) & (eigenvalues.imag == 0)).sum(1)))

    def errors_by_source(self, result: Round) -> tuple[np.ndarray, np.ndarray]:
        """Return the errors that the model of a round would have with all the points, and what its fewer points add."""
        of_basis = self._errors_with_all_points(result, result.candidate.sizes.basis)
        in_norm = np.sqrt(np.abs(result.errors[:1] ** 2 - of_basis[:1] ** 2))
        return of_basis, np.vstack([in_norm, np.abs(result.errors[1:] - of_basis[1:])])
