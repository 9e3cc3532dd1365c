"""What the commands print and draw."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rfem_core.arrays.devices import is_writer
from rfem_core.cli.options import OutputOptions
from rfem_core.form.outputs import Kind
from rfem_core.formats.atomic import check_writable, replacing
from rfem_core.mesh.names import written
from rfem_core.plots.axes import axes_for_pair
from rfem_core.solution.pictures import plot_comparison
from rfem_core.solution.solution import Solution, result_of
from rfem_core.util.errors import RfemError, warn
from rfem_core.util.terminal import as_text

PICTURES = (".png", ".pdf", ".svg")


class Output(NamedTuple):
    """A file to write, if it was asked for, and the endings that it may have; any, if there are none."""

    path: Path | None
    suffixes: tuple[str, ...] = ()


def check_outputs(*outputs: Output, inputs: tuple[Path | None, ...] = ()) -> None:
    """Refuse, before any work, a path that cannot be written or that would replace an input."""
    taken = [path.resolve() for path in inputs if path is not None]
    for path, suffixes in outputs:
        if path is None or not is_writer():
            continue
        check_writable(path, suffixes)
        if path.resolve() in taken:
            raise RfemError(f"{path} is named twice, so one use would overwrite the other. Choose another output file.")
        taken.append(path.resolve())


def _without_nan(item: object) -> object:
    if isinstance(item, dict):
        return {key: _without_nan(entry) for key, entry in item.items()}
    if isinstance(item, list | tuple):
        return [_without_nan(entry) for entry in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item


def as_json(value: object, indent: int | None = 2) -> str:
    """Return the value as JSON, with null for NaN and infinity."""
    return json.dumps(_without_nan(value), indent=indent, default=str)


def show(data: object, text: str, options: OutputOptions) -> None:
    if is_writer():
        print(as_json(data) if options.as_json else text, flush=True)


class Summary(NamedTuple):
    """What is reported of one solution. Its fields are the keys of `--json`."""

    energy: float
    dofs: int
    relative_error: float | None
    error_estimate: float | None
    outputs: dict[str, float]
    output_errors: dict[str, float]  # estimated, and relative
    singular: list[str]  # the outputs that have no finite error
    places: dict[str, list[float]]  # the point of each maximum


def summary(solution: Solution, *, estimate: bool) -> Summary:
    """Return the summary of a solution, with an estimate if that is asked for or the true error is not known."""
    error_estimate, output_errors = None, {}
    try:
        if estimate or solution.relative_error is None:
            error_estimate = solution.estimate_error()
        output_errors = {name: solution.estimate_error(name) for name in solution.outputs}
    except RfemError as error:
        warn(str(error))
    singular = [name for name, error in output_errors.items() if math.isinf(error)]
    errors = solution.relative_error, error_estimate
    outputs = result_of(solution).equation.form.outputs
    places = {name: solution.locate(name).tolist() for name, output in outputs.items() if output.kind is Kind.MAXIMUM}
    return Summary(
        float(solution.energy), solution.dofs, *errors, dict(solution.outputs), output_errors, singular, places
    )


def summary_table(solution: Solution, summaries: Mapping[str, Summary]) -> str:
    """Return a table with a row for each mesh, and a column for each kind of error that some row has."""
    columns = {
        "mesh": list(summaries),
        "unknowns": [str(row.dofs) for row in summaries.values()],
        "energy": [f"{row.energy:#.10g}" for row in summaries.values()],
        "relative error": [_written(row.relative_error) for row in summaries.values()],
        "estimated error": [_written(row.error_estimate) for row in summaries.values()],
    }
    shown = [[name, *cells] for name, cells in columns.items() if any(cells)]
    table = as_text(title(solution), [list(row) for row in zip(*shown)], left=1)
    if not solution.outputs:
        return table
    rows = [["output", *(cell for mesh in summaries for cell in (mesh, "estimated error"))]]
    for name in solution.outputs:
        rows.append([name])
        for row in summaries.values():
            error = "singular" if name in row.singular else _written(row.output_errors.get(name))
            rows[-1] += [f"{row.outputs[name]:#.8g}", error]
    *_, last = summaries.values()
    places = "\n".join(
        f"The maximum {name!r} lies at {written(np.array(point))}." for name, point in last.places.items()
    )
    return "\n\n".join(filter(None, [table, as_text("", rows, left=1), places]))


def _written(error: float | None) -> str:
    return "" if error is None else f"{error:#.4g}"


def title(solution: Solution) -> str:
    case = result_of(solution).case.label
    facts = [solution.problem.name, case, f"{solution.mesh.size_label} cells", f"degree {solution.degree}"]
    return ", ".join(filter(None, facts))


def save_picture(path: Path, solutions: list[Solution], field: str) -> None:
    """Draw one solution, or a uniform one beside an adapted one."""
    from matplotlib.figure import Figure

    adapted = solutions[-1]
    outputs = result_of(adapted).equation.form.outputs
    for output in [outputs[name] for name in result_of(adapted).goal if outputs[name].kind is Kind.EIGENVALUE][:1]:
        solutions = [solution.mode(output.component) for solution in solutions]
    if is_writer():
        figure, is_solid = Figure(figsize=(10, 4.4), layout="constrained"), adapted.problem.dimension == 3
        if len(solutions) == 1:
            figure.set_figwidth(6)
            solutions[0].plot(ax=figure.add_subplot(projection="3d" if is_solid else None), field=field)
        else:
            plot_comparison(solutions[0], solutions[1], axes_for_pair(figure, is_solid=is_solid), field=field)
        figure.suptitle(title(adapted), wrap=True)
        with replacing(path) as temporary:
            figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=120)
