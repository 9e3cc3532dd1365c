"""A compiled block of training steps."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from rfem_core.adaptation.loss import MeshLoss
from rfem_core.adaptation.optimizers import optimizer_step
from rfem_core.arrays import ops
from rfem_core.arrays.devices import over_devices
from rfem_core.arrays.types import TINY, Array
from rfem_core.fem.quadrature import Rule
from rfem_core.kernels.case import Case
from rfem_core.mesh_maps.base import MeshMap
from rfem_core.solver.status import SOLVED
from rfem_core.training.network import Layers, OutputBasis, outputs, with_inputs_scaled
from rfem_core.util.caching import cached_on_owner

if TYPE_CHECKING:
    import optax

# In so many samples there is one alternative for each discrete choice, counting between so few and so many choices.
SAMPLES_PER_ALTERNATIVE = 16
FEWEST_CHOICES, MOST_CHOICES = 2, 8
# An alternative also teaches the network the shape that suits its rounding, with this weight.
ALTERNATIVE_WEIGHT = 0.3
# A balanced loss enters as it is up to this size, and beyond by its logarithm.
LINEAR_RANGE = 8
# A sample that gains less than this share of the median weighs more, up to this factor. No gain counts as less
# than the last.
LOW_GAIN_SHARE = 0.3
MOST_WEIGHT = 8
LEAST_GAIN = 1e-10
# With a frame, no sample's gradient may exceed the lower quartile by more than this factor.
CLIP_FACTOR = 3


class Minibatch(NamedTuple):
    """The random part of a step: samples as the `Monitor` knows them, and the choice of each alternative."""

    cases: Case
    scales: Float[Array, "... batch"]
    offsets: Float[Array, "... batch"]
    initial_losses: Float[Array, "... batch"]
    altered_choices: Int[Array, "... alternatives"]


class BlockState(NamedTuple):
    """`status` is that of the solves of the last step. Any but `SOLVED` ends the block."""

    step: Array
    layers: Layers
    optimizer_state: optax.OptState
    status: Array


def alternative_count(mesh_map: MeshMap, batch_size: int) -> int:
    """How many samples of a batch are solved a second time, with one discrete choice rounded the other way."""
    if not mesh_map.discrete:
        return 0
    choices = min(max(mesh_map.discrete, FEWEST_CHOICES), MOST_CHOICES)
    return max(1, batch_size * choices // SAMPLES_PER_ALTERNATIVE)


def compressed(loss: Array) -> Array:
    """L up to the linear range R, and sign(L) R (1 + log(|L| / R)) beyond.

    Where the initial mesh misses a narrow load, its energy is no fair unit, and that sample would drown the rest.
    """
    xp = ops.namespace(loss)
    logarithmic = (
        LINEAR_RANGE * xp.sign(loss) * (1 + xp.log(xp.maximum(ops.absolute(loss), LINEAR_RANGE) / LINEAR_RANGE))
    )
    return xp.where(ops.absolute(loss) <= LINEAR_RANGE, loss, logarithmic)


def _sample_weights(gains: Array) -> Array:
    """A sample that gains far less than the others weighs more, which keeps most from ending worse than they began."""
    gains = jnp.maximum(gains, LEAST_GAIN)
    return jnp.clip(LOW_GAIN_SHARE * jnp.median(gains) / gains, 1, MOST_WEIGHT)


def _clipped(gradients: Array, frame: OutputBasis) -> Array:
    """One sample at the quality barrier must not drown the others."""
    norms = jnp.linalg.norm(gradients @ frame.basis, axis=1)
    lower_quartile = jnp.sort(norms)[len(norms) // 4]
    return gradients * jnp.minimum(1, CLIP_FACTOR * lower_quartile / (norms + TINY))[:, None]


def batch_loss(
    loss: MeshLoss, rule: Rule, unit: float, frame: OutputBasis | None, batch: Minibatch, layers: Layers
) -> tuple[Array, Array]:
    """The mean balanced loss in multiples of `unit`, and the worst solver status."""
    mesh_map = loss.mesh_map
    size, alternatives = len(batch.scales), len(batch.altered_choices)

    def with_alternatives(array: Array) -> Array:
        return jnp.concatenate([array, array[:alternatives]])

    variables = outputs(loss.minimised.form.parameters, layers, batch.cases)
    if frame is not None:
        variables = frame.origin + variables @ frame.basis.T
    choices = jax.vmap(mesh_map.choices)(variables)
    nearest = jnp.floor(jax.lax.stop_gradient(choices) + 0.5)
    other_way = jnp.where(choices < nearest, -1.0, 1.0)[:alternatives]
    alteration = jax.nn.one_hot(batch.altered_choices, mesh_map.discrete) * other_way
    rounded = jnp.concatenate([nearest, nearest[:alternatives] + alteration])
    variables = with_alternatives(variables)

    solve_all = over_devices(jax.value_and_grad(partial(loss, rule), has_aux=True))
    (losses, statuses), gradients = solve_all(
        jax.lax.stop_gradient(variables),
        jax.tree.map(with_alternatives, batch.cases),
        with_alternatives(batch.scales),
        rounded,
    )
    # The slope of a singular source can overflow in the narrowest cells, where its value does not.
    gradients = jnp.where(jnp.isfinite(gradients).all(1, keepdims=True), gradients, 0.0)
    losses, compression = jax.jvp(compressed, (losses - with_alternatives(batch.offsets),), (jnp.ones_like(losses),))
    weights = _sample_weights(batch.initial_losses - losses[:size])
    gradients *= (compression * with_alternatives(weights))[:, None]
    if frame is not None:
        gradients = _clipped(gradients, frame)

    # A linear function with the same slope, so that the gradient does not have to pass back through the devices.
    shares = np.append(np.ones(size), np.full(alternatives, ALTERNATIVE_WEIGHT))
    linear = shares @ (gradients * variables).sum(1) / size
    if alternatives:  # along a choice, the slope is the difference between its two roundings
        differences = losses[size:] - losses[:alternatives]
        linear += (weights[:alternatives] * differences * (alteration * choices[:alternatives]).sum(1)).mean()
    return ops.with_value(losses[:size].mean(), linear) / unit, statuses.max()


@cached_on_owner
def training_block(
    loss: MeshLoss, rule: Rule, unit: float, optimizer: optax.GradientTransformation
) -> Callable[[OutputBasis | None, Layers, optax.OptState, Minibatch, int, float, float], BlockState]:
    """Takes `count` steps, one for each minibatch, each shortened by `damping`. The inputs are scaled too."""

    def block(
        frame: OutputBasis | None,
        layers: Layers,
        optimizer_state: optax.OptState,
        batches: Minibatch,
        count: int,
        damping: float,
        input_scale: float,
    ) -> BlockState:
        def goes_on(state: BlockState) -> Array:
            return (state.step < count) & (state.status == SOLVED)

        def following(state: BlockState) -> BlockState:
            batch = jax.tree.map(lambda array: array[state.step], batches)

            def function(layers: Layers) -> tuple[Array, Array]:
                return batch_loss(loss, rule, unit, frame, batch, with_inputs_scaled(layers, input_scale))

            step = optimizer_step(optimizer, function, state.layers, state.optimizer_state)
            damped = [old + damping * (new - old) for old, new in zip(state.layers, step.unknowns)]
            return BlockState(state.step + 1, damped, step.optimizer_state, step.status)

        return jax.lax.while_loop(
            goes_on, following, BlockState(jnp.zeros((), int), layers, optimizer_state, jnp.zeros(()))
        )

    return loss.minimised.compiled(block)
