"""Solves a chunk of a batch as one block-diagonal band."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rfem_backends.band_layout import BandLayouts, Layout
from rfem_backends.lapack import factorize_band, substitute_band


class _Block(NamedTuple):
    """One matrix, in the columns from `start` to before `stop`."""

    layout: Layout
    start: int
    stop: int


class BandWorkspace:
    """One worker's band. It holds the latest factor, so that the adjoint solve can reuse it."""

    def __init__(self, layouts: BandLayouts) -> None:
        self._layouts = layouts
        self._band = np.empty(0)
        self._factorized_chunk: slice | None = None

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
        """One bad matrix must not spoil those beside it, so solve each alone."""
        if len(x) == 1:
            x[:] = np.nan
            return
        for i in range(len(x)):
            self.solve(values[i : i + 1], x[i : i + 1], chunk=None)
