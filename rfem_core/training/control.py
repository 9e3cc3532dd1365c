"""The control of a training run: the one mesh that is best for all cases, which the predicted ones must beat."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from rfem_core.arrays.types import to_host
from rfem_core.fem.quadrature import Rule
from rfem_core.mesh.base import Mesh
from rfem_core.objectives.choice import goal_names
from rfem_core.solver.status import SOLVED
from rfem_core.training.network import Layers, ModelRecord, folded, predicted_meshes, with_inputs_scaled
from rfem_core.training.optimizer import at_peak_rate, default_optimizer
from rfem_core.training.settings import Settings
from rfem_core.training.steps import StepOptions, training_block
from rfem_core.training.trainer import Trainer, training_loss


@dataclasses.dataclass(frozen=True)
class FixedMeshTuning:
    """The tuned numbers of the search for the best fixed mesh."""

    step_share: float = 0.12  # one mesh is learnt in this share of the steps of a family
    min_steps: int = 40  # the fewest steps, however short the run was
    seconds: float = 0.1  # cheap steps go on for so many nominal seconds
    max_steps: int = 1000  # the most of those cheap steps
    rates: tuple[float, ...] = (1.0, 0.6, 0.2, 0.04)  # the share of the peak learning rate in each stage


FIXED_MESH = FixedMeshTuning()


def best_fixed_mesh(record: ModelRecord, trainer: Trainer | None = None) -> Mesh:
    """Return the one mesh that is best for all cases, which the predicted ones must beat.

    It comes from the same network with its inputs held at zero, trained on the same loss by the same compiled steps.
    That starts from the better of two meshes: training's first, and its last for the middle of the ranges.
    """
    trainer = trainer or _trainer_of(record)
    basis = trainer.output_basis

    def monitored_loss(layers: Layers) -> float:
        loss = trainer.monitor.losses(folded(layers, basis), record.rule).train
        return loss if np.isfinite(loss) else np.inf

    starts = [with_inputs_scaled(trainer.first_layers(as_in_paper=False))]
    if basis is None:
        starts.append(with_inputs_scaled(record.layers))
    candidates = [(monitored_loss(layers), layers) for layers in starts]
    _, start = min(candidates, key=lambda candidate: candidate[0])
    candidates += [(monitored_loss(layers), layers) for layers in _stages(trainer, start, record.rule)]
    _, best = min(candidates[::-1], key=lambda candidate: candidate[0])
    return to_host(predicted_meshes(trainer.loss, folded(best, basis)).one(trainer.samples.train.rows(0)))


def _trainer_of(record: ModelRecord) -> Trainer:
    """Return a trainer like the one that made a saved model."""
    mesh_map = record.loss.mesh_map
    goal = goal_names(record.problem, record.settings["goal"])
    loss = training_loss(record.equation, record.samples, type(mesh_map), None, mesh_map.min_quality, goal)
    settings = Settings(**{field.name: record.settings[field.name] for field in dataclasses.fields(Settings)})
    return Trainer(loss, record.samples, settings, None)


def _stages(trainer: Trainer, layers: Layers, rule: Rule) -> list[Layers]:
    """Return the layers after each stage, for as long as the solves succeed."""
    settings, basis = trainer.settings, trainer.output_basis
    optimizer = default_optimizer(settings.steps)
    block = training_block(
        trainer.loss, rule, trainer.minimised.typical_error, settings.weighting, optimizer, trainer.on_host
    )
    state = to_host(optimizer.init(layers))
    affordable = FIXED_MESH.seconds / (settings.batch_size * trainer.loss.objective.gradient_seconds(rule))
    steps = max(FIXED_MESH.step_share * settings.steps, FIXED_MESH.min_steps, min(affordable, FIXED_MESH.max_steps))
    stage_steps = math.ceil(steps / len(FIXED_MESH.rates))
    results: list[Layers] = []
    for stage, rate in enumerate(FIXED_MESH.rates):
        options = StepOptions(rate, input_scale=0.0, is_plain_mean=True)
        for done in range(0, stage_steps, settings.block):
            count = min(settings.block, stage_steps - done)
            batches = trainer.minibatches(stage * stage_steps + done)
            result = to_host(block(basis, layers, at_peak_rate(state, settings.steps), batches, count, options))
            if result.status != SOLVED or not all(np.isfinite(layer).all() for layer in result.layers):
                return results
            layers, state = with_inputs_scaled(result.layers), result.optimizer_state
        results.append(layers)
    return results
