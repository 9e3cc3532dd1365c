"""What the commands print and draw."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

from rfem_core.files.atomic import check_writable, replacing
from rfem_core.plots.fields import plot_comparison
from rfem_core.ritz.devices import is_writer
from rfem_core.ritz.solution import Solution
from rfem_core.util.errors import RfemError, warn

PICTURES = (".png", ".pdf", ".svg")


def check_outputs(*outputs: tuple[Path | None, tuple[str, ...]], inputs: tuple[Path | None, ...] = ()) -> None:
    """Refuse, before any work, a path that cannot be written or that would replace an input."""
    taken = [path.resolve() for path in inputs if path is not None]
    for path, suffixes in outputs:
        if path is not None and is_writer():
            check_writable(path, suffixes)
            if path.resolve() in taken:
                raise RfemError(
                    f"{path} is named twice, so one use would overwrite the other. Choose another output file."
                )
            taken.append(path.resolve())


def as_json(value: Any, indent: int | None = 2) -> str:
    """JSON has no NaN, so that becomes null."""

    def clean(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: clean(entry) for key, entry in item.items()}
        if isinstance(item, list | tuple):
            return [clean(entry) for entry in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(clean(value), indent=indent, default=str)


def show(data: Any, text: str, json_wanted: bool) -> None:
    if is_writer():
        print(as_json(data) if json_wanted else text, flush=True)


def summary(solution: Solution, estimate: bool = False) -> dict[str, Any]:
    """The estimate stands in for the error where that is not known."""
    facts = {
        "energy": solution.energy,
        "dofs": solution.dofs,
        "relative_error": solution.relative_error,
        "error_estimate": None,
    }
    if estimate or solution.relative_error is None:
        try:
            facts["error_estimate"] = solution.estimate_error()
        except RfemError as error:
            warn(str(error))
    return facts


def summary_rows(summaries: dict[str, dict[str, Any]]) -> list[list[str]]:
    titles = {"relative_error": "relative error", "error_estimate": "estimated error"}
    shown = [key for key in titles if any(facts[key] is not None for facts in summaries.values())]
    rows = [["mesh", "unknowns", "energy", *(titles[key] for key in shown)]]
    for name, facts in summaries.items():
        errors = ["" if facts[key] is None else f"{facts[key]:#.4g}" for key in shown]
        rows.append([name, str(facts["dofs"]), f"{facts['energy']:#.10g}", *errors])
    return rows


def title(solution: Solution) -> str:
    mesh = solution.mesh
    size = " x ".join(str(len(axis) - 1) for axis in mesh.axes) if hasattr(mesh, "axes") else len(mesh.cells)
    facts = [
        solution.problem.name,
        solution.problem._label(solution._parameters),
        f"{size} cells",
        f"degree {solution.degree}",
    ]
    return ", ".join(filter(None, facts))


def save_picture(path: Path, uniform: Solution, adapted: Solution) -> None:
    from matplotlib.figure import Figure

    if is_writer():
        figure = Figure(figsize=(10, 4.4), layout="constrained")
        plot_comparison(uniform, adapted, figure.subplots(1, 2))
        figure.suptitle(title(adapted))
        with replacing(path) as temporary:
            figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=120)
