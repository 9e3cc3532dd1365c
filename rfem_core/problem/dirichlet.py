"""Dirichlet data, as one scalar condition for each boundary and component."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from rfem_core.mesh.base import AXES
from rfem_core.problem.coefficients import Point, Values, evaluate, field_value
from rfem_core.problem.tracing import point_cost
from rfem_core.util.arrays import Array
from rfem_core.util.errors import RfemError, unknown


class Condition(NamedTuple):
    on: Any
    component: int
    value: Callable[[Point, Values], Array]
    zero: bool
    varies: bool


def conditions(dirichlet: Mapping[Any, Any], m: int, dimension: int, names: Iterable[str]) -> list[Condition]:
    found = []
    for on, data in dirichlet.items():
        what = f"The Dirichlet data on {on!r}"
        for component, (value, zero) in _by_component(data, m, what).items():
            found.append(Condition(on, component, value, zero, point_cost(value, dimension, names, what) > 0))
    return found


def _by_component(data: Any, m: int, what: str) -> dict[int, tuple[Callable[[Point, Values], Array], bool]]:
    def scalar(entry: Any) -> tuple[Callable[[Point, Values], Array], bool]:
        return (lambda x, p: evaluate(entry, x, p, what)), isinstance(entry, int | float) and entry == 0

    def component(i: int) -> tuple[Callable[[Point, Values], Array], bool]:
        return (lambda x, p: field_value(data, x, p, what, m)[i]), False

    if isinstance(data, Mapping):
        labels: dict[Any, int] = {**{name: i for i, name in enumerate(AXES[:m])}, **{i: i for i in range(m)}}
        for key in data:
            if key not in labels:
                raise unknown("component", key, labels)
        return {labels[key]: scalar(entry) for key, entry in data.items()}
    if isinstance(data, list | tuple):
        if len(data) != m:
            raise RfemError(f"{what} has {len(data)} entries; give {m}, with None for a free component.")
        return {i: scalar(entry) for i, entry in enumerate(data) if entry is not None}
    return {i: scalar(data) if isinstance(data, int | float) else component(i) for i in range(m)}
