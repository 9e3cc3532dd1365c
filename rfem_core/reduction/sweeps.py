"""Solves many cases by a reduced model, and in full those that it cannot be trusted with."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from rfem_core.arrays.types import Array
from rfem_core.kernels.case import Case
from rfem_core.problem.parameters import as_table
from rfem_core.reduction.full_order import FullOrder
from rfem_core.reduction.record import ReducedRecord
from rfem_core.studies.one_by_one import solved_one_by_one
from rfem_core.studies.rows import Outcome, Rows
from rfem_core.studies.sweep import Sweep, is_outside, sweep_of
from rfem_core.util.errors import RfemError, warn

ROWS_AT_ONCE = 2**16  # between two reports of progress
OUTSIDE = "outside the range"
UNLIKE = "unlike the samples"
UNSOLVED = "not solvable by the reduced model"
INACCURATE = "estimated above the tolerance"


def full_order_of(record: ReducedRecord, need: str) -> FullOrder:
    if not isinstance(record.full, FullOrder):
        raise RfemError(
            f"{need} needs the problem {record.name!r}, and this model was loaded without it. Pass it: "
            "rfem.load(path, problem=...), or --problem file.py:variable. The outputs need no problem."
        )
    return record.full


class ReducedSweeper:
    def __init__(self, record: ReducedRecord, *, estimate: bool) -> None:
        self._record = record
        self._estimate = estimate
        self._counts: Counter[str] = Counter()

    def reasons(self, cases: Case, results: Float[np.ndarray, "results n"]) -> dict[str, Bool[np.ndarray, " n"]]:
        """Return the rows to flag, by the words for why. Each row stands under its first reason."""
        record, layout = self._record, self._record.layout
        tests = {
            OUTSIDE: is_outside(record.parameters, cases),
            UNLIKE: record.support.excludes(record.parameters, cases) if record.support else np.False_,
            UNSOLVED: ~np.isfinite(results[: layout.outputs.stop]).all(0),
        }
        if self._estimate:
            estimates, is_goal = (
                record.estimates(results[layout.changes]),
                np.isin(record.output_names, record.settings["goal"]),
            )
            tests[INACCURATE] = ~(
                (estimates[1:][is_goal].max(0) if is_goal.any() else estimates[0]) <= record.settings["tolerance"]
            )
        reasons, is_flagged = {}, np.zeros(cases.row_count, bool)
        for reason, has_failed in tests.items():
            if (rows := has_failed & ~is_flagged).any():
                reasons[reason], is_flagged = rows, is_flagged | rows
        return reasons

    def __call__(
        self, cases: Case, points: Array | None, advance: Callable[[int], None]
    ) -> tuple[Sweep, dict[int, str]]:
        """Return the sweep, and the warnings of its rows."""
        record, layout, table = self._record, self._record.layout, as_table(cases)
        stop = layout.changes.stop if self._estimate else layout.outputs.stop
        runner, parts = record.runner(stop if points is None else None), []
        for start in range(0, max(len(table), 1), ROWS_AT_ONCE):
            parts.append(runner(table[start : start + ROWS_AT_ONCE]))
            advance(min(start + ROWS_AT_ONCE, len(table)))
        results = np.hstack(parts)
        reasons = self.reasons(cases, results)
        self._counts.update({reason: int(rows.sum()) for reason, rows in reasons.items()})
        is_flagged = np.any([np.zeros(len(table), bool), *reasons.values()], axis=0)
        estimates = record.estimates(results[layout.changes]) if self._estimate else None
        rows = Rows(
            energy=results[layout.energy],
            values=None if points is None else self._values(cases, results[layout.weights].T, points, ~is_flagged),
            estimate=None if estimates is None else estimates[0],
            measures=None,
            outputs=results[layout.outputs].T,
            output_estimates=None if estimates is None else estimates[1:].T,
        )
        outcome = Outcome(rows, {}, {})
        self._mend(outcome, cases, np.flatnonzero(is_flagged), points)
        sweep = sweep_of(record.parameters, record.output_names, record.eigenvalue_names, cases, outcome)
        sweep.flagged = is_flagged
        return sweep, outcome.warnings

    def _values(
        self, cases: Case, weights: np.ndarray, points: Array, is_wanted: np.ndarray
    ) -> Float[np.ndarray, "n k m"]:
        """Return the solutions at some points. If the mesh moves, these are sought anew in each case."""
        record, full = self._record, full_order_of(self._record, "`points`")
        form, space, (count, m, _) = full.equation.form, full.equation.space, record.trial.shape
        if record.mode_count:
            weights = weights.reshape(len(weights), -1, count)[:, min(form.rigid_modes, form.modes - 1)]
        with np.errstate(all="ignore"):
            if not full.moves:
                at_points = space.evaluate(full.mesh_at(form.defaults), record.trial.reshape(count * m, -1), points)[0]
                return np.tensordot(weights, np.reshape(at_points, (count, m, -1)).mT, 1)
            values = np.full((len(weights), len(points), m), np.nan)
            for row in np.flatnonzero(is_wanted):
                u = np.tensordot(weights[row], record.trial, 1)
                values[row] = space.evaluate(full.mesh_at(cases.rows(row)), u, points)[0].T
        return values

    def _mend(self, outcome: Outcome, cases: Case, rows: np.ndarray, points: Array | None) -> None:
        """Solve some rows in full. Without the problem, those that have no results fail."""
        full = self._record.full
        if not isinstance(full, FullOrder):
            for row in rows[
                ~np.isfinite(outcome.rows.outputs[rows]).all(1) | ~np.isfinite(outcome.rows.energy[rows])
            ].tolist():
                outcome.fail(row, f"The case {cases.rows(row).label} is {UNSOLVED}. Load the model with its problem.")
        elif len(rows):
            solved = solved_one_by_one(
                full.equation, full.record.meshes, cases.rows(rows), points, lambda done: None, estimate=self._estimate
            )
            outcome.store(rows, solved.rows)
            for messages, new in zip(outcome[1:], solved[1:]):
                messages.update({int(rows[i]): message for i, message in new.items()})

    def report(self) -> None:
        """Warn of the rows that have been flagged so far."""
        if self._counts:
            counts = "; ".join(f"{count:,} {reason}" for reason, count in self._counts.items())
            cure = "They were solved in full, but on the model's mesh, which may not suit them: pass estimate=True."
            if not isinstance(self._record.full, FullOrder):
                cure = "Their results may be wrong. Load the model with its problem, to have them solved in full."
            total = self._counts.total()
            warn(f"{total:,} {'case is' if total == 1 else 'cases are'} flagged: {counts}. {cure}")
