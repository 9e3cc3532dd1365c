"""The mesh map interface."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from rfem_core.arrays.types import Array
from rfem_core.mesh.base import Mesh
from rfem_core.plugins.catalogue import Catalogue
from rfem_core.problem.problem import Problem
from rfem_core.util.errors import RfemError

# A floor of zero would allow flat cells.
LOWEST_QUALITY = 1e-6
DEFAULT_QUALITY = 0.1


class MeshMap(ABC):
    """Maps `size` unconstrained variables to a valid mesh with the topology of `initial`.

    A subclass sets `name`, sets `size` in its constructor, and writes `supports` and `mesh`. Zero variables
    should give the initial mesh. The other methods are optional, and help the optimisers.
    """

    name: str = ""
    # "adapt" and "train": the tasks for which this map is the default on the problems that it supports. The
    # last one registered wins.
    default_for: tuple[str, ...] = ()
    size: int
    # The number of real values that `choices` gives.
    discrete: int = 0
    # The variables to which `train` gives the same values in all cases.
    _shared: Sequence[int] = ()

    def __init__(self, problem: Problem, initial: Any, min_quality: float) -> None:
        self.problem = problem
        self.initial = initial
        self.min_quality = min_quality

    @classmethod
    @abstractmethod
    def supports(cls, problem: Problem) -> bool:
        """Whether this map can move the meshes of the problem."""

    @classmethod
    def _is_default(cls, task: str, problem: Problem) -> bool:
        return task in cls.default_for and cls.supports(problem)

    @abstractmethod
    def mesh(self, variables: Float[Array, " size"]) -> Mesh:
        """The mesh, as a JAX function. It must be valid for all finite variables."""

    def penalty(self, variables: Float[Array, " size"]) -> Array:
        """A term, of order one for a poor mesh, that the optimisers add in units of a typical squared error."""
        return jnp.zeros(())

    def choices(self, variables: Float[Array, " size"]) -> Float[Array, " discrete"]:
        """Real values that `mesh` rounds to whole numbers. `train` learns them by comparing both roundings."""
        return jnp.zeros(0)

    def rounded(self, variables: Float[Array, " size"], choices: Float[Array, " discrete"]) -> Mesh:
        """The mesh for these whole-numbered choices."""
        return self.mesh(variables)

    def variables(self, mesh: Any) -> Float[np.ndarray, " size"]:
        """The variables of a mesh, so that `adapt` can start from it. With `tolerance`, it may be of another size."""
        raise RfemError(f"The mesh map {self.name!r} cannot start from a given mesh; use the default map.")

    def preconditioner(self, variables: Float[np.ndarray, " size"]) -> Callable[[np.ndarray], np.ndarray]:
        """A symmetric positive map, in NumPy, from a gradient to a good step near these variables."""
        return lambda gradient: gradient

    def neighbours(
        self, variables: Float[np.ndarray, " size"], reach: int, loss: Callable[[np.ndarray], float]
    ) -> Iterator[Float[np.ndarray, " size"]]:
        """Starts in nearby basins, about `reach` cells away, from which `adapt` tries to do better."""
        return iter(())

    def basis(self, variables: Float[np.ndarray, " size"]) -> Float[np.ndarray, "size k"] | None:
        """Well-scaled directions near these variables, for the network to combine; None for the variables."""
        return None


MESH_MAPS: Catalogue[type[MeshMap]] = Catalogue(
    "mesh map", "rfem_mesh_maps", lambda item: isinstance(item, type) and issubclass(item, MeshMap)
)


def overrides(mesh_map: MeshMap, method: str) -> bool:
    """Return whether the map has its own version of an optional method."""
    return getattr(type(mesh_map), method) is not getattr(MeshMap, method)


def is_shared(mesh_map: MeshMap) -> Bool[np.ndarray, " size"]:
    """Return for each variable whether a network must give it the same value in all cases."""
    return np.isin(np.arange(mesh_map.size), mesh_map._shared)


def map_class(problem: Problem, task: str, chosen: str | type[MeshMap] | None, recipe: str | None) -> type[MeshMap]:
    """Return the map that was asked for, or else the one that the recipe or the task calls for."""
    if recipe not in (None, "default", "paper"):
        raise RfemError(f"Unknown recipe {recipe!r}. Known: 'default' and 'paper'.")
    if chosen is None and recipe == "paper":
        chosen = "softmax-sort"
    if chosen is None:
        chosen = [m for m in MESH_MAPS.entries().values() if m._is_default(task, problem)][-1]
    kind = chosen if isinstance(chosen, type) and issubclass(chosen, MeshMap) else MESH_MAPS.get(chosen)
    if not kind.supports(problem):
        raise RfemError(
            f"The mesh map {kind.name!r} does not suit the domain of {problem.name!r}. Leave `mesh_map` and "
            "`recipe` out to get one that does."
        )
    return kind


def checked_quality(min_quality: object) -> float:
    if not isinstance(min_quality, float | int | np.floating) or not 0 <= min_quality < 1:
        raise RfemError(f"`min_quality` must be at least 0 and below 1; got {min_quality!r}.")
    return max(float(min_quality), LOWEST_QUALITY)
