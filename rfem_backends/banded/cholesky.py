"""Cholesky factors of a chunk of positive definite matrices, stored as one block-diagonal band for LAPACK."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

import rfem_core as rfem
from rfem_backends.banded.lapack import factorize_band, substitute_band

# LAPACK works in blocks only from this bandwidth.
BLOCKED_BANDWIDTH = 65
# From here on, a band that is widened until LAPACK works in blocks is faster than the narrower one.
WIDEN_FROM_BANDWIDTH = 50
# A band of at most this many numbers is too cheap to repay the search for rows of the identity.
SHORT_BAND_LENGTH = 2**13
MAX_CACHED_SLOTS = 2**22  # bounds the total size of the layouts that are cached for one pattern
MAX_CACHED_LAYOUTS = 256  # bounds their number
MIN_CACHED_LAYOUTS = 2  # one matrix can need two: with its rows of the identity, and without


class Layout(NamedTuple):
    """The band of a matrix, from which some unknowns may be omitted."""

    # For each value of the matrix, its index in the band. Omitted ones land in a spare column, past the last.
    slots: np.ndarray
    # For each column of the band, its unknown.
    unknowns: np.ndarray
    # The indices of the off-diagonal values that are omitted. The layout suits a matrix only if they are zero.
    omitted_couplings: np.ndarray


class CholeskyLayouts:
    """The shape of the band for one pattern, and the layout of each of its matrices."""

    def __init__(self, pattern: rfem.Pattern) -> None:
        bandwidth, position = pattern.band
        if WIDEN_FROM_BANDWIDTH <= bandwidth < BLOCKED_BANDWIDTH:
            bandwidth = BLOCKED_BANDWIDTH
        if position is None:
            position = np.arange(pattern.size)
        self._pattern = pattern
        self.size = pattern.size
        self.bandwidth = bandwidth
        # The numbers in one column, and in a whole band.
        self.stride = bandwidth + 1
        self.length = self.size * self.stride

        # The unknowns, rows and columns in the order that makes the band narrow.
        self._position = position
        self._rows = position[pattern.rows]
        self._cols = position[pattern.cols]

        capacity = max(MIN_CACHED_LAYOUTS, min(MAX_CACHED_LAYOUTS, MAX_CACHED_SLOTS // len(self._rows)))
        self._without = functools.lru_cache(capacity)(self._make_layout)

    def __reduce__(self) -> tuple[type, tuple[rfem.Pattern]]:
        """Leave the cache out of a pickle or a copy."""
        return CholeskyLayouts, (self._pattern,)

    def for_matrix(self, values: np.ndarray) -> Layout:
        """Return the layout of a matrix. It omits rows of the identity, which stand for the nodes in holes."""
        if self.length > SHORT_BAND_LENGTH:
            unit_diagonal = values[: self.size] == 1.0
            layout = self._without(unit_diagonal.tobytes())
            if len(layout.omitted_couplings) == 0 or not values[layout.omitted_couplings].any():
                return layout
        no_unknowns = bytes(self.size)
        return self._without(no_unknowns)

    def _make_layout(self, omitted_unknowns: bytes) -> Layout:
        """Return the layout without these unknowns: a boolean mask, as bytes so that it can be a cache's key."""
        in_band = np.empty(self.size, bool)
        in_band[self._position] = ~np.frombuffer(omitted_unknowns, bool)
        band_column = np.cumsum(in_band) - 1

        stored = in_band[self._rows] & in_band[self._cols]
        i = band_column[self._rows]
        j = band_column[self._cols]
        spare_slot = in_band.sum() * self.stride
        return Layout(
            slots=np.where(stored, np.minimum(i, j) * self.stride + np.abs(i - j), spare_slot),
            unknowns=np.argsort(self._position)[in_band],
            omitted_couplings=self.size + np.flatnonzero(~stored[self.size :]),
        )


class _Block(NamedTuple):
    """One matrix, in the columns from `start` to before `stop`."""

    layout: Layout
    start: int
    stop: int


class CholeskyWorkspace:
    """One worker's band. It holds the latest factor, so that the adjoint solve can reuse it."""

    def __init__(self, layouts: CholeskyLayouts) -> None:
        self._layouts = layouts
        self._band = np.empty(0)
        self._factorized_chunk: slice | None = None

    def __reduce__(self) -> tuple[type, tuple[CholeskyLayouts]]:
        """Leave the factor out of a pickle or a copy."""
        return CholeskyWorkspace, (self._layouts,)

    def forget_factor(self) -> None:
        self._factorized_chunk = None

    def solve(self, values: np.ndarray, x: np.ndarray, chunk: slice | None) -> None:
        """Overwrite the right-hand sides `x` with the solutions. A matrix that is not positive definite gives NaN.

        `x` has the shape (matrices, loads, n). `chunk` says which part of the batch the matrices `values` are. With
        None, their factor is not reused.
        """
        blocks = self._blocks(values)
        if chunk is None or chunk != self._factorized_chunk:
            self._factorized_chunk = None
            if not self._factorize(blocks, values):
                self._isolate_failure(values, x)
                return
            self._factorized_chunk = chunk
        for load in range(x.shape[1]):
            self._substitute(blocks, x[:, load])

    def _blocks(self, values: np.ndarray) -> list[_Block]:
        blocks = []
        start = 0
        for matrix_values in values:
            layout = self._layouts.for_matrix(matrix_values)
            stop = start + len(layout.unknowns)
            blocks.append(_Block(layout, start, stop))
            start = stop
        return blocks

    def _factorize(self, blocks: list[_Block], values: np.ndarray) -> bool:
        stride = self._layouts.stride
        length_with_spare_column = len(blocks) * self._layouts.length + stride
        if len(self._band) < length_with_spare_column:
            self._band = np.empty(length_with_spare_column)
        for block, matrix_values in zip(blocks, values):
            # The spare column of a block is the first of the next one, which clears it.
            columns = self._band[block.start * stride : (block.stop + 1) * stride]
            columns.fill(0.0)
            columns[block.layout.slots] = matrix_values
        return factorize_band(self._band, blocks[-1].stop, self._layouts.bandwidth)

    def _substitute(self, blocks: list[_Block], x: np.ndarray) -> None:
        joined = np.concatenate([rhs[block.layout.unknowns] for block, rhs in zip(blocks, x)])
        substitute_band(self._band, len(joined), self._layouts.bandwidth, joined)
        for block, solution in zip(blocks, x):
            solution[block.layout.unknowns] = joined[block.start : block.stop]

    def _isolate_failure(self, values: np.ndarray, x: np.ndarray) -> None:
        """Solve each matrix alone, so that a bad one does not spoil those beside it."""
        if len(x) == 1:
            x[:] = np.nan
            return
        for i in range(len(x)):
            self.solve(values[i : i + 1], x[i : i + 1], chunk=None)
