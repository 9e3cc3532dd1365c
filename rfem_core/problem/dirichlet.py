"""Dirichlet data, as one scalar condition for each boundary and component."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from rfem_core.mesh.names import AXES, Place
from rfem_core.problem.coefficients import Point, coefficient_value, field_value, is_plain_zero
from rfem_core.problem.parameters import ParameterDict
from rfem_core.problem.pointwise import Pointwise
from rfem_core.util.arrays import Array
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
        return f"the Dirichlet data on {self.on!r}"


class _Entry(NamedTuple):
    component: int
    function: Callable[[Point, ParameterDict], Array]
    is_zero: bool


def conditions_of(
    dirichlet: Mapping[Place, Any], m: int, dimension: int, names: Sequence[str]
) -> tuple[Condition, ...]:
    conditions = []
    for on, given in dirichlet.items():
        what = f"The Dirichlet data on {on!r}"
        for entry in _entries(given, m, what):
            data = Pointwise(entry.function, dimension, names, what)
            conditions.append(Condition(on, entry.component, data, entry.is_zero))
    return tuple(conditions)


def _entries(given: Any, m: int, what: str) -> Iterator[_Entry]:
    def of_field(x: Point, p: ParameterDict, component: int) -> Array:
        return field_value(given, x, p, what, m)[component]

    scalars = _scalars(given, m, what)
    if scalars is None:
        yield from (_Entry(i, partial(of_field, component=i), False) for i in range(m))
    else:
        for i, scalar in scalars.items():
            yield _Entry(i, partial(coefficient_value, scalar, what=what), is_plain_zero(scalar))


def _scalars(given: Any, m: int, what: str) -> dict[int, Any] | None:
    """The coefficient of each component that is held; None if one function or array gives them all."""
    if isinstance(given, Mapping):
        components: dict[str | int, int] = {name: i for i, name in enumerate(AXES[:m])}
        components.update({i: i for i in range(m)})
        for key in given:
            if key not in components:
                raise unknown("component", key, components)
        return {components[key]: scalar for key, scalar in given.items()}
    if isinstance(given, list | tuple):
        if len(given) != m:
            raise RfemError(f"{what} has {len(given)} entries; give {m}, with None for a free component.")
        return {i: scalar for i, scalar in enumerate(given) if scalar is not None}
    if isinstance(given, int | float):
        return dict.fromkeys(range(m), given)
    return None
