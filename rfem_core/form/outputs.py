"""Outputs as the core uses them: traced, checked and fixed."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from rfem_core.arrays.types import Array
from rfem_core.form.supports import Condition, Roller
from rfem_core.form.terms import CheckedTerm
from rfem_core.kernels.case import Case
from rfem_core.kernels.pointwise import Pointwise
from rfem_core.mesh.names import Place

# A quantity is recognised by its values for so many states. Saved models depend on this.
PROBES = 4


class Kind(enum.Enum):
    """The kinds of output. Saved models hold these numbers."""

    INTEGRAL = 1
    MEAN = 2
    MAXIMUM = 3
    AT_POINT = 4
    REACTION = 5
    EIGENVALUE = 6


@dataclass(frozen=True, eq=False)
class Quantity:
    """A function of the solution at one point.

    Its inputs are the coordinates; the outward normal, if it `uses_normal`; 1 or 0 for whether each term in `masks`
    acts; and last D_a u, by a and then by component.
    """

    function: Pointwise[Array]
    dimension: int
    uses_normal: bool
    masks: tuple[CheckedTerm, ...]

    @property
    def state_start(self) -> int:
        """The index of the first input that belongs to u."""
        return self.dimension * (1 + self.uses_normal) + len(self.masks)

    @property
    def components(self) -> int:
        return (self.function.dimension - self.state_start) // (1 + self.dimension)

    @cached_property
    def orders(self) -> list[int]:
        """Which of the value (0) and the derivatives (1 to d) it may depend on."""
        starts = self.state_start + self.components * np.arange(1 + self.dimension)
        return [a for a, start in enumerate(starts) if self.function.depends_on(slice(start, start + self.components))]

    @property
    def uses_gradient(self) -> bool:
        return any(self.orders)

    @cached_property
    def slopes(self) -> Pointwise[Float[Array, "1+d m"]]:
        """Its derivatives in each D_a u."""

        def slopes(z: Array, p: Case) -> Array:
            return jax.grad(self.function.at)(z, p)[self.state_start :].reshape(1 + self.dimension, -1)

        return self.function.derived(slopes)

    @property
    def is_linear(self) -> bool:
        """Whether its formula proves that it is a linear function of u, plus a constant."""
        return not self.slopes.depends_on(slice(self.state_start, None))


class Share(NamedTuple):
    """The part of a reaction's place in which a support holds."""

    support: Condition | Roller
    place: Place


@dataclass(frozen=True, eq=False)
class CheckedOutput:
    """An output whose function has been traced. `place` is a term that adds nothing, and acts where it is taken."""

    name: str
    kind: Kind
    place: CheckedTerm
    quantity: Quantity  # zero for a reaction or an eigenvalue
    at: np.ndarray | Place = None  # the coordinates or the name of a point
    path: Pointwise[Array] | None = None  # as in `CheckedTerm`
    component: int = 0  # the component of a reaction, or the index of a mode
    shares: tuple[Share, ...] = ()  # the supports of a reaction

    @property
    def label(self) -> str:
        return f"the output {self.name!r}"

    def probe(self, point: np.ndarray, p: Case, mask_count: int = 0) -> np.ndarray:
        """Return its quantity for some fixed states, by which a change in it shows.

        The states are the rows of a fixed table that follow those for the point, the normal and `mask_count` masks.
        """
        quantity = self.quantity
        rows = np.arange(quantity.function.dimension) - len(quantity.masks) + mask_count
        inputs = np.cos(PROBES * rows[:, None] + np.arange(PROBES))
        inputs[: len(point)] = point[:, None]
        inputs[len(point) : quantity.state_start] = 1
        with np.errstate(all="ignore"):
            return np.broadcast_to(quantity.function(inputs, p), PROBES)
