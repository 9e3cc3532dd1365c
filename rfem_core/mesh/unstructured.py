"""Unstructured meshes, and the domain that one of them stands for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float, Int

from rfem_core.files.mesh_data import MeshData
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.cells import CELLS
from rfem_core.mesh.domain import OFF_CENTRE, Domain, Elements, Samples
from rfem_core.mesh.facets import facet_weights
from rfem_core.mesh.geometry import Geometry, geometry_of
from rfem_core.mesh.locate import locate
from rfem_core.mesh.names import Place, Without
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
        membership = np.column_stack([self.region_cells(region) for region in (None, *regions)])
        materials = np.unique(membership, axis=0, return_inverse=True)[1].ravel()
        return facet_weights(self.topology, np.asarray(self.points), materials)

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

    def plot_family(
        self, meshes: Sequence[UnstructuredMesh], parameter: ParameterAxis, axis: int, ax: Axes | None
    ) -> Axes:
        middle = meshes[len(meshes) // 2]
        return draw_node_paths(middle.data(), np.array([mesh.points for mesh in meshes]), parameter, ax)


jax.tree_util.register_dataclass(UnstructuredMesh, ["points"], ["topology"])


class MeshDomain(Domain):
    initial_mesh_name = "input mesh"
    interface_advice = "mesh that interface and name the regions"
    refinement_advice = "use a finer mesh, or raise `max_dofs`"

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.mesh = UnstructuredMesh(topology, topology.points)
        self.dimension = topology.dimension

    def check_place(self, region: Place = None, on: Place = None) -> None:
        if on is None:
            self.topology.region(region)
        else:
            self.topology.check_near_misses(on)
            self.topology.boundary(on)

    def has_faces(self, on: Without) -> bool:
        return bool(self.topology.boundary(on).any())

    def sample(self, region: Place = None, on: Place = None) -> Samples:
        """The centre of each cell, or a point towards each corner of each face."""
        topology, points = self.topology, np.asarray(self.mesh.points)
        if on is None:
            cells = np.flatnonzero(topology.region(region))
            return Samples(self.mesh.centres()[cells], cells)
        sides = topology.boundary(on)
        corners = points[topology.side_vertices[sides]]
        inward = OFF_CENTRE * corners + (1 - OFF_CENTRE) * corners.mean(1, keepdims=True)
        return Samples(inward.reshape(-1, self.dimension), np.repeat(topology.side_cell[sides], corners.shape[1]))

    def components(self) -> np.ndarray:
        return self.topology.components

    def unheeded_periodic(self, boundaries: Sequence[Place]) -> np.ndarray | None:
        topology = self.topology
        if not topology.periodic:
            return None
        is_bare = topology.is_outer & ~np.any([topology.boundary(on) for on in boundaries], axis=0)
        faces = topology.side_vertices[is_bare]
        for link in topology.periodic:
            for face in faces[np.isin(faces, link).all(1)][:1]:
                return topology.points[face].mean(0)
        return None

    def arrays(self) -> dict[str, np.ndarray]:
        return {"points": np.asarray(self.mesh.points), **self.topology.blocks}

    def initial_mesh(self, elements: Elements) -> UnstructuredMesh:
        if elements is not None:
            raise RfemError("This problem has its own mesh, so `elements` does not apply; leave it out.")
        return self.mesh

    def mesh_of(self, topology: Topology) -> UnstructuredMesh:
        return self.mesh if topology is self.topology else UnstructuredMesh(topology, topology.points)

    def mesh_at(self, positions: Any) -> UnstructuredMesh:
        return self.mesh.moved(positions)

    def coarse_mesh(self) -> UnstructuredMesh:
        return self.mesh

    def scaled_mesh(self, mesh: Mesh, factor: float) -> UnstructuredMesh:
        return self.mesh
