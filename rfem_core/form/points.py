"""The points of point loads and point values: fixed, named, or moving with the parameters."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.arrays.types import Array
from rfem_core.kernels.case import Case
from rfem_core.kernels.pointwise import Pointwise
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.names import Place
from rfem_core.problem.coefficients import point_or_name
from rfem_core.util.errors import RfemError


class Located(Protocol):
    @property
    def at(self) -> np.ndarray | Place: ...

    @property
    def path(self) -> Pointwise[Array] | None: ...


class Location(NamedTuple):
    at: np.ndarray | Place = None
    path: Pointwise[Array] | None = None


def location_of(given: Any, dimension: int, defaults: Case, owner: str) -> Location:
    """Check the coordinates or the name of a point, or trace the function f(p) that gives it."""
    if not callable(given):
        return Location(point_or_name(given, dimension, owner))

    def coordinates(x: Array, p: Case) -> Array:
        point = jnp.ravel(jnp.asarray(given(p), float))
        if len(point) != dimension:
            raise RfemError(f"{owner} needs a point with {dimension} coordinates; its function gives {len(point)}.")
        return point

    path = Pointwise(coordinates, dimension, defaults, f"The point f(p) of {owner}")
    return Location(point_or_name(path.constant(defaults), dimension, owner), path)


def points_of(part: Located, mesh: Mesh, case: Case) -> Float[Array, "n d"]:
    """Return the points in which a load acts, or that at which an output is taken."""
    return mesh.points_at(part.at) if part.path is None else part.path.constant(case)[None]
