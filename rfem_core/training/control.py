"""The control of a training run: the one mesh that is best for all cases, which the predicted ones must beat."""

from __future__ import annotations

import dataclasses
import math
from contextlib import suppress

import numpy as np

from rfem_core.arrays.types import to_host
from rfem_core.fem.quadrature import Rule
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.box.merging import merged
from rfem_core.mesh_maps.nodes import NodeMap
from rfem_core.objectives.choice import goal_names
from rfem_core.solver.status import SOLVED
from rfem_core.studies.batch import constant_family
from rfem_core.training.network import Layers, ModelRecord, folded, predicted_meshes, with_inputs_scaled
from rfem_core.training.optimizer import at_peak_rate, default_optimizer
from rfem_core.training.settings import Settings
from rfem_core.training.steps import StepOptions, training_block
from rfem_core.training.trainer import Trainer, training_loss
from rfem_core.util.errors import RfemError


@dataclasses.dataclass(frozen=True)
class FixedMeshTuning:
    """The tuned numbers of the search for the best fixed mesh."""

    step_share: float = 0.12  # one mesh is learnt in this share of the steps of a family
    min_steps: int = 40  # the fewest steps, however short the run was
    seconds: float = 0.1  # cheap steps go on for so many nominal seconds
    max_steps: int = 1000  # the most of those cheap steps
    rates: tuple[float, ...] = (1.0, 0.6, 0.2, 0.04)  # the share of the peak learning rate in each stage
    max_judged: int = 128  # the most samples on which meshes are compared
    max_merged: int = 1024  # the most predicted meshes that are merged into one


FIXED_MESH = FixedMeshTuning()


def best_fixed_mesh(record: ModelRecord, trainer: Trainer | None = None) -> Mesh:
    """Return the one mesh that is best for all cases, which the predicted ones must beat.

    One search trains the same network with its inputs held at zero, on the same loss and by the same compiled steps.
    It starts from the better of training's first mesh and its last for the middle of the ranges. On a box, the
    `_equidistributing` mesh competes with its results.
    """
    trainer = trainer or _trainer_of(record)
    basis, stage_steps = trainer.output_basis, _stage_steps(trainer, record.rule)
    judged = min(stage_steps * trainer.settings.batch_size, FIXED_MESH.max_judged)

    def mesh_of(layers: Layers) -> Mesh:
        return to_host(predicted_meshes(trainer.loss, folded(layers, basis)).one(trainer.samples.train.rows(0)))

    def mean_loss(mesh: Mesh) -> float:
        return trainer.monitor.mean_loss(constant_family(trainer.minimised.form, mesh), record.rule, judged)

    starts = [with_inputs_scaled(trainer.first_layers(as_in_paper=False))]
    if basis is None:
        starts.append(with_inputs_scaled(record.layers))
    start = min(starts, key=lambda layers: mean_loss(mesh_of(layers)))
    meshes = list(map(mesh_of, [start, *_stages(trainer, start, record.rule, stage_steps)]))
    return min([*_equidistributing(record), *meshes][::-1], key=mean_loss)


def _equidistributing(record: ModelRecord) -> list[Mesh]:
    """Return the tensor mesh that is best in the mean if each predicted one spreads its error evenly; or none.

    With densities of nodes d_i, the squared error of case i on a density d is the integral of d_i^(2p + 1) / d^(2p),
    for the degree p. For a given number of cells, their sum is least where d^(2p + 1) goes as the sum of d_i^(2p + 1).
    """
    if not NodeMap.supports(record.problem):
        predicted = [record.meshes.one(case).at_rest() for case in record.samples.last(FIXED_MESH.max_merged)]
        with suppress(RfemError):  # nodes may meet by rounding
            return [merged(predicted, 2 * record.equation.degree + 1, keeps_size=True)]
    return []


def _trainer_of(record: ModelRecord) -> Trainer:
    """Return a trainer like the one that made a saved model."""
    mesh_map = record.loss.mesh_map
    goal = goal_names(record.problem, record.settings["goal"])
    loss = training_loss(record.equation, record.samples, type(mesh_map), None, mesh_map.min_quality, goal)
    settings = Settings(**{field.name: record.settings[field.name] for field in dataclasses.fields(Settings)})
    return Trainer(loss, record.samples, settings, None)


def _stage_steps(trainer: Trainer, rule: Rule) -> int:
    settings = trainer.settings
    affordable = FIXED_MESH.seconds / (settings.batch_size * trainer.loss.objective.gradient_seconds(rule))
    steps = max(FIXED_MESH.step_share * settings.steps, FIXED_MESH.min_steps, min(affordable, FIXED_MESH.max_steps))
    return math.ceil(steps / len(FIXED_MESH.rates))


def _stages(trainer: Trainer, layers: Layers, rule: Rule, stage_steps: int) -> list[Layers]:
    """Return the layers after each stage, for as long as the solves succeed."""
    settings, basis = trainer.settings, trainer.output_basis
    optimizer = default_optimizer(settings.steps)
    block = training_block(
        trainer.loss, rule, trainer.minimised.typical_error, settings.weighting, optimizer, trainer.on_host
    )
    state = to_host(optimizer.init(layers))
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
