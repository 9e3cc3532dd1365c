"""A small mesh of the domain around one point, in layers that shrink geometrically towards it.

The cells that hold the point give the directions: each of their faces that lies away from it spans a cone, and
the cones are cut into simplices. All layers are alike, so a power of the distance shows as a constant ratio.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from rfem_core.arrays.types import consecutive_slices
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.data import MeshData
from rfem_core.mesh.names import Chosen
from rfem_core.mesh.reference.cells import CELLS
from rfem_core.mesh.reference.geometry import face_normals
from rfem_core.mesh.refine.local import BETWEEN_LAYERS
from rfem_core.mesh.topology.topology import Topology
from rfem_core.mesh.unstructured.mesh import UnstructuredMesh
from rfem_core.mesh.unstructured.validity import oriented

# The number of layers around the innermost cells.
LAYERS = 7
# The radius of each layer over that of the one around it.
LAYER_RATIO = 0.25
# A vertex whose shape function is below this at the point lies away from it.
LEAST_WEIGHT = 1e-7


class _Cone(NamedTuple):
    """A cone from the point: the row of `mesh.cells` that it lies in, and its far face's vertices, ascending."""

    row: int
    far: list[int]


class SubmodelMesh:
    """The `mesh` around a point, and in `layers` the layer of each cell, from 0 outside to `LAYERS` at the point."""

    def __init__(self, coarse: Mesh, point: Float[np.ndarray, " d"], least_radius: float) -> None:
        self.point = point
        d = coarse.dimension
        # The direction from the point to each vertex. In a curved cell, it is the tangent.
        self._directions: dict[int, np.ndarray] = {}
        self._supports: list[set[int]] = []
        cones = list(self._cones(coarse))
        self._rays = np.unique([cone.far for cone in cones])
        rays = np.array([self._directions[vertex] for vertex in self._rays])
        corners = rays[np.searchsorted(self._rays, [cone.far for cone in cones])]
        heights = np.abs((face_normals(corners) * corners[:, 0]).sum(1))
        self.radius = max(heights.min(), least_radius)
        radii = self.radius * LAYER_RATIO ** np.arange(LAYERS + 1)
        rings = radii[:, None, None] * rays / np.linalg.norm(rays, axis=1, keepdims=True)
        nodes = point + np.vstack([rings.reshape(-1, d), np.zeros(d)])

        cells, layers = [], []
        rows: list[int] = []
        for cone in cones:
            ring = np.searchsorted(self._rays, cone.far)
            for layer, simplex in itertools.product(range(LAYERS), BETWEEN_LAYERS[d]):
                cells.append([(layer + inner) * len(rays) + ring[vertex] for vertex, inner in simplex])
                layers.append(layer)
            cells.append([*(LAYERS * len(rays) + ring), len(nodes) - 1])
            layers.append(LAYERS)
            rows += [cone.row] * (len(cells) - len(rows))
        self.layers, self._rows = np.array(layers), np.array(rows)
        kind = "triangle" if d == 2 else "tetra"
        self._topology = Topology(MeshData(nodes, {kind: oriented(kind, np.array(cells), nodes)}, []))
        self.mesh = UnstructuredMesh(self._topology, nodes)

    def _cones(self, coarse: Mesh) -> Iterator[_Cone]:
        rows = np.searchsorted(coarse.stored_cells, coarse.holding(self.point[None]).cell)
        blocks = coarse.cells_by_kind
        for (kind, block), span in zip(blocks.items(), consecutive_slices([len(b) for b in blocks.values()])):
            cell = CELLS[kind]
            for row in rows[(span.start <= rows) & (rows < span.stop)]:
                vertices = block[row - span.start]
                geometry = coarse.geometry(kind, np.array([row - span.start]))
                xi = list(cell.nearest_inside(np.array(geometry.reference_point(self.point[:, None]))))
                rays = np.asarray(coarse.points)[vertices] - self.point
                if geometry.order > 1:
                    rays = (cell.vertices - np.ravel(xi)) @ np.array(geometry.jacobian(xi))[..., 0].T
                self._directions.update(zip(vertices, rays))
                support = set(vertices[np.ravel(cell.shape_functions(xi)) > LEAST_WEIGHT])
                self._supports.append(support)
                for face in (vertices[corners] for corners in cell.faces if not support <= set(vertices[corners])):
                    # A quadrilateral is cut from its lowest vertex.
                    face = np.roll(face, -face.argmin())
                    parts = [face] if len(face) < 4 else [face[:3], face[[0, 2, 3]]]
                    yield from (_Cone(row, sorted(part)) for part in parts)

    @property
    def cut(self) -> Chosen:
        """The sides where the rest of the domain is cut off."""
        return Chosen(self._topology.side_vertices.max(1) < len(self._rays))

    def region(self, coarse_cells: Bool[np.ndarray, " rows"]) -> Chosen:
        return Chosen(coarse_cells[self._rows])

    def boundary(self, coarse_faces: Int[np.ndarray, "faces v"]) -> Chosen:
        """Return the sides that lie on these faces of the coarse mesh."""
        sides = self._topology.side_vertices
        is_apex = sides == len(self._topology.points) - 1
        parents = self._rays[sides % len(self._rays)]
        chosen = np.zeros(len(sides), bool)
        for face in coarse_faces[np.isin(coarse_faces, list(set.union(*self._supports))).any(1)]:
            if any(support <= set(face) for support in self._supports):
                chosen |= (np.isin(parents, face) | is_apex).all(1)
        return Chosen(chosen & ~self.cut.mask)
