"""Where the values of a sparse matrix go in LAPACK's band storage."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

import rfem_core as rfem

# LAPACK works in blocks only from this bandwidth.
BLOCKED_BANDWIDTH = 65
# From here on, a band that is widened until LAPACK works in blocks is faster than the narrower one.
WIDEN_FROM_BANDWIDTH = 50
# A band of at most this many numbers is too cheap to repay the search for rows of the identity.
SHORT_BAND_LENGTH = 2**13
# The cache of layouts is bounded by their total size, in slots, and by their number.
CACHED_SLOTS = 2**22
MAX_CACHED_LAYOUTS = 256
# One matrix can need two layouts: with its rows of the identity, and without.
MIN_CACHED_LAYOUTS = 2


class Layout(NamedTuple):
    """The band of a matrix, from which some unknowns may be omitted."""

    # For each value of the matrix, its index in the band. Omitted ones land in a spare column, past the last.
    slots: np.ndarray
    # For each column of the band, its unknown.
    unknowns: np.ndarray
    # The indices of the off-diagonal values that are omitted. The layout suits a matrix only if they are zero.
    omitted_couplings: np.ndarray


class BandLayouts:
    """The shape of the band for one pattern, and the layout of each of its matrices."""

    def __init__(self, pattern: rfem.Pattern) -> None:
        bandwidth, position = pattern.band
        if WIDEN_FROM_BANDWIDTH <= bandwidth < BLOCKED_BANDWIDTH:
            bandwidth = BLOCKED_BANDWIDTH
        if position is None:
            position = np.arange(pattern.size)
        self.size = pattern.size
        self.bandwidth = bandwidth
        # The numbers in one column, and in a whole band.
        self.stride = bandwidth + 1
        self.length = self.size * self.stride

        # The unknowns, rows and columns in the order that makes the band narrow.
        self._position = position
        self._rows = position[pattern.rows]
        self._cols = position[pattern.cols]

        capacity = max(MIN_CACHED_LAYOUTS, min(MAX_CACHED_LAYOUTS, CACHED_SLOTS // len(self._rows)))
        self._without = functools.lru_cache(capacity)(self._make_layout)

    def for_matrix(self, values: np.ndarray) -> Layout:
        """Rows of the identity, which stand for the nodes in holes, need no elimination and are omitted."""
        if self.length > SHORT_BAND_LENGTH:
            unit_diagonal = values[: self.size] == 1.0
            layout = self._without(unit_diagonal.tobytes())
            if len(layout.omitted_couplings) == 0 or not values[layout.omitted_couplings].any():
                return layout
        no_unknowns = bytes(self.size)
        return self._without(no_unknowns)

    def _make_layout(self, omitted_unknowns: bytes) -> Layout:
        """`omitted_unknowns` is a boolean mask, as bytes so that it can be the key of a cache."""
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
