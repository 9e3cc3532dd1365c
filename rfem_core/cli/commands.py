"""What each command does."""

from __future__ import annotations

import time
from pathlib import Path
from types import SimpleNamespace

import typer

import rfem_core.api as api
from rfem_core.cli import arguments
from rfem_core.cli.output import PICTURES, check_outputs, save_picture, show, summary, summary_rows, title
from rfem_core.cli.sweep import run_sweep
from rfem_core.files.mesh_writer import SUFFIXES
from rfem_core.ritz.discretisation import shape_of
from rfem_core.ritz.solution import Solution
from rfem_core.util.errors import RfemError, ToleranceError, warn
from rfem_core.util.tables import as_text


def problems(o: SimpleNamespace) -> None:
    data, rows = [], [["problem", "dimension", "parameters", "description"]]
    for name, problem in api.problems().items():
        ranges = {
            n: {"low": p.low, "high": p.high, "default": p.default, "scale": p.scale}
            for n, p in problem.parameters.items()
        }
        data.append(
            {"name": name, "dimension": problem.dimension, "parameters": ranges, "description": problem.description}
        )
        texts = [f"{n} = {p.default:.3g} ({p.low:.3g} to {p.high:.3g})" for n, p in problem.parameters.items()] or [""]
        rows += [
            [name, str(problem.dimension), texts[0], problem.description],
            *(["", "", text, ""] for text in texts[1:]),
        ]
    show(data, as_text("", rows, 4), o.as_json)


def backends(o: SimpleNamespace) -> None:
    data, rows, cures = [], [["backend", "available", "description"]], []
    for name, backend in api.backends().items():
        cure, description = (
            backend.missing(),
            (type(backend).__doc__ or "").strip().split(". ")[0].split("\n")[0].rstrip("."),
        )
        data.append(
            {
                "name": name,
                "available": cure is None,
                "install": cure,
                "options": dict(backend.options),
                "description": description,
            }
        )
        rows.append([name, "yes" if cure is None else "no", description])
        cures += [] if cure is None else [f"To use {name}: {cure}"]
    show(
        data,
        "\n".join(
            [as_text("", rows, 3), "", "The default, auto, picks the fastest available one for the size.", *cures]
        ),
        o.as_json,
    )


def _uniform(solution: Solution) -> Solution:
    backend = solution._discretisation.backend or "auto"
    return api.solve(
        solution.problem,
        shape_of(solution.mesh),
        parameters=solution.parameters,
        degree=solution.degree,
        backend=backend,
    )


def _facts(solution: Solution) -> dict[str, object]:
    return {
        "problem": solution.problem.name,
        "elements": shape_of(solution.mesh),
        "degree": solution.degree,
        "backend": solution.backend,
    }


def adapt(o: SimpleNamespace) -> None:
    started = time.perf_counter()
    check_outputs((o.out, SUFFIXES), (o.plot, PICTURES))
    problem, failure = arguments.problem_named(o.problem), None
    try:
        adapted = api.adapt(
            problem,
            arguments.element_counts(o.elements),
            parameters=arguments.parameter_values(o.values),
            backend=arguments.backend_chosen(o.backend, o.backend_options),
            start=o.start and api.load(o.start, problem),
            **{
                name: getattr(o, name)
                for name in (
                    "degree",
                    "tolerance",
                    "max_dofs",
                    "steps",
                    "recipe",
                    "mesh_map",
                    "min_quality",
                    "progress",
                )
            },
        )
    except ToleranceError as error:
        adapted, failure = error.best, error
    if o.out:
        adapted.save(o.out)
    uniform = _uniform(adapted)
    summaries = {name: summary(s, o.tolerance is not None) for name, s in (("uniform", uniform), ("adapted", adapted))}
    if o.plot:
        save_picture(o.plot, uniform, adapted)
    if failure:
        raise RfemError(
            str(failure).replace(
                " The error's `best` attribute holds that solution.", f" {o.out} holds that solution." if o.out else ""
            )
        )
    data = {**_facts(adapted), "parameters": adapted.parameters, **summaries, "seconds": time.perf_counter() - started}
    show(data, as_text(title(adapted), summary_rows(summaries), 1), o.as_json)


def train(o: SimpleNamespace) -> None:
    started = time.perf_counter()
    arguments.join_processes(o)
    check_outputs((o.out, ()), (o.plot, PICTURES), (o.checkpoint, ()))
    passed = (
        "seed",
        "steps",
        "batch_size",
        "samples",
        "recipe",
        "mesh_map",
        "min_quality",
        "checkpoint",
        "resume",
        "progress",
    )
    model = api.train(
        arguments.problem_named(o.problem),
        arguments.element_counts(o.elements),
        degree=1 if o.degree is None else o.degree,
        backend=arguments.backend_chosen(o.backend, o.backend_options),
        **{name: getattr(o, name) for name in passed},
    )
    if model.settings.get("interrupted"):
        path = o.out or (None if o.checkpoint else _unused_name())
        if path:
            model.save(path)
        warn(f"The best model so far is in {path or o.checkpoint}.")
        raise typer.Exit(130)
    if o.out:
        model.save(o.out)
    errors = model.evaluate()
    if o.plot:
        adapted = model.solve()
        save_picture(o.plot, _uniform(adapted), adapted)
    data = {
        "problem": model.problem.name,
        **model._description(),
        "backend": model._d.solver.name,
        "settings": model.settings,
    }
    show({**data, **errors, "seconds": time.perf_counter() - started}, repr(model), o.as_json)


def _unused_name() -> Path:
    names = (Path(f"interrupted{f'-{i}' if i else ''}.rfem") for i in range(10**6))
    return next(name for name in names if not name.exists())


def solve(o: SimpleNamespace) -> None:
    arguments.join_processes(o)
    as_table = o.parameters is not None or (o.out is not None and o.out.suffix.lower() == ".csv")
    if o.parameters is not None and o.plot:
        raise RfemError("--plot draws one case. Give it --set NAME=VALUE in place of --parameters.")
    check_outputs(
        (o.out, (".csv",) if o.parameters else (".csv", *SUFFIXES)), (o.plot, PICTURES), inputs=(o.model, o.parameters)
    )
    model = api.load(
        o.model,
        o.problem and arguments.problem_named(o.problem),
        backend=arguments.backend_chosen(o.backend, o.backend_options),
    )
    given, points = (arguments.parameter_values(o.values), arguments.points_given(o.points, model.problem.dimension))
    solution = None if o.parameters else model.solve(given)
    if as_table:
        run_sweep(model, given, points, o)
    if solution is None:
        return
    if o.plot:
        save_picture(o.plot, _uniform(solution), solution)
    if as_table:
        return
    if o.out:
        solution.save(o.out)
    outside = [name for name, p in model.problem.parameters.items() if not p._covers(solution.parameters[name])]
    if outside:
        warn(f"Outside the trained range: {', '.join(outside)}. The solution is valid, but its mesh may be poor.")
    facts, values = summary(solution, o.estimate), solution(points).tolist() if points else []
    lines = [f"u{tuple(point)} = {value}" for point, value in zip(points or [], values)]
    data = {
        **_facts(solution),
        "parameters": solution.parameters,
        **facts,
        "outside_range": bool(outside),
        "values": values,
    }
    show(data, "\n".join([as_text(title(solution), summary_rows({"predicted": facts}), 1), *lines]), o.as_json)
