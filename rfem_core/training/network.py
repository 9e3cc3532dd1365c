"""The network that maps parameters to a mesh, and the record of a trained one. Saved models depend on both."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from rfem_core.adaptation.loss import MeshLoss, mesh_loss
from rfem_core.arrays import compiler, ops
from rfem_core.arrays.types import Array, Scalar, is_traced, to_host
from rfem_core.equations.base import Equation
from rfem_core.fem.quadrature import Rule
from rfem_core.form.lowering.cache import original_of, problem_of
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.objectives.choice import objective_for
from rfem_core.problem.parameters import Parameter, fraction_of
from rfem_core.problem.problem import Problem
from rfem_core.studies.batch import MeshFamily
from rfem_core.studies.evaluation import Evaluation
from rfem_core.studies.sampling import SampleSets
from rfem_core.studies.sweeper import TRIALS, Sweeper
from rfem_core.util.caching import CacheOwner, cached_on_owner

# The last row of each matrix is its bias.
Layers: TypeAlias = list[Float[Array, "inputs+1 outputs"]]

# Far outside the range an input stops growing, so that the mesh stays finite.
LARGEST_INPUT = 1e3


class OutputBasis(NamedTuple):
    """The affine map `origin + matrix @ z` from the network's outputs z to the variables, during training."""

    origin: Float[Array, " size"]
    matrix: Float[Array, "size k"]


def initial_layers(sizes: Sequence[int], rng: np.random.Generator, *, as_in_paper: bool) -> Layers:
    """Return layers with LeCun's weights. Unless `as_in_paper`, the last is zero, which gives the initial mesh."""
    layers = []
    for fan_in, fan_out in zip(sizes, sizes[1:]):
        layers.append(np.vstack([rng.normal(size=(fan_in, fan_out)) / np.sqrt(fan_in), np.zeros(fan_out)]))
    if not as_in_paper:
        # Spread the first layer's transitions over the range of the inputs.
        layers[0][-1] = rng.uniform(-1, 1, sizes[1])
        layers[-1] = 0 * layers[-1]
    return list(layers)


def outputs(parameters: Mapping[str, Parameter], layers: Layers, cases: Case) -> Float[Array, "... size"]:
    """Return the network's outputs. Each parameter enters with zero mean and unit variance over its range."""
    xp = ops.namespace(layers, cases)
    parts = [(fraction_of(parameter, cases[name]), len(parameter.shape)) for name, parameter in parameters.items()]
    fractions = xp.concatenate(
        [xp.reshape(part, (*np.shape(part)[: np.ndim(part) - axes], -1)) for part, axes in parts], -1
    )
    z = xp.clip((fractions - 0.5) * np.sqrt(12), -LARGEST_INPUT, LARGEST_INPUT)
    for layer in layers[:-1]:
        z = xp.tanh(z @ layer[:-1] + layer[-1])
    return z @ layers[-1][:-1] + layers[-1][-1]


def with_inputs_scaled(layers: Layers, input_scale: Scalar = 0.0) -> Layers:
    """Return the network with its inputs multiplied by `input_scale`. At zero it gives one mesh for all cases."""
    is_bias = np.arange(len(layers[0]))[:, None] == len(layers[0]) - 1
    return [layers[0] * ops.where(is_bias, 1.0, input_scale), *layers[1:]]


def folded(layers: Layers, output_basis: OutputBasis | None) -> Layers:
    """Return the layers with the output basis multiplied into the last, so that they give the variables."""
    if output_basis is None:
        return layers
    last = np.array(layers[-1] @ output_basis.matrix.T)
    last[-1] += output_basis.origin
    return [*layers[:-1], last]


@cached_on_owner
def _predictors(loss: MeshLoss) -> tuple[Callable[[Layers, Case], Mesh], Callable[[Layers, Case], Mesh]]:
    """Return the compiled prediction of a mesh: for one case, and for a batch."""

    def predict(layers: Layers, case: Case) -> Mesh:
        return loss.mesh_at(outputs(loss.minimised.form.parameters, layers, case), case)

    return jax.jit(predict), compiler.jit(jax.vmap(predict, (None, 0)), pointwise=False, older_generator=False)


def predicted_meshes(loss: MeshLoss, layers: Layers) -> MeshFamily:
    """Return the meshes that a network with these layers predicts."""
    predict_one, predict_many = _predictors(loss)

    def one(case: Case) -> Mesh:
        if not is_traced(case) and compiler.runs_on_host(loss.mesh_map):
            return loss.mesh(np.asarray(outputs(loss.minimised.form.parameters, layers, case)), case)
        mesh = predict_one(layers, case)
        return mesh if is_traced(mesh) else to_host(mesh)

    return MeshFamily(one, partial(predict_many, layers))


def description(loss: MeshLoss) -> dict[str, Any]:
    """Return the space and the mesh map, as the model file and `--json` give them."""
    elements = loss.minimised.initial.elements
    return {
        "elements": None if elements is None else list(elements),
        "degree": loss.minimised.degree,
        "mesh_map": loss.mesh_map.name,
        "min_quality": loss.mesh_map.min_quality,
    }


@dataclass(eq=False)
class ModelRecord(CacheOwner):
    """A trained network, with all that a model file holds. `evaluation` is filled in when it is first needed."""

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
        return Sweeper(self.equation, self.meshes, self.samples.first(TRIALS), estimate=estimate)


@cached_on_owner
def has_varying_split(record: ModelRecord) -> bool:
    """Return whether cells change sides at a fixed line, between the meshes of the training set."""
    meshes = to_host(record.meshes.many(record.samples.train))
    return any(np.ptp(leaf, axis=0).any() for leaf in jax.tree.leaves(meshes) if leaf.dtype.kind == "i")
