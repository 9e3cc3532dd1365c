"""Where a problem is posed. A domain knows its regions and boundaries, and makes meshes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from rfem_core.mesh.base import Mesh
from rfem_core.mesh.names import Place, Without

Elements: TypeAlias = int | Sequence[int] | None

# Samples lie at this fraction of their part, so that none meets an integrable singularity at a round number.
# Saved models hold such samples, so it cannot change.
OFF_CENTRE = 0.4871


class Samples(NamedTuple):
    """Points in a region or on a boundary, each with the part (block or cell) that it lies in."""

    points: Float[np.ndarray, "n d"]
    parts: Int[np.ndarray, " n"]


class Domain(ABC):
    dimension: int
    # What users call the mesh that it starts from.
    initial_mesh_name: str
    # How to make every mesh follow a jump or a kink in the data.
    interface_advice: str
    # How to get more unknowns than `tolerance=` may use.
    refinement_advice: str

    @abstractmethod
    def check_place(self, region: Place = None, on: Place = None) -> None:
        """Raise an `RfemError` if the region, or the boundary `on`, is unknown or empty."""

    @abstractmethod
    def has_faces(self, on: Without) -> bool:
        """Whether anything is left of a boundary."""

    @abstractmethod
    def sample(self, region: Place = None, on: Place = None) -> Samples:
        """Points in `region`, or on the boundary `on`."""

    @abstractmethod
    def components(self) -> Int[np.ndarray, " parts"]:
        """The connected component that each part belongs to."""

    def unheeded_periodic(self, boundaries: Sequence[Place]) -> Float[np.ndarray, " d"] | None:
        """A point on a face that the mesh's file declares periodic, and that none of these boundaries holds."""
        return None

    @abstractmethod
    def arrays(self) -> dict[str, np.ndarray]:
        """The geometry, as a model file stores it."""

    @abstractmethod
    def initial_mesh(self, elements: Elements) -> Mesh:
        """The mesh that the `elements` argument asks for."""

    @abstractmethod
    def mesh_of(self, topology: Any) -> Mesh:
        """The mesh of this topology before any node has moved."""

    @abstractmethod
    def mesh_at(self, positions: Any) -> Mesh:
        """The mesh with these node positions, as users give them."""

    @abstractmethod
    def coarse_mesh(self) -> Mesh:
        """A small mesh that still has nodes to move everywhere."""

    @abstractmethod
    def scaled_mesh(self, mesh: Mesh, factor: float) -> Mesh:
        """An initial mesh with about `factor` times the cells along each axis; `mesh`'s own, if there is no other."""
