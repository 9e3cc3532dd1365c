"""`rfem solve --parameters`: streams a CSV of cases through a model."""

from __future__ import annotations

import csv
import itertools
from collections import Counter
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

from rfem_core.cli.output import as_json, show
from rfem_core.files.atomic import replacing
from rfem_core.files.spreadsheet import Row, Spreadsheet, inert
from rfem_core.problem.parameters import parameter_vector
from rfem_core.ritz.devices import is_writer
from rfem_core.training.model import Model
from rfem_core.training.sweep import sweep, sweeper
from rfem_core.util.errors import RfemError, warn
from rfem_core.util.progress import progress_bar

_CHUNK = 4096


class _Run:
    """Iterates over the rows of results, each a dict from column name to value."""

    def __init__(self, model: Model, given: dict[str, float], points: Any, o: SimpleNamespace) -> None:
        self.model, self.points, self.o = model, points, o
        self.names = list(model.problem.parameters)
        self.fixed = parameter_vector(model.problem.parameters, given)
        self.sheet, self.varied = (None, [name for name in self.names if name not in given] if o.parameters else [])
        if o.parameters:
            if not self.varied:
                raise RfemError(
                    "--set fixes every parameter, which leaves none for --parameters to vary. Drop one of them."
                )
            self.sheet = Spreadsheet(o.parameters, self.varied, o.decimal, o.encoding)
            self.varied = list(self.sheet.columns)
            for name in given:
                if name.casefold() in map(str.casefold, self.sheet.header):
                    raise RfemError(
                        f"{name!r} is both a column of {o.parameters} and fixed by --set. Drop one of them."
                    )
        self.counts = Counter({"rows": 0, "outside_range": 0, "failed": 0})
        self.first_failure = ""

    def __iter__(self) -> Iterator[dict[str, Any]]:
        rows = iter(self.sheet or [Row(1, [], [])])
        solver, total = (sweeper(self.model, self.points, self.o.estimate), self.sheet.count if self.sheet else 1)
        # Rows that go to the terminal would tear a bar.
        with progress_bar(
            "solve", total, self.o.progress and is_writer() and (self.o.out is not None or total > _CHUNK)
        ) as advance:
            while chunk := list(itertools.islice(rows, _CHUNK)):
                values = np.tile(self.fixed, (len(chunk), 1))
                values[:, [self.names.index(name) for name in self.varied]] = [row.values for row in chunk]
                result = sweep(self.model, solver, values, lambda done: advance(self.counts["rows"] + done))
                self.counts.update(
                    rows=len(chunk), outside_range=int(result.outside.sum()), failed=len(result.failures)
                )
                for i, reason in result.failures.items():
                    self.first_failure = self.first_failure or f"{self.o.parameters}, row {chunk[i].line}: {reason}"
                columns = {name: column.tolist() for name, column in result.parameters.items()}
                for name, column in {**result._columns(), "outside_range": result.outside}.items():
                    columns[_unused(name, columns)] = column.tolist()
                for k, i in enumerate(self.sheet.others if self.sheet else []):
                    assert self.sheet is not None
                    columns[_unused(self.sheet.header[i], columns)] = [row.carried[k] for row in chunk]
                yield from (dict(zip(columns, cells)) for cells in zip(*columns.values()))


def _unused(name: str, taken: dict[str, Any]) -> str:
    """Results of an earlier sweep may come back as input, under the names of the new ones."""
    while name in taken:
        name = f"input_{name}"
    return name


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return inert(value)
    return str(int(value)) if isinstance(value, bool) else "" if np.isnan(value) else repr(value)


def run_sweep(model: Model, given: dict[str, float], points: Any, o: SimpleNamespace) -> None:
    run = _Run(model, given, points, o)
    if not is_writer():
        for _ in run:
            pass
    elif o.out:
        with replacing(o.out) as temporary, open(temporary, "w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            for i, row in enumerate(run):
                writer.writerows([map(inert, row)] * (i == 0) + [map(_cell, row.values())])
        show({"out": str(o.out), **run.counts}, f"Wrote {run.counts['rows']:,} rows to {o.out}.", o.as_json)
    elif o.as_json:
        for i, row in enumerate(run):
            print("," if i else "[", as_json(row, None))
        print("]")
    else:
        for i, row in enumerate(run):
            cells = [f"{value:.10g}" if isinstance(value, float) else str(value) for value in row.values()]
            for line in [list(row)] * (i == 0) + [cells]:
                print(
                    "  ".join(
                        "".join(filter(str.isprintable, cell)).rjust(max(16, len(name)))
                        for cell, name in zip(line, row)
                    )
                )
    if run.counts["outside_range"]:
        warn(
            f"{run.counts['outside_range']:,} rows are outside the trained range: they are solved, and marked in "
            "outside_range."
        )
    if run.counts["failed"]:
        raise RfemError(
            f"{run.counts['failed']:,} rows could not be solved and have no results; all others do. The first is "
            f"{run.first_failure}"
        )
