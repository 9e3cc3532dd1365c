"""The map that keeps the initial mesh."""

from __future__ import annotations

from rfem_core.mesh.base import Mesh
from rfem_core.mesh_maps.base import MeshMap
from rfem_core.problem.problem import Problem
from rfem_core.util.arrays import Array
from rfem_core.util.compiler import host_capable


@host_capable
class Unmoved(MeshMap):
    name = "unmoved"
    size = 0

    @classmethod
    def supports(cls, problem: Problem) -> bool:
        return True

    def mesh(self, variables: Array) -> Mesh:
        return self.initial
