"""A trained network, as the core holds it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from rfem_core.adaptation.loss import MeshLoss, mesh_loss
from rfem_core.arrays import compiler
from rfem_core.arrays.types import is_traced, to_host
from rfem_core.equations.base import Equation
from rfem_core.fem.quadrature import Rule
from rfem_core.form.lowering.snapshots import original_of, problem_of
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.objectives.choice import objective_for
from rfem_core.problem.problem import Problem
from rfem_core.studies.batch import MeshFamily
from rfem_core.studies.evaluation import Evaluation
from rfem_core.studies.sampling import SampleSets
from rfem_core.studies.sweeper import Sweeper
from rfem_core.training.network import Layers, outputs
from rfem_core.util.caching import CacheOwner, cached_on_owner


@cached_on_owner
def _prediction(loss: MeshLoss, stacked: bool) -> Callable[[Layers, Case], Mesh]:
    def predict(layers: Layers, case: Case) -> Mesh:
        return loss.mesh_at(outputs(loss.minimised.form.parameters, layers, case), case)

    if not stacked:
        return jax.jit(predict)
    return compiler.jit(jax.vmap(predict, (None, 0)), pointwise=False, older_generator=False)


def predicted_meshes(loss: MeshLoss, layers: Layers) -> MeshFamily:
    def one(case: Case) -> Mesh:
        if not is_traced(case) and compiler.runs_on_host(loss.mesh_map):
            return loss.mesh(np.asarray(outputs(loss.minimised.form.parameters, layers, case)), case)
        mesh = _prediction(loss, False)(layers, case)
        return mesh if is_traced(mesh) else to_host(mesh)

    return MeshFamily(one, partial(_prediction(loss, True), layers))


def description(loss: MeshLoss) -> dict[str, Any]:
    """The discretisation, as the model file and `--json` give it."""
    elements = loss.minimised.initial.elements
    return {
        "elements": None if elements is None else list(elements),
        "degree": loss.minimised.degree,
        "mesh_map": loss.mesh_map.name,
        "min_quality": loss.mesh_map.min_quality,
    }


@dataclass(eq=False)
class ModelRecord(CacheOwner):
    """`settings` and `history` are the dicts that users see. `evaluation` is filled in when it is first needed."""

    loss: MeshLoss
    layers: Layers
    rule: Rule
    samples: SampleSets
    settings: dict[str, Any]
    history: dict[str, np.ndarray]
    evaluation: Evaluation | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Replace the loss, with its compiled programs, by what it is made from."""
        mesh_map = self.loss.mesh_map
        return super().__getstate__() | {"loss": (self.equation, type(mesh_map), mesh_map.min_quality)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        equation, mesh_map, min_quality = state["loss"]
        vars(self).update(state, loss=mesh_loss(objective_for(equation), "train", mesh_map, None, min_quality))

    @property
    def problem(self) -> Problem:
        """The problem as the user gave it, though the model may be for a refined mesh."""
        return original_of(problem_of(self.equation.form))

    @property
    def equation(self) -> Equation:
        return self.loss.objective.equation

    @cached_property
    def meshes(self) -> MeshFamily:
        return predicted_meshes(self.loss, self.layers)

    @cached_on_owner
    def sweeper(self, estimate: bool) -> Sweeper:
        return Sweeper(self.loss.objective.equation, self.meshes, self.samples, estimate)
