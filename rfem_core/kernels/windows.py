"""Which entries XLA's gather reads and its scatter writes. Both move one window of an array for each row of starts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Windows(NamedTuple):
    """For each entry that is moved: the `row` of its start, and how far `within` the flattened array it is from that.

    `axes` are those of the array that a start refers to.
    """

    row: np.ndarray
    within: np.ndarray
    axes: Sequence[int]


def strides_of(shape: Sequence[int]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def windows_of(numbers: Any, array: Sequence[int], starts: Sequence[int], moved: Sequence[int]) -> Windows:
    """Return the windows for JAX's dimension numbers, given the shapes of the array, the starts and what is moved."""
    window_axes, collapsed, start_axes, batch_axes, batch_axes_of_starts = numbers
    strides, grid, zeros = strides_of(array), np.indices(moved, sparse=True), np.zeros(moved, int)
    of_rows = [index for axis, index in enumerate(grid) if axis not in window_axes]
    kept = [axis for axis in range(len(array)) if axis not in (*collapsed, *batch_axes)]
    within = sum((strides[axis] * grid[other] for axis, other in zip(kept, window_axes)), zeros)
    within = sum((strides[axis] * of_rows[other] for axis, other in zip(batch_axes, batch_axes_of_starts)), within)
    return Windows(sum(map(np.multiply, strides_of(starts[:-1]), of_rows), zeros), within, start_axes)


def places_of(numbers: Any, array: Sequence[int], starts: np.ndarray, moved: Sequence[int]) -> np.ndarray:
    """Return the place in the flattened array of each entry that is moved. Raise an `IndexError` if one is outside."""
    row, within, axes = windows_of(numbers, array, starts.shape, moved)
    indices = list(np.unravel_index(within, array))
    for axis, along_axis in zip(axes, starts.reshape(-1, len(axes)).T):
        indices[axis] = indices[axis] + along_axis[row]
    return np.arange(math.prod(array)).reshape(array)[tuple(np.where(i < 0, math.prod(array), i) for i in indices)]
