"""Reference cells, with vertices in VTK's and Gmsh's order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from rfem_core.files.mesh_data import FACE_KINDS, FACES, corner_lists
from rfem_core.util import ops
from rfem_core.util.arrays import Array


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
    def is_simplex(self) -> bool:
        return len(self.vertices) == self.dimension + 1

    def shape_functions(self, xi: Sequence[Array]) -> list[Array]:
        """N_v(xi), the linear or multilinear function that is 1 at vertex v and 0 at the others."""
        if self.is_simplex:
            return [1 - ops.total(xi), *xi]
        return [ops.product(_line_factors(vertex, xi)) for vertex in self.vertices]

    def shape_derivatives(self, xi: Sequence[Array]) -> list[list[Array]]:
        """dN_v / dxi_r, as entry [r][v]."""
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
        """How far reference points lie outside the cell; at most zero inside."""
        farthest = xi.sum(0) if self.is_simplex else xi.max(0)
        return ops.namespace(xi).maximum(-xi.min(0), farthest - 1)


def _line_factors(vertex: np.ndarray, xi: Sequence[Array]) -> list[Array]:
    return [t if is_high else 1 - t for is_high, t in zip(vertex, xi)]


def _cell(name: str, vertices: str, mirrored: str) -> ReferenceCell:
    corners = np.array(corner_lists(vertices), float)
    return ReferenceCell(name, corners, FACES[name], FACE_KINDS[name], corner_lists(mirrored)[0])


CELLS = {
    cell.name: cell
    for cell in (
        _cell("line", "0 1", "10"),
        _cell("triangle", "00 10 01", "021"),
        _cell("quad", "00 10 11 01", "0321"),
        _cell("tetra", "000 100 010 001", "0213"),
        _cell("hexahedron", "000 100 110 010 001 101 111 011", "03214765"),
    )
}
CUBES = {1: CELLS["line"], 2: CELLS["quad"], 3: CELLS["hexahedron"]}
