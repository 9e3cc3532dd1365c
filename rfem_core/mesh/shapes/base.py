"""How a domain depends on the parameters.

Meshes are made, refined and moved at rest, in the domain as it was given. A shape then places them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from rfem_core.arrays.types import Array
from rfem_core.mesh.base import Mesh, Placing
from rfem_core.mesh.topology.topology import Topology
from rfem_core.util.caching import CacheOwner

Values: TypeAlias = Mapping[str, Any]


class PointMap(Protocol):
    """A function f(x, p) from points to points, on the host and in JAX."""

    names: list[str]
    is_affine: bool
    may_jump: bool
    # Whether each coordinate of f depends on the same one of x alone.
    is_separable: bool

    def __call__(self, points: Float[Array, "d ..."], p: Values) -> Float[Array, "d ..."]: ...

    def slopes(self, points: Float[Array, "d ..."], p: Values) -> Float[Array, "d d ..."]:
        """Return the derivatives of f. Entry [b, a] is df_a / dx_b."""


class ShapeTest(NamedTuple):
    """A condition on a shape at some points. `fault` follows "The shape", and has a place for the point."""

    holds: Bool[Array, " n"]
    points: Float[Array, "n d"]
    fault: str


class Shape(ABC, CacheOwner):
    """A rule that places meshes for given values of the parameters."""

    # The parameters that it depends on, and its parts in words.
    names: Sequence[str]
    outline: list[str]
    # Whether it leaves a tensor mesh one.
    keeps_axes: bool
    # Whether it moves anything. Only `NO_SHAPE` does not.
    moves = True

    def placed(self, mesh: Mesh, p: Values) -> Any:
        """Return a mesh, at rest or already placed, in the shape for `p`. It may be invalid; see `tests`."""
        return self.place(Placing(mesh.at_rest(), {name: p[name] for name in self.names}, self))

    @abstractmethod
    def place(self, placing: Placing) -> Mesh: ...

    @abstractmethod
    def tests(self, mesh: Mesh) -> list[ShapeTest]:
        """Return the conditions that a mesh which this shape has placed must meet."""

    @abstractmethod
    def probe(self, mesh: Mesh, p: Values) -> np.ndarray:
        """Return the shape's values at some points of a mesh at rest, by which a change in its functions shows."""

    def layout(self, topology: Topology) -> Topology:
        """Return the topology whose curved cells are those of the placed meshes."""
        return topology

    def curved_by_shape(self, topology: Topology) -> Bool[np.ndarray, " sides"]:
        """Return the sides that go to a curve which their cells only interpolate. Their vertices must stay."""
        return np.zeros(len(topology.side_cell), bool)

    def on_true_surface(self, placing: Placing) -> Mesh | None:
        on_surface = placing.rest.on_true_surface()
        return None if on_surface is None else self.placed(on_surface, placing.values)


class _NoShape(Shape):
    """The shape of a domain that is the same in all cases. It leaves every mesh as it is."""

    names: Sequence[str] = ()
    outline: list[str] = []
    keeps_axes = True
    moves = False

    def placed(self, mesh: Mesh, p: Values) -> Mesh:
        return mesh

    def place(self, placing: Placing) -> Mesh:
        return placing.rest

    def tests(self, mesh: Mesh) -> list[ShapeTest]:
        return []

    def probe(self, mesh: Mesh, p: Values) -> np.ndarray:
        return np.zeros(0)


NO_SHAPE = _NoShape()
