"""The steps of training: the weights of the samples in each, and a block of steps as one compiled loop."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from rfem_core.adaptation.loss import MeshLoss
from rfem_core.adaptation.optimizers import optimizer_step
from rfem_core.arrays import compiler, ops
from rfem_core.arrays.devices import over_devices
from rfem_core.arrays.types import TINY, Array, to_host
from rfem_core.fem.quadrature import Rule
from rfem_core.kernels.case import Case
from rfem_core.mesh_maps.base import MeshMap, is_shared
from rfem_core.solver.status import SOLVED
from rfem_core.training.monitor import compressed
from rfem_core.training.network import Layers, OutputBasis, folded, outputs, with_inputs_scaled
from rfem_core.util.caching import cached_on_owner

if TYPE_CHECKING:
    import optax


@dataclass(frozen=True)
class LossTuning:
    """The tuned numbers that weigh the samples of a step."""

    low_gain_share: float = 0.3  # a sample that gains less than this share of the median weighs more
    max_weight: float = 8  # the most that a sample of low gain weighs
    min_gain: float = 1e-10  # a smaller gain counts as this
    clip_factor: float = 3  # with an output basis, no sample's gradient exceeds the lower quartile by more
    samples_per_alternative: int = 16  # among so many samples, each discrete choice has one alternative
    min_choices: int = 2  # fewer discrete choices count as so many
    max_choices: int = 8  # more discrete choices count as so many
    alternative_weight: float = 0.3  # the weight with which an alternative teaches the shape that suits its rounding


TUNING = LossTuning()


class Minibatch(NamedTuple):
    """The random part of a step: its samples, and the discrete choice that each alternative alters."""

    cases: Case
    scales: Float[Array, "... batch"]
    offsets: Float[Array, "... batch"]
    initial_losses: Float[Array, "... batch"]
    altered_choices: Int[Array, "... alternatives"]


class BlockState(NamedTuple):
    """The state within a block. `status` is that of the last step's solves; any but `SOLVED` ends the block."""

    step: Array
    layers: Layers
    optimizer_state: optax.OptState
    status: Array


def alternative_count(mesh_map: MeshMap, batch_size: int) -> int:
    """Return how many samples of a batch are solved again, with one discrete choice rounded the other way."""
    if not mesh_map.discrete:
        return 0
    choices = min(max(mesh_map.discrete, TUNING.min_choices), TUNING.max_choices)
    return max(1, batch_size * choices // TUNING.samples_per_alternative)


class Weighted(NamedTuple):
    """The gradient of each solve in its variables, and the difference that each alternative makes to its loss."""

    gradients: Float[Array, "solves size"]
    differences: Float[Array, " alternatives"]


def _to_unit_length(given: Weighted, output_basis: OutputBasis | None, gains: Array, unit: float) -> Weighted:
    """Scale the gradient of each sample to the same length.

    Users want a small relative error in every case, but the gradient of an energy goes as the squared error. Unscaled,
    the few worst samples would drown the others. For a narrow source that travels, this divides the error by 16.
    """
    gradients, differences = given
    lengths = jnp.linalg.norm(gradients if output_basis is None else gradients @ output_basis.matrix, axis=1) + TINY
    return Weighted(
        unit * gradients / lengths[:, None], unit * jnp.clip(differences / lengths[: len(differences)], -1, 1)
    )


def _by_gain(given: Weighted, output_basis: OutputBasis | None, gains: Array, unit: float) -> Weighted:
    """Favour the samples of low gain. The checkpoints of releases 0.1 and 0.2 go on with these weights."""
    gains, alternatives = jnp.maximum(gains, TUNING.min_gain), len(given.differences)
    weights = jnp.clip(TUNING.low_gain_share * jnp.median(gains) / gains, 1, TUNING.max_weight)
    gradients = given.gradients * jnp.append(weights, weights[:alternatives])[:, None]
    if output_basis is not None:  # so that no sample at the quality barrier dominates
        lengths = jnp.linalg.norm(gradients @ output_basis.matrix, axis=1)
        lower_quartile = jnp.sort(lengths)[len(lengths) // 4]
        gradients *= jnp.minimum(1, TUNING.clip_factor * lower_quartile / (lengths + TINY))[:, None]
    return Weighted(gradients, weights[:alternatives] * given.differences)


UNIT_LENGTH, BY_GAIN = "unit length", "by gain"
WEIGHTINGS = {UNIT_LENGTH: _to_unit_length, BY_GAIN: _by_gain}


# From the variables, cases, scales and choices of some samples to their (losses, statuses) and their gradients.
SolveAll: TypeAlias = Callable[[Array, Case, Array, Array], tuple[tuple[Array, Array], Array]]


def batch_loss(
    loss: MeshLoss,
    solve_all: SolveAll,
    unit: float,
    weighting: str,
    output_basis: OutputBasis | None,
    batch: Minibatch,
    is_plain_mean: bool,
    layers: Layers,
) -> tuple[Array, Array]:
    """Return the mean balanced loss in multiples of `unit`, and the worst solver status."""
    mesh_map = loss.mesh_map
    size, alternatives = len(batch.scales), len(batch.altered_choices)

    def with_alternatives(array: Array) -> Array:
        return jnp.concatenate([array, array[:alternatives]])

    variables = outputs(loss.minimised.form.parameters, layers, batch.cases)
    if output_basis is not None:
        variables = output_basis.origin + variables @ output_basis.matrix.T
    choices = jax.vmap(mesh_map.choices)(variables)
    nearest = jnp.floor(jax.lax.stop_gradient(choices) + 0.5)
    other_way = jnp.where(choices < nearest, -1.0, 1.0)[:alternatives]
    alteration = jax.nn.one_hot(batch.altered_choices, mesh_map.discrete) * other_way
    rounded = jnp.concatenate([nearest, nearest[:alternatives] + alteration])
    variables = with_alternatives(variables)

    (losses, statuses), gradients = solve_all(
        jax.lax.stop_gradient(variables),
        jax.tree.map(with_alternatives, batch.cases),
        with_alternatives(batch.scales),
        rounded,
    )
    # The slope of a singular source can overflow in the narrowest cells, where its value does not.
    gradients = jnp.where(jnp.isfinite(gradients).all(1, keepdims=True), gradients, 0.0)
    losses, compression = jax.jvp(compressed, (losses - with_alternatives(batch.offsets),), (jnp.ones_like(losses),))
    given = Weighted(gradients * compression[:, None], losses[size:] - losses[:alternatives])
    weighted = WEIGHTINGS[weighting](given, output_basis, batch.initial_losses - losses[:size], unit)
    plain = _by_gain(given, output_basis, jnp.ones(size), unit)
    if is_shared(mesh_map).any():  # a choice for all cases is judged by its mean gain
        weighted = weighted._replace(differences=plain.differences)
    gradients, differences = jax.tree.map(partial(jnp.where, is_plain_mean), plain, weighted)

    # A linear function with the same slope, so that the gradient does not have to pass back through the devices.
    shares = np.append(np.ones(size), np.full(alternatives, TUNING.alternative_weight))
    linear = shares @ (gradients * variables).sum(1) / size
    if alternatives:  # along a choice, the slope is the difference between its two roundings
        linear += (differences * (alteration * choices[:alternatives]).sum(1)).mean()
    return ops.with_value(losses[:size].mean(), linear) / unit, statuses.max()


class StepOptions(NamedTuple):
    """How the steps of a block are taken. None of this needs another compiled program."""

    damping: float  # the factor on each step of the optimiser
    input_scale: float = 1.0  # the factor on the network's inputs; at 0, all cases get one mesh
    is_plain_mean: bool = False  # whether the samples go without their weights


Block: TypeAlias = Callable[[OutputBasis | None, Layers, "optax.OptState", Minibatch, int, StepOptions], BlockState]


@cached_on_owner
def training_block(
    loss: MeshLoss, rule: Rule, unit: float, weighting: str, optimizer: optax.GradientTransformation, on_host: bool
) -> Block:
    """Return a function that takes `count` steps, one for each minibatch.

    It is one compiled loop; or `on_host`, the samples are solved in NumPy, and only the network is compiled.
    """

    def following(
        solve_all: SolveAll, output_basis: OutputBasis | None, state: BlockState, batch: Minibatch, options: StepOptions
    ) -> BlockState:
        def function(layers: Layers) -> tuple[Array, Array]:
            scaled = with_inputs_scaled(layers, options.input_scale)
            return batch_loss(loss, solve_all, unit, weighting, output_basis, batch, options.is_plain_mean, scaled)

        step = optimizer_step(optimizer, function, state.layers, state.optimizer_state)
        damped = [old + options.damping * (new - old) for old, new in zip(state.layers, step.unknowns)]
        if (shared := is_shared(loss.mesh_map)).any():  # these take their values at the middle of the ranges as a bias
            middle = outputs(loss.minimised.form.parameters, with_inputs_scaled(damped), batch.cases)[0]
            damped[-1] = jnp.vstack([damped[-1][:-1] * ~shared, jnp.where(shared, middle, damped[-1][-1])])
        return BlockState(state.step + 1, damped, step.optimizer_state, step.status)

    def block(
        output_basis: OutputBasis | None,
        layers: Layers,
        optimizer_state: optax.OptState,
        batches: Minibatch,
        count: int,
        options: StepOptions,
    ) -> BlockState:
        def goes_on(state: BlockState) -> Array:
            return (state.step < count) & (state.status == SOLVED)

        def next_state(state: BlockState) -> BlockState:
            batch = jax.tree.map(lambda array: array[state.step], batches)
            if not on_host:
                solve_all = over_devices(jax.value_and_grad(partial(loss, rule), has_aux=True))
                return following(solve_all, output_basis, state, batch, options)
            network = folded(with_inputs_scaled(state.layers, options.input_scale), output_basis)
            return to_host(update(_solved_on_host(loss, rule, network, batch), output_basis, state, batch, options))

        xp = np if on_host else jnp
        return ops.while_loop(goes_on, next_state, BlockState(xp.zeros((), int), layers, optimizer_state, xp.zeros(())))

    update = compiler.jit(lambda solved, *others: following(lambda *_: solved, *others), pointwise=False)
    return block if on_host else loss.minimised.compiled(block)


def _solved_on_host(loss: MeshLoss, rule: Rule, layers: Layers, batch: Minibatch) -> tuple[tuple[Array, Array], Array]:
    variables = outputs(loss.minimised.form.parameters, layers, batch.cases)
    slopes = [loss.slope(rule, *sample) for sample in zip(variables, batch.cases.each_row(), batch.scales)]
    losses, statuses, gradients = map(np.array, zip(*((each.loss, each.status, each.gradient) for each in slopes)))
    return (losses, statuses), gradients
