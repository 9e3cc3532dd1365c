"""Empirical interpolation (Barrault et al., 2004), with points from pivoted QR (Drmac and Gugercin, 2016).

A case has many samples of its data, and some costly result is linear in those data. If they span few dimensions over
all cases, a few samples tell which combination of some chosen cases a new one is. Its result is that same combination.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import qr

from rfem_core.arrays.types import TINY
from rfem_core.reduction.offline.basis.pod import decomposed_rows

CASES_PER_POINT = 2  # there are at least so many cases for each point, so that the fit holds for others


class Interpolation(NamedTuple):
    """`points` are the chosen samples, best first, and `cases` as many chosen cases.

    For all cases, each over its norm, `values` holds the chosen samples, and `combinations` the weights of the chosen
    cases that come closest to it in all samples.
    """

    points: Int[np.ndarray, " n"]
    cases: Int[np.ndarray, " n"]
    values: Float[np.ndarray, "cases n"]
    combinations: Float[np.ndarray, "cases n"]

    def weights(self, count: int) -> Float[np.ndarray, "count n"]:
        """Return the matrix that takes the first `count` samples of a case to its combination of the chosen cases.

        It is the least-squares fit over all cases. To interpolate the chosen ones would amplify errors tenfold.
        """
        scales = np.linalg.norm(self.values[:, :count], axis=0)
        return np.linalg.lstsq(self.values[:, :count] / scales, self.combinations)[0] / scales[:, None]


def interpolation_of(
    samples: Float[np.ndarray, "cases samples"], importance: np.ndarray | float, tolerance: float
) -> Interpolation:
    """Choose enough points that the samples of each case, times their importance, are met to a relative tolerance."""
    weighted = samples * importance
    sizes = np.sqrt(np.einsum("cs,cs->c", weighted, weighted))  # `norm` would copy what may be gigabytes
    sizes = np.where(sizes > TINY, sizes, 1.0)
    weighted /= sizes[:, None]
    decomposition = decomposed_rows(weighted, tolerance)
    count = min(decomposition.size_for(tolerance), len(samples) // CASES_PER_POINT)
    directions = (
        decomposition.combinations[:count] / np.linalg.norm(decomposition.combinations[:count], axis=1)[:, None]
    )
    points, cases = _pivots(directions @ weighted), _pivots(directions)
    combinations = np.linalg.lstsq(decomposition.coordinates[cases].T, decomposition.coordinates.T)[0].T / sizes[cases]
    return Interpolation(points, cases, samples[:, points] / sizes[:, None], combinations)


def _pivots(matrix: np.ndarray) -> np.ndarray:
    """Return as many columns as there are rows, each as far as can be from the span of those before it."""
    return (
        qr(matrix, mode="r", pivoting=True, check_finite=False)[1][: len(matrix)] if len(matrix) else np.zeros(0, int)
    )
