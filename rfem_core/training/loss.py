"""The loss of training: its values on fixed samples, and the compiled block of steps that lowers it.

A sample's balanced loss is loss / scale - offset, with the scale of the initial mesh. The offset takes out a constant
in the energy, such as a Robin term has, so that no sample starts beyond 1 in size.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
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


@dataclass(frozen=True)
class LossTuning:
    """The tuned numbers that weigh the samples of a step, and that choose how many are monitored."""

    linear_range: float = 8  # a balanced loss enters as it is up to this size, and beyond by its logarithm
    low_gain_share: float = 0.3  # a sample that gains less than this share of the median weighs more
    max_weight: float = 8  # the most that a sample of low gain weighs
    min_gain: float = 1e-10  # a smaller gain counts as this
    clip_factor: float = 3  # with an output basis, no sample's gradient exceeds the lower quartile by more
    samples_per_alternative: int = 16  # among so many samples, each discrete choice has one alternative
    min_choices: int = 2  # fewer discrete choices count as so many
    max_choices: int = 8  # more discrete choices count as so many
    alternative_weight: float = 0.3  # the weight with which an alternative teaches the shape that suits its rounding
    solves_per_monitored: int = 12  # one sample of each set is monitored for so many solves of a block
    min_monitored: int = 4  # the fewest monitored samples of each set
    max_monitored: int = 256  # the most monitored samples of each set


TUNING = LossTuning()


class _Rows(NamedTuple):
    loss: Array
    scale: Array
    status: Array
    is_admissible: Array  # 1 or 0, since only floats travel between devices


class MeanLosses(NamedTuple):
    train: float
    test: float


@cached_on_owner
def _batch(objective: Objective, rule: Rule, largest: int) -> Batch[_Rows]:
    def row(shared: None, mesh: Mesh, case: Case) -> _Rows:
        loss, state = objective.measure(mesh, case, rule)
        scale = objective.scale(rule, mesh, case, state)
        return _Rows(loss, scale, state.status, objective.equation.is_admissible(case).astype(float))

    return Batch(objective.minimised, row, objective.gradient_seconds(rule), largest=largest, is_sweep=False)


class Monitor:
    """Measures the balanced loss of the first samples of each set, with no gradient.

    `scales`, `offsets` and `initial_losses` hold those of the whole training set, and `initial_loss` the mean of its
    monitored part.
    """

    def __init__(self, loss: MeshLoss, samples: SampleSets, solves_per_block: int, rule: Rule) -> None:
        self.loss = loss
        count = min(max(solves_per_block // TUNING.solves_per_monitored, TUNING.min_monitored), TUNING.max_monitored)
        self.monitored = SampleSets(*(cases.rows(slice(count)) for cases in samples))
        # The power of two that holds both sets: a longer batch would be mostly padding.
        self._batch_size = 1 << (2 * count - 1).bit_length()
        initial = self._on_initial_mesh(concatenated([samples.train, self.monitored.test]), rule)
        self.scales, test_scales = np.split(usable_scale(initial.scale), [samples.train.row_count])
        self._monitored_scales = np.append(self.scales[:count], test_scales)
        balanced = initial.loss / usable_scale(initial.scale)
        self.offsets, test_offsets = np.split(balanced - balanced.clip(-1, 1), [samples.train.row_count])
        self._monitored_offsets = np.append(self.offsets[:count], test_offsets)
        self.initial_losses = np.asarray(balanced[: len(self.scales)] - self.offsets)
        self.initial_loss = float(self.initial_losses[:count].mean())

    def _on_initial_mesh(self, cases: Case, rule: Rule) -> _Rows:
        """Return the rows of these cases on the initial mesh. Raise if any is ill posed or cannot be solved."""
        objective, equation = self.loss.objective, self.loss.minimised
        meshes = constant_family(equation.form, equation.initial)
        rows = _batch(objective, rule, self._batch_size)(meshes, cases)
        for i in np.flatnonzero((rows.status != SOLVED) | (rows.is_admissible == 0))[:1]:
            objective.equation.check(cases.rows(i))
            equation.solver.raise_for(rows.status[i], equation.form.at_label(cases.rows(i)))
        return rows

    def check_initial_mesh(self, rule: Rule) -> None:
        """Raise if the backend fails on a sound mesh too, so that a predicted one is not to blame."""
        self._on_initial_mesh(self.monitored.train.rows(slice(1)), rule)

    def losses(self, layers: Layers, rule: Rule) -> MeanLosses:
        """Return the mean balanced loss on the monitored part of each set; NaN for an empty one."""
        batch = _batch(self.loss.objective, rule, self._batch_size)
        rows = batch(predicted_meshes(self.loss, layers), concatenated(self.monitored))
        self.loss.minimised.solver.raise_for_backend(rows.status, " during training")
        balanced = compressed(rows.loss / self._monitored_scales - self._monitored_offsets)
        by_set = np.split(np.asarray(balanced), [self.monitored.train.row_count])
        return MeanLosses(*(float(losses.mean()) if len(losses) else np.nan for losses in by_set))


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


def compressed(loss: Array) -> Array:
    """Return L up to the linear range R, and sign(L) R (1 + log(|L| / R)) beyond.

    Where the initial mesh misses a narrow load, its energy is no fair unit, and that sample would outweigh the rest.
    """
    xp, limit = ops.namespace(loss), TUNING.linear_range
    logarithmic = limit * xp.sign(loss) * (1 + xp.log(xp.maximum(ops.absolute(loss), limit) / limit))
    return xp.where(ops.absolute(loss) <= limit, loss, logarithmic)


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


def batch_loss(
    loss: MeshLoss,
    rule: Rule,
    unit: float,
    weighting: str,
    output_basis: OutputBasis | None,
    batch: Minibatch,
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
    given = Weighted(gradients * compression[:, None], losses[size:] - losses[:alternatives])
    gradients, differences = WEIGHTINGS[weighting](given, output_basis, batch.initial_losses - losses[:size], unit)

    # A linear function with the same slope, so that the gradient does not have to pass back through the devices.
    shares = np.append(np.ones(size), np.full(alternatives, TUNING.alternative_weight))
    linear = shares @ (gradients * variables).sum(1) / size
    if alternatives:  # along a choice, the slope is the difference between its two roundings
        linear += (differences * (alteration * choices[:alternatives]).sum(1)).mean()
    return ops.with_value(losses[:size].mean(), linear) / unit, statuses.max()


@cached_on_owner
def training_block(
    loss: MeshLoss, rule: Rule, unit: float, weighting: str, optimizer: optax.GradientTransformation
) -> Callable[[OutputBasis | None, Layers, optax.OptState, Minibatch, int, float, float], BlockState]:
    """Return a compiled function that takes `count` steps, one for each minibatch, each multiplied by `damping`."""

    def block(
        output_basis: OutputBasis | None,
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
                return batch_loss(
                    loss, rule, unit, weighting, output_basis, batch, with_inputs_scaled(layers, input_scale)
                )

            step = optimizer_step(optimizer, function, state.layers, state.optimizer_state)
            damped = [old + damping * (new - old) for old, new in zip(state.layers, step.unknowns)]
            return BlockState(state.step + 1, damped, step.optimizer_state, step.status)

        start = BlockState(jnp.zeros((), int), layers, optimizer_state, jnp.zeros(()))
        return jax.lax.while_loop(goes_on, following, start)

    return loss.minimised.compiled(block)
