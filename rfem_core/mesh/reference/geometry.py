"""The map from a reference cell to the cells of a mesh, its Jacobian, and the normals and quality that follow."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Sequence
from typing import Self, TypeAlias

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.mesh.reference.bernstein import lattice_basis
from rfem_core.mesh.reference.cells import ReferenceCell, child_weights
from rfem_core.mesh.reference.lattice import lattice_weights

# A small matrix whose entries are arrays over points and cells. Spelt out like this, its algebra fuses in XLA.
Matrix: TypeAlias = list[list[Array]]

# Newton's method takes this many steps to invert the map, which is enough from the centre of a valid cell.
NEWTON_STEPS = 10
# Only the last steps are differentiated. Two give the exact first and second derivatives.
DIFFERENTIATED_STEPS = 2


class Geometry:
    """The map x(xi) = sum_v N_v(xi) X_v onto straight cells of one kind. Arrays end in an axis of cells.

    All is computed from X_v - X_0, so that a mesh far from the origin costs no digits.
    """

    order = 1

    def __init__(self, cell: ReferenceCell, nodes: Float[Array, "nodes d cells"]) -> None:
        self.cell = cell
        self.origin = nodes[0]
        offsets = nodes[1:] - nodes[:1]
        # Entry [v - 1][a] is coordinate a of X_v - X_0.
        self.offsets: Matrix = [[offsets[v, a] for a in range(cell.dimension)] for v in range(len(offsets))]

    @property
    def is_affine(self) -> bool:
        """Whether the Jacobian is constant in each cell."""
        return self.cell.is_simplex

    def _combined(self, weights: Sequence[Array], axis: int) -> Array:
        return ops.total(weight * offset[axis] for weight, offset in zip(weights[1:], self.offsets))

    def displacement(self, xi: Sequence[Array]) -> list[Array]:
        """Return x(xi) - X_0."""
        weights = self.cell.shape_functions(xi)
        return [self._combined(weights, axis) for axis in range(self.cell.dimension)]

    def position(self, xi: Sequence[Array]) -> Float[Array, "d ... cells"]:
        """Return x(xi)."""
        return ops.stack([self.origin[axis] + shift for axis, shift in enumerate(self.displacement(xi))])

    def centres(self) -> Float[Array, "cells d"]:
        return self.position(list(self.cell.centre[:, None])).T

    def jacobian(self, xi: Sequence[Array]) -> Matrix:
        """Return J[a][r] = dx_a / dxi_r."""
        axes = range(self.cell.dimension)
        if self.cell.is_simplex:
            return [[self.offsets[r][a] for r in axes] for a in axes]
        slopes = self.cell.shape_derivatives(xi)
        return [[self._combined(slopes[r], a) for r in axes] for a in axes]

    def reference_point(
        self, x: Float[Array, "d cells"], differentiated_steps: int = DIFFERENTIATED_STEPS
    ) -> list[Array]:
        """Solve x(xi) = x for one point in each cell, by Newton's method: xi <- xi + J^-1 (x - x(xi))."""
        xi = [centre + 0 * (x - self.origin)[0] for centre in self.cell.centre]
        if self.is_affine:
            return self.newton_step(xi, x)

        def step(xi: Array) -> Array:
            return self._restrained(ops.stop_gradient(ops.stack(self.newton_step(list(xi), x))))

        xi = list(ops.repeated(step, NEWTON_STEPS - differentiated_steps, ops.stop_gradient(ops.stack(xi))))
        for _ in range(differentiated_steps):
            xi = self.newton_step(xi, x)
        return xi

    def _restrained(self, xi: Float[Array, "d cells"]) -> Array:
        return xi

    def newton_step(self, xi: Sequence[Array], x: Float[Array, "d cells"]) -> list[Array]:
        axes, target = range(self.cell.dimension), x - self.origin
        residual = [target[a] - shift for a, shift in enumerate(self.displacement(xi))]
        gradients = inverse_transpose(self.jacobian(xi))
        return [xi[r] + ops.total(gradients[a][r] * residual[a] for a in axes) for r in axes]

    def transformed(self, slopes: Float[Array, "d d cells"]) -> Self:
        """Return the cells under linear maps about their first vertices, with slopes[b, a] = dy_a / dx_b."""
        other, axes = copy.copy(self), range(self.cell.dimension)
        other.offsets = [[ops.total(offset[b] * slopes[b, a] for b in axes) for a in axes] for offset in self.offsets]
        return other


class CurvedGeometry(Geometry):
    """The map x(xi) = sum_v N_v(xi) X_v + sum_k L_k(xi) b_k, for Lagrange's basis L_k and the node offsets b_k."""

    def __init__(
        self, cell: ReferenceCell, nodes: Array, order: int, node_offsets: Float[Array, "nodes d cells"]
    ) -> None:
        super().__init__(cell, nodes)
        self.order = order
        self._basis = lattice_basis(cell, order)
        self._node_offsets = node_offsets

    @property
    def is_affine(self) -> bool:
        return False

    def _curved_part(self, xi: Sequence[Array], order: int) -> list[Array]:
        """Return each component of the second sum (order 0), or of its derivative along xi_(order - 1)."""
        table, axes = self._basis.table(xi, order), range(self.cell.dimension)
        if isinstance(table, np.ndarray) and table.shape[2:] == (1,):  # all cells share the points
            offsets = ops.contract(table[..., 0].T, self._node_offsets, 0)
            return [offsets[:, a] for a in axes]
        shape = (len(table), *[1] * (table.ndim - 2), -1)
        return [(table * self._node_offsets[:, a].reshape(shape)).sum(0) for a in axes]

    def displacement(self, xi: Sequence[Array]) -> list[Array]:
        return [straight + offset for straight, offset in zip(super().displacement(xi), self._curved_part(xi, 0))]

    def jacobian(self, xi: Sequence[Array]) -> Matrix:
        slopes = [self._curved_part(xi, 1 + r) for r in range(self.cell.dimension)]
        return [[entry + slope[a] for entry, slope in zip(row, slopes)] for a, row in enumerate(super().jacobian(xi))]

    def transformed(self, slopes: Float[Array, "d d cells"]) -> Self:
        other = super().transformed(slopes)
        other._node_offsets = ops.total(self._node_offsets[:, b, None] * slopes[b] for b in range(self.cell.dimension))
        return other


def cross(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
    return [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]


def determinant(matrix: Matrix) -> Array:
    """Return the determinant of a 2 x 2 or 3 x 3 matrix."""
    if len(matrix) == 2:
        return matrix[0][0] * matrix[1][1] - matrix[0][1] * matrix[1][0]
    return ops.total(entry * cofactor for entry, cofactor in zip(matrix[0], cross(matrix[1], matrix[2])))


def inverse_transpose(matrix: Matrix, known_determinant: Array | None = None) -> Matrix:
    """Return the cofactors over the determinant. For the Jacobian, entry [a][r] is dxi_r / dx_a."""
    volume = determinant(matrix) if known_determinant is None else known_determinant
    if len(matrix) == 2:
        cofactors = [[matrix[1][1], -matrix[1][0]], [-matrix[0][1], matrix[0][0]]]
    else:
        cofactors = [cross(matrix[i - 2], matrix[i - 1]) for i in range(3)]
    return [[cofactor / volume for cofactor in row] for row in cofactors]


def unit_normals(corners: Float[Array, "faces v d"]) -> Float[Array, "faces d"]:
    """Return the unit normal of each face, which may be traced. A warped quadrilateral gives that at its centre."""
    x = corners.transpose(1, 2, 0)
    if len(x) == 2:
        across = [x[1, 1] - x[0, 1], -(x[1, 0] - x[0, 0])]
    else:
        across = cross(list(x[2] - x[0]), list(x[-1] - x[1]))
    return unit(ops.stack(across).T)


def face_normals(corners: Float[np.ndarray, "faces v d"]) -> Float[np.ndarray, "faces d"]:
    """Return `unit_normals` as a NumPy array."""
    return np.ascontiguousarray(unit_normals(corners))


def unit(vectors: Float[Array, "n d"]) -> Float[Array, "n d"]:
    return vectors / (vectors**2).sum(1, keepdims=True) ** 0.5


def corners_of(points: Float[Array, "n d"], vertices: Array) -> Float[Array, "vertices d cells"]:
    """Return the coordinates of the vertices of some cells, in the layout that `Geometry` takes."""
    return ops.take(points, vertices.T).transpose(0, 2, 1)


def geometry_of(cell: ReferenceCell, points: Float[Array, "n d"], vertices: Array) -> Geometry:
    """Return the geometry of the straight cells with these rows of vertex indices."""
    return Geometry(cell, corners_of(points, vertices))


def qualities(geometry: Geometry, depth: int = 0) -> Float[Array, "checks cells"]:
    """Return values whose least is the quality of each cell: 1 if it is regular, 0 if flat, negative if inverted.

    quality = det J / (|J|^2 / d)^(d/2), with J the Jacobian from the regular cell. det J is a polynomial, which can dip
    between any points, so its Bernstein coefficients, which bound it from below, stand in for its values. The bound is
    tighter on a cell that is halved `depth` times.
    """
    cell = geometry.cell
    if geometry.is_affine:
        return (determinant(geometry.offsets) / _regular_determinant(cell, geometry.offsets))[None]
    xi, to_bernstein = _checked_points(cell, geometry.order, depth)
    jacobian = geometry.jacobian(xi)
    volume = determinant(jacobian)
    if to_bernstein is not None:
        by_part = volume.reshape(-1, len(to_bernstein), volume.shape[-1])
        volume = ops.contract(to_bernstein, by_part, 1).reshape(volume.shape)
    return volume / _regular_determinant(cell, [list(column) for column in zip(*jacobian)])


@functools.cache
def _checked_points(cell: ReferenceCell, order: int, depth: int) -> tuple[list[np.ndarray], np.ndarray | None]:
    """Return a lattice in each part of the cell, and the matrix to Bernstein coefficients unless det J is linear."""
    d = cell.dimension
    degree = d * (order - 1) if cell.is_simplex else d * order - 1
    parts = cell.vertices[None]
    for _ in range(depth):
        parts = (child_weights(cell)[:, None] @ parts).reshape(-1, *cell.vertices.shape)
    xi = (lattice_weights(cell.name, degree) @ parts).reshape(-1, d)
    return list(xi.T.copy()[..., None]), lattice_basis(cell, degree).to_bernstein if degree > 1 else None


def _regular_determinant(cell: ReferenceCell, axes: Matrix) -> Array:
    """Return det J of the regular cell with the same mean squared edge as the cell that these vectors span.

    For a triangle, the quality is then 4 sqrt(3) area / sum(edge^2).
    """
    d = cell.dimension
    opposite = [[a - b for a, b in zip(*pair)] for pair in itertools.combinations(axes, 2)] if cell.is_simplex else []
    edges = axes + opposite
    mean_square = ops.total(entry**2 for edge in edges for entry in edge) / len(edges)
    return np.sqrt((d + 1) / 2**d) * mean_square ** (d / 2) if cell.is_simplex else mean_square ** (d / 2)
