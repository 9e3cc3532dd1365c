"""Many cases through one model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from rfem_core.assembly.quadrature import Rule
from rfem_core.problem.parameters import check_names
from rfem_core.ritz.accuracy import estimator
from rfem_core.ritz.batch import Batch, Meshes
from rfem_core.ritz.devices import is_writer
from rfem_core.ritz.guard import ADAPT_POINTS, DOUBTFUL, TIGHT, first_rule, guarded_state, report
from rfem_core.ritz.setting import check
from rfem_core.ritz.solution import as_points
from rfem_core.ritz.solve import solution_on
from rfem_core.solver.linear import INACCURATE
from rfem_core.util.arrays import Array, is_traced
from rfem_core.util.errors import RfemError, warn
from rfem_core.util.progress import progress_bar
from rfem_core.util.tables import Table

if TYPE_CHECKING:
    from rfem_core.training.model import Model


@dataclass(repr=False)
class Sweep(Table):
    parameters: dict[str, Float[Array, " n"]]
    energy: Float[Array, " n"]
    outside: Bool[Array, " n"]
    values: Float[Array, "n k ..."] | None
    error_estimate: Float[Array, " n"] | None
    failures: dict[int, str]

    def __len__(self) -> int:
        return len(self.energy)

    def _columns(self) -> dict[str, Array]:
        columns = {"energy": self.energy}
        for k in range(0 if self.values is None else self.values.shape[1]):
            assert self.values is not None
            if self.values.ndim == 2:
                columns[f"u_{k + 1}"] = self.values[:, k]
            else:
                columns.update({f"u{i + 1}_{k + 1}": column for i, column in enumerate(self.values[:, k].T)})
        return columns if self.error_estimate is None else {**columns, "error_estimate": self.error_estimate}

    def _table(self) -> tuple[str, list[list[str]]]:
        columns = [*self.parameters.items(), *self._columns().items()]
        shown = range(len(self)) if len(self) <= 12 else [*range(5), None, *range(len(self) - 5, len(self))]
        rows = [["..." if i is None else f"{column[i]:.6g}" for _, column in columns] for i in shown]
        title = f"{len(self)} cases, {self.outside.sum()} outside the trained range, {len(self.failures)} failed"
        return title, [[name for name, _ in columns], *rows]


class Sweeper:
    """Solves cases on the meshes from `meshes`, with the quadrature that some samples of the model need there."""

    def __init__(self, model: Model, meshes: Meshes, points: Array | None = None, estimate: bool = False) -> None:
        self.d, self.meshes, self.points, self.estimate = model._d, meshes, points, estimate
        self.rule, self.estimate_rule, self.noise = self._rules(model._samples.train[:8])
        self.batch = Batch(self.d, self.rule, False, points, self.estimate_rule)
        self.failures: dict[int, str] = {}

    def _mesh(self, values: Array) -> Any:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[0], self.meshes(values[None]))

    def _rules(self, trials: Array) -> tuple[Rule, Rule | None, float]:
        d = self.d
        rule, finer, noise = first_rule(d), first_rule(estimator(d).rich) if self.estimate else None, TIGHT
        varying = self.estimate and estimator(d).rich.assembler.integrands()
        verdicts = []
        for i, values in enumerate(trials if d.assembler.integrands() or varying else []):
            mesh = self._mesh(values)
            verdicts.append(verdict := guarded_state(d, mesh, values, rule, points=ADAPT_POINTS))
            rule, noise = verdict.rule, max(noise, verdict.miss)
            if varying and i < 4:
                finer = estimator(d).guarded(mesh, values, verdict.state, finer)[1]
        if verdicts:
            report(d, max(verdicts, key=lambda verdict: verdict.miss))
        return rule, finer, noise

    def chunks(self, values: Float[Array, "n p"]) -> Iterator[dict[str, Array]]:
        """Cases that fail, or whose integrals are in doubt, are solved again one by one, under the full guard."""
        done = 0
        for chunk in self.batch.chunks(self.meshes, values):
            if chunk["status"].max() >= INACCURATE and (chunk["admitted"] > 0).all():
                self._blame(values[done : done + len(chunk["status"])], chunk["status"])
            settled = (chunk["gap"] <= max(100 * self.noise, DOUBTFUL / 100)) & (chunk["admitted"] > 0)
            for i in np.flatnonzero(~settled | np.isnan(chunk["energy"] + chunk.get("estimate", 0))):
                for name, value in self._single(done + int(i), values[done + i]).items():
                    if name in chunk:
                        chunk[name][i] = value
            done += len(chunk["energy"])
            yield chunk

    def _blame(self, values: Array, statuses: Array) -> None:
        """A backend that fails on well-posed cases stops the sweep."""
        try:
            for row in values[statuses > 0]:
                check(self.d, row)
        except RfemError:
            return
        self.d.solver.raise_for(statuses, " during a sweep")

    def _single(self, row: int, values: Array) -> dict[str, Any]:
        try:
            check(self.d, values)
            solution = solution_on(self.d, self._mesh(values), values, self.rule, quiet=self.noise > DOUBTFUL)
            results = {"energy": solution.energy, "stored": solution._state.stored}
            if self.points is not None:
                results["values"] = solution(self.points).reshape(len(self.points), -1)
            return {**results, "estimate": solution.estimate_error() if self.estimate else np.nan}
        except RfemError as error:
            self.failures[row] = str(error)
            return dict.fromkeys(("energy", "stored", "values", "estimate"), np.nan)

    def __call__(self, values: Float[Array, "n p"], advance: Any = lambda done: None) -> dict[str, Array]:
        m, count, self.failures = (self.d.problem.components, 0 if self.points is None else len(self.points), {})
        results = {name: np.empty(len(values)) for name in ("energy", "stored", "estimate")}
        results["values"], done = np.empty((len(values), count, m)), 0
        for chunk in self.chunks(values):
            for name in results.keys() & chunk.keys():
                results[name][done : done + len(chunk[name])] = chunk[name]
            advance(done := done + len(chunk["energy"]))
        return results


def sweeper(model: Model, points: Any, estimate: bool) -> Sweeper:
    return Sweeper(
        model, model._meshes, None if points is None else as_points(points, model.problem.dimension), estimate
    )


def sweep(model: Model, solver: Sweeper, values: Float[Array, "n p"], advance: Any) -> Sweep:
    results, parameters = solver(values, advance), model.problem.parameters
    at_points = results["values"][..., 0] if model.problem.components == 1 else results["values"]
    return Sweep(
        dict(zip(parameters, values.T)),
        results["energy"],
        ~np.all([p._covers(column) for p, column in zip(parameters.values(), values.T)], axis=0),
        None if solver.points is None else at_points,
        results["estimate"] if solver.estimate else None,
        solver.failures,
    )


def solve_many(
    model: Model, parameters: Mapping[str, Any], points: Any, estimate: bool, progress: bool | None
) -> Sweep:
    values = _cases(model, parameters)
    with progress_bar(f"solve {model.problem.name}", len(values), progress if is_writer() else False) as advance:
        result = sweep(model, sweeper(model, points, estimate), values, advance)
    for row, reason in list(result.failures.items())[:1]:
        if len(result.failures) == len(values):
            raise RfemError(reason)
        warn(
            f"{len(result.failures)} of {len(values)} cases could not be solved and are NaN. The first is row "
            f"{row}: {reason}"
        )
    return result


def _cases(model: Model, given: Any) -> Float[Array, "n p"]:
    parameters = model.problem.parameters
    given = {name: given[name] for name in given.columns} if hasattr(given, "columns") else given
    check_names(parameters, given)
    if is_traced(dict(given)):
        raise RfemError("solve_many cannot run inside jit, grad or vmap; transform model.solve.")
    columns = {}
    for name, parameter in parameters.items():
        try:
            columns[name] = np.asarray(given.get(name, parameter.default), float)
        except (TypeError, ValueError) as error:
            raise RfemError(f"The values of {name!r} must be numbers: {error}") from None
        if columns[name].ndim > 1:
            raise RfemError(f"The values of {name!r} have shape {columns[name].shape}; flatten them with ravel().")
        for row in np.flatnonzero(~np.isfinite(columns[name]))[:1]:
            raise RfemError(f"The value of {name!r} in row {row} is not finite; correct it or drop the row.")
    lengths = {name: len(column) for name, column in columns.items() if column.ndim}
    if len(set(lengths.values())) > 1:
        raise RfemError(f"The parameter arrays differ in length, {lengths}; give one value of each for every case.")
    return np.column_stack(np.broadcast_arrays(*columns.values()))
