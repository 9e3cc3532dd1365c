"""The interface that all meshes share."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.formats.mesh_writer import write_mesh
from rfem_core.mesh.data import MeshData
from rfem_core.mesh.names import Place
from rfem_core.mesh.reference.cells import CELLS
from rfem_core.mesh.reference.geometry import Geometry, geometry_of
from rfem_core.mesh.topology.facets import Facets
from rfem_core.mesh.topology.periodic import Link
from rfem_core.plots.meshes import draw_whole_mesh
from rfem_core.util.caching import CacheOwner
from rfem_core.util.errors import RfemError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
NOT_MOVED_AGAIN = (
    "This mesh has the shape of one case, so its nodes cannot be moved. Move those of a mesh of `problem.domain`, "
    "to which `solve` then gives the shape."
)


class Holding(NamedTuple):
    """Pairs of a point and a stored cell that holds it. The k cells at a point each have the share 1 / k."""

    point: Int[np.ndarray, " k"]
    cell: Int[Array, " k"]
    share: Float[Array, " k"]


def holding_of(cells: Int[Array, "n width"], holds: Bool[Array, "n width"]) -> Holding:
    """Return the pairs among each point's candidate cells. If `holds` is traced, the others stay, with share 0."""
    shares = holds / ops.namespace(holds).maximum(holds.sum(1, keepdims=True), 1)
    holding = Holding(np.arange(len(cells)).repeat(cells.shape[1]), cells.ravel(), shares.ravel())
    if ops.on_jax(holds):
        return holding
    point, cell, share = (np.asarray(array)[holds.ravel()] for array in holding)
    return Holding(point, cell, share)


@dataclass(frozen=True, eq=False)
class Placing:
    """The origin of a placed mesh: the mesh at `rest`, the `values` of the parameters, and the `Shape`."""

    rest: Any
    values: dict[str, Array]
    shape: Any


jax.tree_util.register_dataclass(Placing, ["rest", "values"], ["shape"])


class Mesh(ABC, CacheOwner):
    """A mesh, and a JAX pytree whose leaves are its coordinates.

    `points` has shape `(n, d)`, and `cells` holds indices into it, in VTK's vertex order. Where triangles
    and quadrilaterals are mixed, a triangle repeats its last vertex. A tensor mesh also has `axes`, one
    array of node positions for each axis, and an unstructured one has the `quality` of each cell.
    """

    if TYPE_CHECKING:

        @property
        def points(self) -> Float[Array, "n d"]: ...

        @property
        def topology(self) -> Hashable:
            """All that stays when the nodes move. Meshes of equal topology share their numbering and pattern."""

    @abstractmethod
    def moved(self, positions: Any) -> Self:
        """Return this mesh with other node positions, which may be traced: new `axes`, or else new `points`."""

    @property
    def cells(self) -> Int[np.ndarray, "cells vertices"]:
        """The vertices of each cell."""
        blocks = self.cells_by_kind.values()
        width = max(block.shape[1] for block in blocks)
        return np.concatenate([np.pad(block, ((0, 0), (0, width - block.shape[1])), mode="edge") for block in blocks])

    @abstractmethod
    def refined(self, cells: ArrayLike | None = None, *, periodic: Sequence[tuple[Place, Place]] = ()) -> Self:
        """Return a conforming refinement of these rows of `cells`, or of all, with the same groups and curves.

        Triangles and tetrahedra are bisected, with as many neighbours as need be. A tensor mesh halves whole rows,
        and any other mesh all its cells. Boundaries stay matched if the file calls them periodic, or `periodic` does.
        """

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the mesh with its groups, as Gmsh 4.1 (`.msh`) or VTU (`.vtu`)."""
        write_mesh(path, self.data())

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the edges of the mesh. A solid shows its surface with its named boundaries, unless `ax` is flat."""
        return draw_whole_mesh(self.data(), ax)

    def __repr__(self) -> str:
        try:
            counts = ", ".join(f"{len(block)} {kind} cells" for kind, block in self.cells_by_kind.items())
            return f"Mesh({len(self.points)} points, {counts}{self.group_label})"
        except Exception:  # traced or batched leaves
            return "Mesh(...)"

    # What follows is for the other stages of the core, so that none need ask what kind of mesh it has.

    placing: Placing | None = None

    @property
    def is_curved(self) -> bool:
        return False

    def lengths(self) -> Float[np.ndarray, " cells"]:
        """Return the longest side of the bounding box of each row of `cells`."""
        return np.linalg.norm(np.ptp(np.asarray(self.points)[self.cells], axis=1), np.inf, axis=1)

    def at_rest(self) -> Any:
        """Return the mesh as it was before a shape placed it."""
        return self if self.placing is None else self.placing.rest

    def placed_alike(self, other: Mesh) -> Any:
        """Return another mesh of the domain, in the shape that this one has."""
        return other if self.placing is None else self.placing.shape.placed(other, self.placing.values)

    @property
    @abstractmethod
    def dimension(self) -> int: ...

    @property
    @abstractmethod
    def cells_by_kind(self) -> dict[str, np.ndarray]:
        """The vertices of the cells of each kind."""

    @property
    @abstractmethod
    def cell_count(self) -> int:
        """The number of cells that are stored, which includes those in the holes of a box."""

    @property
    @abstractmethod
    def elements(self) -> tuple[int, ...] | None:
        """The `elements` argument that asks the domain for a mesh of this size."""

    @property
    @abstractmethod
    def positions(self) -> Any:
        """The node positions, as `moved` takes them."""

    @property
    def size_label(self) -> str:
        """The number of cells, for a title."""
        return str(self.cell_count)

    @property
    def group_label(self) -> str:
        """The names of its groups, to follow its size."""
        return ""

    def geometry(self, kind: str, cells: Int[Array, " n"]) -> Geometry:
        """Return the map onto some cells of one kind, which are numbered within that kind."""
        return geometry_of(CELLS[kind], self.points, ops.take(self.cells_by_kind[kind], cells))

    def on_true_surface(self) -> Self | None:
        """Return the mesh with its curved faces on an estimate of their true surface; None if it has none."""
        return None

    def kink_at(self, point: Float[np.ndarray, " d"]) -> float:
        """Return the angle by which curved faces may be off their true surface near a point."""
        return 0.0

    def chosen_cells(self, cells: ArrayLike) -> Bool[np.ndarray, " cells"]:
        """Return the mask of the rows of `cells` that a user chose, by indices or by a mask."""
        given, is_chosen = np.asarray(cells), np.zeros(len(self.stored_cells), bool)
        try:
            is_chosen[given if given.size else []] = True
        except IndexError:
            raise RfemError(f"`cells` lists indices below {len(is_chosen)}, or is a mask of that length.") from None
        return is_chosen

    def facets(self, regions: Sequence[Place]) -> Facets:
        """Return the error of flat faces that stand for a curve, on the boundary and between these regions."""
        return Facets(np.zeros(self.cell_count), np.zeros(self.cell_count))

    @abstractmethod
    def data(self, order: int = 1) -> MeshData:
        """Return the mesh as files hold it. Curved cells are of at least this order."""

    @abstractmethod
    def region_cells(self, region: Place) -> Bool[np.ndarray, " cells"]:
        """Return which rows of `cells` lie in a region."""

    @abstractmethod
    def boundary_faces(self, on: Place) -> Int[np.ndarray, "faces vertices"]:
        """Return the vertices of each face of a boundary."""

    @abstractmethod
    def centres(self) -> Float[np.ndarray, "cells d"]:
        """Return the centre of each stored cell."""

    @abstractmethod
    def locate(self, points: Float[Array, "n d"]) -> Int[Array, " n"]:
        """Return the stored cell that holds each point, or -1 outside. The mesh and the points may be traced."""

    def locate_nearby(self, points: Float[Array, "n d"]) -> Int[Array, " n"]:
        """Return `locate`, but a point that another mesh of a curved boundary may hold gets the nearest cell."""
        return self.locate(points)

    @abstractmethod
    def holding(self, points: Float[Array, "n d"]) -> Holding:
        """Return all cells that hold each point, as on a face two do. The mesh and the points may be traced."""

    @abstractmethod
    def distances_outside(self, cells: Int[np.ndarray, " n"], points: Float[Array, "n d"]) -> Float[Array, " n"]:
        """Return how far each point lies outside its stored cell, as a share of that; about zero at most inside."""

    @abstractmethod
    def sizes(self) -> Float[Array, " cells"]:
        """Return a typical length of each stored cell. The mesh may be traced."""

    @property
    def stored_cells(self) -> Int[np.ndarray, " cells"]:
        """The stored cell that each row of `cells` is."""
        return np.arange(self.cell_count)

    @property
    def cell_parts(self) -> Int[np.ndarray, " cells"]:
        """The part of the domain that each row of `cells` lies in: its block in a box, and otherwise itself."""
        return np.arange(self.cell_count)

    @abstractmethod
    def corners(self, regions: Sequence[Place], boundaries: Sequence[Place]) -> Float[np.ndarray, "n d"]:
        """Return the points where the boundary or an interface of the regions turns, or a boundary ends."""

    def named_points(self, name: Place) -> Float[Array, "n d"]:
        raise RfemError(f"A Box has no named points, so give coordinates in place of {name!r}.")

    def points_at(self, at: Place | np.ndarray) -> Float[Array, "n d"]:
        """Return a point that is given by coordinates, or else the nodes of a physical point."""
        return at[None] if isinstance(at, np.ndarray) else self.named_points(at)

    @abstractmethod
    def period(self, link: Link) -> Float[np.ndarray, " d"]:
        """Return the translation from the first side of a link to the second, at the present node positions."""

    def periodic_gap(self, link: Link) -> Array:
        """Return how far the two sides of a link are from being translates, as a share of the mesh's size."""
        return np.zeros(())

    def equidistributed(self, load: Callable[[np.ndarray], np.ndarray], samples: int) -> Self | None:
        """Return a mesh of this topology that suits a load, if one can be built directly.

        `load(t)` gives the load's size at the products of the fractions t in every cell, as (points, cells).
        `samples` fractions along an axis resolve it.
        """
        return None
