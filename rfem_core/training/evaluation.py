"""The errors of a model, beside those of the initial mesh."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rfem_core.ritz.accuracy import estimator, exact_energies, from_energies
from rfem_core.ritz.batch import Meshes, copies
from rfem_core.ritz.guard import first_rule
from rfem_core.ritz.solve import solution_on
from rfem_core.training.sweep import Sweeper
from rfem_core.util.arrays import Array
from rfem_core.util.errors import RfemError
from rfem_core.util.tables import Table

if TYPE_CHECKING:
    from rfem_core.training.model import Model

# The nominal seconds to spend on estimates.
_EFFORT = 12.0


class Evaluation(Table, dict[str, Any]):
    def _table(self) -> tuple[str, list[list[str]]]:
        rows = [["set", "samples", "uniform mean", "uniform max", "adapted mean", "adapted max"]]
        for name in ("train", "test"):
            if part := self[name]:
                errors = [part[mesh][measure] for mesh in ("uniform", "adapted") for measure in ("mean", "max")]
                rows.append([name, str(part["samples"]), *(f"{error:#.4g}" for error in errors)])
        return f"{'Estimated r' if self['estimated'] else 'R'}elative error in the energy norm", rows


def evaluate(model: Model) -> Evaluation:
    d, problem, sets = model._d, model.problem, model._samples._asdict()
    exact = exact_energies(problem, np.vstack(model._samples))
    by_energy = np.isfinite(exact).all() and not d.lifts
    estimated = not by_energy and problem.exact_solution is None
    if not by_energy:
        seconds = (
            estimator(d).rich.seconds(first_rule(estimator(d).rich)) if estimated else 0.05 + d.seconds(model._rule)
        )
        count = int(np.clip(_EFFORT / 4 / seconds, 2, 500))
        sets = {name: part[-count:] for name, part in sets.items()}
    values = np.vstack(list(sets.values()))

    def errors(meshes: Meshes) -> Array:
        solver = Sweeper(model, meshes, estimate=estimated)
        if not by_energy and not estimated:
            return np.array(
                [solution_on(d, solver._mesh(row), row, solver.rule, quiet=True).relative_error for row in values]
            )
        results = solver(values)
        for reason in solver.failures.values():
            raise RfemError(reason)
        return results["estimate"] if estimated else from_energies(problem, results["energy"], results["stored"], exact)

    both = {"uniform": errors(copies(d.initial)), "adapted": errors(model._meshes)}
    evaluation = Evaluation(estimated=bool(estimated))
    for name, rows in zip(sets, np.split(np.arange(len(values)), [len(sets["train"])])):
        evaluation[name] = None
        if len(rows):
            summaries = {mesh: {"mean": float(e[rows].mean()), "max": float(e[rows].max())} for mesh, e in both.items()}
            evaluation[name] = {"samples": len(rows), **summaries}
    return evaluation
