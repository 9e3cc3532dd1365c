"""The cases of a sweep, and its result."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from rfem_core.form.outputs import Kind
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case, written_value
from rfem_core.outputs.values import Outputs
from rfem_core.problem.parameters import Parameter, as_columns, in_range
from rfem_core.studies.rows import Outcome
from rfem_core.util.errors import RfemError, warn
from rfem_core.util.terminal import Table

# A table shows up to this many rows; of a longer sweep, so many from each end.
ROWS_SHOWN = 12
END_ROWS = 5


@dataclass(repr=False)
class Sweep(Table):
    """The result of `solve_many`, with one row for each case."""

    parameters: dict[str, Float[np.ndarray, " n"]]
    energy: Float[np.ndarray, " n"]
    outside: Bool[np.ndarray, " n"]
    values: Float[np.ndarray, "n k ..."] | None
    error_estimate: Float[np.ndarray, " n"] | None
    failures: dict[int, str]
    outputs: Mapping[str, Float[np.ndarray, " n"]]
    output_errors: Mapping[str, Float[np.ndarray, " n"]] | None
    _eigenvalue_names: Sequence[str] = ()
    flagged: Bool[np.ndarray, " n"] | None = None  # of a reduced model only

    @property
    def eigenvalues(self) -> Float[np.ndarray, "n count"]:
        if not self._eigenvalue_names:
            raise RfemError("The problem has no eigenvalues. Give it a Mass term, and modes=.")
        return np.column_stack([self.outputs[name] for name in self._eigenvalue_names])

    def __len__(self) -> int:
        return len(self.energy)

    def to_dict(self) -> dict[str, np.ndarray]:
        """Return the parameters and the results as flat columns, which `pandas.DataFrame` takes."""
        columns = as_columns(self.parameters)
        marks = {"outside_range": self.outside} | ({} if self.flagged is None else {"flagged": self.flagged})
        for name, column in [*result_columns(self).items(), *marks.items()]:
            columns[unused_title(name, columns)] = column
        return columns

    def title_and_rows(self) -> tuple[str, list[list[str]]]:
        columns = [*self.parameters.items(), *result_columns(self).items()]

        def written(rows: range) -> list[list[str]]:
            return [[written_value(column[i]) for _, column in columns] for i in rows]

        every = range(len(self))
        if len(self) <= ROWS_SHOWN:
            body = written(every)
        else:
            body = [*written(every[:END_ROWS]), ["..."] * len(columns), *written(every[-END_ROWS:])]
        title = f"{len(self)} cases, {self.outside.sum()} outside the range, {len(self.failures)} failed"
        return title, [[name for name, _ in columns], *body]


def unused_title(name: str, taken: Container[str]) -> str:
    """Return the name, with a prefix if it is taken, as when the results of a sweep come back as input."""
    while name in taken:
        name = f"input_{name}"
    return name


def result_columns(sweep: Sweep) -> dict[str, np.ndarray]:
    """Return the results by the names that tables give them, which never clash with a parameter's."""
    columns = {"energy": sweep.energy}
    if sweep.values is not None:
        for k, at_point in enumerate(sweep.values.swapaxes(0, 1), 1):
            if at_point.ndim == 1:
                columns[f"u_{k}"] = at_point
            else:
                columns.update({f"u{i}_{k}": component for i, component in enumerate(at_point.T, 1)})
    if sweep.error_estimate is not None:
        columns["error_estimate"] = sweep.error_estimate
    for name, column in sweep.outputs.items():
        header = name
        while header in (*columns, *sweep.parameters, "outside_range"):
            header = f"output_{header}"
        columns[header] = column
        if sweep.output_errors is not None:
            columns[f"{header}_error"] = sweep.output_errors[name]
    return columns


def is_outside(parameters: Mapping[str, Parameter], cases: Case) -> Bool[np.ndarray, " n"]:
    is_in_range = [in_range(p, cases[name]).all(tuple(range(1, 1 + len(p.shape)))) for name, p in parameters.items()]
    return ~np.all(is_in_range, axis=0)


def as_sweep(form: WeakForm, cases: Case, outcome: Outcome) -> Sweep:
    eigenvalue_names = [name for name, output in form.outputs.items() if output.kind is Kind.EIGENVALUE]
    return sweep_of(form.parameters, list(form.outputs), eigenvalue_names, cases, outcome)


def sweep_of(
    parameters: Mapping[str, Parameter], names: Sequence[str], eigenvalues: Sequence[str], cases: Case, outcome: Outcome
) -> Sweep:
    """Return the sweep whose outputs have these `names`, of which some are those of `eigenvalues`."""
    rows = outcome.rows
    values = None if rows.values is None else np.asarray(rows.values)
    if values is not None and values.shape[2] == 1:
        values = values[..., 0]
    return Sweep(
        parameters=dict(cases),
        energy=np.asarray(rows.energy),
        outside=is_outside(parameters, cases),
        values=values,
        error_estimate=None if rows.estimate is None else np.asarray(rows.estimate),
        failures=outcome.failures,
        outputs=Outputs(zip(names, rows.outputs.T)),
        output_errors=None if rows.output_estimates is None else Outputs(zip(names, rows.output_estimates.T)),
        _eigenvalue_names=eigenvalues,
    )


def report_failures(sweep: Sweep, warnings: Mapping[int, str]) -> None:
    """Warn if some cases failed or have warnings, and raise if all failed."""
    for row, warning in list(warnings.items())[:1]:
        rows = ", ".join(map(str, list(warnings)[:ROWS_SHOWN])) + " and more" * (len(warnings) > ROWS_SHOWN)
        warn(f"{len(warnings)} of {len(sweep)} cases have warnings: rows {rows}. In row {row}: {warning}")
    if not sweep.failures:
        return
    row, reason = next(iter(sweep.failures.items()))
    if len(sweep.failures) == len(sweep):
        raise RfemError(reason)
    warn(
        f"{len(sweep.failures)} of {len(sweep)} cases could not be solved and are NaN. The first is row {row}: {reason}"
    )
