"""Reference cells, with vertices in VTK's and Gmsh's order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.mesh.reference.lattice import CORNERS
from rfem_core.mesh.reference.tables import FACE_KINDS, FACES, corner_lists

_MIRRORED = {"line": "10", "triangle": "021", "quad": "0321", "tetra": "0213", "hexahedron": "03214765"}
# A vertex of a child lies midway between two of its parent, which may be the same. Each vertex of the parent has a
# child, and a simplex has these in its middle too. Those of a tetrahedron share the diagonal from 02 to 13.
_MIDDLE_CHILDREN = {"triangle": ["01 12 20"], "tetra": ["01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"]}


@dataclass(frozen=True, eq=False)
class ReferenceCell:
    """The unit simplex or the unit cube. A point `xi` in it is one array for each coordinate."""

    name: str
    vertices: Float[np.ndarray, "vertices d"]
    faces: list[list[int]]
    face_kind: str
    # The order of the vertices that reverses the orientation.
    mirrored: list[int]

    @property
    def dimension(self) -> int:
        return self.vertices.shape[1]

    @property
    def centre(self) -> Float[np.ndarray, " d"]:
        return self.vertices.mean(0)

    @property
    def is_simplex(self) -> bool:
        return len(self.vertices) == self.dimension + 1

    def shape_functions(self, xi: Sequence[Array]) -> list[Array]:
        """Return N_v(xi), the linear or multilinear function that is 1 at vertex v and 0 at the others."""
        if self.is_simplex:
            return [1 - ops.total(xi), *xi]
        return [ops.product(_line_factors(vertex, xi)) for vertex in self.vertices]

    def weights_at(self, xi: Float[np.ndarray, "... d"]) -> Float[np.ndarray, "... vertices"]:
        return np.stack(self.shape_functions(list(np.moveaxis(xi, -1, 0))), -1)

    def shape_derivatives(self, xi: Sequence[Array]) -> list[list[Array]]:
        """Return dN_v / dxi_r, as entry [r][v]."""
        one = 1 + 0 * xi[0]
        if self.is_simplex:
            slopes = np.hstack([-np.ones((self.dimension, 1)), np.eye(self.dimension)])
            return [[slope * one for slope in row] for row in slopes]

        def derivative(vertex: np.ndarray, axis: int) -> Array:
            factors = _line_factors(vertex, xi)
            factors[axis] = (2 * vertex[axis] - 1) * one
            return ops.product(factors)

        return [[derivative(vertex, axis) for vertex in self.vertices] for axis in range(self.dimension)]

    def distance_outside(self, xi: Float[Array, "d ..."]) -> Array:
        """Return how far reference points lie outside the cell, which is at most zero inside."""
        farthest = xi.sum(0) if self.is_simplex else xi.max(0)
        return ops.namespace(xi).maximum(-xi.min(0), farthest - 1)

    def nearest_inside(self, xi: Float[Array, "d ..."]) -> Float[Array, "d ..."]:
        """Return a point of the cell that is about the nearest to each reference point."""
        xp = ops.namespace(xi)
        xi = xp.clip(xi, 0, 1)
        return xi / xp.maximum(xi.sum(0), 1) if self.is_simplex else xi


def _line_factors(vertex: np.ndarray, xi: Sequence[Array]) -> list[Array]:
    return [t if is_high else 1 - t for is_high, t in zip(vertex, xi)]


CELLS = {
    name: ReferenceCell(name, CORNERS[name].astype(float), FACES[name], FACE_KINDS[name], corner_lists(mirrored)[0])
    for name, mirrored in _MIRRORED.items()
}
CUBES = {1: CELLS["line"], 2: CELLS["quad"], 3: CELLS["hexahedron"]}


def child_weights(cell: ReferenceCell) -> Float[np.ndarray, "children vertices parent_vertices"]:
    """Return the cells that halving every edge makes, by the weights of their vertices in the parent."""
    corners = range(len(cell.vertices))
    middle = map(corner_lists, _MIDDLE_CHILDREN.get(cell.name, []))
    pairs = [*([[v, w] for w in corners] for v in corners), *middle]
    return cell.weights_at(cell.vertices[np.array(pairs)].mean(2))
