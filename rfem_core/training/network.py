"""The network: tanh layers from the parameters to the variables of a mesh map. Saved models depend on it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array, Scalar
from rfem_core.kernels.case import Case
from rfem_core.problem.parameters import Parameter, fraction_of

# The last row of each matrix is its bias.
Layers: TypeAlias = list[Float[Array, "inputs+1 outputs"]]

# Far outside the range an input stops growing, so that the mesh stays finite.
LARGEST_INPUT = 1e3


class OutputBasis(NamedTuple):
    """During training, the network's outputs z give the variables `origin + basis @ z`."""

    origin: Float[Array, " size"]
    basis: Float[Array, "size k"]


def initial_layers(sizes: Sequence[int], rng: np.random.Generator, as_in_paper: bool) -> Layers:
    """LeCun weights. By default the last layer is zero, so that training starts from the initial mesh."""
    layers = []
    for fan_in, fan_out in zip(sizes, sizes[1:]):
        layers.append(np.vstack([rng.normal(size=(fan_in, fan_out)) / np.sqrt(fan_in), np.zeros(fan_out)]))
    if not as_in_paper:
        # Spread the first layer's transitions over the range of the inputs.
        layers[0][-1] = rng.uniform(-1, 1, sizes[1])
        layers[-1] = 0 * layers[-1]
    return list(layers)


def outputs(parameters: Mapping[str, Parameter], layers: Layers, cases: Case) -> Float[Array, "... size"]:
    """Each parameter enters on its own scale, with zero mean and unit variance over its range."""
    xp = ops.namespace(layers, cases)
    fractions = xp.stack([fraction_of(parameter, cases[name]) for name, parameter in parameters.items()], -1)
    z = xp.clip((fractions - 0.5) * np.sqrt(12), -LARGEST_INPUT, LARGEST_INPUT)
    for layer in layers[:-1]:
        z = xp.tanh(z @ layer[:-1] + layer[-1])
    return z @ layers[-1][:-1] + layers[-1][-1]


def with_inputs_scaled(layers: Layers, input_scale: Scalar = 0.0) -> Layers:
    """The network with its inputs multiplied by `input_scale`. At zero it gives one mesh for all parameter values."""
    is_bias = np.arange(len(layers[0]))[:, None] == len(layers[0]) - 1
    return [layers[0] * ops.where(is_bias, 1.0, input_scale), *layers[1:]]


def folded(layers: Layers, frame: OutputBasis | None) -> Layers:
    """The layers with the frame multiplied into the last."""
    if frame is None:
        return layers
    last = np.array(layers[-1] @ frame.basis.T)
    last[-1] += frame.origin
    return [*layers[:-1], last]
