"""The map from a reference cell to the cells of a mesh, and its Jacobian."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.mesh.reference.bernstein import lattice_basis
from rfem_core.mesh.reference.cells import ReferenceCell

# A small matrix whose entries are arrays over points and cells. Spelt out like this, its algebra fuses in XLA.
Matrix: TypeAlias = list[list[Array]]

# Enough for a valid cell, starting from its centre.
NEWTON_STEPS = 10
# The last steps carry the first and second derivatives of the point that it finds.
FREE_STEPS = 2


class Geometry:
    """x(xi) = sum_v N_v(xi) X_v, for cells of one kind. Arrays end in an axis of cells.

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
        """x(xi) - X_0."""
        weights = self.cell.shape_functions(xi)
        return [self._combined(weights, axis) for axis in range(self.cell.dimension)]

    def position(self, xi: Sequence[Array]) -> Float[Array, "d ... cells"]:
        """x(xi)."""
        return ops.stack([self.origin[axis] + shift for axis, shift in enumerate(self.displacement(xi))])

    def jacobian(self, xi: Sequence[Array]) -> Matrix:
        """J[a][r] = dx_a / dxi_r."""
        axes = range(self.cell.dimension)
        if self.cell.is_simplex:
            return [[self.offsets[r][a] for r in axes] for a in axes]
        slopes = self.cell.shape_derivatives(xi)
        return [[self._combined(slopes[r], a) for r in axes] for a in axes]

    def reference_point(self, x: Float[Array, "d cells"], free_steps: int = FREE_STEPS) -> list[Array]:
        """The xi with x(xi) = x, for one point in each cell, by Newton's method. Only free steps have derivatives."""
        xi = [centre + 0 * (x - self.origin)[0] for centre in self.cell.centre]
        if self.is_affine:
            return self.newton_step(xi, x)

        def step(xi: Array) -> Array:
            return self._restrained(ops.stop_gradient(ops.stack(self.newton_step(list(xi), x))))

        xi = list(ops.repeated(step, NEWTON_STEPS - free_steps, ops.stop_gradient(ops.stack(xi))))
        for _ in range(free_steps):
            xi = self.newton_step(xi, x)
        return xi

    def _restrained(self, xi: Float[Array, "d cells"]) -> Array:
        return xi

    def newton_step(self, xi: Sequence[Array], x: Float[Array, "d cells"]) -> list[Array]:
        axes, target = range(self.cell.dimension), x - self.origin
        residual = [target[a] - shift for a, shift in enumerate(self.displacement(xi))]
        gradients = inverse_transpose(self.jacobian(xi))
        return [xi[r] + ops.total(gradients[a][r] * residual[a] for a in axes) for r in axes]

    def transformed(self, slopes: Float[Array, "d d cells"]) -> Geometry:
        """Each cell under a linear map about its first vertex. Entry [b, a] takes x_b to x_a."""
        other, axes = copy.copy(self), range(self.cell.dimension)
        other.offsets = [[ops.total(offset[b] * slopes[b, a] for b in axes) for a in axes] for offset in self.offsets]
        return other


class CurvedGeometry(Geometry):
    """x(xi) = sum_v N_v(xi) X_v + sum_k L_k(xi) b_k, for Lagrange's functions L_k and the bends b_k at their nodes."""

    def __init__(
        self, cell: ReferenceCell, nodes: Array, order: int, node_offsets: Float[Array, "nodes d cells"]
    ) -> None:
        super().__init__(cell, nodes)
        self.order = order
        self._basis = lattice_basis(cell, order)
        self._bends = node_offsets

    @property
    def is_affine(self) -> bool:
        return False

    def bend(self, xi: Sequence[Array], order: int) -> list[Array]:
        """Each component of the second sum (order 0), or of its derivative along xi_(order - 1)."""
        table, axes = self._basis.table(xi, order), range(self.cell.dimension)
        if isinstance(table, np.ndarray) and table.shape[2:] == (1,):  # all cells share the points
            bend = ops.contract(table[..., 0].T, self._bends, 0)
            return [bend[:, a] for a in axes]
        shape = (len(table), *[1] * (table.ndim - 2), -1)
        return [(table * self._bends[:, a].reshape(shape)).sum(0) for a in axes]

    def displacement(self, xi: Sequence[Array]) -> list[Array]:
        return [straight + bend for straight, bend in zip(super().displacement(xi), self.bend(xi, 0))]

    def jacobian(self, xi: Sequence[Array]) -> Matrix:
        slopes = [self.bend(xi, 1 + r) for r in range(self.cell.dimension)]
        return [[entry + slope[a] for entry, slope in zip(row, slopes)] for a, row in enumerate(super().jacobian(xi))]

    def transformed(self, slopes: Float[Array, "d d cells"]) -> Geometry:
        other: Any = super().transformed(slopes)
        other._bends = ops.total(self._bends[:, b, None] * slopes[b] for b in range(self.cell.dimension))
        return other


def cross(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
    return [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]


def determinant(matrix: Matrix) -> Array:
    """Of a 2 x 2 or 3 x 3 matrix."""
    if len(matrix) == 2:
        return matrix[0][0] * matrix[1][1] - matrix[0][1] * matrix[1][0]
    return ops.total(entry * cofactor for entry, cofactor in zip(matrix[0], cross(matrix[1], matrix[2])))


def inverse_transpose(matrix: Matrix, known_determinant: Array | None = None) -> Matrix:
    """The cofactors over the determinant. For the Jacobian, entry [a][r] is dxi_r / dx_a."""
    volume = determinant(matrix) if known_determinant is None else known_determinant
    if len(matrix) == 2:
        cofactors = [[matrix[1][1], -matrix[1][0]], [-matrix[0][1], matrix[0][0]]]
    else:
        cofactors = [cross(matrix[i - 2], matrix[i - 1]) for i in range(3)]
    return [[cofactor / volume for cofactor in row] for row in cofactors]


def corners_of(points: Float[Array, "n d"], vertices: Array) -> Float[Array, "vertices d cells"]:
    return ops.take(points, vertices.T).transpose(0, 2, 1)


def geometry_of(cell: ReferenceCell, points: Float[Array, "n d"], vertices: Array) -> Geometry:
    """The geometry of the straight cells with these rows of vertex indices."""
    return Geometry(cell, corners_of(points, vertices))
