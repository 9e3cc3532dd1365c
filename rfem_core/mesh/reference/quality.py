"""Signed cell quality: 1 for a regular cell, 0 for a flat one, negative for an inverted one."""

from __future__ import annotations

import functools
import itertools

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.mesh.reference.bernstein import lattice_basis
from rfem_core.mesh.reference.cells import ReferenceCell, child_weights
from rfem_core.mesh.reference.geometry import Geometry, Matrix, determinant
from rfem_core.mesh.reference.lattice import lattice_weights


def qualities(geometry: Geometry, depth: int = 0) -> Float[Array, "checks cells"]:
    """det J / (|J|^2 / d)^(d/2), with J the Jacobian from the regular cell; positive throughout means valid.

    det J is a polynomial, which can dip between any points. So its Bernstein coefficients, which bound it from below,
    stand in for its values. The bound is tighter on a cell that is halved `depth` times.
    """
    cell = geometry.cell
    if geometry.is_affine:
        return (determinant(geometry.offsets) / _regular_determinant(cell, geometry.offsets))[None]
    xi, to_bernstein = _checks(cell, geometry.order, depth)
    jacobian = geometry.jacobian(xi)
    volume = determinant(jacobian)
    if to_bernstein is not None:
        by_part = volume.reshape(-1, len(to_bernstein), volume.shape[-1])
        volume = ops.contract(to_bernstein, by_part, 1).reshape(volume.shape)
    return volume / _regular_determinant(cell, [list(column) for column in zip(*jacobian)])


@functools.cache
def _checks(cell: ReferenceCell, order: int, depth: int) -> tuple[list[np.ndarray], np.ndarray | None]:
    """The points of a lattice in each part of the cell. That of a straight quadrilateral is extreme at its corners."""
    d = cell.dimension
    degree = d * (order - 1) if cell.is_simplex else d * order - 1
    parts = cell.vertices[None]
    for _ in range(depth):
        parts = (child_weights(cell)[:, None] @ parts).reshape(-1, *cell.vertices.shape)
    xi = (lattice_weights(cell.name, degree) @ parts).reshape(-1, d)
    return list(xi.T.copy()[..., None]), lattice_basis(cell, degree).to_bernstein if degree > 1 else None


def _regular_determinant(cell: ReferenceCell, axes: Matrix) -> Array:
    """That of the regular cell with the same mean squared edge as the one that these vectors span.

    For a triangle, the quality is then 4 sqrt(3) area / sum(edge^2).
    """
    d = cell.dimension
    opposite = [[a - b for a, b in zip(*pair)] for pair in itertools.combinations(axes, 2)] if cell.is_simplex else []
    edges = axes + opposite
    mean_square = ops.total(entry**2 for edge in edges for entry in edge) / len(edges)
    return np.sqrt((d + 1) / 2**d) * mean_square ** (d / 2) if cell.is_simplex else mean_square ** (d / 2)
