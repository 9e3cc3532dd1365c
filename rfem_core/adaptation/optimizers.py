"""Steps of an optax optimiser. optax is imported only where one is used, since that takes long."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from rfem_core.arrays.types import Array
from rfem_core.util.errors import RfemError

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
    import optax

    if not isinstance(optimizer, optax.GradientTransformation):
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
