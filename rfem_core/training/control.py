"""The control for a network: the one mesh that is best for its whole family.

It is the same network with its inputs held at zero, trained on the same loss by the same compiled steps.
"""

from __future__ import annotations

import math

import numpy as np

from rfem_core.arrays.types import to_host
from rfem_core.fem.quadrature import Rule
from rfem_core.mesh.base import Mesh
from rfem_core.solver.status import SOLVED
from rfem_core.training.network import Layers, OutputBasis, folded, with_inputs_scaled
from rfem_core.training.optimizer import at_peak_rate, default_optimizer
from rfem_core.training.record import predicted_meshes
from rfem_core.training.step import training_block
from rfem_core.training.trainer import Trainer

# One mesh is learnt far sooner than a family of them: in this share of the steps, and at least in so many. Cheap
# steps go on for these nominal seconds, up to the last number.
STEP_SHARE = 0.12
FEWEST_STEPS = 40
EFFORT = 0.1
MOST_STEPS = 1000
# The shares of the peak learning rate in each stage. The loss is watched after each.
RATES = (1.0, 0.6, 0.2, 0.04)
# Training favours samples that gain little. From so high a loss all gain alike, so that the plain mean is minimised.
COMMON_START = 1e6


def best_fixed_mesh(trainer: Trainer, trained: Layers, rule: Rule) -> Mesh:
    """It starts from the better of two meshes: training's first, and its last for the middle of the ranges."""
    frame = trainer.frame
    starts = [with_inputs_scaled(trainer.first_layers(as_in_paper=False))]
    if frame is None:
        starts.append(with_inputs_scaled(trained))

    def watched_loss(layers: Layers) -> float:
        loss = trainer.monitor.losses(folded(layers, frame), rule).train
        return loss if np.isfinite(loss) else np.inf

    candidates = [(watched_loss(layers), layers) for layers in starts]
    _, layers = min(candidates, key=lambda candidate: candidate[0])
    for following in _stages(trainer, frame, layers, rule):
        candidates.append((watched_loss(following), following))
    _, best = min(candidates[::-1], key=lambda candidate: candidate[0])
    return to_host(predicted_meshes(trainer.loss, folded(best, frame)).one(trainer.samples.train.rows(0)))


def _stages(trainer: Trainer, frame: OutputBasis | None, layers: Layers, rule: Rule) -> list[Layers]:
    """The layers after each stage, for as long as the solves succeed."""
    settings = trainer.settings
    optimizer = default_optimizer(settings.steps)
    block = training_block(trainer.loss, rule, trainer.minimised.typical_error, optimizer)
    state = to_host(optimizer.init(layers))
    affordable = EFFORT / (settings.batch_size * trainer.loss.objective.gradient_seconds(rule))
    steps = max(STEP_SHARE * settings.steps, FEWEST_STEPS, min(affordable, MOST_STEPS))
    stage_steps = math.ceil(steps / len(RATES))
    results: list[Layers] = []
    for stage, rate in enumerate(RATES):
        for done in range(0, stage_steps, settings.block):
            count = min(settings.block, stage_steps - done)
            batches = trainer.minibatches(stage * stage_steps + done)
            batches = batches._replace(initial_losses=np.full(batches.scales.shape, COMMON_START))
            result = to_host(block(frame, layers, at_peak_rate(state, settings.steps), batches, count, rate, 0.0))
            if result.status != SOLVED or not all(np.isfinite(layer).all() for layer in result.layers):
                return results
            layers, state = with_inputs_scaled(result.layers), result.optimizer_state
        results.append(layers)
    return results
