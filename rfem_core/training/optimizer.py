"""The default optimiser of the network: SOAP (Vyas et al., arXiv:2409.11321).

It runs Adam in the eigenbasis of each layer's gradient covariances. The layers are so small that this costs
little beside a solve. Checkpoints hold the leaves of its state, in their order.
"""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rfem_core.arrays.types import Array
from rfem_core.training.network import Layers

if TYPE_CHECKING:
    import optax

# The learning rate warms up over one step in so many, and then decays as a cosine by this factor.
PEAK_RATE = 1e-2
WARM_UP = 20
DECAY = 300
# The memories of the running means, and the steps between updates of the bases.
MEAN_MEMORY = 0.9
SQUARE_MEMORY = 0.99
COVARIANCE_MEMORY = 0.99
REFRESH = 20
# A wider side of a layer is not rotated.
WIDEST_SIDE = 160
# Directions that the gradients do not span hold only rounding errors, which must not be amplified. So Adam's
# epsilon is this share of the largest direction, plus a floor.
RELATIVE_EPSILON = 1e-5
EPSILON = 1e-12
# A covariance is shifted by this share of its trace, plus a floor, so that it has full rank.
RELATIVE_SHIFT = 1e-6
SHIFT = 1e-200


class LayerState(NamedTuple):
    """`bases` and `covariances` have one entry for each side of the layer. `square` is in the rotated basis."""

    bases: list[Array | None]
    covariances: list[Array | None]
    mean: Array
    square: Array


class SoapState(NamedTuple):
    step: Array
    layers: list[LayerState]


@lru_cache(maxsize=16)
def default_optimizer(steps: int) -> optax.GradientTransformation:
    import optax

    schedule = optax.warmup_cosine_decay_schedule(0.0, PEAK_RATE, steps // WARM_UP, steps + 1, PEAK_RATE / DECAY)
    return optax.chain(optax.GradientTransformation(_init, _update), optax.scale_by_learning_rate(schedule))


def at_peak_rate(state: Any, steps: int) -> optax.OptState:
    """The state of `default_optimizer(steps)`, with its schedule put back to the end of the warm-up."""
    soap, schedule = state
    return soap, schedule._replace(count=np.full_like(schedule.count, steps // WARM_UP))


def _init(layers: Layers) -> SoapState:
    def of(layer: Array) -> LayerState:
        bases: list[Array | None] = [np.eye(n) if n <= WIDEST_SIDE else None for n in layer.shape]
        return LayerState(bases, jax.tree.map(np.zeros_like, bases), np.zeros(layer.shape), np.zeros(layer.shape))

    return SoapState(np.zeros((), int), [of(layer) for layer in layers])


def _update(gradients: Layers, state: SoapState, params: object = None) -> tuple[Layers, SoapState]:
    step = state.step + 1
    updates, layers = zip(*(_update_layer(gradient, layer, step) for gradient, layer in zip(gradients, state.layers)))
    refreshed = jax.lax.cond(step % REFRESH == 1, lambda all: list(map(_refreshed, all)), list, layers)
    return list(updates), SoapState(step, refreshed)


def _update_layer(gradient: Array, state: LayerState, step: Array) -> tuple[Array, LayerState]:
    mean = MEAN_MEMORY * state.mean + (1 - MEAN_MEMORY) * gradient
    square = SQUARE_MEMORY * state.square + (1 - SQUARE_MEMORY) * _rotated(gradient, state.bases) ** 2
    size = jnp.sqrt(square / (1 - SQUARE_MEMORY**step))
    adam = _rotated(mean, state.bases) / (1 - MEAN_MEMORY**step) / (size + RELATIVE_EPSILON * size.max() + EPSILON)
    covariances = [
        None if covariance is None else COVARIANCE_MEMORY * covariance + side @ side.T
        for covariance, side in zip(state.covariances, (gradient, gradient.T))
    ]
    return _rotated(adam, jax.tree.map(jnp.transpose, state.bases)), LayerState(state.bases, covariances, mean, square)


def _rotated(matrix: Array, bases: list[Array | None]) -> Array:
    """L^T matrix R, for the bases L and R of the two sides."""
    left, right = bases
    if left is not None:
        matrix = left.T @ matrix
    if right is not None:
        matrix = matrix @ right
    return matrix


def _refreshed(state: LayerState) -> LayerState:
    """One step of orthogonal iteration: unlike a full decomposition, it moves each basis continuously."""

    def iterated(covariance: Array, basis: Array) -> Array:
        shift = RELATIVE_SHIFT * jnp.trace(covariance) + SHIFT
        return jnp.linalg.qr(covariance @ basis + shift * basis).Q

    bases = jax.tree.map(iterated, state.covariances, state.bases)
    overlaps = jax.tree.map(lambda old, new: (old.T @ new) ** 2, state.bases, bases)
    return state._replace(bases=bases, square=_rotated(state.square, overlaps))
