"""The numbers that users ask of a solution."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from rfem_core.arrays.types import Array
from rfem_core.kernels.case import Case
from rfem_core.mesh.names import Place
from rfem_core.util.errors import RfemError

# A user's f(u, x, p), which gives a scalar.
OutputFunction: TypeAlias = Callable[[Any, Any, Mapping[str, Any]], Any]


class Output:
    region: Place = None
    on: Place = None

    def __repr__(self) -> str:
        places = [
            f"{name}={place!r}" for name, place in (("region", self.region), ("on", self.on)) if place is not None
        ]
        return f"{type(self).__name__}({', '.join(places)})"


def _require_function(output: Output, f: object) -> None:
    if not callable(f):
        raise RfemError(f"{type(output).__name__} takes a function, such as lambda u, x, p: u.value; got {f!r}.")


@dataclass(eq=False, repr=False)
class OverPlace(Output):
    f: OutputFunction
    region: Place = field(default=None, kw_only=True)
    on: Place = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _require_function(self, self.f)
        if self.region is not None and self.on is not None:
            raise RfemError(f"{type(self).__name__} takes `region` or `on`, not both.")


class Integral(OverPlace):
    """The integral of a scalar `f(u, x, p)` over the domain, a `region`, or the boundary `on`.

    `u` has `value`, `grad` and `flux`; for elasticity `strain` and `stress`, both 3 x 3, and `von_mises`; and on a
    boundary the outward `normal`.
    """


class Mean(OverPlace):
    """The mean of `f(u, x, p)`: its `Integral`, divided by the volume or the area over which that is taken."""


class Maximum(OverPlace):
    """The largest value of `f(u, x, p)` in the domain, in a `region`, or `on` a boundary. See `Integral` for `u`."""


@dataclass(eq=False, repr=False)
class AtPoint(Output):
    """The value of `f(u, x, p)` at a point. See `Integral` for `u`.

    `point` is its coordinates, the name of a physical point, or a function of the parameters p alone that gives it.
    On a face, an edge or a vertex that cells share, it is the mean of their values.
    """

    f: OutputFunction
    point: Sequence[float] | Array | float | str | Callable[[Case], Any]

    def __post_init__(self) -> None:
        _require_function(self, self.f)

    def __repr__(self) -> str:
        return f"AtPoint({'f' if callable(self.point) else repr(self.point)})"


class BoundaryReaction(Output):
    """The heat that flows in where Dirichlet data hold, or one `component` of the force that the support exerts.

    It is the total of the Neumann data that would replace those data `on` that boundary, or in that point.
    """

    def __init__(self, on: Place, component: str | int | None = None) -> None:
        self.on = on
        self.component = component
