"""Where a problem is posed. A domain knows its regions and boundaries, and makes meshes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from rfem_core.mesh.base import Mesh
from rfem_core.mesh.names import Facing, LowerGroup, NodeAt, OnAxis, Place, Without, written
from rfem_core.util.caching import CacheOwner
from rfem_core.util.errors import RfemError

Elements: TypeAlias = int | Sequence[int] | None
# From a mesh at rest to the one in the shape of some case.
Placer: TypeAlias = Callable[[Any], Any]

# Samples lie at this fraction of their part, so that none meets an integrable singularity at a round number.
# Saved models hold such samples, so it cannot change.
OFF_CENTRE = 0.4871


class Samples(NamedTuple):
    """Points in a region or on a boundary, each with the part (block or cell) that it lies in."""

    points: Float[np.ndarray, "n d"]
    parts: Int[np.ndarray, " n"]
    # On a boundary, the outward normal at each.
    normals: Float[np.ndarray, "n d"] | None = None


class Separated(NamedTuple):
    """A place of Dirichlet data, split into its `faces` (None if it has none) and its points and curves."""

    faces: Place
    pins: list[NodeAt | LowerGroup]


def at_rest(mesh: Mesh) -> Mesh:
    """Return the mesh unchanged. This is the placer of a domain that has no shape."""
    return mesh


class Domain(ABC, CacheOwner):
    """A domain. Places are selected at rest; its meshes and samples are placed, and may then be traced."""

    dimension: int
    # What users call the mesh that it starts from.
    initial_mesh_name: str
    # How to make every mesh follow a jump or a kink in the data.
    interface_advice: str
    # Whether `scaled_mesh` has no other size to give, so that more cells come only from refining a mesh.
    has_one_size = False

    @abstractmethod
    def placed_by(self, place: Placer) -> Domain:
        """Return the same domain, with meshes and samples that `place` has moved."""

    @abstractmethod
    def check_place(self, region: Place = None, on: Place = None) -> None:
        """Raise an `RfemError` if the region, or the boundary `on`, is unknown or empty."""

    def check_movable(self, on: Place) -> None:
        """Raise an `RfemError` unless this can be a key of `shape`."""
        self.check_place(on=on)

    @abstractmethod
    def separated(self, on: Place) -> Separated:
        """Split a place of Dirichlet data. Raise an `RfemError` if nothing there can be held."""

    @abstractmethod
    def fixed_points(self) -> Float[np.ndarray, "n d"]:
        """Return the points, at rest, that can be a `NodeAt`."""

    @abstractmethod
    def placed_points(self) -> Any:
        """Return where the shape has taken the fixed points."""

    @abstractmethod
    def axis(self) -> OnAxis:
        """Return the faces that lie at x = 0 once the domain is placed."""

    @abstractmethod
    def translation(self, first: Place, second: Place) -> Float[np.ndarray, " d"]:
        """Return the shift from one periodic boundary to the other. Raise an `RfemError` unless they match."""

    @property
    def is_declared_axisymmetric(self) -> bool:
        """Whether the mesh's file says that it is the section of a body of revolution."""
        return False

    def check_point(self, at: Place | np.ndarray, owner: str) -> None:
        """Raise an `RfemError` if a point lies outside, or no physical point has this name."""
        mesh = self.coarse_mesh()
        points = np.asarray(mesh.points_at(at))
        if not len(mesh.holding(points).cell):
            extent = " to ".join(written(end) for end in (np.min(mesh.points, 0), np.max(mesh.points, 0)))
            raise RfemError(
                f"The point of {owner} lies outside the domain, which reaches from {extent}, or in a hole. Check its "
                "coordinates and their unit. A point on a curve may miss the straight faces: name it in the mesh."
            )

    def is_few_points(self, place: NodeAt | LowerGroup) -> bool:
        """Return whether a pin holds a few single points, and no curve or larger set of nodes."""
        return True

    def has_nodes(self, place: NodeAt | LowerGroup, degree: int) -> bool:
        """Return whether the elements of this degree have a node at each point of a pin."""
        return True

    def is_outer(self, on: Place) -> bool:
        """Return whether no face of a boundary lies between two cells."""
        return True

    def facings(self, on: Place) -> list[Facing] | None:
        """Return the parts of a boundary by their normals, if on every mesh those run along the axes."""
        return None

    def roller_samples(self, boundaries: Sequence[Place]) -> Samples:
        """Return points on these boundaries, with the normals that rollers there hold."""
        return self.sample(on=list(boundaries))

    @abstractmethod
    def has_faces(self, on: Without) -> bool:
        """Return whether anything is left of a boundary."""

    @abstractmethod
    def sample(self, region: Place = None, on: Place = None) -> Samples:
        """Return points in `region`, or on the boundary `on`."""

    @abstractmethod
    def components(self) -> Int[np.ndarray, " parts"]:
        """Return the connected component that each part (block or cell) belongs to."""

    def unused_periodic_point(self, boundaries: Sequence[Place]) -> Float[np.ndarray, " d"] | None:
        """Return a point on a face that the mesh's file declares periodic, but none of these boundaries holds."""
        return None

    @abstractmethod
    def arrays(self) -> dict[str, np.ndarray]:
        """Return the geometry, as a model file stores it."""

    @abstractmethod
    def initial_mesh(self, elements: Elements) -> Mesh:
        """Return the mesh that the `elements` argument asks for."""

    @abstractmethod
    def mesh_of(self, topology: Any) -> Mesh:
        """Return the mesh of this topology before any node has moved."""

    @abstractmethod
    def mesh_at(self, positions: Any) -> Mesh:
        """Return the mesh with these node positions, as users give them."""

    @abstractmethod
    def coarse_mesh(self) -> Mesh:
        """Return a small mesh that still has nodes to move everywhere."""

    @abstractmethod
    def scaled_mesh(self, mesh: Mesh, factor: float) -> Mesh:
        """Return an initial mesh with about `factor` times the cells along each axis, or else `mesh` itself."""


def node_at(point: Sequence[float], domain: Domain, slack: float, cure: str) -> NodeAt:
    """Return the fixed point within `slack` of these coordinates, or raise an `RfemError` that ends in `cure`."""
    if len(point) != domain.dimension:
        raise RfemError(f"The point {tuple(point)} needs {domain.dimension} coordinates.")
    candidates = domain.fixed_points()
    gaps = np.linalg.norm(candidates - point, axis=1)
    nearest = NodeAt(tuple(candidates[gaps.argmin()].tolist()))
    if not gaps.min() <= slack:
        raise RfemError(f"Dirichlet data need a node at {tuple(point)}, but the nearest is at {nearest}. {cure}")
    return nearest
