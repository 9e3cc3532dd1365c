"""The errors of a family of meshes, beside those of the initial mesh and of the best single one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from rfem_core.equations.base import Equation
from rfem_core.estimates.true_error import error_from_energies, exact_energies
from rfem_core.form.lowering.cache import problem_of
from rfem_core.form.norms import may_resonate
from rfem_core.kernels.case import concatenated
from rfem_core.mesh.base import Mesh
from rfem_core.studies.batch import MeshFamily, constant_family
from rfem_core.studies.sampling import SampleSets
from rfem_core.studies.sweeper import ESTIMATE_TRIALS, TRIALS, Sweeper
from rfem_core.util.errors import RfemError
from rfem_core.util.terminal import Table

MESHES = ("uniform", "fixed", "adapted")
# Where there are no exact energies, the rows may take this share of the training's nominal seconds, and a few more.
TRAINING_SHARE, LEAST_SECONDS = 0.25, 1.5
# A row on the host takes so many times the nominal seconds of a compiled one, and so many seconds more.
HOST_FACTOR, HOST_SECONDS = 3, 4e-3
SAMPLE_COUNT_RANGE = (2, 500)  # of each set, however long they take
INTEGRATION_SECONDS = 0.05  # nominal, to integrate the difference from an exact solution


class Evaluation(Table, dict[str, Any]):
    """The errors by set and by kind of mesh, as the model file holds them. It prints as a table."""

    def title_and_rows(self) -> tuple[str, list[list[str]]]:
        """Return the table. A model of release 0.1 has no fixed mesh, and no count of unknowns."""
        meshes = [mesh for mesh in MESHES if mesh in self["train"]]
        rows = [["set", "samples", *(f"{mesh} {measure}" for mesh in meshes for measure in ("mean", "max"))]]
        for name in SampleSets._fields:
            if self[name]:
                errors = [self[name][mesh][measure] for mesh in meshes for measure in ("mean", "max")]
                rows.append([name, str(self[name]["samples"]), *(f"{error:#.4g}" for error in errors)])
        title = f"{'Estimated relative' if self['estimated'] else 'Relative'} error in the energy norm"
        if "goal" in self:
            title = f"Estimated relative error of {' or '.join(self['goal'])}"
        if "fixed" not in meshes:
            return title, rows
        last = self["test"] or self["train"]
        unknowns = ", ".join(f"{mesh} {last[mesh]['dofs']:.0f}" for mesh in meshes)
        return f"{title}. Fixed is the one best mesh for all cases. Unknowns: {unknowns}", rows


def evaluate(
    equation: Equation, adapted: MeshFamily, fixed: Mesh, samples: SampleSets, seconds: float, goal: Sequence[str]
) -> Evaluation:
    """Return the errors on the initial, the fixed and the adapted meshes, whose training took nominal `seconds`."""
    form, every = equation.form, concatenated(samples)
    exact = np.asarray(exact_energies(problem_of(form), every, every.row_count))
    has_energies = bool(np.isfinite(exact).all()) and not form.needs_lifting and not goal
    is_estimated = bool(goal) or (not has_energies and form.exact_solution is None)
    families = (constant_family(form, equation.initial), constant_family(form, fixed), adapted)
    trials = samples.first(TRIALS if has_energies else ESTIMATE_TRIALS)
    sweepers = [Sweeper(equation, meshes, trials, estimate=is_estimated, measured=True) for meshes in families]
    sweepers[-1].report()
    overhead = HOST_SECONDS if is_estimated else INTEGRATION_SECONDS
    chosen = samples if has_energies else _affordable(samples, sweepers, seconds, overhead)
    cases = concatenated(chosen)

    def errors_on(sweeper: Sweeper) -> Float[np.ndarray, "n 2"]:
        """Return the error and the unknowns of each case."""
        if not has_energies and not is_estimated:
            solutions = map(sweeper.solution, cases.each_row())
            return np.array([(solution.relative_error, solution.dofs) for solution in solutions])
        rows, failures, _ = sweeper(cases)
        if failures and (not may_resonate(form) or len(failures) == cases.row_count):  # a resonance is left out
            raise RfemError(next(iter(failures.values())))
        dofs, size, is_homogeneous = np.transpose(np.asarray(rows.measures))
        if goal and rows.output_estimates is not None:
            is_goal = np.isin(list(form.outputs), goal)
            return np.column_stack([rows.output_estimates[:, is_goal].max(1), dofs])
        if rows.estimate is not None:
            return np.column_stack([rows.estimate, dofs])
        return np.column_stack([error_from_energies(form, rows.energy, exact, size, is_homogeneous > 0), dofs])

    errors = dict(zip(MESHES, map(errors_on, sweepers)))
    evaluation = Evaluation(estimated=is_estimated)
    if goal:
        evaluation["goal"] = list(goal)
    cut = chosen.train.row_count
    for name, span in zip(SampleSets._fields, (slice(None, cut), slice(cut, None))):
        evaluation[name] = _summary({mesh: of_mesh[span] for mesh, of_mesh in errors.items()})
    return evaluation


def _affordable(samples: SampleSets, sweepers: list[Sweeper], training_seconds: float, overhead: float) -> SampleSets:
    seconds = sum(HOST_FACTOR * sweeper.row_seconds + overhead for sweeper in sweepers) * len(samples)
    count = int(np.clip((TRAINING_SHARE * training_seconds + LEAST_SECONDS) / seconds, *SAMPLE_COUNT_RANGE))
    return SampleSets(*(cases.rows(slice(-count, None)) for cases in samples))


def _summary(errors: dict[str, np.ndarray]) -> dict[str, Any] | None:
    count = len(errors["adapted"])
    if not count:
        return None
    summary: dict[str, Any] = {"samples": count}
    for mesh, table in errors.items():
        error, dofs = table.T
        statistics = {"mean": np.nanmean(error), "max": np.nanmax(error), "dofs": np.nanmean(dofs)}
        summary[mesh] = {name: float(value) for name, value in statistics.items()}
    return summary
