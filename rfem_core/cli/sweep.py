"""`rfem solve --parameters`: streams a CSV of cases through a model, or through a problem on one mesh."""

from __future__ import annotations

import csv
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import numpy as np

from rfem_core.arrays.devices import is_writer
from rfem_core.cli.arguments import case_set
from rfem_core.cli.options import SolveOptions
from rfem_core.cli.output import as_json, show
from rfem_core.form.lowering.cache import weak_form
from rfem_core.form.weak_form import WeakForm
from rfem_core.formats.atomic import replacing
from rfem_core.formats.csv.spreadsheet import Row, Spreadsheet, escape_formula
from rfem_core.kernels.case import Case
from rfem_core.problem.parameters import Parameter, as_columns, entries
from rfem_core.problem.problem import Problem
from rfem_core.reduction.model import ReducedModel, reduced_record_of
from rfem_core.reduction.sweeps import ReducedSweeper, full_order_of
from rfem_core.solution.solution import Solution
from rfem_core.studies.rows import Outcome
from rfem_core.studies.sweep import Sweep, as_sweep, unused_title
from rfem_core.studies.tables import cases_of
from rfem_core.util.errors import RfemError, listed, warn
from rfem_core.util.terminal import progress_bar

# A row of results, by column name.
ResultRow: TypeAlias = dict[str, float | bool | str]

# So many rows are held at once, which keeps the memory flat.
ROWS_AT_ONCE = 4096
COLUMN_WIDTH = 16


# From some cases, the points to give the solution at, and a function for progress, to a sweep and its rows' warnings.
SolveRows: TypeAlias = Callable[[Case, Any, Callable[[int], None]], tuple[Sweep, dict[int, str]]]


class CaseSolver(NamedTuple):
    """Solves one case, and makes the function that solves a batch. `report` gives the warnings about all batches."""

    kind: Literal["given", "predicted", "reduced"]  # of its solutions
    name: str
    parameters: Mapping[str, Parameter]
    form: Callable[[str], WeakForm]  # raises, naming what needs it, if a reduced model lacks its problem
    solve: Callable[[Case], Solution] | None
    sweeper: Callable[[], SolveRows]
    report: Callable[[], None] = lambda: None


def full_solver(
    kind: Literal["given", "predicted"],
    problem: Problem,
    solve: Callable[[Case], Solution],
    sweeper: Callable[[], Callable[[Case, Any, Callable[[int], None]], Outcome]],
) -> CaseSolver:
    form = weak_form(problem)

    def solve_rows(made: Callable[..., Outcome], cases: Case, *others: Any) -> tuple[Sweep, dict[int, str]]:
        outcome = made(cases, *others)
        return as_sweep(form, cases, outcome), outcome.warnings

    return CaseSolver(
        kind, problem.name, problem.parameters, lambda need: form, solve, lambda: partial(solve_rows, sweeper())
    )


def reduced_solver(model: ReducedModel, *, estimate: bool) -> CaseSolver:
    record = reduced_record_of(model)
    sweeper, solve = ReducedSweeper(record, estimate=estimate), None if model.problem is None else model.solve

    def form(need: str) -> WeakForm:
        return full_order_of(record, need).equation.form

    return CaseSolver("reduced", record.name, record.parameters, form, solve, lambda: sweeper, sweeper.report)


class _SweepRun:
    """Solves a spreadsheet in chunks, and yields the rows of results. Without a spreadsheet there is one row."""

    def __init__(
        self, solver: CaseSolver, given: dict[str, float], points: list[list[float]] | None, options: SolveOptions
    ) -> None:
        self.solver = solver
        self.points = None if points is None else np.array(points)
        self.options = options
        if not solver.parameters:
            raise RfemError(f"{solver.name!r} has no parameters, so it has no rows. Leave the CSV files out.")
        self.fixed = as_columns(jax.tree.map(lambda value: np.array([value]), case_set(given, solver.parameters)))
        self.sheet = None if options.parameters is None else _spreadsheet(solver, given, options.parameters, options)
        self.rows = self.outside_range = self.failed = 0
        self.first_failure = ""

    def __iter__(self) -> Iterator[ResultRow]:
        rows = iter(self.sheet or [Row(1, [], [])])
        total = self.sheet.count if self.sheet else 1
        varied = self.sheet.columns if self.sheet else []
        sweeper = self.solver.sweeper()
        # Rows that go to the terminal would break up a progress bar.
        has_room = self.options.out is not None or total > ROWS_AT_ONCE
        with progress_bar("solve", total, self.options.progress and is_writer() and has_room) as advance:
            while chunk := list(itertools.islice(rows, ROWS_AT_ONCE)):
                columns = {title: column.repeat(len(chunk)) for title, column in self.fixed.items()}
                columns |= dict(zip(varied, np.transpose([row.values for row in chunk])))
                cases = cases_of(self.solver.parameters, columns)
                sweep, warnings = sweeper(cases, self.points, lambda done: advance(self.rows + done))
                for i, warning in list(warnings.items())[:1]:
                    lines = listed([str(chunk[row].line) for row in warnings])
                    warn(f"The results of rows {lines} have warnings. In row {chunk[i].line}: {warning}")
                self._count(chunk, sweep)
                yield from self._results(chunk, sweep)

    def _count(self, chunk: list[Row], sweep: Sweep) -> None:
        self.rows += len(chunk)
        self.outside_range += int(sweep.outside.sum())
        self.failed += len(sweep.failures)
        for i, reason in sweep.failures.items():
            self.first_failure = self.first_failure or f"{self.options.parameters}, row {chunk[i].line}: {reason}"

    def _results(self, chunk: list[Row], sweep: Sweep) -> Iterator[ResultRow]:
        columns = {name: column.tolist() for name, column in sweep.to_dict().items()}
        carried = [self.sheet.header[i] for i in self.sheet.others] if self.sheet else []
        for k, name in enumerate(carried):
            columns[unused_title(name, columns)] = [row.carried[k] for row in chunk]
        return (dict(zip(columns, cells)) for cells in zip(*columns.values()))


def _spreadsheet(solver: CaseSolver, given: dict[str, float], path: Path, options: SolveOptions) -> Spreadsheet:
    varied = [name for name in entries(solver.parameters) if name not in given]
    if not varied:
        raise RfemError("--set fixes every parameter, which leaves none for --parameters to vary. Drop one of them.")
    sheet = Spreadsheet(path, varied, options.decimal, options.encoding)
    for name in given:
        if name.casefold() in map(str.casefold, sheet.header):
            raise RfemError(f"{name!r} is both a column of {path} and fixed by --set. Drop one of them.")
    return sheet


def _csv_cell(value: float | bool | str) -> str:
    if isinstance(value, str):
        return escape_formula(value)
    if isinstance(value, bool):
        return str(int(value))
    return "" if np.isnan(value) else repr(value)


def _write_csv(rows: Iterable[ResultRow], path: Path) -> None:
    with replacing(path) as temporary, open(temporary, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        for i, row in enumerate(rows):
            if i == 0:
                writer.writerow(map(escape_formula, row))
            writer.writerow(map(_csv_cell, row.values()))


def _print_json(rows: Iterable[ResultRow]) -> None:
    for i, row in enumerate(rows):
        print("," if i else "[", as_json(row, None))
    print("]")


def _print_table(rows: Iterable[ResultRow]) -> None:
    def print_line(cells: Iterable[str], names: Iterable[str]) -> None:
        printable = ("".join(filter(str.isprintable, cell)) for cell in cells)
        print("  ".join(cell.rjust(max(COLUMN_WIDTH, len(name))) for cell, name in zip(printable, names)))

    for i, row in enumerate(rows):
        if i == 0:
            print_line(row, row)
        print_line((f"{value:.10g}" if isinstance(value, float) else str(value) for value in row.values()), row)


def run_sweep(
    solver: CaseSolver, given: dict[str, float], points: list[list[float]] | None, options: SolveOptions
) -> None:
    run = _SweepRun(solver, given, points, options)
    if not is_writer():
        for _ in run:  # every process takes part in the solves
            pass
    elif options.out:
        _write_csv(run, options.out)
        counts = {"rows": run.rows, "outside_range": run.outside_range, "failed": run.failed}
        show({"out": str(options.out), **counts}, f"Wrote {run.rows:,} rows to {options.out}.", options)
    elif options.as_json:
        _print_json(run)
    else:
        _print_table(run)
    solver.report()
    if run.outside_range and solver.kind == "predicted":
        warn(f"{run.outside_range:,} rows are outside the trained range: they are solved, and marked in outside_range.")
    if run.failed:
        raise RfemError(
            f"{run.failed:,} rows could not be solved and have no results; all others do. The first is "
            f"{run.first_failure}"
        )
