"""Where Newton's method starts in a reduced model: at a fit of the weights of the basis, by radial basis functions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.arrays.types import TINY
from rfem_core.problem.parameters import Parameter, entries, fraction_of
from rfem_core.programs.affine import Affine
from rfem_core.programs.builder import Builder
from rfem_core.programs.lowering import program_of
from rfem_core.programs.program import Program
from rfem_core.programs.running import BatchRunner

MAX_CENTRES = 64
LEAST_SIZE = 1e-3  # of the median: a smaller solution counts as this large
WIDTH = 0.1  # the w of the multiquadric sqrt(r^2 + w^2), as a share of the ranges


class _Fit(NamedTuple):
    """The weights are exp(columns @ growth) times columns @ factors, for the `_columns` of these centres."""

    miss: float
    centres: Float[np.ndarray, "n entries"]
    growth: Float[np.ndarray, " columns"]
    factors: Float[np.ndarray, "columns basis"]


def _columns(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    squares = ((points[:, None] - centres) ** 2).sum(2)
    return np.hstack([np.ones((len(points), 1)), points, np.sqrt(squares + WIDTH**2)])


def _fitted(points: np.ndarray, weights: np.ndarray, sizes: np.ndarray, tolerance: float, *, is_scaled: bool) -> _Fit:
    """Add the case that is missed most as a centre, until the tolerance is met."""
    chosen: list[int] = []
    while True:
        columns = _columns(points, points[chosen])
        growth = np.linalg.lstsq(columns, is_scaled * np.log(sizes))[0]
        relative, wanted = columns * (np.exp(columns @ growth) / sizes)[:, None], weights / sizes[:, None]
        factors = np.linalg.lstsq(relative, wanted)[0]
        misses = np.linalg.norm(relative @ factors - wanted, axis=1)
        if misses.max() <= tolerance or len(chosen) == MAX_CENTRES:
            return _Fit(misses.max(), points[chosen], growth, factors)
        misses[chosen] = -1
        chosen.append(int(misses.argmax()))


def start_program(
    parameters: Mapping[str, Parameter],
    table: Float[np.ndarray, "cases entries"],
    weights: Float[np.ndarray, "cases basis"],
    sizes: Float[np.ndarray, " cases"],
    tolerance: float,
) -> Program:
    """Fit the weights, to a tolerance that is relative to the `sizes` of the solutions.

    If those span orders of magnitude, it is better to fit their logarithm apart. If one passes through zero, it is not.
    """
    ranges = list(entries(parameters).values())
    to_fractions = program_of(lambda row: jnp.stack(list(map(fraction_of, ranges, row))), len(ranges))
    points, sizes = BatchRunner(to_fractions)(table).T, np.maximum(sizes, LEAST_SIZE * np.median(sizes) + TINY**0.5)
    fits = (_fitted(points, weights, sizes, tolerance, is_scaled=is_scaled) for is_scaled in (False, True))
    _, centres, growth, factors = min(fits, key=lambda fit: fit.miss)

    builder = Builder(len(ranges))
    x, constants = builder.inlined(to_fractions, builder.inputs), Affine.constant((centres**2).sum(1) + WIDTH**2)
    squares = builder.dot(x, x).mapped(np.ones((len(centres), 1))) + x.mapped(-2 * centres) + constants
    columns = Affine.joined([Affine.constant(1.0), x, *([builder.applied("sqrt", squares)] if len(centres) else [])])
    scale = builder.applied("exp", columns.mapped(growth[None]))[np.zeros(weights.shape[1], int)]
    return builder.program(builder.applied("mul", scale, columns.mapped(factors.T)))
