"""Checkpoints: model files that also hold the state of their run."""

from __future__ import annotations

import dataclasses
import os
import time
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rfem_core.adaptation.optimizers import optimizer_step
from rfem_core.arrays.devices import is_writer
from rfem_core.form.lowering.cache import original_of, problem_of
from rfem_core.formats.archive import read_archive, write_archive
from rfem_core.formats.atomic import check_writable
from rfem_core.kernels.case import concatenated
from rfem_core.mesh.domain import Elements
from rfem_core.mesh_maps.base import MESH_MAPS
from rfem_core.problem.parameters import as_table
from rfem_core.problem.problem import Problem
from rfem_core.training.identity import MATCH
from rfem_core.training.network import OutputBasis, description
from rfem_core.training.settings import RELEASED_SETTINGS, Settings
from rfem_core.training.storage import HISTORY, Contents, contents_of, stored_problem, stored_record, unpacking
from rfem_core.training.trainer import Observation, Progress, Trainer
from rfem_core.util.errors import RfemError, warn

if TYPE_CHECKING:
    import optax

SECONDS_BETWEEN_SAVES = 5.0
# The sizes that a run chooses for itself unless it is given them.
CHOSEN_SIZES = ("batch_size", "steps", "hidden", "block")
# Checkpoints hold the signature of their optimiser, so this cannot change.
SIGNATURE_STEPS = 3


class TrainedSpace(NamedTuple):
    """The space that a run is for. Its problem may be the user's on a refined mesh."""

    problem: Problem
    elements: Elements
    degree: int


class Checkpoint:
    """The file that a run is saved to and resumed from. Without a path it does nothing."""

    def __init__(
        self, path: str | os.PathLike[str] | None, resume: bool, optimizer: optax.GradientTransformation | None
    ) -> None:
        self.path = path
        self._saved = saved_run(path, "training", ["run"], resume=resume)
        self._due = 0.0
        self._has_warned = False
        if path is not None:
            self._signature = _signature(optimizer)

    def saved_space(self, problem: Problem) -> TrainedSpace | None:
        """Return the space of the run to resume, if there is one. Raise if that run is of another problem."""
        if self._saved is None or self.path is None:
            return None
        with unpacking(self.path):
            header = self._saved.header
            return TrainedSpace(stored_problem(self.path, self._saved, problem), header["elements"], header["degree"])

    def forget(self) -> None:
        """Drop the saved run, since another follows and takes the file over."""
        self._saved = None

    def with_saved_sizes(self, request: Settings) -> Settings:
        """Fill the sizes that are not given with those of the saved run, since a later version may choose others."""
        if self._saved is None:
            return request
        saved = self._saved.header.get("settings", {})
        sizes = {name: saved[name] for name in CHOSEN_SIZES if name in saved and not getattr(request, name)}
        methods: dict[str, Any] = {name: saved.get(name, then) for name, then in RELEASED_SETTINGS.items()}
        return dataclasses.replace(request, **sizes, **methods)

    def saved_mesh_map(self) -> str | None:
        """Return the name of the map of the run to resume, since a later version may have another default."""
        name = None if self._saved is None else self._saved.header.get("mesh_map")
        return name if name in MESH_MAPS.entries() else None

    def restore(self, trainer: Trainer) -> Progress | None:
        """Return the progress of the run to resume, if there is one. Raise if its settings are not the trainer's."""
        if self._saved is None or self.path is None:
            return None
        saved, equation = self._saved, trainer.loss.objective.equation
        mesh_map = trainer.loss.mesh_map
        with unpacking(self.path):
            given_map = type(mesh_map) if saved.header["mesh_map"] == mesh_map.name else None
            problem = original_of(problem_of(equation.form))
            record = stored_record(self.path, saved, problem, equation.backend or "auto", given_map)
            run = saved.header["run"]
            self._check_same_run(
                then={**description(record.loss), **record.settings, "optimizer": run["optimizer"]},
                now={**description(trainer.loss), **dataclasses.asdict(trainer.settings), "optimizer": self._signature},
            )
            stored, given = (as_table(concatenated(sets)) for sets in (record.samples, trainer.samples))
            if stored.shape != given.shape or not np.allclose(stored, given, rtol=MATCH, atol=0):
                raise RfemError(f"{self.path} is from a run on other samples. Resume with the same `samples`.")
            layers = saved.numbered("run/layer")
            structure = jax.tree.structure(trainer.fresh_state(layers))
            output_basis = saved.numbered("run/frame")
            if record.loss.mesh_map.size != mesh_map.size:
                raise RfemError(
                    f"{self.path} was trained on a mesh with fewer groups. Open it with load, or train again."
                )
            best_loss = float(saved.arrays["run/lowest"])
            if not trainer.minimised.form.has_zero_boundary_data:  # release 0.1 scaled such losses in another way
                best_loss = trainer.monitor.losses(record.layers, record.rule).train
            return Progress(
                layers=layers,
                optimizer_state=jax.tree.unflatten(structure, saved.numbered("run/optimizer")),
                output_basis=OutputBasis(*output_basis) if output_basis else None,
                rule=record.rule,
                best_layers=record.layers,
                best_loss=best_loss,
                step=record.settings["steps_done"],
                history=tuple(map(Observation, *(record.history[name].tolist() for name in HISTORY))),
                damping=float(run["damping"]),
            )

    def _check_same_run(self, then: dict[str, object], now: dict[str, object]) -> None:
        changes = [f"{name} was {then[name]}, not {now[name]}" for name in now if then[name] != now[name]]
        if changes:
            raise RfemError(
                f"{self.path} is from another run: {'; '.join(changes)}. Resume with the same arguments, or name "
                "another checkpoint file."
            )

    def save_if_due(self, trainer: Trainer, progress: Progress) -> None:
        if time.monotonic() >= self._due:
            self.save(trainer, progress)

    def save(self, trainer: Trainer, progress: Progress) -> None:
        """Write the checkpoint. A write that fails leaves the last one whole, and does not stop the run."""
        if self.path is None or not is_writer():
            return
        contents = contents_of(trainer.record(progress))
        is_finished = progress.step >= trainer.last_step(progress)
        contents.header["run"] = {"optimizer": self._signature, "damping": progress.damping, "finished": is_finished}
        contents.add_numbered("run/layer", progress.layers)
        contents.add_numbered("run/optimizer", jax.tree.leaves(progress.optimizer_state))
        contents.add_numbered("run/frame", progress.output_basis or ())
        contents.arrays["run/lowest"] = np.asarray(progress.best_loss, float)
        try:
            write_archive(self.path, *contents)
        except RfemError as error:
            if not self._has_warned:
                warn(f"Training goes on without a new checkpoint. {error}")
            self._has_warned = True
        self._due = time.monotonic() + SECONDS_BETWEEN_SAVES


def saved_run(path: str | os.PathLike[str] | None, task: str, keys: list[str], *, resume: bool) -> Contents | None:
    """Return the checkpoint to resume from, if there is one. Raise if the file cannot or must not be overwritten.

    A checkpoint of this `task` has one of the `keys` in its header.
    """
    if path is None:
        if resume:
            raise RfemError("`resume` needs the `checkpoint` file to resume from.")
        return None
    if is_writer():
        check_writable(path)
    name = os.fspath(path)
    if not os.path.exists(path):
        if resume and is_writer():
            warn(f"There is no checkpoint {name} to resume from, so {task} starts from the beginning.")
        return None
    contents = Contents(*read_archive(path))
    runs = [contents.header[key] for key in keys if key in contents.header]
    if not runs:
        raise RfemError(f"{name} is a model, not a checkpoint. Name another checkpoint file.")
    if not resume and not runs[0].get("finished"):
        raise RfemError(f"{name} holds an unfinished run. Resume it (resume=True, --resume), or delete it.")
    return contents if resume else None


def _signature(optimizer: optax.GradientTransformation | None) -> str:
    """Return a text that tells optimisers apart, by how far their first steps move a layer on a parabola."""
    if optimizer is None:
        return "the default"
    start = [np.ones((2, 2))]

    def following(_: int, carried: tuple[list[jax.Array], optax.OptState]) -> tuple[list[jax.Array], optax.OptState]:
        step = optimizer_step(optimizer, lambda layers: ((layers[0] ** 2).sum(), jnp.zeros(())), *carried)
        return step.unknowns, step.optimizer_state

    def end() -> jax.Array:
        layers, _ = jax.lax.fori_loop(0, SIGNATURE_STEPS, following, (start, optimizer.init(start)))
        return layers[0].sum()

    try:
        return f"one with signature {float(jax.jit(end)()) - start[0].sum():.6g}"
    except Exception:  # it insists on the structure of the real layers
        return "a given one"
