"""`train`: one network for a whole family of problems."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
import optax

from rfem_core.adaptation.objective import checked_optimizer, mesh_map_for
from rfem_core.mesh_maps.base import MeshMap
from rfem_core.problem.problem import Problem
from rfem_core.ritz.devices import is_writer, on_any_process
from rfem_core.ritz.setting import setting
from rfem_core.solver.backend import Backend
from rfem_core.training.checkpoint import Checkpoint
from rfem_core.training.model import Model
from rfem_core.training.sampling import draw_samples
from rfem_core.training.trainer import Progress, Trainer
from rfem_core.util.errors import RfemError, warn, whole_number
from rfem_core.util.progress import progress_bar


def train(
    problem: Problem | str,
    elements: int | Sequence[int] | None = None,
    *,
    degree: int = 1,
    backend: str | Backend = "auto",
    seed: int = 0,
    steps: int | None = None,
    batch_size: int | None = None,
    hidden: Sequence[int] | None = None,
    samples: int | None = None,
    min_quality: float = 0.1,
    mesh_map: str | type[MeshMap] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    recipe: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool | None = None,
) -> Model:
    """Train a network that maps the parameters to a mesh, by minimising the mean balanced Ritz energy.

    - `steps`, `batch_size`: by default chosen from the size of the problem, the same on every machine.
    - `hidden`: the widths of the tanh layers.
    - `samples`: draw this many Sobol points in place of the parameter grid. 70 % of either are trained on.
    - `recipe="paper"`: the set-up of Aballay et al.: softmax and sort, two layers of 10, and Adam.
    - `checkpoint`: a file that is rewritten every few seconds; `load` opens it too. With `resume`, the run goes
      on from it, to the same result as an unbroken one.

    The other arguments are those of `adapt`. Ctrl-C, or a run that diverges, gives a warning and the best model
    so far.
    """
    settings: dict[str, Any] = {"seed": whole_number("seed", seed, 0), "recipe": recipe or "default", "hidden": None}
    for name, value, low in (("steps", steps, 1), ("batch_size", batch_size, 1), ("samples", samples, 2)):
        settings[name] = None if value is None else whole_number(name, value, low, 10**9 if name == "steps" else 10**6)
    if hidden is not None:
        if np.ndim(hidden) != 1 or not len(hidden):
            raise RfemError(f"`hidden` lists the width of each hidden layer, such as (32, 32); got {hidden!r}.")
        settings["hidden"] = [whole_number("hidden", width, 1, 4096) for width in hidden]
    if optimizer is not None:
        checked_optimizer(optimizer)
    store = Checkpoint(checkpoint, resume, optimizer)
    d, _ = setting(problem, elements, degree, backend)
    if not d.problem.parameters:
        raise RfemError(f"{d.problem.name!r} has no parameters, so there is nothing to train. Use adapt.")
    chosen = mesh_map_for(d, "train", mesh_map, recipe, min_quality)
    points = draw_samples(d.problem, settings["samples"], np.random.default_rng([settings["seed"], 0]))
    trainer = Trainer(d, chosen, points, {**settings, **store.sizes(settings)}, optimizer)
    with progress_bar(f"train {d.problem.name}", trainer.steps, progress if is_writer() else False) as advance:
        return _run(trainer, store.restore(trainer) or trainer.start(), store, advance)


def _run(trainer: Trainer, progress: Progress, store: Checkpoint, advance: Callable[[int], None]) -> Model:
    diverged = stopped = False
    with _noting_interrupts() as interrupted:
        try:
            while progress.step < trainer.steps and not (diverged or stopped):
                following = trainer.advance(progress)
                progress, diverged = following or progress, following is None
                store.save_if_due(trainer, progress)
                advance(progress.step)
                stopped = on_any_process(interrupted.is_set())
        except KeyboardInterrupt:
            stopped = True
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if jax.process_count() == 1:
                raise
            raise RfemError(
                f"Training lost another process after step {progress.step}. Start all again with resume. ({error})"
            ) from error
        finally:
            store.save(trainer, progress)
    if stopped and progress.step < trainer.steps:
        warn(f"Training was interrupted at step {progress.step} of {trainer.steps}; this is the best model so far.")
        model = trainer.model(progress)
        model.settings["interrupted"] = True
        return model
    return trainer.finish(progress, diverged)


@contextmanager
def _noting_interrupts() -> Iterator[threading.Event]:
    """The first Ctrl-C lets the running block end, since it cannot be raised through a compiled program."""
    event = threading.Event()
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield event
        return

    def note(*_: object) -> None:
        event.set()
        signal.signal(signal.SIGINT, previous)

    signal.signal(signal.SIGINT, note)
    try:
        yield event
    finally:
        signal.signal(signal.SIGINT, previous)
