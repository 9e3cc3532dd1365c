"""LU factors of a chunk of general matrices, as one block-diagonal band."""

from __future__ import annotations

import numpy as np

import rfem_core as rfem
from rfem_backends.banded.lapack import factorize_general_band, substitute_general_band


class LuLayout:
    """Where the values of a matrix go in the band."""

    def __init__(self, pattern: rfem.Pattern) -> None:
        self.pattern = pattern
        self.bandwidth, position = pattern.band
        self.position = np.arange(pattern.size) if position is None else position
        self.unknowns = np.argsort(self.position)
        stride = 3 * self.bandwidth + 1
        self.length = pattern.size * stride
        i, j = self.position[pattern.rows], self.position[pattern.cols]
        self.slots = j * stride + 2 * self.bandwidth + (i - j)


class LuFactors:
    """The factors of a chunk. Rows and columns are scaled to like sizes, so that pivoting is fair to small cells."""

    def __init__(self, layout: LuLayout, values: np.ndarray) -> None:
        self._layout = layout
        pattern = layout.pattern
        sizes = np.array([np.bincount(pattern.rows, np.abs(entries), pattern.size) for entries in values])
        self._scales = 1 / np.sqrt(np.where(sizes > 0, sizes, 1.0))
        self._band = np.zeros((len(values), layout.length))
        for band, entries, scales in zip(self._band, values, self._scales):
            band[layout.slots] = entries * scales.take(pattern.rows) * scales.take(pattern.cols)
        self._pivots = None
        if np.isfinite(sizes).all():
            self._pivots = factorize_general_band(self._band, sizes.size, layout.bandwidth)
        # One bad matrix must not spoil those beside it.
        is_spoilt = self._pivots is None and len(values) > 1
        self._alone = [LuFactors(layout, entries[None]) for entries in values] if is_spoilt else []

    def solve(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        """Return the solution of each matrix for its right-hand side. A singular matrix gives NaN."""
        if self._alone:
            return np.concatenate([factors.solve(b[None], transposed) for factors, b in zip(self._alone, rhs)])
        if self._pivots is None:
            return np.full(rhs.shape, np.nan)
        x = (self._scales * rhs).take(self._layout.unknowns, 1)
        substitute_general_band(self._band, self._pivots, self._layout.bandwidth, x, transposed)
        return self._scales * x.take(self._layout.position, 1)
