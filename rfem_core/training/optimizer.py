"""The default optimiser of the network: SOAP (Vyas et al., arXiv:2409.11321).

It runs Adam in the eigenbasis of each layer's gradient covariances. The layers are so small that this costs
little beside a solve. Checkpoints hold the leaves of its state, in their order.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rfem_core.arrays.types import Array
from rfem_core.training.network import Layers

if TYPE_CHECKING:
    import optax


@dataclass(frozen=True)
class SoapTuning:
    """The tuned numbers of SOAP and of its learning rate."""

    peak_rate: float = 1e-2  # the learning rate after the warm-up
    steps_per_warm_up_step: int = 20  # the warm-up takes one step in so many
    decay: float = 300  # the rate then falls as a cosine by this factor
    beta1: float = 0.9  # the memory of the mean gradient
    beta2: float = 0.99  # the memory of its mean square
    covariance_beta: float = 0.99  # the memory of its covariances
    refresh_steps: int = 20  # the steps between updates of the bases
    max_rotated_side: int = 160  # a wider side of a layer is not rotated
    relative_epsilon: float = 1e-5  # Adam's epsilon as a share of the largest direction, to keep noise small
    epsilon: float = 1e-12  # what is added to that epsilon
    relative_shift: float = 1e-6  # a covariance is shifted by this share of its trace, to have full rank
    shift: float = 1e-200  # what is added to that shift, for a covariance of zero


SOAP = SoapTuning()


class LayerState(NamedTuple):
    """The state of one layer. `bases` and `covariances` are for its two sides; `square` is in the rotated basis."""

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

    warm_up = steps // SOAP.steps_per_warm_up_step
    schedule = optax.warmup_cosine_decay_schedule(0.0, SOAP.peak_rate, warm_up, steps + 1, SOAP.peak_rate / SOAP.decay)
    return optax.chain(optax.GradientTransformation(_init, _update), optax.scale_by_learning_rate(schedule))


def at_peak_rate(state: tuple[SoapState, optax.ScaleByScheduleState], steps: int) -> optax.OptState:
    """Return the state of `default_optimizer(steps)` with its schedule put back to the end of the warm-up."""
    soap, schedule = state
    return soap, schedule._replace(count=np.full_like(schedule.count, steps // SOAP.steps_per_warm_up_step))


def _init(layers: Layers) -> SoapState:
    def layer_state(layer: Array) -> LayerState:
        bases: list[Array | None] = [np.eye(n) if n <= SOAP.max_rotated_side else None for n in layer.shape]
        return LayerState(bases, jax.tree.map(np.zeros_like, bases), np.zeros(layer.shape), np.zeros(layer.shape))

    return SoapState(np.zeros((), int), [layer_state(layer) for layer in layers])


def _update(gradients: Layers, state: SoapState, params: object = None) -> tuple[Layers, SoapState]:
    step = state.step + 1
    updates, layers = zip(*(_update_layer(gradient, layer, step) for gradient, layer in zip(gradients, state.layers)))
    refreshed = jax.lax.cond(step % SOAP.refresh_steps == 1, lambda old: list(map(_refreshed, old)), list, layers)
    return list(updates), SoapState(step, refreshed)


def _update_layer(gradient: Array, state: LayerState, step: Array) -> tuple[Array, LayerState]:
    mean = SOAP.beta1 * state.mean + (1 - SOAP.beta1) * gradient
    square = SOAP.beta2 * state.square + (1 - SOAP.beta2) * _rotated(gradient, state.bases) ** 2
    size = jnp.sqrt(square / (1 - SOAP.beta2**step))
    divisor = size + SOAP.relative_epsilon * size.max() + SOAP.epsilon
    adam = _rotated(mean, state.bases) / (1 - SOAP.beta1**step) / divisor
    covariances = [
        None if covariance is None else SOAP.covariance_beta * covariance + side @ side.T
        for covariance, side in zip(state.covariances, (gradient, gradient.T))
    ]
    return _rotated(adam, jax.tree.map(jnp.transpose, state.bases)), LayerState(state.bases, covariances, mean, square)


def _rotated(matrix: Array, bases: list[Array | None]) -> Array:
    """Return L^T matrix R, for the bases L and R of the two sides."""
    left, right = bases
    if left is not None:
        matrix = left.T @ matrix
    if right is not None:
        matrix = matrix @ right
    return matrix


def _refreshed(state: LayerState) -> LayerState:
    """Take one step of orthogonal iteration: unlike a full decomposition, it moves each basis continuously."""

    def iterated(covariance: Array, basis: Array) -> Array:
        shift = SOAP.relative_shift * jnp.trace(covariance) + SOAP.shift
        return jnp.linalg.qr(covariance @ basis + shift * basis).Q

    bases = jax.tree.map(iterated, state.covariances, state.bases)
    overlaps = jax.tree.map(lambda old, new: (old.T @ new) ** 2, state.bases, bases)
    return state._replace(bases=bases, square=_rotated(state.square, overlaps))
