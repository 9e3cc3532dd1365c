"""The multigrid cycle, and the conjugate gradients that it preconditions.

A symmetric matrix A = L + D + U is given by its upper triangle D + U. A residual r is kept as y = (L + D)^-1 r, which
is the first Gauss-Seidel sweep. So a step reads each triangle once, and never multiplies by A (Eisenstat, SIAM J. Sci.
Stat. Comput. 2, 1981).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from scipy import sparse

Vector: TypeAlias = Float[np.ndarray, " n"]


def with_short_indices(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return the matrix with indices of 32 bits, which pyamg needs."""
    indices, starts = (array.astype(np.int32, copy=False) for array in (matrix.indices, matrix.indptr))
    return sparse.csr_array((matrix.data, indices, starts), matrix.shape)


class Correction(NamedTuple):
    """A vector z, with (D + U) z, and with the change (L + D)^-1 A z that it takes off y."""

    z: Vector
    upper_product: Vector
    change: Vector


class Cycle:
    """An approximate inverse of A: a Gauss-Seidel sweep forwards, a coarse correction, and a sweep backwards.

    `coarse_solver` makes a solver from the upper triangle of P^T A P, where P is the `prolongation`.
    """

    def __init__(
        self,
        upper: sparse.csr_array,
        prolongation: sparse.csr_array,
        coarse_solver: Callable[[sparse.csr_array], Callable[[Vector], Vector]],
    ) -> None:
        self.diagonal = upper.diagonal()
        self._upper, self._lower = upper, upper.T.tocsr()
        scaled, restriction = sparse.diags_array(self.diagonal) @ prolongation, prolongation.T.tocsr()
        self._coupling = self._lower @ prolongation - scaled  # L P
        half = restriction @ self._coupling + restriction @ scaled / 2
        # A column of P that is zero gets a row of the identity.
        coarse = half + half.T + sparse.diags_array(1.0 * (half.diagonal() == 0))
        self._coarse_solve = coarse_solver(with_short_indices(sparse.triu(coarse, format="csr")))

    def swept(self, r: Vector) -> Vector:
        """Return y."""
        return _substituted(self._lower, r, "forward")

    def correction(self, y: Vector) -> Correction:
        """Return z, which is about A^-1 r.

        After the first sweep the residual is -U y, which the coarse space turns into a correction P e. The second sweep
        then solves (D + U) z = r - L (y + P e) = D y - L P e.
        """
        e = self._coarse_solve(-(self._coupling.T @ y))
        upper_product = self.diagonal * y - self._coupling @ e
        z = _substituted(self._upper, upper_product, "backward")
        return Correction(z, upper_product, z + self.swept(upper_product - self.diagonal * z))

    def twice(self, r: Vector) -> Vector:
        """Return the result of two cycles. On every level but the first, that makes a W-cycle."""
        y = self.swept(r)
        first = self.correction(y)
        return first.z + self.correction(y - first.change).z


def _substituted(triangle: sparse.csr_array, b: Vector, sweep: str) -> Vector:
    """Solve with a triangular matrix, which one Gauss-Seidel sweep in the right direction does exactly."""
    from pyamg.relaxation.relaxation import gauss_seidel

    x = np.zeros(len(b))
    gauss_seidel(triangle, x, b, sweep=sweep)
    return x


def conjugate_gradients(cycle: Cycle, b: Vector) -> Iterator[tuple[Vector, float]]:
    """Yield ever better solutions of A x = b, each with the norm of its residual over that of b.

    The norm is sqrt(y . D y), in which narrow and wide cells count alike. It ends if A is not positive definite.
    """
    diagonal, y = cycle.diagonal, cycle.swept(b)
    x, size = np.zeros(len(b)), y @ (diagonal * y)
    direction, previous = Correction(x, x, x), 1.0
    while True:
        correction = cycle.correction(y)
        energy = y @ correction.upper_product  # r . z
        direction = Correction(*(new + energy / previous * old for new, old in zip(correction, direction)))
        curvature, previous = direction.z @ (2 * direction.upper_product - diagonal * direction.z), energy  # z . A z
        if not (curvature > 0 and energy > 0):
            return
        x += energy / curvature * direction.z
        y -= energy / curvature * direction.change
        yield x, float(np.sqrt(y @ (diagonal * y) / size))
