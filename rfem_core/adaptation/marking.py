"""Which cells to cut, and how often, so that all come to hold a like share of the error."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from rfem_core.arrays.types import TINY

# A corner's cells are halved at most so often in one step. Any other cell is bisected as often as it has axes.
MOST_LEVELS = 12
# No cell is cut below this share of its coordinates, nor below the last share of the largest cell.
RELATIVE_SIZE = 1e-11
LEAST_SIZE = 1e-40
# The threshold is sought within this factor below the largest error, by so many halvings of its logarithm.
WIDEST_RANGE = 1e12
HALVINGS = 30


class Marks(NamedTuple):
    """How often each cell is bisected, and how often the cells at each singular vertex are then halved."""

    cuts: Int[np.ndarray, " cells"]
    levels: dict[int, int]


def may_be_cut(mesh: Any) -> Float[np.ndarray, " cells"]:
    """How often each cell can still be halved."""
    sizes = mesh.sizes()
    least = np.maximum(RELATIVE_SIZE * np.abs(mesh.centres()).max(1), LEAST_SIZE * sizes.max())
    return np.floor(np.log2(sizes / least)).clip(0)


def marks_for(
    mesh: Any, degree: int, squares: Float[np.ndarray, " cells"], exponents: Mapping[int, float], gain: float
) -> Marks:
    """Those that are expected to divide the error by `gain`, with the fewest cells.

    A bisection divides a cell's squared error by 2^(2 p / d), and shares it between two. Where the solution goes as
    r^a from a vertex, halving the cells there divides theirs by 2^(2 a).
    """
    d, room = mesh.dimension, may_be_cut(mesh)
    stars = {vertex: np.flatnonzero((mesh.cells == vertex).any(1)) for vertex in exponents}
    smooth = squares.copy()
    for star in stars.values():
        smooth[star] = 0

    def marked(threshold: float) -> tuple[Marks, float]:
        cuts = np.ceil(np.log2(smooth / threshold + TINY) / (1 + 2 * degree / d)).clip(0, d * room.clip(max=1))
        left = (smooth * 2 ** (-2 * degree / d * cuts)).sum()
        levels = {}
        for vertex, star in stars.items():
            # A level adds about as many cells as bisecting each of the star d times, and gains less.
            kept = 2 ** (-2 * exponents[vertex])
            wanted = np.log(threshold / (squares[star].mean() * (1 - kept) / d + TINY)) / np.log(kept)
            levels[vertex] = int(np.clip(np.ceil(wanted), 0, min(MOST_LEVELS, room[star].min())))
            left += squares[star].sum() * kept ** levels[vertex]
        return Marks(cuts.astype(int), levels), left

    high = squares.max()
    low = high / WIDEST_RANGE
    # What the limits on a step leave cannot be made up for elsewhere.
    least = marked(low)[1]
    wanted = max(squares.sum() / gain**2, 2 * least)
    wanted = min(wanted, (least + squares.sum()) / 2 if wanted >= squares.sum() else wanted)
    for _ in range(HALVINGS):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if marked(middle)[1] <= wanted else (low, middle)
    return marked(low)[0]
