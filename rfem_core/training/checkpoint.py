"""Checkpoints: model files that also hold the state of their run."""

from __future__ import annotations

import os
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rfem_core.adaptation.objective import checked_optimizer, optax_step
from rfem_core.files.archive import read_archive, write_archive
from rfem_core.files.atomic import check_writable
from rfem_core.ritz.devices import is_writer
from rfem_core.training.model import Model
from rfem_core.training.step import Frame
from rfem_core.training.storage import contents, numbered, parts_of, unpacking
from rfem_core.training.trainer import Progress, Trainer
from rfem_core.util.errors import RfemError, warn

_SECONDS_BETWEEN = 5.0


class Checkpoint:
    """Without a path it does nothing."""

    def __init__(self, path: str | os.PathLike[str] | None, resume: bool, optimizer: Any) -> None:
        self.path, self.saved, self.due, self.warned = path, None, 0.0, False
        if path is None:
            if resume:
                raise RfemError("`resume` needs the `checkpoint` file to resume from.")
            return
        if is_writer():
            check_writable(path)
        self.signature = _signature(optimizer)
        if not os.path.exists(path):
            if resume and is_writer():
                warn(f"There is no checkpoint {os.fspath(path)} to resume from, so training starts from the beginning.")
            return
        header, arrays = read_archive(path)
        if "run" not in header:
            raise RfemError(f"{os.fspath(path)} is a model, not a checkpoint. Name another checkpoint file.")
        if resume:
            self.saved = header, arrays
        elif not header["run"].get("finished"):
            raise RfemError(
                f"{os.fspath(path)} holds an unfinished run. Resume it (resume=True, --resume), or delete it."
            )

    def sizes(self, given: dict[str, Any]) -> dict[str, Any]:
        """What the saved run chose for the sizes that are not given, since a later version may choose others."""
        saved = {} if self.saved is None else self.saved[0].get("settings", {})
        return {name: saved.get(name) for name in ("batch_size", "steps", "hidden", "block") if not given.get(name)}

    def restore(self, trainer: Trainer) -> Progress | None:
        if self.saved is None or self.path is None:
            return None
        (header, arrays), d = self.saved, trainer.d
        with unpacking(self.path):
            old = Model(*parts_of(self.path, header, arrays, d.problem, d.backend or "auto"))
            then = {**old._description(), **old.settings, "optimizer": header["run"]["optimizer"]}
            new = Model(d, trainer.map, old._layers, old._rule, trainer.samples, trainer.settings, old.history)
            now = {**new._description(), **trainer.settings, "optimizer": self.signature}
            if changed := [f"{name} was {then[name]}, not {now[name]}" for name in now if then[name] != now[name]]:
                raise RfemError(
                    f"{os.fspath(self.path)} is from another run: {'; '.join(changed)}. Resume with the same "
                    "arguments, or name another checkpoint file."
                )
            layers = numbered(arrays, "run/layer")
            state = jax.tree.unflatten(
                jax.tree.structure(trainer.fresh_state(layers)), numbered(arrays, "run/optimizer")
            )
            frame = Frame(*parts) if (parts := numbered(arrays, "run/frame")) else None
            history = {name: series.tolist() for name, series in old.history.items()}
            return Progress(
                layers,
                state,
                old._layers,
                frame,
                old._rule,
                old.settings["steps_done"],
                float(arrays["run/lowest"]),
                history,
                float(header["run"]["damping"]),
            )

    def save_if_due(self, trainer: Trainer, progress: Progress) -> None:
        if time.monotonic() >= self.due:
            self.save(trainer, progress)

    def save(self, trainer: Trainer, progress: Progress) -> None:
        """A write that fails leaves the last checkpoint whole, and does not stop the run."""
        if self.path is None or not is_writer():
            return
        header, arrays = contents(trainer.model(progress))
        header["run"] = {
            "optimizer": self.signature,
            "damping": progress.damping,
            "finished": progress.step >= trainer.steps,
        }
        groups = {"layer": progress.layers, "optimizer": progress.optimizer_state, "frame": progress.frame}
        arrays.update(
            {f"run/{name}/{i}": leaf for name, tree in groups.items() for i, leaf in enumerate(jax.tree.leaves(tree))}
        )
        try:
            write_archive(self.path, header, {**arrays, "run/lowest": np.float64(progress.lowest)})
        except RfemError as error:
            if not self.warned:
                warn(f"Training goes on without a new checkpoint. {error}")
            self.warned = True
        self.due = time.monotonic() + _SECONDS_BETWEEN


def _signature(optimizer: Any) -> str:
    """Tells optimisers apart by where their first steps lead on a parabola."""
    if optimizer is None:
        return "the default"
    optimizer, x = checked_optimizer(optimizer), [np.full((2, 2), 1.0)]

    def steps() -> Any:
        def step(_: Any, carry: Any) -> Any:
            return optax_step(optimizer, lambda y: ((y[0] ** 2).sum(), jnp.zeros(())), *carry)[:2]

        return jax.lax.fori_loop(0, 3, step, (x, optimizer.init(x)))[0][0].sum()

    try:
        return f"one with signature {float(jax.jit(steps)()) - 4:.6g}"
    except Exception:  # it insists on the structure of the real layers
        return "a given one"
