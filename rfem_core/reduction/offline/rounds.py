"""The rounds of the offline stage. Each builds a model from the snapshots so far, and checks it on fresh cases."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays.types import TINY
from rfem_core.equations.cost import gradient_seconds
from rfem_core.equations.linear import LinearSystemEquation
from rfem_core.fem.bilinear import Part
from rfem_core.fem.integrands import cell_energies
from rfem_core.fem.quadrature import Rule
from rfem_core.form.outputs import Kind
from rfem_core.outputs.values import Rules
from rfem_core.programs.program import Program
from rfem_core.programs.running import BatchRunner
from rfem_core.reduction.full_order import FullOrder
from rfem_core.reduction.offline.basis import distances, pod_basis
from rfem_core.reduction.offline.interpolation import Interpolation
from rfem_core.reduction.offline.matrices import Unconstrained
from rfem_core.reduction.offline.online import Ingredients, Sizes, solutions_of
from rfem_core.reduction.offline.points import Finder, finder_of
from rfem_core.reduction.offline.projection import Functions, functions_for, point_load_program, projections
from rfem_core.reduction.offline.quantities import Solutions, quantity_program
from rfem_core.reduction.offline.request import POOL_SIZE, Request
from rfem_core.reduction.offline.samples import DIRICHLET, LOAD, DataSamples, Group
from rfem_core.reduction.offline.selection import Candidate, model_program, output_errors, smallest_model
from rfem_core.reduction.offline.snapshots import Snapshots
from rfem_core.reduction.record import Layout
from rfem_core.util.terminal import show_stage


@dataclass(frozen=True)
class RoundTuning:
    """The tuned numbers of the rounds. Shares are of the error that is allowed to the basis and the points."""

    first_snapshots: int = 8
    growth: float = 0.6  # each round adds this share of the snapshots
    min_fresh: int = 12  # a model is checked on so many fresh cases at least, and half are its worst by the estimate
    max_snapshots: int = 1200
    snapshot_seconds: float = 300.0  # nominal: no more snapshots are solved than take so long,
    min_snapshot_limit: int = 96  # unless that allows fewer than these
    max_basis: int = 160
    basis_share: float = 0.1  # the largest basis misses no snapshot by more
    data_share: float = 0.03  # the most points miss the data of no case by more
    dirichlet_share: float = 0.01  # a further factor for the Dirichlet data, which may be mostly an offset
    output_share: float = 0.1  # what the points of an output may add
    largest_share: float = 0.6  # what the largest model may miss a checked case by
    tightening: float = 0.2  # of all these shares, if a model misses even the cases that it was made from
    max_refits: int = 2  # so often they are tightened for that in one round,
    max_excess: float = 100  # each time also by the factor of the miss, up to this
    min_tolerance: float = 2e-7  # the method of snapshots resolves no less
    sampled_cases_per_entry: int = 192  # for each number in the parameters: these choose the points,
    max_sampled_cases: int = 640  # up to so many
    located_cases: int = 256  # so many show which cells a point passes through
    weighing_cases: int = 4  # so many give the share of each cell in the energy
    peak_cases: int = 32  # so many, and all that a model has missed, show where the peaks lie
    max_models: int = 8  # so many rounds may build a model
    # The rounds end if the distance of fresh cases from the basis, at its present rate, would need so many times more
    # snapshots than are allowed.
    hopeless_factor: float = 10


ROUNDS = RoundTuning()


class Round(NamedTuple):
    """A model, and its errors against the full-order one on the `checked` rows: in the norm, and of each output."""

    ingredients: Ingredients
    candidate: Candidate
    checked: Sequence[int]
    errors: Float[np.ndarray, "1+outputs checked"]
    error: float


class Rounds:
    """Seeks a model that is within `allowed` of the full-order one. `best` is the most accurate round so far."""

    def __init__(self, full: FullOrder, request: Request, rules: Rules, snapshots: Snapshots, allowed: float) -> None:
        self._full = full
        self._request = request
        self._rules = rules
        self._snapshots = snapshots
        self._allowed = allowed
        self._form = form = full.equation.form
        self._matrices = Unconstrained(full.equation, rules.solution)
        self._layout = Layout(len(form.outputs))
        # An eigenvalue has the square of the error of its mode.
        self._data_tolerance = allowed**2 if form.modes and not request.goal else allowed
        self._tightness = 1.0
        self._missed: list[int] = []
        self.rows: list[int] = []
        self.best: Round | None = None

    def run(self) -> str | None:
        """Go on until a model passes its check. If none does, return the reason."""
        affordable = ROUNDS.snapshot_seconds / gradient_seconds(self._full.equation, self._rules.solution)
        limit = int(min(max(affordable, ROUNDS.min_snapshot_limit), ROUNDS.max_snapshots, len(self._request.pool) // 2))
        self.rows = list(range(min(ROUNDS.first_snapshots, limit)))
        self._add_snapshots_until_spanned(limit)
        for _ in range(ROUNDS.max_models):
            latest = self._checked(*self._built_to_fit())
            has_stalled = self.best is not None and latest.error > self.best.error / 2
            if self.best is None or latest.error <= self.best.error:
                self.best = latest
            if not (missed := self._missed_rows(latest)):
                self.best = latest
                return None
            if len(self.rows) >= limit or (has_stalled and latest.ingredients.largest.basis == ROUNDS.max_basis):
                break
            self._missed += missed
            if set(missed) & set(self.rows):
                self._tighten(ROUNDS.tightening)
            self.rows = list(dict.fromkeys([*self.rows, *latest.checked]))
        return f"since the solutions vary in too many ways: {len(self.rows)} snapshots do not span the others"

    def _tighten(self, factor: float) -> None:
        self._tightness *= factor
        vars(self).pop("_interpolations")

    def _tolerance(self, share: float, of: float) -> float:
        return max(self._tightness * share * of, ROUNDS.min_tolerance)

    def _unused_rows(self, order: Iterable[int], count: int) -> list[int]:
        used = set(self.rows)
        return [row for row in map(int, order) if row not in used][:count]

    def _add_snapshots_until_spanned(self, limit: int) -> None:
        """Add snapshots until they nearly span fresh ones, which a model needs. An output may square that distance."""
        wanted, before = self._allowed ** (1 / 2 if self._request.goal else 1) / 2, np.inf
        while len(self.rows) < limit:
            count = min(max(int(ROUNDS.growth * len(self.rows)), ROUNDS.first_snapshots), limit - len(self.rows))
            fresh = self._unused_rows(range(len(self._request.pool)), count)
            basis = pod_basis(self._normalised(self.rows), self._product, wanted / 10, ROUNDS.max_basis)
            distance = distances(self._normalised(fresh), basis, self._product).max()
            self.rows += fresh
            rate = np.log(before / (distance + TINY)) / np.log1p(ROUNDS.growth)
            reach = (ROUNDS.hopeless_factor * limit / len(self.rows)) ** max(rate, 0.0)
            if distance <= wanted or (len(basis) == ROUNDS.max_basis and distance > wanted * reach):
                return
            before = distance

    # The basis

    @cached_property
    def _shift(self) -> float:
        """What makes the stiffness of a free body definite: a multiple of its mass like its eigenvalues."""
        if not self._form.rigid_modes:
            return 0.0
        is_eigenvalue = [output.kind is Kind.EIGENVALUE for output in self._form.outputs.values()]
        return float(self._snapshots.of([0])[0].outputs[is_eigenvalue].max()) or 1.0

    @cached_property
    def _product(self) -> Any:
        """The matrix of the energy product at the defaults."""
        arguments = self._full.mesh_at(self._form.defaults), self._form.defaults
        product = self._matrices.matrix(Part.NORM, *arguments)
        return product + self._shift * self._matrices.matrix(Part.MASS, *arguments) if self._shift else product

    def _prescribed(self, row: int) -> np.ndarray:
        case = self._request.cases(row)
        return np.ravel(self._full.equation.operator(self._full.mesh_at(case), case, self._rules.solution).prescribed())

    def _extended(self, data: Float[np.ndarray, "count size"]) -> Float[np.ndarray, "count size"]:
        """Return the functions that take these Dirichlet data and solve the equation at the defaults, with no load."""
        equation, defaults = self._full.equation, self._form.defaults
        if not len(data):
            return data
        assert isinstance(equation, LinearSystemEquation)
        operator = equation.operator(self._full.mesh_at(defaults), defaults, self._rules.solution)
        forces = (self._matrices.matrix(Part.FORM, operator.mesh, defaults) @ data.T).T
        (_, *responses), status = equation.responses(
            operator, list(forces.reshape(len(data), self._form.components, -1))
        )
        equation.solver.raise_for(status, self._form.at_label(defaults))
        return data - np.reshape(responses, data.shape)

    def _normalised(self, rows: Sequence[int]) -> Float[np.ndarray, "count size"]:
        """Return the snapshots less the lifts of their Dirichlet data, each over the norm of its relative error."""
        snapshots = self._snapshots.of(rows)
        functions = np.concatenate([each.functions.reshape(len(each.functions), -1) for each in snapshots])
        norms = np.sqrt(np.abs(((self._product @ functions.T).T * functions).sum(1)))
        if not self._form.modes:
            norms *= np.sqrt([each.varying_share for each in snapshots])
        if not self._form.is_homogeneous:
            functions -= self._extended(np.array([self._prescribed(row) for row in rows]))
        return functions / np.where(norms > 0, norms, 1.0)[:, None]

    # The points

    @cached_property
    def _samples(self) -> DataSamples:
        return DataSamples(self._full, self._rules.solution)

    @cached_property
    def _interpolations(self) -> dict[Group, Interpolation]:
        show_stage("choosing the points")
        pool, space = self._request.pool, self._full.equation.space
        count = min(ROUNDS.sampled_cases_per_entry * pool.shape[1], ROUNDS.max_sampled_cases)
        values, energies = BatchRunner(self._samples.program)(pool[:count]).T, 0.0
        for row in np.flatnonzero(~np.isfinite(values).all(1))[:1]:
            self._snapshots.of([row])  # which raises with the cause
        for row, snapshot in enumerate(self._snapshots.of(range(ROUNDS.weighing_cases))):
            case = self._request.cases(row)
            by_cell = cell_energies(
                space, self._full.mesh_at(case), case, snapshot.functions[-1], Rule(space.degree + 1).points()
            )
            energies = energies + by_cell / (by_cell.sum() + TINY)
        return {
            group: self._samples.interpolation(
                group,
                np.nan_to_num(values),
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
            return np.zeros((0, self._product.shape[0]))
        data = np.array([self._prescribed(row) for row in interpolation.cases])
        return self._extended(interpolation.weights(len(data)) @ data)

    def _ingredients(self, functions: Functions, tables: dict[Group, np.ndarray]) -> Ingredients:
        samples = self._samples.program.only(np.concatenate([each.points for each in self._interpolations.values()]))
        finders = {load: self._finders[load] for load in self._form.point_loads}
        point_loads = point_load_program(self._full, functions, finders)
        return Ingredients(self._form, functions, samples, self._interpolations, tables, point_loads, self._shift)

    def _largest(self) -> tuple[Ingredients, Float[np.ndarray, "cases trial"]]:
        """Return the largest model that the snapshots give, and the weights of its solutions in the pool.

        Its basis is ordered by a second POD, of all those solutions, which serves as well as thousands of snapshots.
        """
        request, tables = self._request, {}
        tolerance = self._tolerance(ROUNDS.basis_share, self._allowed)
        basis = pod_basis(self._normalised(self.rows), self._product, tolerance, ROUNDS.max_basis)
        functions = functions_for(self._full, self._lifts(), basis)
        show_stage(f"projecting on a basis from {len(self.rows)} snapshots")
        for group, interpolation in self._interpolations.items():
            if group != DIRICHLET:
                cases = request.cases(interpolation.cases).each_row()
                tables[group] = projections(self._full, self._matrices, functions, group, cases)
        ingredients, trial = self._ingredients(functions, tables), functions.trial(len(basis))
        builder, [best] = solutions_of(ingredients, ingredients.largest)
        results = BatchRunner(builder.program(best.weights, best.all_weights))(request.pool[:POOL_SIZE]).T
        weights, of_all = np.split(np.nan_to_num(results, posinf=0, neginf=0), [len(trial)], axis=1)
        turn = functions.turn_towards(of_all.reshape(len(of_all) * max(self._form.modes, 1), len(trial)))
        tables = {group: (table if group == LOAD else turn @ table) @ turn.T for group, table in tables.items()}
        turned = functions._replace(coefficients=np.tensordot(turn, functions.coefficients, 1))
        return self._ingredients(turned, tables), weights @ turn[np.ix_(trial, trial)].T

    def _built(self) -> tuple[Ingredients, Candidate]:
        request, (ingredients, weights) = self._request, self._largest()
        trial = ingredients.functions.coefficients[: weights.shape[1]]
        solutions = Solutions(self._full, trial, request.pool[:POOL_SIZE], weights)
        peak_rows = [row for row in dict.fromkeys([*range(ROUNDS.peak_cases), *self._missed]) if row < len(weights)]
        tolerance = self._tolerance(ROUNDS.output_share, self._allowed)
        quantities, names = quantity_program(solutions, peak_rows, self._finders, self._rules, tolerance)
        ingredients = dataclasses.replace(ingredients, quantities=quantities, quantity_names=tuple(names))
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
            if excess <= 1 or largest.basis == ROUNDS.max_basis:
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
        checked = list(dict.fromkeys([*fresh, *corners, *self._missed]))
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
            case, u = self._request.cases(row), np.tensordot(results[self._layout.weights, i], trial, 1)
            operator = self._full.equation.operator(self._full.mesh_at(case), case, self._rules.solution)
            errors[0, i] = np.sqrt(np.abs(operator.stored(snapshot.functions[0] - u)) / (snapshot.size + TINY))
        return errors

    def errors_by_source(self, result: Round) -> tuple[np.ndarray, np.ndarray]:
        """Return the errors that the model of a round would have with all the points, and what its fewer points add."""
        of_basis = self._errors_with_all_points(result, result.candidate.sizes.basis)
        in_norm = np.sqrt(np.abs(result.errors[:1] ** 2 - of_basis[:1] ** 2))
        return of_basis, np.vstack([in_norm, np.abs(result.errors[1:] - of_basis[1:])])
