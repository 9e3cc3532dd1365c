"""The network: tanh layers from the parameters to the variables of a mesh map."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.problem.problem import Problem
from rfem_core.util.arrays import Array

# The last row of each matrix is its bias.
Layers: TypeAlias = list[Float[Array, "inputs+1 outputs"]]


def initial_layers(sizes: Sequence[int], rng: np.random.Generator, paper: bool) -> Layers:
    """LeCun weights. By default the last layer is zero, so that training starts from the initial mesh."""
    layers = [np.vstack([rng.normal(size=(a, b)) / np.sqrt(a), np.zeros(b)]) for a, b in zip(sizes, sizes[1:])]
    if not paper:
        # Spread the first layer's transitions over the range of the inputs.
        layers[0][-1], layers[-1] = rng.uniform(-1, 1, sizes[1]), 0 * layers[-1]
    return layers


def inputs(problem: Problem, values: Float[Array, "... p"]) -> Float[Array, "... p"]:
    """Each parameter on its own scale, with zero mean and unit variance over its range."""
    fractions = [parameter._fraction(values[..., i]) for i, parameter in enumerate(problem.parameters.values())]
    return jnp.clip((jnp.stack(fractions, -1) - 0.5) * np.sqrt(12), -1e3, 1e3)


def outputs(layers: Layers, z: Float[Array, "... p"]) -> Float[Array, "... size"]:
    for layer in layers[:-1]:
        z = jnp.tanh(z @ layer[:-1] + layer[-1])
    return z @ layers[-1][:-1] + layers[-1][-1]
