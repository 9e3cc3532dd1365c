"""A box that its shape bends or shears. Its meshes start as grids, and are unstructured."""

from __future__ import annotations

import numpy as np

from rfem_core.mesh.box.blocks import Blocks
from rfem_core.mesh.box.domain import BoxDomain
from rfem_core.mesh.box.mesh import Grid, TensorMesh, uniform_mesh
from rfem_core.mesh.domain import Elements, Placer, Separated, at_rest
from rfem_core.mesh.names import Place
from rfem_core.mesh.topology.groups import Topology
from rfem_core.mesh.unstructured.domain import MeshDomain
from rfem_core.mesh.unstructured.mesh import UnstructuredMesh
from rfem_core.util.caching import cached_on_owner


def topology_of(mesh: TensorMesh) -> Topology:
    return Topology(mesh.data(), box=mesh)


@cached_on_owner
def _uniform(blocks: Blocks, shape: tuple[int, ...]) -> Topology:
    return topology_of(uniform_mesh(Grid(blocks, shape)))


class GridDomain(MeshDomain):
    initial_mesh_name = BoxDomain.initial_mesh_name
    interface_advice = BoxDomain.interface_advice

    def __init__(self, box: BoxDomain, place: Placer = at_rest) -> None:
        super().__init__(_uniform(*box.coarse_mesh().topology), place)
        self._box = box

    def placed_by(self, place: Placer) -> GridDomain:
        return GridDomain(self._box, place)

    def separated(self, on: Place) -> Separated:
        return self._box.separated(on)

    def arrays(self) -> dict[str, np.ndarray]:
        return self._box.arrays()

    def initial_mesh(self, elements: Elements) -> UnstructuredMesh:
        return self.mesh_of(_uniform(*self._box.initial_mesh(elements).topology))
