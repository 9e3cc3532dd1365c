"""Supports, as one scalar condition for each boundary and component, and the rigid motions that they must stop."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.kernels.case import Case, Point
from rfem_core.kernels.pointwise import Pointwise
from rfem_core.mesh.names import Place, as_given, component_numbers
from rfem_core.problem.coefficients import coefficient_value, field_value, is_plain_zero
from rfem_core.util.errors import RfemError, unknown


@dataclass(frozen=True, eq=False)
class Condition:
    """The value of one `component` of the solution `on` a boundary. `data(points, p)` gives it, for points (d, n)."""

    on: Place
    component: int
    data: Pointwise[Array]
    is_zero: bool

    @property
    def label(self) -> str:
        """Its name in messages."""
        return f"the Dirichlet data on {as_given(self.on)!r}"

    @property
    def fixed_value(self) -> float | None:
        """Its value, if that depends on neither the point nor the parameters."""
        if self.is_zero:
            return 0.0
        return None if self.data.varies or self.data.used_names else float(self.data.constant({}))


@dataclass(frozen=True, eq=False)
class Roller:
    """The outward normal component of a vector field `on` a boundary: `data`, plus that of a constant `translation`."""

    on: Place
    data: Pointwise[Array]
    is_zero: bool
    translation: np.ndarray | None = None

    @property
    def label(self) -> str:
        return f"the roller on {as_given(self.on)!r}"


def conditions_on(on: Place, given: Any, m: int, dimension: int, defaults: Case) -> tuple[Condition, ...]:
    """Return a condition for each of the m components that a user's Dirichlet data hold."""
    what = f"The Dirichlet data on {on!r}"
    scalars = _scalars(given, m, what)

    def condition(i: int) -> Condition:
        def value(x: Point, p: Case) -> Array:
            return (
                field_value(given, x, p, what, m)[i] if scalars is None else coefficient_value(scalars[i], x, p, what)
            )

        is_zero = scalars is not None and is_plain_zero(scalars[i])
        return Condition(on, i, Pointwise(value, dimension, defaults, what), is_zero)

    return tuple(map(condition, range(m) if scalars is None else scalars))


def _scalars(given: Any, m: int, what: str) -> dict[int, Any] | None:
    """Return the coefficient of each component that is held, or None if one function or array gives them all."""
    if isinstance(given, Mapping):
        components = component_numbers(m)
        for key in given:
            if key not in components:
                raise unknown("component", key, [*components, "normal"])
        return {components[key]: scalar for key, scalar in given.items()}
    if isinstance(given, list | tuple):
        if len(given) != m:
            cure = "with None for a free component" if m > 1 else "or give the terms `components`"
            raise RfemError(f"{what} has {len(given)} entries; give {m}, {cure}.")
        return {i: scalar for i, scalar in enumerate(given) if scalar is not None}
    if isinstance(given, int | float):
        return dict.fromkeys(range(m), given)
    return None


class Motions(NamedTuple):
    """Motions that cost no energy. Motion k is the field `coefficients[k] @ (1, x - centre)`."""

    coefficients: Float[np.ndarray, "k m 1+d"]
    centre: Float[np.ndarray, " d"]

    def at(self, points: Float[Array, "d ..."]) -> Float[Array, "k m ..."]:
        count, m, _ = self.coefficients.shape
        basis = ops.stack([np.ones(()), *(points[a] - centre for a, centre in enumerate(self.centre))])
        return ops.contract(self.coefficients.reshape(count * m, -1), basis, 0).reshape(count, m, *basis.shape[1:])

    def combined(self, weights: Float[np.ndarray, "j k"]) -> Motions:
        return Motions(np.tensordot(weights, self.coefficients, 1), self.centre)


def rigid_motions(m: int, can_rotate: bool, centre: np.ndarray, size: float) -> Motions:
    """Return the constants, and the rotations if wanted. None moves a point within `size` by much more than 1."""
    planes = list(itertools.combinations(range(m), 2)) if can_rotate else []
    coefficients = np.zeros((m + len(planes), m, 1 + len(centre)))
    coefficients[:m, :, 0] = np.eye(m)
    for rotation, (a, b) in zip(coefficients[m:], planes):
        rotation[a, 1 + b] = 1 / size
        rotation[b, 1 + a] = -1 / size
    return Motions(coefficients, centre)
