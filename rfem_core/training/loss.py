"""The loss of training."""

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
from rfem_core.kernels.case import Case, concatenated
from rfem_core.mesh.base import Mesh
from rfem_core.mesh_maps.base import MeshMap
from rfem_core.objectives.base import Objective, usable_scale
from rfem_core.solver.status import SOLVED
from rfem_core.studies.batch import Batch, constant_family
from rfem_core.studies.sampling import SampleSets
from rfem_core.training.network import Layers, OutputBasis, outputs, predicted_meshes, with_inputs_scaled
from rfem_core.util.caching import cached_on_owner

if TYPE_CHECKING:
    import optax

# After each block, one sample of each set is watched for so many that the block solved, within these limits.
SOLVES_PER_WATCHED = 12
FEWEST_WATCHED, MOST_WATCHED = 4, 256


class _Rows(NamedTuple):
    loss: Array
    scale: Array
    status: Array
    # 1 or 0, since only floats travel between devices.
    is_admissible: Array


class MeanLosses(NamedTuple):
    train: float
    test: float


@cached_on_owner
def _batch(objective: Objective, rule: Rule, largest: int) -> Batch[_Rows]:
    def row(shared: None, mesh: Mesh, case: Case) -> _Rows:
        loss, state = objective.measure(mesh, case, rule)
        scale = objective.scale(rule, mesh, case, state)
        return _Rows(loss, scale, state.status, objective.equation.is_admissible(case).astype(float))

    return Batch(objective.minimised, row, objective.gradient_seconds(rule), largest, is_sweep=False)


class Monitor:
    """A sample's balanced loss is its loss over its scale on the initial mesh, less an offset.

    The offset takes out a constant in the energy, such as a Robin term has, so that no sample starts beyond 1 in size.
    `scales`, `offsets` and `initial_losses` hold those of the training set, and `initial_loss` the mean of its
    watched part.
    """

    def __init__(self, loss: MeshLoss, samples: SampleSets, solves_per_block: int, rule: Rule) -> None:
        self.loss = loss
        count = int(np.clip(solves_per_block // SOLVES_PER_WATCHED, FEWEST_WATCHED, MOST_WATCHED))
        self.watched = SampleSets(*(cases.rows(slice(count)) for cases in samples))
        # The power of two that holds both sets: a longer batch would be mostly padding.
        self._batch_size = 1 << (2 * count - 1).bit_length()
        initial = self._on_initial_mesh(concatenated([samples.train, self.watched.test]), rule)
        self.scales, test_scales = np.split(usable_scale(initial.scale), [samples.train.row_count])
        self._watched_scales = np.append(self.scales[:count], test_scales)
        balanced = initial.loss / usable_scale(initial.scale)
        self.offsets, test_offsets = np.split(balanced - balanced.clip(-1, 1), [samples.train.row_count])
        self._watched_offsets = np.append(self.offsets[:count], test_offsets)
        self.initial_losses = np.asarray(balanced[: len(self.scales)] - self.offsets)
        self.initial_loss = float(self.initial_losses[:count].mean())

    def _on_initial_mesh(self, cases: Case, rule: Rule) -> _Rows:
        """Raises if any case is ill posed or cannot be solved."""
        objective, equation = self.loss.objective, self.loss.minimised
        meshes = constant_family(equation.form, equation.initial)
        rows = _batch(objective, rule, self._batch_size)(meshes, cases)
        for i in np.flatnonzero((rows.status != SOLVED) | (rows.is_admissible == 0))[:1]:
            objective.equation.check(cases.rows(i))
            equation.solver.raise_for(rows.status[i], equation.form.at_label(cases.rows(i)))
        return rows

    def check_initial_mesh(self, rule: Rule) -> None:
        """Raise if the backend fails on a sound mesh too, so that a predicted one is not to blame."""
        self._on_initial_mesh(self.watched.train.rows(slice(1)), rule)

    def losses(self, layers: Layers, rule: Rule) -> MeanLosses:
        """The mean balanced loss on the watched part of each set; NaN for an empty one."""
        rows = _batch(self.loss.objective, rule, self._batch_size)(
            predicted_meshes(self.loss, layers), concatenated(self.watched)
        )
        self.loss.minimised.solver.raise_for_backend(rows.status, " during training")
        balanced = compressed(rows.loss / self._watched_scales - self._watched_offsets)
        by_set = np.split(np.asarray(balanced), [self.watched.train.row_count])
        return MeanLosses(*(float(losses.mean()) if len(losses) else np.nan for losses in by_set))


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
