"""Reference cells, with vertices in VTK's and Gmsh's order."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from rfem_core.util.arrays import Array


@dataclass(frozen=True, eq=False)
class Cell:
    name: str
    vertices: Float[Array, "vertices d"]
    # Outward-oriented. A cube lists its faces as (x low, x high, y low, ...).
    faces: list[list[int]]
    face_kind: str
    # The order of the vertices that reverses the orientation.
    mirrored: list[int]

    @property
    def dimension(self) -> int:
        return self.vertices.shape[1]

    @property
    def simplex(self) -> bool:
        return len(self.vertices) == self.dimension + 1

    def shape_functions(self, xi: Float[Array, "d ..."]) -> tuple[list[Array], list[list[Array]]]:
        """The (multi)linear function of each vertex, and its derivative along each reference axis."""
        d = self.dimension
        if self.simplex:
            slopes = np.vstack([-np.ones(d), np.eye(d)])
            return [1 - sum(xi), *xi], [[slope + 0 * xi[0] for slope in row] for row in slopes.T]

        def product(vertex: Array, skip: int) -> Array:
            result = 1 + 0 * xi[0]
            for a, high in enumerate(vertex):
                result = result * (2 * high - 1 if a == skip else xi[a] if high else 1 - xi[a])
            return result

        return [product(v, -1) for v in self.vertices], [[product(v, a) for v in self.vertices] for a in range(d)]

    def outside(self, xi: Float[Array, "d ..."]) -> Array:
        """How far reference points lie outside the cell; at most zero inside."""
        return np.maximum(-np.min(xi, 0), np.sum(xi, 0) - 1 if self.simplex else np.max(xi, 0) - 1)


def _cell(name: str, vertices: str, faces: str, face_kind: str, mirrored: str) -> Cell:
    def rows(text: str) -> list[list[int]]:
        return [[int(digit) for digit in word] for word in text.split()]

    return Cell(name, np.array(rows(vertices), float), rows(faces), face_kind, rows(mirrored)[0])


CELLS = {
    cell.name: cell
    for cell in (
        _cell("line", "0 1", "0 1", "vertex", "10"),
        _cell("triangle", "00 10 01", "01 12 20", "line", "021"),
        _cell("quad", "00 10 11 01", "30 12 01 23", "line", "0321"),
        _cell("tetra", "000 100 010 001", "021 013 032 123", "triangle", "0213"),
        _cell("hexahedron", "000 100 110 010 001 101 111 011", "0473 1265 0154 3762 0321 4567", "quad", "03214765"),
    )
}
CUBES = {1: CELLS["line"], 2: CELLS["quad"], 3: CELLS["hexahedron"]}


def determinant(matrix: list[list[Array]]) -> Array:
    """The determinant of a 2 x 2 or 3 x 3 matrix whose entries are arrays."""
    return sum(entry * cofactor for entry, cofactor in zip(matrix[0], cofactors(matrix)[0]))


def cofactors(m: list[list[Array]]) -> list[list[Array]]:
    """The determinant times the inverse transpose."""
    if len(m) == 2:
        return [[m[1][1], -m[1][0]], [-m[0][1], m[0][0]]]
    return [[m[i - 2][j - 2] * m[i - 1][j - 1] - m[i - 2][j - 1] * m[i - 1][j - 2] for j in range(3)] for i in range(3)]


def jacobian(corners: Float[Array, "vertices d cells"], slopes: list[list[Array]]) -> list[list[Array]]:
    """J[a][r] = dx_a / dxi_r. Built from edge vectors, so that an offset of the mesh costs no digits."""
    edges = [corner - corners[0] for corner in corners[1:]]
    return [[sum(s * edge[a] for s, edge in zip(row[1:], edges)) for row in slopes] for a in range(len(slopes))]
