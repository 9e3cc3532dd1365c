"""Unstructured meshes, which serve as domains too."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.files.mesh_data import Group
from rfem_core.mesh.base import Domain, Mesh, Samples
from rfem_core.mesh.cells import CELLS
from rfem_core.mesh.quality import qualities
from rfem_core.mesh.topology import Topology
from rfem_core.util.arrays import Array, is_traced
from rfem_core.util.errors import RfemError


@dataclass(frozen=True, eq=False, repr=False)
class UnstructuredMesh(Mesh, Domain):
    topology: Topology
    points: Float[Array, "n d"]

    @property
    def dimension(self) -> int:
        return self.topology.dimension

    @property
    def _blocks(self) -> dict[str, np.ndarray]:
        return self.topology.blocks

    def _groups(self) -> list[Group]:
        return self.topology.groups

    def _corners(self, vertices: Array) -> Float[Array, "vertices d cells"]:
        points = jnp.asarray(self.points) if is_traced(vertices) else self.points
        return points[vertices.T].transpose(0, 2, 1)

    def _qualities(self) -> list[Float[Array, "checks cells"]]:
        return [qualities(CELLS[kind], self._corners(block)) for kind, block in self._blocks.items()]

    @property
    def quality(self) -> Float[Array, " cells"]:
        """The quality of each cell, from 1 for a regular one to 0 for a flat one."""
        xp = jnp if is_traced(self.points) else np
        with np.errstate(all="ignore"):
            return xp.concatenate([values.min(0) for values in self._qualities()])

    def moved(self, positions: Any) -> UnstructuredMesh:
        xp = jnp if is_traced(positions) else np
        mesh = UnstructuredMesh(self.topology, xp.asarray(positions, float))
        if mesh.points.shape != self.points.shape:
            raise RfemError(f"The new points have shape {mesh.points.shape}; give {self.points.shape}.")
        valid = mesh.quality > 0
        if xp is np and not valid.all():
            raise RfemError(f"The new points invert or flatten {(~valid).sum()} cells; move the nodes less.")
        return UnstructuredMesh(self.topology, mesh.points * xp.where(valid.all(), 1.0, np.nan))

    def _sample(self, region: Any = None, on: Any = None) -> Samples:
        top = self.topology
        if on is None:
            cells = np.flatnonzero(top.region(region))
            centres = np.concatenate([self.points[block].mean(1) for block in top.blocks.values()])
            return Samples(centres[cells], cells)
        sides = top.boundary(on)
        corners = self.points[top.side_vertices[sides]]
        points = 0.4871 * corners + 0.5129 * corners.mean(1, keepdims=True)
        return Samples(points.reshape(-1, self.dimension), np.repeat(top.side_cell[sides], corners.shape[1]))

    def _pieces(self) -> Array:
        return self.topology.pieces

    def _initial_mesh(self, elements: Any) -> UnstructuredMesh:
        if elements is not None:
            raise RfemError("This problem has its own mesh, so `elements` does not apply; leave it out.")
        return self

    def _arrays(self) -> dict[str, np.ndarray]:
        return {"points": self.points, **self._blocks}


jax.tree_util.register_dataclass(UnstructuredMesh, ["points"], ["topology"])
