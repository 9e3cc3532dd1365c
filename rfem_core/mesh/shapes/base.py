"""How a domain depends on the parameters.

Meshes are made, refined and moved at rest, in the domain as it was given. A shape then places them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array
from rfem_core.mesh.base import Mesh, Placing
from rfem_core.mesh.topology.topology import Topology
from rfem_core.util.caching import CacheOwner

Values: TypeAlias = Mapping[str, Any]

# A function is of a kind if it departs from it by at most this share of its largest coordinate.
MAX_DEPARTURE = 1e-12


class MapKind(NamedTuple):
    """What is known of a function f(x, p). It decides the kind of mesh, so a saved model holds it."""

    # Whether f = A x + b, so that straight cells stay straight.
    is_affine: bool
    # Whether each coordinate of f depends on the same one of x alone, so that a tensor mesh stays one.
    is_separable: bool


class PointMap(Protocol):
    """A function f(x, p) from points to points, on the host and in JAX."""

    names: list[str]
    may_jump: bool
    kind: MapKind
    # The part of `kind` that its formula proves. The rest was found at sample points, and each case tests it.
    proved: MapKind

    def __call__(self, points: Float[Array, "d ..."], p: Values) -> Float[Array, "d ..."]: ...

    def slopes(self, points: Float[Array, "d ..."], p: Values) -> Float[Array, "d d ..."]:
        """Return the derivatives of f. Entry [b, a] is df_a / dx_b."""


Departure: TypeAlias = Callable[[PointMap, Array, Values], Array]


class ShapeTest(NamedTuple):
    """A condition on a shape at some points. `fault` follows "The shape", and has a place for the point."""

    holds: Bool[Array, " n"]
    points: Float[Array, "n d"]
    fault: str


def affine_departure(f: PointMap, points: Float[Array, "d n"], p: Values) -> Float[Array, " n"]:
    """Return |f(x) - f(y) - f'(y) (x - y)| / max |f| at each point x, where y is the first point."""
    images, first = ops.broadcast_to(f(points, p), points.shape), points[:, :1]
    change = (f.slopes(first, p) * (points - first)[:, None]).sum(0)
    return _relative(images - images[:, :1] - change, images)


def separable_departure(f: PointMap, points: Float[Array, "d n"], p: Values) -> Float[Array, " n"]:
    """Return how far f_a changes, relative to max |f|, when all coordinates but x_a go to those of the first point."""
    images, axes = f(points, p), np.eye(len(points), dtype=bool)
    along_axes = [f(ops.where(axis[:, None], points, points[:, :1]), p)[a] for a, axis in enumerate(axes)]
    return _relative(images - ops.stack(along_axes), images)


def _relative(gaps: Float[Array, "d n"], images: Float[Array, "d n"]) -> Float[Array, " n"]:
    return ops.absolute(gaps).max(0) / (ops.namespace(images).nanmax(ops.absolute(images)) + TINY)


def kind_test(departure: Departure, f: PointMap, points: Float[Array, "d n"], p: Values) -> ShapeTest:
    """Test that f is of the kind that its mesh relies on. A point where f is NaN may lie outside the domain."""
    points, p = ops.stop_gradient((points, dict(p)))
    kind = "affine" if departure is affine_departure else "a map of each axis on its own"
    fault = (
        f"is not {kind} near {{}}, as it was at the points that chose the kind of its mesh. Let the ranges of the "
        "parameters hold this case, and give the domain a vertex or a fixed line there. A model must be trained again."
    )
    return ShapeTest(~(departure(f, points, p) > MAX_DEPARTURE), points.T, fault)


class Shape(ABC, CacheOwner):
    """A rule that places meshes for given values of the parameters."""

    # The parameters that it depends on, and its parts in words.
    names: Sequence[str]
    outline: list[str]
    # The functions whose `kind` decides the kind of its meshes.
    maps: Sequence[PointMap] = ()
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
