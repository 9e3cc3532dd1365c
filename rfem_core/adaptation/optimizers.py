"""Steps of an optax optimiser, and `adapt`'s search with them. optax is slow to import, so that is left until use."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from rfem_core.adaptation.loss import MeshLoss
from rfem_core.adaptation.search import Search, Setting
from rfem_core.arrays.types import Array, to_host
from rfem_core.fem.quadrature import Rule
from rfem_core.kernels.case import Case
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import RfemError, warn

if TYPE_CHECKING:
    import optax

Variables = TypeVar("Variables")

# The learning rate of Aballay et al.
PAPER_RATE = 1e-2


class Step(NamedTuple, Generic[Variables]):
    """The unknowns and the optimiser's state after a step, and the loss and the solver's status before it."""

    unknowns: Variables
    optimizer_state: optax.OptState
    loss: Array
    status: Array


@cache
def paper_optimizer() -> optax.GradientTransformation:
    import optax

    return optax.adam(PAPER_RATE)


def check_optimizer(optimizer: object) -> None:
    if not all(callable(getattr(optimizer, method, None)) for method in ("init", "update")):
        raise RfemError(f"`optimizer` must be an optax optimiser, such as optax.adam(1e-2); got {optimizer!r}.")


def optimizer_step(
    optimizer: optax.GradientTransformation,
    loss_and_status: Callable[[Variables], tuple[Array, Array]],
    unknowns: Variables,
    state: optax.OptState,
) -> Step[Variables]:
    import optax

    (loss, status), gradient = jax.value_and_grad(loss_and_status, has_aux=True)(unknowns)
    for_line_search: dict[str, Any] = {"value": loss, "grad": gradient, "value_fn": lambda x: loss_and_status(x)[0]}
    updates, new_state = optax.with_extra_args_support(optimizer).update(gradient, state, unknowns, **for_line_search)
    # A loop needs the same types at every step.
    new_state = jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), new_state, state)
    return Step(optax.apply_updates(unknowns, updates), new_state, loss, status)


DEFAULT_STEPS = 2000
# A block takes about this many nominal seconds, so that Ctrl-C and the progress bar respond.
BLOCK_SECONDS = 0.3
MAX_BLOCK_STEPS = 500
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
    """Runs an optimiser in compiled blocks, and keeps the best point. It sees the loss in multiples of `unit`."""

    def __init__(
        self,
        loss: MeshLoss,
        advance: Callable[[int], None],
        steps: int | None,
        optimizer: optax.GradientTransformation,
        unit: float,
    ) -> None:
        super().__init__(loss, advance, steps)
        check_optimizer(optimizer)
        self.optimizer = optimizer
        self.unit = unit

    def descend(self, variables: np.ndarray, setting: Setting, rival: float) -> np.ndarray:
        equation, steps = self.loss.minimised, self.steps or DEFAULT_STEPS
        block = _block(self.loss, setting.rule, self.optimizer, self.unit)
        length = int(np.clip(BLOCK_SECONDS / self.loss.objective.gradient_seconds(setting.rule), 1, MAX_BLOCK_STEPS))
        zero = np.zeros(())
        state = to_host(DescentState(variables, self.optimizer.init(variables), variables, zero + np.inf, zero, zero))
        done = 0
        first_loss = np.nan
        while done < steps and np.isfinite(state.last_loss):
            # The first step runs alone, for the loss at the start.
            count = min(length, steps - done) if done else 1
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
