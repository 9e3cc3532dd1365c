"""One training run: blocks of steps, with the checks between them."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
import optax

from rfem_core.adaptation.lbfgs import Point, minimise
from rfem_core.adaptation.objective import checked_optimizer, energy_scale
from rfem_core.adaptation.search import energy_and_gradient
from rfem_core.assembly.quadrature import Rule
from rfem_core.mesh_maps.base import MeshMap
from rfem_core.ritz.batch import Batch, copies
from rfem_core.ritz.discretisation import Discretisation
from rfem_core.ritz.guard import TRAIN_POINTS, Verdict, first_rule, guarded_state, report, search_tolerance
from rfem_core.ritz.setting import check
from rfem_core.solver.linear import INACCURATE
from rfem_core.training.model import Model
from rfem_core.training.network import Layers, initial_layers
from rfem_core.training.optimizer import default_optimizer
from rfem_core.training.sampling import Samples
from rfem_core.training.step import Draw, Frame, run_block, tempered, twins
from rfem_core.util.arrays import Array, to_host
from rfem_core.util.errors import SolverError, warn

# The default effort, in the nominal seconds of `Discretisation.seconds`.
_EFFORT, _MOST_STEPS = 25.0, 3000
_AUDITS = 6


@dataclass
class Progress:
    """All that a checkpoint must hold, beside the settings, for the run to go on as if unbroken."""

    layers: Layers
    optimizer_state: Any
    best: Layers
    frame: Frame | None
    rule: Rule
    step: int = 0
    lowest: float = np.inf
    history: dict[str, list[float]] = field(default_factory=lambda: {"step": [], "train": [], "test": []})
    damping: float = 1.0


def _sizes(given: dict[str, Any], d: Discretisation, mesh_map: MeshMap, seconds: float) -> dict[str, Any]:
    """The sizes that are not given, from the nominal cost of one sample."""
    paper, parameters = given["recipe"] == "paper", len(d.problem.parameters)
    batch = (64, 32, 16, 8, 4)[np.searchsorted([1e-5, 5e-5, 5e-4, 1e-2], seconds)]
    batch += twins(mesh_map, batch) % 2  # an even number of solves keeps two cores busy
    batch = given.get("batch_size") or (batch if not paper else 10 if d.problem.dimension == 1 else 1)
    cost, effort = (batch + twins(mesh_map, batch)) * seconds, max(1, parameters / 4)
    most = 20_000 if paper else round(_MOST_STEPS * effort, -2)
    steps = given.get("steps") or int(np.clip(round(effort * _EFFORT / cost, -2), 300, most))
    return {
        "batch_size": batch,
        "steps": steps,
        "hidden": given.get("hidden") or ([10, 10] if paper else [32, 32] if parameters <= 4 else [64, 64]),
        "block": given.get("block") or int(np.clip(1.0 / cost, 1, min(-(-steps // 40), 1000))),
    }


class Trainer:
    """`settings` holds the seed and the recipe, and those sizes that are not to get their defaults."""

    def __init__(
        self, d: Discretisation, mesh_map: MeshMap, samples: Samples, settings: dict[str, Any], optimizer: Any
    ) -> None:
        self.d, self.map, self.samples, self.paper = d, mesh_map, samples, settings["recipe"] == "paper"
        for values in samples.train[:48]:
            check(d, values)
        self.first_rule = first_rule(d)
        for values in samples.train[: 12 if d.assembler.integrands(d.lifts) else 0]:
            self.first_rule = self._judge(d.initial, values, self.first_rule).rule
        self.settings = {**settings, **_sizes(settings, d, mesh_map, d.seconds(self.first_rule))}
        self.batch, self.steps, self.length = (self.settings[name] for name in ("batch_size", "steps", "block"))
        self.watched = int(np.clip(self.length * self.batch // 12, 4, 256))
        self.recovers = optimizer is None and not self.paper
        if optimizer is None:
            optimizer = d.kept(
                ("optimizer", self.paper, self.steps),
                lambda: optax.adam(1e-2) if self.paper else default_optimizer(self.steps),
            )
        self.given, self.optimizer = optimizer, checked_optimizer(optimizer)
        self.unit = 1.0 if self.paper else d.typical_error
        uniform = self._measure(
            copies(d.initial), np.vstack([samples.train, samples.test[: self.watched]]), self.first_rule
        )
        self.scales, self.test_scales = np.split(energy_scale(uniform["stored"]), [len(samples.train)])
        self.baselines = tempered(uniform["energy"][: len(self.scales)] / self.scales)
        self.uniform_loss = float(self.baselines[: self.watched].mean())

    def _judge(self, mesh: Any, values: Array, rule: Rule) -> Verdict:
        return guarded_state(self.d, mesh, values, rule, search_tolerance(self.d), TRAIN_POINTS, lifted=True)

    def _measure(self, meshes: Any, values: Array, rule: Rule) -> dict[str, Array]:
        results = Batch(self.d, rule, lifted=True)(meshes, values)
        for i in np.flatnonzero((results["status"] > 0) | (results["admitted"] == 0))[:1]:
            check(self.d, values[i])
            self.d.solver.raise_for(results["status"][i], f" at {self.d.problem._label(values[i])}")
        return results

    def start(self) -> Progress:
        frame = self._frame() if type(self.map).basis is not MeshMap.basis and self.map.size else None
        sizes = [
            len(self.d.problem.parameters),
            *self.settings["hidden"],
            self.map.size if frame is None else frame.basis.shape[1],
        ]
        layers = initial_layers(sizes, np.random.default_rng([self.settings["seed"], 1]), self.paper)
        progress = Progress(layers, self.fresh_state(layers), layers, frame, self.first_rule)
        if frame is not None:  # the input mesh is the one to beat
            progress.best = [*layers[:-1], np.zeros((sizes[-2] + 1, self.map.size))]
            progress.lowest = self.uniform_loss
        self._record(progress)
        return progress

    def fresh_state(self, layers: Layers) -> Any:
        return to_host(self.d.kept(("init", self.given), lambda: jax.jit(self.optimizer.init))(layers))

    def _frame(self) -> Frame:
        """Centre the network on the one mesh that is best for several samples together."""
        compiled = energy_and_gradient(self.d, self.map, self.first_rule)
        chosen = list(zip(self.samples.train[-8:], self.scales[-8:]))

        def function(x: Array) -> Point:
            packed = np.array([compiled(x, *sample) for sample in chosen])
            self._raise_if_backend_failed(packed[:, 1].max())
            return Point(x, packed[:, 0].mean() if np.isfinite(packed).all() else np.inf, packed[:, 2:].mean(0))

        iterations = min(150, self.steps // 10)
        origin = minimise(
            function, np.zeros(self.map.size), self.map.preconditioner, iterations, 1e-3 * self.d.typical_error
        ).x
        return Frame(origin, np.asarray(self.map.basis(origin)))

    def _raise_if_backend_failed(self, status: Array) -> None:
        if status >= INACCURATE:
            self.d.solver.raise_for(status, " during training")

    def model(self, progress: Progress, layers: Layers | None = None) -> Model:
        """The model of the best layers so far, or of these."""
        history = {name: np.array(series) for name, series in progress.history.items()}
        settings = {**self.settings, "steps_done": progress.step}
        return Model(
            self.d,
            self.map,
            progress.best if layers is None else layers,
            progress.rule,
            self.samples,
            settings,
            history,
        )

    def _folded(self, progress: Progress) -> Layers:
        """The layers with the frame multiplied into the last."""
        if progress.frame is None:
            return progress.layers
        last = progress.layers[-1] @ progress.frame.basis.T
        last[-1] += progress.frame.origin
        return [*progress.layers[:-1], last]

    def _losses(self, progress: Progress, layers: Layers) -> list[float]:
        """The mean balanced energy on the first training and test samples."""
        train, test = self.samples.train[: self.watched], self.samples.test[: self.watched]
        results = Batch(self.d, progress.rule, lifted=True)(
            self.model(progress, layers)._meshes, np.vstack([train, test])
        )
        self._raise_if_backend_failed(results["status"].max())
        parts = np.split(
            tempered(results["energy"] / np.append(self.scales[: len(train)], self.test_scales)), [len(train)]
        )
        return [float(part.mean()) if len(part) else np.nan for part in parts]

    def _record(self, progress: Progress) -> float:
        layers = self._folded(progress)
        train, test = self._losses(progress, layers)
        for series, value in zip(progress.history.values(), (progress.step, train, test)):
            series.append(value)
        if train <= progress.lowest:
            progress.best, progress.lowest = layers, train
        return train

    def draws(self, step: int) -> Draw:
        """The batches of the block that starts at a step. They sweep the training set, in a new order each time."""
        rng, size = np.random.default_rng([self.settings["seed"], 2, step]), self.length * self.batch
        count = len(self.samples.train)
        order = np.concatenate([rng.permutation(count) for _ in range(-(-size // count))])[:size].reshape(
            self.length, -1
        )
        altered = rng.integers(max(self.map.discrete, 1), size=(self.length, twins(self.map, self.batch)))
        return Draw(self.samples.train[order], self.scales[order], self.baselines[order], altered)

    def block(self, rule: Rule) -> Any:
        key = ("block", self.map, rule, self.unit, self.given)
        return self.d.kept(
            key, lambda: self.d.jit(partial(run_block, self.d, self.map, rule, self.unit, self.optimizer))
        )

    def advance(self, progress: Progress) -> Progress | None:
        """The state after one more block, or None if the run has diverged.

        With the default optimiser, a block that diverges is taken again from the best layers, in shorter steps.
        """
        following = self._attempt(progress)
        while following is None and self.recovers and progress.damping > 0.02:
            layers = progress.best if progress.frame is None else progress.layers
            progress = dataclasses.replace(progress, layers=layers, damping=progress.damping / 3)
            following = self._attempt(progress)
        return following

    def _attempt(self, progress: Progress) -> Progress | None:
        count = min(self.length, self.steps - progress.step)
        arguments = (progress.frame, progress.layers, progress.optimizer_state, self.draws(progress.step), count)
        layers, state, status = to_host(self.block(progress.rule)(*arguments, progress.damping))
        self._raise_if_backend_failed(status)
        if status:  # if the backend fails on a sound mesh too, the mesh is not to blame
            self._measure(copies(self.d.initial), self.samples.train[:1], progress.rule)
        if status or not all(np.isfinite(layer).all() for layer in layers):
            return None
        history = {name: list(series) for name, series in progress.history.items()}
        new = dataclasses.replace(
            progress, layers=layers, optimizer_state=state, step=progress.step + count, history=history
        )
        # The audits end before the run does, which leaves steps to undo what a weak rule allowed.
        marks = self.steps * np.array([0.04, 0.1, 0.25, 0.5, 0.75])
        if ((progress.step < marks) & (marks <= new.step)).any():
            self.audit(new, self._folded(new))
        return new if np.isfinite(self._record(new)) else None

    def audit(self, progress: Progress, layers: Layers, final: bool = False) -> None:
        """Check the quadrature on predicted meshes, and tighten it if need be."""
        if not self.d.assembler.integrands(self.d.lifts):
            return
        model, rule, verdicts = self.model(progress, layers), progress.rule, []
        rng = np.random.default_rng([self.settings["seed"], 3, progress.step])
        for values in np.vstack([self.samples.train[:4], rng.choice(self.samples.train, _AUDITS)]):
            try:
                verdicts.append(self._judge(model._mesh(values), values, rule))
            except SolverError:  # a diverged mesh, which the next block meets too
                continue
            rule = verdicts[-1].rule
        if rule != progress.rule:
            progress.rule = rule
            progress.lowest = self._losses(progress, progress.best)[0]
        if final and verdicts:
            report(self.d, max(verdicts, key=lambda verdict: verdict.miss))

    def finish(self, progress: Progress, diverged: bool) -> Model:
        self.audit(progress, progress.best, final=True)
        losses = progress.history["train"]
        if diverged or losses[-1] > max(self.uniform_loss, losses[0]) + 0.1 * self.d.typical_error:
            warn(
                f"Training diverged{f' after step {progress.step}' if diverged else ''}; the model is the best one "
                "that it passed. Lower the optimiser's learning rate."
            )
        return self.model(progress)
