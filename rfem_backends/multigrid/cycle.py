"""The multigrid cycle, and the conjugate gradients that it preconditions.

A symmetric matrix A = L + D + U is given by its upper triangle D + U throughout.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import splu

Vector: TypeAlias = Float[np.ndarray, " n"]


def whole(upper: sparse.csr_array) -> sparse.csr_array:
    """Return A."""
    return sparse.csr_array(upper + sparse.triu(upper, 1).T)


def galerkin(upper: sparse.csr_array, prolongation: sparse.csr_array) -> sparse.csr_array:
    """Return the upper triangle of P^T A P. A column of P that is zero gets a row of the identity."""
    half = prolongation.T.tocsr() @ (upper @ prolongation - sparse.diags_array(upper.diagonal() / 2) @ prolongation)
    coarse = half + half.T + sparse.diags_array(1.0 * (half.diagonal() == 0))
    return with_short_indices(sparse.triu(coarse, format="csr"))


def with_short_indices(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return the matrix with indices of 32 bits, which pyamg needs."""
    indices, starts = (array.astype(np.int32, copy=False) for array in (matrix.indices, matrix.indptr))
    return sparse.csr_array((matrix.data, indices, starts), matrix.shape)


class Cycle:
    """An approximate inverse of A: a Gauss-Seidel sweep forwards, a coarse correction, and a sweep backwards.

    `prolongations` lead up to A from ever coarser spaces. The coarsest is solved directly, and each other one by two
    cycles of its own (a W-cycle). With no prolongation, the sweeps are all there is.
    """

    def __init__(self, upper: sparse.csr_array, prolongations: Sequence[sparse.csr_array]) -> None:
        self.diagonal = upper.diagonal()
        self._prolongation, *deeper = prolongations or [sparse.csr_array((upper.shape[0], 1))]
        self._restriction = self._prolongation.T
        coarse = galerkin(upper, self._prolongation)
        self._coarse_solve = Cycle(coarse, deeper)._twice if deeper else _factorised(coarse)
        self._upper, self._lower = upper, upper.T.tocsr()

    def __call__(self, r: Vector) -> tuple[Vector, Vector]:
        """Return z, which is about A^-1 r, and A z. All this reads each triangle of A two or three times.

        After the first sweep, (L + D) x = r, so the residual is -U x. After the second, (D + U) z = r - L x.
        """
        x = _substituted(self._lower, r, "forward")
        x += self._prolongation @ self._coarse_solve(self._restriction @ (self.diagonal * x - self._upper @ x))
        rest = r - (self._lower @ x - self.diagonal * x)
        z = _substituted(self._upper, rest, "backward")
        return z, rest + (self._lower @ z - self.diagonal * z)

    def _twice(self, r: Vector) -> Vector:
        z, product = self(r)
        return z + self(r - product)[0]


def _substituted(triangle: sparse.csr_array, b: Vector, sweep: str) -> Vector:
    """Solve with a triangular matrix, which one Gauss-Seidel sweep in the right direction does exactly."""
    from pyamg.relaxation.relaxation import gauss_seidel

    x = np.zeros(len(b))
    gauss_seidel(triangle, x, b, sweep=sweep)
    return x


def _factorised(upper: sparse.csr_array) -> Callable[[Vector], Vector]:
    try:
        return splu(whole(upper).T, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}).solve
    except RuntimeError:  # it is singular
        return lambda b: np.full(len(b), np.nan)


def conjugate_gradients(cycle: Cycle, b: Vector) -> Iterator[tuple[Vector, float]]:
    """Yield ever better solutions of A x = b, each with the norm of its residual r over that of b.

    The norm is sqrt(r . D^-1 r), in which narrow and wide cells count alike. It ends if A is not positive definite.
    """
    x, r, size = np.zeros(len(b)), b.copy(), b @ (b / cycle.diagonal)
    direction, product, previous = np.zeros(len(b)), np.zeros(len(b)), 1.0
    while True:
        z, product_with_z = cycle(r)
        energy = r @ z
        direction = z + energy / previous * direction
        product = product_with_z + energy / previous * product
        curvature, previous = direction @ product, energy
        if not (curvature > 0 and energy > 0):
            return
        x += energy / curvature * direction
        r -= energy / curvature * product
        yield x, float(np.sqrt(r @ (r / cycle.diagonal) / size))
