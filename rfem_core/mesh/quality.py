"""Signed cell quality: 1 for a regular cell, 0 for a flat one, negative for an inverted one."""

from __future__ import annotations

import itertools

import numpy as np
from jaxtyping import Float

from rfem_core.mesh.cells import Cell, determinant, jacobian
from rfem_core.util.arrays import Array

# From the values of a quadratic at 0, 1/2 and 1 to its Bernstein coefficients.
_BERNSTEIN = np.array([[1.0, 0.0, 0.0], [-0.5, 2.0, -0.5], [0.0, 0.0, 1.0]])


def qualities(cell: Cell, corners: Float[Array, "vertices d cells"]) -> Float[Array, "checks cells"]:
    """det J / (|J|^2 / d)^(d/2), with J the Jacobian from the regular cell; positive throughout means valid.

    For a triangle this is 4 sqrt(3) area / sum(edge^2). A quadrilateral is checked at its corners, where its
    determinant is extreme. A hexahedron can be inverted between valid corners, so the Bernstein coefficients
    of its determinant, which bound it from below, stand in for the values.
    """
    d = cell.dimension
    if cell.simplex:
        edges = [corner - corners[0] for corner in corners[1:]]
        squares = sum(((a - b) ** 2).sum(0) for a, b in itertools.combinations(corners, 2))
        volume = determinant([[edge[a] for edge in edges] for a in range(d)]) * np.sqrt(2**d / (d + 1))
        return (volume / (2 * squares / (d * (d + 1))) ** (d / 2))[None]
    xi = np.array(list(itertools.product((0.0, 1.0) if d == 2 else (0.0, 0.5, 1.0), repeat=d))).T
    matrix = jacobian(corners, cell.shape_functions(xi[..., None])[1])
    volume = determinant(matrix)
    if d == 3:
        volume = np.kron(np.kron(_BERNSTEIN, _BERNSTEIN), _BERNSTEIN) @ volume
    return volume / (sum(entry**2 for row in matrix for entry in row) / d) ** (d / 2)
