"""`reduce`: a reduced model of a whole family of problems, to a tolerance."""

from __future__ import annotations

import math
import os
import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rfem_core.adaptation.ladder import checked_tolerance
from rfem_core.arrays.devices import is_writer, one_blas_thread
from rfem_core.equations.base import Equation
from rfem_core.equations.choice import equation_for
from rfem_core.fem.quadrature import Rule
from rfem_core.form.lowering.cache import weak_form
from rfem_core.kernels.case import Case
from rfem_core.objectives.choice import goal_names
from rfem_core.outputs.sampling import Result, function_of
from rfem_core.outputs.values import Rules, rule_for_integrals
from rfem_core.problem.problem import Problem, as_problem
from rfem_core.reduction.checkpoint import ReductionCheckpoint
from rfem_core.reduction.model import ReducedModel
from rfem_core.reduction.offline.basis.snapshots import Interrupted, Snapshot, Snapshots
from rfem_core.reduction.offline.mesh.errors import Survey
from rfem_core.reduction.offline.mesh.spaces import KEPT_CASES, chosen_space
from rfem_core.reduction.offline.request import Request, is_table, pool_of
from rfem_core.reduction.offline.rounds import Round, Rounds
from rfem_core.reduction.record import ReducedRecord, with_mesh_errors
from rfem_core.reduction.storage import unknown_operations
from rfem_core.reduction.support import support_of
from rfem_core.solution.moving_jumps import Traced, moving_jumps
from rfem_core.solution.warnings import problem_warnings
from rfem_core.solver.backend import Backend
from rfem_core.training.model import Model
from rfem_core.training.train import noting_interrupts, train
from rfem_core.util.errors import RfemError, RfemWarning, ToleranceError, warn, whole_number
from rfem_core.util.terminal import stage_display

LEAST_ALLOWED_SHARE = 0.2  # the basis and the points may use this share of the error of the mesh, however large that is
TIMED_CASES = 4096
RULE_CASES = 4  # so many choose the quadrature of the outputs


def reduce(
    problem: Problem | Model | str,
    *,
    tolerance: float,
    goal: str | int | Sequence[str | int] | None = None,
    samples: int | Mapping[str, Any] | None = None,
    seed: int = 0,
    backend: str | Backend = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool | None = None,
) -> ReducedModel:
    """Build a reduced model, which gives the outputs of any case within the ranges in microseconds.

    - `problem`: a `Problem`, or a trained `Model` of one. Its meshes are kept if they are accurate enough.
    - `tolerance`: the relative error against the exact solution: of each output in `goal`, or else in the energy norm.
      If it cannot be met, the `ToleranceError` gives the reason and holds the best model.
    - `samples`: the number of cases that the model is chosen and checked on (4,096, and the corners of the ranges);
      or your own table of them, as `solve_many` takes it. Only some are solved in full.
    - `checkpoint`: a file that keeps the mesh and the snapshots. With `resume`, the run goes on from it.

    The other arguments are those of `train`. Ctrl-C or SIGTERM gives a warning and the best model so far; or if there
    is none yet, a `KeyboardInterrupt`, once the checkpoint is written.
    """
    given = problem if isinstance(problem, Model) else None
    problem = problem.problem if isinstance(problem, Model) else as_problem(problem)
    if not problem.parameters:
        raise RfemError(f"{problem.name!r} has no parameters, so there is nothing to reduce. Use adapt.")
    seed, names = whole_number("seed", seed, 0), goal_names(problem, goal)
    request = Request(
        problem, checked_tolerance(tolerance), names, seed, backend, *pool_of(problem.parameters, samples, seed)
    )
    store = ReductionCheckpoint(checkpoint, resume, request)
    _check_reducible(request)

    def trained(elements: Any, degree: int) -> Model:
        options: dict[str, Any] = {
            "goal": names,
            "seed": seed,
            "backend": backend,
            "mesh_map": "smooth",
            "progress": False,
        }
        table = samples if is_table(samples) else None
        resumes, store.resumes_training = store.resumes_training, False
        with warnings.catch_warnings(action="ignore", category=RfemWarning):  # the survey gives those that matter
            model = train(
                problem, elements, degree=degree, samples=table, checkpoint=checkpoint, resume=resumes, **options
            )
        if model.settings.get("interrupted"):
            raise KeyboardInterrupt
        return model

    try:
        with stage_display(f"reduce {problem.name}", progress if is_writer() else False):
            survey, obstacle, known = store.restored() or (*chosen_space(request, given, trained), {})
            record, reason = _reduced(request, survey, obstacle, known, store)
    except KeyboardInterrupt:
        warn(f"`reduce` was interrupted before it had a model. {store.advice}")
        raise
    if is_table(samples):
        record.support = support_of(problem.parameters, request.cases(slice(None)))

    seconds = record.evaluation["seconds"]
    seconds["set_up"] = store.seconds
    saved = seconds["solve"] - seconds["case"]
    record.evaluation["payoff"] = math.ceil(seconds["set_up"] / saved) if saved > 0 else None
    warn(*survey.warnings)
    if calls := record.program.calls:
        warn(f"This model can be neither saved nor exported. {unknown_operations(calls)}")
    error, model = record.evaluation["errors"]["total"], ReducedModel(record)
    if record.settings.get("interrupted"):
        warn(f"`reduce` was interrupted; this is the best model so far. Its largest error was {error:.3g}.")
    elif not error <= request.tolerance:
        raise ToleranceError(
            f"The tolerance {request.tolerance:g} is not met {reason}. The largest error is {error:.3g} at best, of "
            f"which the mesh has {record.evaluation['errors']['mesh']:.3g}. Loosen the tolerance, narrow the ranges, "
            "or name a `goal` that is not close to zero. The error's `best` attribute holds that model.",
            model,
        )
    return model


def _check_reducible(request: Request) -> None:
    """Raise unless the first cases are well posed, and their solutions lie in one linear space."""
    form, cases = weak_form(request.problem), request.cases(slice(KEPT_CASES)).each_row()
    equation = equation_for(request.problem, form.domain.coarse_mesh().elements, 2, request.backend)
    if not equation.runs_on_host:
        raise RfemError(
            f"`reduce` needs rfem's own elements, but a plugin's assembler serves {form.name!r}. Use train."
        )
    for message, test in form.requires:
        for case in (case for case in request.cases(slice(None)).each_row() if not test.constant(case)):
            raise RfemError(
                f"The problem {form.case_label(case)} is not well posed: {message}. Narrow the ranges, or pass cases "
                "that are as `samples`."
            )
    for case in cases:
        equation.check(case)
    _check_stiffness_jumps(equation, cases[-1])
    warn(*problem_warnings(equation, cases))
    _check_linear_space(equation, cases)


def _check_linear_space(equation: Equation, cases: Sequence[Case]) -> None:
    form = equation.form
    for source in equation.sources:
        if not source.shares_mesh and (form.shape.moves or source.equation.form.shape.moves):
            raise RfemError(
                f"`reduce` cannot follow the field {source.key.output!r} between two meshes that move. Give both "
                "problems the same `domain` and the same `shape`, or use train."
            )
        _check_linear_space(source.equation, cases)
    if form.shape.moves and form.motions is not None:
        raise RfemError(
            "`reduce` does not take zero_mean on a domain that moves. Hold the solution in a point instead."
        )
    if (rollers := equation.space.rollers) is not None:
        frames = np.array([rollers.frames(equation.initial_at(case)) for case in cases])
        if np.ptp(frames, axis=0).max() > math.sqrt(np.finfo(float).eps):
            raise RfemError(
                f"The shape of {form.name!r} turns the faces of a roller, which `reduce` cannot follow. Hold them by "
                "stiff springs along the normal, with a Bilinear term, or use train."
            )


def _check_stiffness_jumps(equation: Equation, case: Case) -> None:
    """Raise if a parameter moves an interface through the cells. No mesh is accurate for all its places."""
    form = equation.form
    labels = [term.label for term in form.terms if term.has_blocks and term.coefficients.switches and not term.law]
    if labels:
        mesh, rule = equation.initial_at(case), Rule(equation.degree + 2)
        result = Result(mesh, case, equation.solve_on_host(mesh, case, rule), equation, rule)
        for fault, has_occurred in moving_jumps(result, Traced(tuple(form.parameters), False), labels).items():
            if has_occurred and fault.order == 1 and fault.parameter:
                raise RfemError(
                    f"In {form.name!r}, the parameter {fault.parameter!r} moves a jump of {' or '.join(labels)} "
                    "through the cells, which `reduce` cannot follow. Name a line of the Box by the "
                    f"parameter, as in Box(x=(0, {fault.parameter!r}, 1)), or move an interface with `shape`."
                )


def _reduced(
    request: Request, survey: Survey, obstacle: str | None, known: Mapping[int, Snapshot], store: ReductionCheckpoint
) -> tuple[ReducedRecord, str | None]:
    """Return the best model on this full-order one, and what would keep it from the tolerance."""
    full, mesh_error = survey.full, float(request.judged(survey.errors))
    equation, rule = full.equation, full.record.rule
    pairs = ((full.mesh_at(case), case) for case in request.cases(slice(RULE_CASES)).each_row())
    rules = Rules(
        rule,
        rule_for_integrals(
            equation, (function_of(equation, *pair, equation.solve_on_host(*pair, rule)) for pair in pairs)
        ).rule,
    )

    def pause() -> bool:
        if store.is_due:
            store.save(survey, obstacle, snapshots.by_row, is_finished=False)
        return interrupted.is_set()

    snapshots = Snapshots(full, request, rules, pause)
    snapshots.by_row.update(known)
    rounds = Rounds(full, request, rules, snapshots, max(request.left_by(mesh_error), LEAST_ALLOWED_SHARE * mesh_error))
    reason, is_finished = None, False
    with noting_interrupts() as interrupted:
        try:
            reason, is_finished = rounds.run(), True
        except Interrupted:
            if rounds.best is None:
                raise KeyboardInterrupt from None
        finally:
            store.save(survey, obstacle, snapshots.by_row, is_finished=is_finished)
    assert rounds.best is not None
    if rounds.holds_resonance():
        warn(
            f"The ranges of {request.problem.name!r} hold a resonance. The tolerance does not hold very near it, where "
            "the solution grows without limit, and no row is flagged for that. Narrow the ranges, or add damping."
        )
    record = _record(request, survey, rounds.best)
    record.settings |= {"snapshots": len(snapshots.by_row)} | ({} if is_finished else {"interrupted": True})
    solve_seconds = float(np.median([each.seconds for each in snapshots.by_row.values()]))
    record.evaluation = _evaluation(record, request, survey, rounds, solve_seconds)
    return record, reason or obstacle


def _record(request: Request, survey: Survey, result: Round) -> ReducedRecord:
    form, (sizes, program, scale) = survey.full.equation.form, result.candidate
    functions = result.ingredients.functions
    return ReducedRecord(
        name=request.problem.name,
        parameters=request.problem.parameters,
        output_names=list(form.outputs),
        mode_count=form.modes,
        program=program,
        size=sizes.basis,
        trial=functions.coefficients[functions.trial(sizes.basis)],
        mesh_errors=survey.errors,
        scale=scale,
        settings={"tolerance": request.tolerance, "goal": list(request.goal), "seed": request.seed},
        evaluation={},
        full=survey.full,
    )


def _evaluation(
    record: ReducedRecord, request: Request, survey: Survey, rounds: Rounds, solve_seconds: float
) -> dict[str, Any]:
    """Return the errors of the latest check by their source, and the times. That of the set-up is added last."""
    assert rounds.best is not None
    result, equation = rounds.best, survey.full.equation
    errors = {
        "mesh": survey.errors[:, None],
        **dict(zip(("basis", "points"), rounds.errors_by_source(result))),
        "total": with_mesh_errors(result.errors, survey.errors),
    }
    runner, table = record.runner(record.layout.outputs.stop), request.pool[:TIMED_CASES]
    with one_blas_thread():
        started = time.perf_counter()
        runner(table)
        case_seconds = (time.perf_counter() - started) / len(table)
    return {
        "tolerance": request.tolerance,
        "goal": list(request.goal),
        "cases": len(result.checked),
        "errors": {source: float(request.judged(each).max()) for source, each in errors.items()},
        "dofs": int(equation.space.free(survey.full.mesh_at(equation.form.defaults)).sum()),
        "degree": equation.degree,
        "network": survey.full.has_network,
        "size": record.size,
        "points": sum(result.candidate.sizes.points.values()),
        "seconds": {"case": case_seconds, "solve": solve_seconds},
        "speed_up": solve_seconds / case_seconds,
    }
