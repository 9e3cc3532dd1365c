"""Signed cell quality: 1 for a regular cell, 0 for a flat one, negative for an inverted one."""

from __future__ import annotations

import itertools
from functools import reduce

import numpy as np
from jaxtyping import Float

from rfem_core.mesh.geometry import Geometry, determinant
from rfem_core.util import ops
from rfem_core.util.arrays import Array

# From the values of a quadratic at 0, 1/2 and 1 to its Bernstein coefficients.
_TO_BERNSTEIN = np.array([[1.0, 0.0, 0.0], [-0.5, 2.0, -0.5], [0.0, 0.0, 1.0]])
_TO_BERNSTEIN_3D = reduce(np.kron, [_TO_BERNSTEIN] * 3)


def qualities(geometry: Geometry) -> Float[Array, "checks cells"]:
    """det J / (|J|^2 / d)^(d/2), with J the Jacobian from the regular cell; positive throughout means valid."""
    if geometry.cell.is_simplex:
        return _simplex_quality(geometry)[None]
    return _cube_qualities(geometry)


def _simplex_quality(geometry: Geometry) -> Float[Array, " cells"]:
    """The volume over that of the regular simplex with the same mean squared edge.

    For a triangle this is 4 sqrt(3) area / sum(edge^2).
    """
    d = geometry.cell.dimension
    opposite = [[a - b for a, b in zip(*pair)] for pair in itertools.combinations(geometry.offsets, 2)]
    edges = geometry.offsets + opposite
    mean_square = ops.total(entry**2 for edge in edges for entry in edge) / len(edges)
    regular_determinant = np.sqrt((d + 1) / 2**d) * mean_square ** (d / 2)
    return determinant(geometry.offsets) / regular_determinant


def _cube_qualities(geometry: Geometry) -> Float[Array, "checks cells"]:
    """A quadrilateral is checked at its corners, where its determinant is extreme.

    A hexahedron can be inverted between valid corners, so the Bernstein coefficients of its determinant, which
    bound it from below, stand in for the values.
    """
    d = geometry.cell.dimension
    along_axis = (0.0, 1.0) if d == 2 else (0.0, 0.5, 1.0)
    xi = np.array(list(itertools.product(along_axis, repeat=d))).T[..., None]
    jacobian = geometry.jacobian(list(xi))
    volume = determinant(jacobian)
    if d == 3:
        volume = ops.contract(_TO_BERNSTEIN_3D, volume, 0)
    squared_norm = ops.total(entry**2 for row in jacobian for entry in row)
    return volume / (squared_norm / d) ** (d / 2)
