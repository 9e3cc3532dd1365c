"""Unstructured meshes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float, Int

from rfem_core.files.mesh_data import EDGES, MeshData
from rfem_core.mesh.base import Holding, Mesh
from rfem_core.mesh.cells import CELLS
from rfem_core.mesh.facets import LEAST_TURN, facet_weights
from rfem_core.mesh.geometry import Geometry, geometry_of
from rfem_core.mesh.locate import holding, locate
from rfem_core.mesh.names import Place
from rfem_core.mesh.normals import face_normals, pairs_at_nodes
from rfem_core.mesh.periodic import Link, paired_vertices
from rfem_core.mesh.quality import qualities
from rfem_core.mesh.topology import Topology
from rfem_core.plots.meshes import ParameterAxis, draw_node_paths
from rfem_core.util import ops
from rfem_core.util.arrays import Array, is_traced
from rfem_core.util.errors import RfemError, listed

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class UnstructuredMesh(Mesh):
    topology: Topology
    points: Float[Array, "n d"]

    def moved(self, positions: Any) -> UnstructuredMesh:
        xp = jax.numpy if is_traced(positions) else np
        points = xp.asarray(positions, float)
        if points.shape != self.points.shape:
            raise RfemError(f"The new points have shape {points.shape}; give {self.points.shape}.")
        valid = UnstructuredMesh(self.topology, points).quality > 0
        if xp is np and not valid.all():
            raise RfemError(f"The new points invert or flatten {(~valid).sum()} cells; move the nodes less.")
        return UnstructuredMesh(self.topology, points * xp.where(valid.all(), 1.0, np.nan))

    @property
    def quality(self) -> Float[Array, " cells"]:
        """The quality of each cell, from 1 for a regular one to 0 for a flat one."""
        with np.errstate(all="ignore"):
            return ops.concatenate([checks.min(0) for checks in self.quality_checks()])

    def quality_checks(self) -> list[Float[Array, "checks cells"]]:
        """For each kind of cell, the values whose least is the quality."""
        return [qualities(self.geometry(kind)) for kind in self.cells_by_kind]

    def geometry(self, kind: str, cells: Int[Array, " n"] | None = None) -> Geometry:
        """The map onto the cells of one kind, or onto these among them."""
        block = self.cells_by_kind[kind]
        return geometry_of(CELLS[kind], self.points, block if cells is None else ops.take(block, cells))

    @property
    def dimension(self) -> int:
        return self.topology.dimension

    @property
    def cells_by_kind(self) -> dict[str, np.ndarray]:
        return self.topology.blocks

    @property
    def cell_count(self) -> int:
        return self.topology.cell_count

    @property
    def elements(self) -> None:
        return None

    @property
    def positions(self) -> Array:
        return self.points

    @property
    def size_label(self) -> str:
        return str(self.cell_count)

    @property
    def group_label(self) -> str:
        kinds = {"regions": self.dimension, "boundaries": self.dimension - 1, "points": 0}
        if self.dimension == 3:
            kinds["curves"] = 1
        return "".join(
            f"; {kind}: {listed(titles)}" for kind, d in kinds.items() if (titles := self.topology.titles(d))
        )

    def facet_weights(self, regions: Sequence[Place]) -> np.ndarray:
        return facet_weights(self.topology, np.asarray(self.points), self._materials(regions))

    def _materials(self, regions: Sequence[Place]) -> Int[np.ndarray, " cells"]:
        membership = np.column_stack([self.region_cells(region) for region in (None, *regions)])
        return np.unique(membership, axis=0, return_inverse=True)[1].ravel()

    def corners(self, regions: Sequence[Place], boundaries: Sequence[Place]) -> np.ndarray:
        topology, points = self.topology, np.asarray(self.points)
        material = self._materials(regions)[topology.side_cell]
        kinds = np.column_stack([material, *(topology.boundary(on) for on in boundaries)])
        sides = np.flatnonzero(topology.is_outer | (material > material[topology.opposite]) | kinds[:, 1:].any(1))
        vertices = topology.side_vertices[sides]
        normals = face_normals(points[vertices])
        i, j = pairs_at_nodes(vertices.ravel())
        first, second = i // vertices.shape[1], j // vertices.shape[1]
        is_bent = np.linalg.norm(normals[first] - normals[second], axis=1) > LEAST_TURN
        return points[np.unique(vertices.ravel()[i[is_bent | (kinds[sides[first]] != kinds[sides[second]]).any(1)]])]

    def data(self) -> MeshData:
        return MeshData(np.asarray(self.points), self.topology.blocks, self.topology.groups)

    def region_cells(self, region: Place) -> np.ndarray:
        return self.topology.region(region)

    def boundary_faces(self, on: Place) -> np.ndarray:
        return self.topology.side_vertices[self.topology.boundary(on)]

    def centres(self) -> np.ndarray:
        return self.topology.centres(np.asarray(self.points))

    def locate(self, points: Float[Array, "n d"]) -> Int[Array, " n"]:
        def search(nodes: Array, points: Array) -> np.ndarray:
            return locate(self.topology, np.asarray(nodes), np.asarray(points)).astype(np.int32)

        if not is_traced(self.points, points):
            return search(self.points, points)
        shape = jax.ShapeDtypeStruct((len(points),), np.int32)
        return jax.pure_callback(search, shape, *ops.stop_gradient((self.points, points)), vmap_method="sequential")

    def holding(self, points: Float[Array, "n d"]) -> Holding:
        return holding(self.topology, *ops.stop_gradient((self.points, points)))

    def sizes(self) -> np.ndarray:
        """The mean length of its edges."""
        ends = [np.asarray(self.points)[block[:, EDGES[kind]]] for kind, block in self.cells_by_kind.items()]
        return np.concatenate([np.linalg.norm(own[:, :, 1] - own[:, :, 0], axis=2).mean(1) for own in ends])

    def named_points(self, name: Place) -> Array:
        return ops.take(self.points, self.topology.named_points(name))

    def periodic_gap(self, link: Link) -> Array:
        first, second = paired_vertices(self.topology, link)
        shifts = ops.take(self.points, second) - ops.take(self.points, first)
        change = shifts - (self.topology.points[second] - self.topology.points[first])
        return ops.absolute(change - change[:1]).max() / ops.absolute(shifts).max()

    def plot_family(
        self, meshes: Sequence[UnstructuredMesh], parameter: ParameterAxis, axis: int, ax: Axes | None
    ) -> Axes:
        middle = meshes[len(meshes) // 2]
        return draw_node_paths(middle.data(), np.array([mesh.points for mesh in meshes]), parameter, ax)


jax.tree_util.register_dataclass(UnstructuredMesh, ["points"], ["topology"])
