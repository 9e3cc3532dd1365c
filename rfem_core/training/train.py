"""`train`: one network for a whole family of problems."""

from __future__ import annotations

import dataclasses
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from rfem_core.adaptation.adapt import adapt
from rfem_core.adaptation.ladder import (
    FAMILY,
    FINEST_TOLERANCE,
    Accuracy,
    Attempt,
    Rung,
    ToleranceLoop,
    checked_tolerance,
    ladder_for,
)
from rfem_core.adaptation.optimizers import check_optimizer
from rfem_core.adaptation.refinement import Limits, SpaceSize
from rfem_core.arrays.devices import is_writer, on_any_process
from rfem_core.equations.choice import equation_for
from rfem_core.kernels.case import Case
from rfem_core.mesh.domain import Elements
from rfem_core.mesh_maps.base import DEFAULT_QUALITY, MeshMap
from rfem_core.objectives.choice import goal_names
from rfem_core.problem.parameters import entry_count
from rfem_core.problem.problem import Problem, as_problem
from rfem_core.solution.solution import Solution, estimate_of
from rfem_core.solver.backend import Backend
from rfem_core.studies.sampling import draw_samples, split_samples
from rfem_core.studies.tables import cases_of
from rfem_core.training.checkpoint import Checkpoint, TrainedSpace
from rfem_core.training.model import Model, record_of
from rfem_core.training.settings import checked_request, shortened
from rfem_core.training.storage import on_refined_mesh
from rfem_core.training.trainer import SAMPLE_STREAM, Progress, Trainer, training_loss
from rfem_core.util.errors import RfemError, RfemWarning, ToleranceError, warn, whole_number
from rfem_core.util.terminal import progress_bar

if TYPE_CHECKING:
    import optax

# A box's first space is chosen by adapting to so many corners of the ranges, and as many other samples.
PILOT_SAMPLES = 2
# An unstructured mesh is refined for so many corners of the ranges,
REFINED_CORNERS = 4
# for so many other samples,
REFINED_OTHERS = 3
# and after a miss for so many of the worst cases of the test set.
WORST_TESTS = 2


class _Unset(int):
    """The default degree, which only `tolerance` may change."""


UNSET_DEGREE = _Unset(1)


def train(
    problem: Problem | str,
    elements: Elements = None,
    *,
    degree: int = UNSET_DEGREE,
    backend: str | Backend = "auto",
    seed: int = 0,
    steps: int | None = None,
    batch_size: int | None = None,
    hidden: Sequence[int] | None = None,
    samples: int | Mapping[str, Any] | None = None,
    min_quality: float = DEFAULT_QUALITY,
    mesh_map: str | type[MeshMap] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    recipe: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool | None = None,
    goal: str | int | Sequence[str | int] | None = None,
    tolerance: float | None = None,
    max_dofs: int = 100_000,
) -> Model:
    """Train a network that predicts the best mesh for each case, and return it as a `Model`.

    - `tolerance`: choose the cells and, unless it is given, the degree, so that every case of the test set has an
      estimated error below this. If the limits are reached first, the `ToleranceError` holds the best model.
    - `steps`, `batch_size`: by default chosen from the size of the problem, the same on every machine. The
      default run ends early once the error has stopped falling.
    - `hidden`: the widths of the tanh layers.
    - `samples`: draw this many Sobol points in place of the parameter grid; or your own table of cases, as
      `solve_many` takes it, with a column for every parameter. 70 % of the cases are trained on.
    - `recipe="paper"`: the set-up of Aballay et al.: softmax and sort, two layers of 10, and Adam.
    - `checkpoint`: a file that is rewritten every few seconds; `load` opens it too. With `resume`, the run goes
      on from it, to the same result as an unbroken one.

    The other arguments are those of `adapt`. Ctrl-C, SIGTERM, or a run that diverges, gives a warning and the best
    model so far.
    """
    table = samples if isinstance(samples, Mapping) or hasattr(samples, "columns") else None
    request = checked_request(seed, recipe, samples if table is None else None, steps, batch_size, hidden)
    if optimizer is not None:
        check_optimizer(optimizer)
    store = Checkpoint(checkpoint, resume, optimizer)
    problem = as_problem(problem)
    names = goal_names(problem, goal)
    request = dataclasses.replace(request, goal=list(names))
    if not problem.parameters:
        raise RfemError(f"{problem.name!r} has no parameters, so there is nothing to train. Use adapt.")
    rng = np.random.default_rng([request.seed, SAMPLE_STREAM])
    if table is None:
        sets = draw_samples(problem.parameters, request.samples, rng)
    else:
        sets = split_samples(cases_of(problem.parameters, table, is_complete=True), rng)

    def trained(space: TrainedSpace, is_accurate: bool = False) -> Model:
        chosen_map = mesh_map or store.saved_mesh_map()
        loss = training_loss(equation_for(*space, backend), sets, chosen_map, recipe, min_quality, names)
        wanted = store.with_saved_sizes(request)
        trainer = Trainer(loss, sets, shortened(wanted) if is_accurate and optimizer is None else wanted, optimizer)
        with progress_bar(
            f"train {problem.name}", trainer.settings.steps, progress if is_writer() else False
        ) as advance:
            model = _run(trainer, store.restore(trainer) or trainer.start(), store, advance)
        store.forget()
        return model

    saved = store.saved_space(problem)
    if tolerance is None:
        return trained(TrainedSpace(problem if saved is None else saved.problem, elements, degree))
    limits = Limits(whole_number("max_dofs", max_dofs, 1), None if degree is UNSET_DEGREE else degree)
    accuracy = Accuracy(checked_tolerance(tolerance), names, limits, FAMILY, backend)
    cases = sets.first(min(REFINED_CORNERS, 2 ** entry_count(problem.parameters))) + sets.last(REFINED_OTHERS)
    loop = _TrainLoop(ladder_for(problem, elements, cases, accuracy), problem, trained)
    if saved is not None:
        return loop.run(loop.attempt_in(saved))
    pilots = sets.first(PILOT_SAMPLES) + sets.last(PILOT_SAMPLES)
    adapted = partial(adapt, problem, elements, max_dofs=max_dofs, backend=backend, min_quality=min_quality, goal=names)
    return loop.run(loop.attempt(loop.first_rung(pilots, partial(adapted, degree=limits.fixed_degree, progress=False))))


def _run(trainer: Trainer, progress: Progress, store: Checkpoint, advance: Callable[[int], None]) -> Model:
    has_diverged = is_stopped = False
    with noting_interrupts() as interrupted:
        try:
            while progress.step < trainer.last_step(progress) and not has_diverged and not is_stopped:
                following = trainer.advance(progress)
                has_diverged = following is None
                progress = following or progress
                store.save_if_due(trainer, progress)
                advance(progress.step)
                is_stopped = on_any_process(interrupted.is_set())
        except KeyboardInterrupt:
            is_stopped = True
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if jax.process_count() == 1:
                raise
            raise RfemError(
                f"Training lost another process after step {progress.step}. Start all again with resume. ({error})"
            ) from error
        finally:
            store.save(trainer, progress)
    if is_stopped and progress.step < (steps := trainer.last_step(progress)):
        warn(f"Training was interrupted at step {progress.step} of {steps}; this is the best model so far.")
        model = Model(trainer.record(progress), trainer)
        model.settings["interrupted"] = True
        return model
    return Model(trainer.finish(progress, has_diverged), trainer)


@contextmanager
def noting_interrupts() -> Iterator[threading.Event]:
    """Yield an event that Ctrl-C or SIGTERM sets, since nothing can be raised through a compiled program.

    A second Ctrl-C acts as usual. A launcher may pass SIGTERM on several times, so that is only ever noted.
    """
    event = threading.Event()
    previous = {}
    if threading.current_thread() is threading.main_thread():
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        previous = {number: handler for number, handler in handlers.items() if handler not in (None, signal.SIG_IGN)}

    def note(number: int, frame: object) -> None:
        event.set()
        if number == signal.SIGINT:
            signal.signal(signal.SIGINT, previous[signal.SIGINT])

    for number in previous:
        signal.signal(number, note)
    try:
        yield event
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@dataclasses.dataclass
class _TrainLoop(ToleranceLoop[Model]):
    """Trains a model in one space after another. The error of a model is the worst of its test set."""

    problem: Problem
    train_in: Callable[[TrainedSpace, bool], Model]
    result_name = "model"

    def first_rung(self, pilots: list[Case], adapted: Callable[..., Solution]) -> Rung:
        """Return the ladder's first space if that is refined, or else the richest that the pilot cases need."""
        rung, accuracy = self.ladder.first(), self.ladder.accuracy
        if rung.unbounded is not None:
            self._refuse_singular(rung.unbounded)
        if rung.is_refined:
            return rung
        tolerance, solutions = max(accuracy.margins.pilot * accuracy.tolerance, FINEST_TOLERANCE), []
        for case in pilots:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", RfemWarning)  # training gives them again
                    solutions.append(adapted(parameters=case, tolerance=tolerance))
            except ToleranceError as error:
                self._refuse_singular(error.best)
                solutions.append(error.best)
        richest = max(solutions, key=lambda solution: solution.dofs)
        return Rung(SpaceSize(richest.mesh, richest.degree))

    def attempt(self, rung: Rung) -> Attempt[Model]:
        """Train in a space. If refinement alone is expected to do, the first run is short."""
        mesh, degree = rung.space
        space = TrainedSpace(on_refined_mesh(self.problem, mesh), mesh.elements, degree)
        return self.attempt_in(space, is_accurate=rung.is_refined and self.best is None)

    def attempt_in(self, trained_space: TrainedSpace, *, is_accurate: bool = False) -> Attempt[Model]:
        model, accuracy = self.train_in(trained_space, is_accurate), self.ladder.accuracy
        equation = record_of(model).equation
        space, dofs = SpaceSize(equation.initial, model.degree), int(equation.space.free(model.mesh()).sum())
        if model.settings.get("interrupted"):  # this ends the loop, and the model's settings claim no tolerance
            return Attempt(model, -np.inf, space, dofs)
        samples = record_of(model).samples
        cases = samples.test if samples.test.row_count else samples.train
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RfemWarning)
            sweep = model.solve_many(cases, estimate=True, progress=False)
            assert sweep.error_estimate is not None and sweep.output_errors is not None
            errors = np.max([sweep.output_errors[name] for name in accuracy.goal] or [sweep.error_estimate], axis=0)
            error = float(errors.max()) if np.isfinite(errors).all() else np.nan
            worst_cases = cases.rows(np.argsort(errors)[-WORST_TESTS:]).each_row()
            # A sweep compares two spaces only, so its worst cases get the full estimate too.
            solutions = [model.solve(dict(case)) for case in worst_cases] if error <= accuracy.target else []
        estimates = [estimate_of(solution, name) for solution in solutions for name in accuracy.goal or [None]]
        raised = max([0.0, *(estimate.raised for estimate in estimates)])
        error = max(error, raised)
        if not error > accuracy.target:  # the warnings about a model that is dropped do not matter
            warn(*dict.fromkeys(str(warning.message) for warning in caught if warning.category is RfemWarning))
        model.settings.update(tolerance=accuracy.tolerance, worst_test_error=None if np.isnan(error) else error)
        return Attempt(model, error, space, dofs, worst_cases, is_raised=raised > 0)

    def describe(self, best: Attempt[Model]) -> str:
        return f"The worst estimated error of the test set is {best.error:.3g} at best."

    def _refuse_singular(self, solution: Solution) -> None:
        accuracy = self.ladder.accuracy
        for estimate in (estimate_of(solution, name) for name in accuracy.goal or [None]):
            if estimate.is_unbounded:
                raise RfemError(f"No mesh meets the tolerance {accuracy.tolerance:g}. {estimate.warnings()[0]}")
