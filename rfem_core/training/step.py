"""A compiled block of training steps."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from rfem_core.adaptation.objective import balanced_loss, optax_step
from rfem_core.assembly.quadrature import Rule
from rfem_core.mesh_maps.base import MeshMap
from rfem_core.ritz.devices import over_devices
from rfem_core.ritz.discretisation import Discretisation
from rfem_core.training.network import Layers, inputs, outputs
from rfem_core.util.arrays import Array, is_traced

# A twin also teaches the network the shape that suits its rounding, with this weight.
_TWIN_WEIGHT = 0.3


class Draw(NamedTuple):
    """The random part of a step: samples with their scales and initial losses, and the choice each twin alters."""

    values: Float[Array, "... batch p"]
    scales: Float[Array, "... batch"]
    baselines: Float[Array, "... batch"]
    altered: Int[Array, "... twins"]


class Frame(NamedTuple):
    """The network's outputs z give the variables `origin + basis @ z`."""

    origin: Float[Array, " size"]
    basis: Float[Array, "size k"]


def twins(mesh_map: MeshMap, batch: int) -> int:
    """How many samples of a batch are solved a second time, with one discrete choice rounded the other way."""
    return max(1, batch * min(max(mesh_map.discrete, 2), 8) // 16) if mesh_map.discrete else 0


def tempered(loss: Array) -> Array:
    """The balanced energy, or beyond 8 its logarithm.

    Where the initial mesh misses a narrow load, its energy is no fair unit, and that sample would drown the rest.
    """
    xp = jnp if is_traced(loss) else np
    return xp.where(xp.abs(loss) <= 8, loss, 8 * xp.sign(loss) * (1 + xp.log(xp.maximum(xp.abs(loss), 8) / 8)))


def batch_loss(
    d: Discretisation, mesh_map: MeshMap, rule: Rule, unit: float, frame: Frame | None, draw: Draw, layers: Layers
) -> tuple[Array, Array]:
    """The mean balanced energy in multiples of `unit`, and the worst solver status."""
    variables = outputs(layers, inputs(d.problem, draw.values))
    if frame is not None:
        variables = frame.origin + variables @ frame.basis.T
    batch, count = len(variables), len(draw.altered)
    choices = jax.vmap(mesh_map.choices)(variables)
    nearest = jnp.floor(jax.lax.stop_gradient(choices) + 0.5)
    towards = jax.nn.one_hot(draw.altered, mesh_map.discrete) * jnp.where(choices < nearest, -1.0, 1.0)[:count]

    def with_twins(array: Array) -> Array:
        return jnp.concatenate([array, array[:count]])

    variables, rounded = with_twins(variables), jnp.concatenate([nearest, nearest[:count] + towards])
    held = jax.lax.stop_gradient(variables)
    (losses, statuses), gradients = over_devices(
        jax.value_and_grad(partial(balanced_loss, d, mesh_map, rule), has_aux=True)
    )(held, with_twins(draw.values), with_twins(draw.scales), rounded)
    # The slope of a singular source can overflow in the narrowest cells, where its value does not.
    gradients = jnp.where(jnp.isfinite(gradients).all(1, keepdims=True), gradients, 0.0)
    losses, slopes = jax.jvp(tempered, (losses,), (jnp.ones_like(losses),))
    # A sample that gains far less than the others weighs more, so that none is left worse than its initial mesh.
    gain = jnp.maximum(draw.baselines - losses[:batch], 1e-10)
    urgency = jnp.clip(0.3 * jnp.median(gain) / gain, 1, 8)
    gradients *= (slopes * with_twins(urgency))[:, None]
    if frame is not None:  # one sample at the quality barrier must not drown the others
        norms = jnp.linalg.norm(gradients @ frame.basis, axis=1)
        gradients *= jnp.minimum(1, 3 * jnp.sort(norms)[len(norms) // 4] / (norms + 1e-300))[:, None]
    # A function with the same slope, so that the gradient does not have to pass back through the devices.
    weights = np.append(np.ones(batch), np.full(count, _TWIN_WEIGHT))
    linear = weights @ (gradients * variables).sum(1) / batch
    if count:  # along a choice, the slope is the difference between its two roundings
        linear += (urgency[:count] * (losses[batch:] - losses[:count]) * (towards * choices[:count]).sum(1)).mean()
    return (losses[:batch].mean() + (linear - jax.lax.stop_gradient(linear))) / unit, statuses.max()


def run_block(
    d: Discretisation,
    mesh_map: MeshMap,
    rule: Rule,
    unit: float,
    optimizer: Any,
    frame: Frame | None,
    layers: Layers,
    state: Any,
    draws: Draw,
    count: Array,
    damping: float = 1.0,
) -> tuple[Layers, Any, Array]:
    """`count` steps. Returns the layers, the optimiser's state, and the solver status that ended the block early."""

    def step(carry: Any) -> Any:
        i, layers, state, _ = carry
        draw = jax.tree.map(lambda array: array[i], draws)
        moved, state, _, status = optax_step(
            optimizer, partial(batch_loss, d, mesh_map, rule, unit, frame, draw), layers, state
        )
        return i + 1, [old + damping * (new - old) for old, new in zip(layers, moved)], state, status

    return jax.lax.while_loop(lambda c: (c[0] < count) & (c[3] == 0), step, (0, layers, state, jnp.zeros(())))[1:]
