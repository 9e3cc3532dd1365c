"""The search of `adapt` with a given optax optimiser, in compiled blocks of steps."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rfem_core.adaptation.loss import MeshLoss
from rfem_core.adaptation.optimizers import check_optimizer, optimizer_step
from rfem_core.adaptation.search import Search, Setting
from rfem_core.arrays.types import Array, to_host
from rfem_core.fem.quadrature import Rule
from rfem_core.kernels.case import Case
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import warn

if TYPE_CHECKING:
    import optax

DEFAULT_STEPS = 2000
# A block takes about this many nominal seconds, with at most so many steps, so that Ctrl-C and the bar respond.
BLOCK_SECONDS = 0.3
LONGEST_BLOCK = 500
# A run that ends this share of a typical squared error above its start has diverged.
DIVERGED_SHARE = 0.1


class DescentState(NamedTuple):
    variables: Array
    optimizer_state: optax.OptState
    best_variables: Array
    best_loss: Array
    last_loss: Array
    worst_status: Array


class OptaxSearch(Search):
    """It keeps the best point that it passes. The optimiser sees the loss in multiples of `unit`."""

    def __init__(
        self,
        loss: MeshLoss,
        advance: Callable[[int], None],
        steps: int | None,
        optimizer: optax.GradientTransformation,
        unit: float,
    ) -> None:
        super().__init__(loss, advance)
        check_optimizer(optimizer)
        self.steps = steps or DEFAULT_STEPS
        self.optimizer = optimizer
        self.unit = unit

    def descend(self, variables: np.ndarray, setting: Setting, rival: float) -> np.ndarray:
        equation = self.loss.minimised
        block = _block(self.loss, setting.rule, self.optimizer, self.unit)
        length = int(np.clip(BLOCK_SECONDS / self.loss.objective.gradient_seconds(setting.rule), 1, LONGEST_BLOCK))
        zero = np.zeros(())
        state = to_host(DescentState(variables, self.optimizer.init(variables), variables, zero + np.inf, zero, zero))
        done = 0
        first_loss = np.nan
        while done < self.steps and np.isfinite(state.last_loss):
            # The first step runs alone, for the loss at the start.
            count = min(length, self.steps - done) if done else 1
            state = block(state, count, setting.case, np.float64(setting.scale))
            if not done:
                first_loss = float(state.last_loss)
            done += count
            self.advance(done)
            equation.solver.raise_for_backend(state.worst_status, " during adapt")
        if not state.last_loss <= first_loss + DIVERGED_SHARE * equation.typical_error / self.unit:
            warn(f"adapt diverged by step {done}, and returns the best mesh that it passed. Lower the learning rate.")
        return np.asarray(state.best_variables)


@cached_on_owner
def _block(
    loss: MeshLoss, rule: Rule, optimizer: optax.GradientTransformation, unit: float
) -> Callable[..., DescentState]:
    def run(state: DescentState, count: Array, case: Case, scale: Array) -> DescentState:
        def loss_and_status(variables: Array) -> tuple[Array, Array]:
            value, status = loss(rule, variables, case, scale)
            return value / unit, status

        def following(_: Array, state: DescentState) -> DescentState:
            step = optimizer_step(optimizer, loss_and_status, state.variables, state.optimizer_state)
            is_best = step.loss < state.best_loss
            return DescentState(
                variables=step.unknowns,
                optimizer_state=step.optimizer_state,
                best_variables=jnp.where(is_best, state.variables, state.best_variables),
                best_loss=jnp.where(is_best, step.loss, state.best_loss),
                last_loss=step.loss,
                worst_status=jnp.maximum(state.worst_status, step.status),
            )

        return jax.lax.fori_loop(0, count, following, state)

    return loss.minimised.compiled(run)
