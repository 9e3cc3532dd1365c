"""Flexible GMRES (Saad, 1993), for a matrix that is near another one whose solver is at hand."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gcrotmk

from rfem_core.arrays.types import TINY


def flexible_gmres(
    matrix: sparse.sparray,
    rhs: np.ndarray,
    preconditioner: Callable[[np.ndarray], np.ndarray],
    tolerance: float,
    *,
    steps: int,
    cycles: int = 1,
) -> tuple[np.ndarray, bool]:
    """Return x, and whether its relative residual is within `tolerance`, in the scaling of the diagonal.

    It takes up to so many `cycles` of so many `steps`. If the preconditioner fails, x is NaN.
    """
    scales = np.sqrt(np.abs(matrix.diagonal()) + TINY)

    def preconditioned(residual: np.ndarray) -> np.ndarray:
        if not np.isfinite(x := preconditioner(scales * residual)).all():
            raise np.linalg.LinAlgError
        return scales * x

    scaled = LinearOperator(matrix.shape, lambda y: matrix @ (y / scales) / scales, dtype=float)
    inverse, load = LinearOperator(matrix.shape, preconditioned, dtype=float), rhs / scales
    try:
        y, _ = gcrotmk(scaled, load, rtol=tolerance, maxiter=cycles, M=inverse, m=steps, k=0)
    except np.linalg.LinAlgError:
        return np.full(len(rhs), np.nan), False
    return y / scales, bool(np.linalg.norm(scaled @ y - load) <= tolerance * np.linalg.norm(load))
