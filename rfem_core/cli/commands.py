"""What each command does."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import typer

import rfem_core.api as api
from rfem_core.cli import arguments
from rfem_core.cli.arguments import join_processes
from rfem_core.cli.options import (
    INTERRUPTED,
    AdaptOptions,
    BackendsOptions,
    ExportOptions,
    ProblemsOptions,
    ReduceOptions,
    RunOptions,
    SolveOptions,
    TrainOptions,
)
from rfem_core.cli.output import PICTURES, Output, check_outputs, save_picture, show, summary, summary_table
from rfem_core.cli.sweep import CaseSolver, full_solver, reduced_solver, run_sweep
from rfem_core.form.lowering.cache import weak_form
from rfem_core.formats.archive import read_archive
from rfem_core.formats.mesh_writer import SUFFIXES
from rfem_core.kernels.case import Case
from rfem_core.problem.parameters import entries, in_range
from rfem_core.reduction.checkpoint import REDUCING
from rfem_core.reduction.storage import REDUCED
from rfem_core.solution.export import check_field
from rfem_core.solution.solution import Solution, result_of
from rfem_core.studies.solve_many import SweepOnMesh
from rfem_core.studies.sweeper import Sweeper
from rfem_core.training.model import Model, record_of
from rfem_core.training.network import description
from rfem_core.util.errors import RfemError, ToleranceError, warn
from rfem_core.util.terminal import as_text


def problems(options: ProblemsOptions) -> None:
    data = []
    rows = [["problem", "dimension", "parameters", "description"]]
    for name, problem in api.problems().items():
        parameters = entries(problem.parameters).items()
        ranges = {key: {"low": p.low, "high": p.high, "default": p.default, "scale": p.scale} for key, p in parameters}
        facts = {"name": name, "dimension": problem.dimension, "parameters": ranges}
        data.append({**facts, "description": problem.description, "outputs": list(problem.outputs)})
        first, *others = [f"{key} = {p.default:.3g} ({p.low:.3g} to {p.high:.3g})" for key, p in parameters] or [""]
        rows.append([name, str(problem.dimension), first, problem.description])
        rows += [["", "", text, ""] for text in others]
    show(data, as_text("", rows, left=4), options)


def _first_sentence(text: str | None) -> str:
    return (text or "").strip().split(". ")[0].split("\n")[0].rstrip(".")


def backends(options: BackendsOptions) -> None:
    data = []
    rows = [["backend", "available", "description"]]
    notes = ["The default, auto, picks the fastest available one for the size."]
    for name, backend in api.backends().items():
        cure = backend.missing()
        text = _first_sentence(type(backend).__doc__)
        availability = {"available": cure is None, "install": cure}
        data.append({"name": name, **availability, "options": dict(backend.options), "description": text})
        rows.append([name, "yes" if cure is None else "no", text])
        if cure is not None:
            notes.append(f"To use {name}: {cure}")
    show(data, "\n".join([as_text("", rows, left=3), "", *notes]), options)


def _on_initial_mesh(solution: Solution) -> Solution:
    equation = result_of(solution).equation
    return api.solve(
        solution.problem,
        mesh=equation.initial,
        parameters=solution.parameters,
        degree=solution.degree,
        backend=equation.backend or "auto",
    )


def _facts(solution: Solution) -> dict[str, object]:
    return {
        "problem": solution.problem.name,
        "elements": solution.mesh.elements,
        "degree": solution.degree,
        "backend": solution.backend,
        "parameters": solution.parameters,
    }


def _shared_arguments(options: AdaptOptions | TrainOptions) -> dict[str, Any]:
    """Return the arguments that `adapt` and `train` both take. Each has its own default for the degree."""
    plain = ("steps", "recipe", "mesh_map", "min_quality", "goal", "tolerance", "max_dofs", "progress")
    shared = {name: getattr(options, name) for name in plain}
    if options.degree is not None:
        shared["degree"] = options.degree
    elements = arguments.element_counts(options.elements)
    return shared | {"elements": elements, "backend": arguments.backend_chosen(options)}


def adapt(options: AdaptOptions) -> None:
    started = time.perf_counter()
    check_outputs(Output(options.out, SUFFIXES), Output(options.plot, PICTURES))
    problem = arguments.problem_named(options.problem)
    check_field(weak_form(problem), options.field)
    failure = None
    try:
        values = arguments.case_set(arguments.entries_set(options.values, problem.parameters), problem.parameters)
        start = None if options.start is None else api.load(options.start, problem)
        adapted = api.adapt(problem, parameters=values, start=start, **_shared_arguments(options))
    except ToleranceError as error:
        adapted, failure = error.best, error
    if options.out:
        adapted.save(options.out)
    uniform = _on_initial_mesh(adapted)
    if options.plot:
        save_picture(options.plot, [uniform, adapted], options.field)
    if failure:
        kept = f" {options.out} holds that solution." if options.out else " --out would save it."
        raise RfemError(str(failure).replace(" The error's `best` attribute holds that solution.", kept))
    estimate = options.tolerance is not None and not options.goal
    summaries = {"uniform": summary(uniform, estimate=estimate), "adapted": summary(adapted, estimate=estimate)}
    data = {**_facts(adapted), **{name: row._asdict() for name, row in summaries.items()}}
    show({**data, "seconds": time.perf_counter() - started}, summary_table(adapted, summaries), options)


def train(options: TrainOptions) -> None:
    started = time.perf_counter()
    join_processes(options)
    check_outputs(Output(options.out), Output(options.plot, PICTURES), Output(options.checkpoint))
    problem = arguments.problem_named(options.problem)
    check_field(weak_form(problem), options.field)
    sizes: dict[str, Any] = {"batch_size": options.batch_size, "samples": options.samples}
    model = _made_and_saved(partial(api.train, problem, **sizes, **_shared_arguments(options)), options)
    errors = model.evaluate()
    if options.plot:
        adapted = model.solve()
        save_picture(options.plot, [_on_initial_mesh(adapted), adapted], options.field)
    record = record_of(model)
    data = {
        "problem": model.problem.name,
        **description(record.loss),
        "backend": record.equation.solver.name,
        "settings": model.settings,
        **errors,
        "seconds": time.perf_counter() - started,
    }
    show(data, repr(model), options)


def reduce(options: ReduceOptions) -> None:
    join_processes(options)
    is_problem = arguments.names_a_problem(options.source) or not Path(options.source).exists()
    outputs = Output(options.out), Output(options.plot, PICTURES), Output(options.checkpoint)
    check_outputs(*outputs, inputs=() if is_problem else (Path(options.source),))
    if is_problem and options.problem:
        raise RfemError(f"{options.source} is a problem already, so leave --problem out.")
    source = arguments.problem_named(options.source) if is_problem else _loaded(Path(options.source), options)
    if isinstance(source, api.ReducedModel):
        raise RfemError(f"{options.source} is a reduced model already. Name its problem, to reduce that again.")
    check_field(weak_form(source.problem if isinstance(source, Model) else source), options.field)
    given = {name: getattr(options, name) for name in ("tolerance", "goal", "samples", "progress")}
    model = _made_and_saved(partial(api.reduce, source, backend=arguments.backend_chosen(options), **given), options)
    if options.plot:
        save_picture(options.plot, [model.solve()], options.field)
    show({"problem": model.problem.name, "settings": model.settings, **model.evaluate()}, repr(model), options)


def export(options: ExportOptions) -> None:
    check_outputs(Output(options.out, (".c", ".fmu")), inputs=(options.model,))
    if not {REDUCED, REDUCING} & read_archive(options.model)[0].keys():  # `load` tells of a checkpoint
        raise RfemError(f"{options.model} is no reduced model, so it cannot be exported. Run `rfem reduce` on it.")
    api.load(options.model).export(options.out)
    show({"out": str(options.out)}, f"Wrote {options.out}.", options)


def _made_and_saved(make: Callable[..., Any], options: RunOptions) -> Any:
    """Return the model of a long run. It is saved even if the run is interrupted, or misses its tolerance."""
    try:
        model = make(seed=options.seed, checkpoint=options.checkpoint, resume=options.resume)
    except ToleranceError as error:
        if options.out:
            error.best.save(options.out)
        kept = f" {options.out} holds that model." if options.out else ""
        raise RfemError(str(error).replace(" The error's `best` attribute holds that model.", kept)) from None
    if model.settings.get("interrupted"):
        _keep_interrupted(model, options)
        raise typer.Exit(INTERRUPTED)
    if options.out:
        model.save(options.out)
    return model


def _keep_interrupted(model: Model | api.ReducedModel, options: RunOptions) -> None:
    path, is_in_checkpoint = options.out, options.checkpoint is not None and isinstance(model, Model)
    if path is None and not is_in_checkpoint:
        numbered = (Path(f"interrupted-{i}.rfem") for i in itertools.count(1))
        path = next(name for name in itertools.chain([Path("interrupted.rfem")], numbered) if not name.exists())
    if path is not None:
        model.save(path)
    warn(f"The best model so far is in {path or options.checkpoint}.")


def solve(options: SolveOptions) -> None:
    join_processes(options)
    is_sweep = options.parameters is not None
    if is_sweep and options.plot:
        raise RfemError("--plot draws one case. Give it --set NAME=VALUE in place of --parameters.")
    out = Output(options.out, (".csv",) if is_sweep else (".csv", *SUFFIXES))
    check_outputs(out, Output(options.plot, PICTURES), inputs=(options.model, options.parameters))
    solver = _on_one_mesh(options) if arguments.names_a_problem(str(options.model)) else _by_model(options)
    given = arguments.entries_set(options.values, solver.parameters)
    points = arguments.points_given(options.points, solver.form("--point").dimension) if options.points else None
    is_table = is_sweep or (options.out is not None and options.out.suffix.lower() == ".csv")
    if solver.solve is not None or options.plot or (options.out and not is_table):
        check_field(solver.form("A picture or a solution file"), options.field)
    if is_sweep or solver.solve is None:
        run_sweep(solver, given, points, options)
        return
    solution = solver.solve(arguments.case_set(given, solver.parameters))
    if options.plot:
        uniform = [_on_initial_mesh(solution)] if solver.kind == "predicted" else []
        save_picture(options.plot, [*uniform, solution], options.field)
    if is_table:
        run_sweep(solver, given, points, options)
    else:
        _show_case(solution, points or [], options, solver.kind)


def _loaded(path: Path, options: SolveOptions | ReduceOptions) -> Any:
    problem = arguments.problem_named(options.problem) if options.problem else None
    return api.load(path, problem, backend=arguments.backend_chosen(options))


def _by_model(options: SolveOptions) -> CaseSolver:
    if options.elements is not None or options.degree is not None:
        raise RfemError("A model has its own cells and degree. Leave --elements and --degree out, or name a problem.")
    model = _loaded(options.model, options)
    if isinstance(model, api.ReducedModel):
        return reduced_solver(model, estimate=options.estimate)

    def sweeper() -> Sweeper:
        made = record_of(model).sweeper(options.estimate)
        made.report()
        return made

    return full_solver("predicted", model.problem, model.solve, sweeper)


def _on_one_mesh(options: SolveOptions) -> CaseSolver:
    if options.problem:
        raise RfemError(f"{options.model} is a problem already, so leave --problem out.")
    problem, elements = arguments.problem_named(str(options.model)), arguments.element_counts(options.elements)
    degree, backend = 1 if options.degree is None else options.degree, arguments.backend_chosen(options)

    def solved(case: Case) -> Solution:
        progress = None if options.progress else False
        return api.solve(problem, elements, parameters=case, degree=degree, backend=backend, progress=progress)

    sweeper = partial(SweepOnMesh, problem, elements, None, degree, backend, estimate=options.estimate)
    return full_solver("given", problem, solved, sweeper)


def _show_case(solution: Solution, points: list[list[float]], options: SolveOptions, kind: str) -> None:
    if options.out:
        solution.save(options.out)
    ranges = solution.problem.parameters
    outside = [name for name, value in solution.parameters.items() if not in_range(ranges[name], value).all()]
    if outside and kind == "predicted":
        warn(f"Outside the trained range: {', '.join(outside)}. The solution is valid, but its mesh may be poor.")
    row = summary(solution, estimate=options.estimate)
    values = solution(np.array(points)).tolist() if points else []
    lines = [f"u{tuple(point)} = {value}" for point, value in zip(points, values)]
    data = {**_facts(solution), **row._asdict(), "outside_range": bool(outside), "values": values}
    show(data, "\n".join([summary_table(solution, {kind: row}), *lines]), options)
