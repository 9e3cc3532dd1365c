"""The parameter values to train and to test on."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.problem.problem import Problem
from rfem_core.util.arrays import Array

_GRID_SIDE = {1: 200, 2: 32, 3: 12}
_LARGEST_GRID, _SOBOL_POINTS = 20_000, 8192


class Samples(NamedTuple):
    """Each in random order, except that `train` starts with the corners."""

    train: Float[Array, "n p"]
    test: Float[Array, "k p"]


def draw_samples(problem: Problem, count: int | None, rng: np.random.Generator) -> Samples:
    """A grid, or Sobol points where that would be too large or `count` is given, split 70/30."""
    parameters = list(problem.parameters.values())
    side = _GRID_SIDE.get(len(parameters), _LARGEST_GRID)
    axes = [p._at(np.linspace(0, 1, side)) if p.values is None else p.values for p in parameters]
    if count is None and math.prod(map(len, axes)) <= _LARGEST_GRID:
        points = np.array(list(itertools.product(*axes)))
    else:
        from scipy.stats import qmc

        count = count or _SOBOL_POINTS
        fractions = qmc.Sobol(len(axes), rng=rng).random_base2(math.ceil(math.log2(count)))[:count]
        points = np.column_stack(
            [
                axis[(len(axis) * f).astype(int)] if p.values is not None else p._at(f)
                for p, axis, f in zip(parameters, axes, fractions.T)
            ]
        )
        if 2 ** len(axes) <= count // 8:
            points[: 2 ** len(axes)] = list(itertools.product(*(axis[[0, -1]] for axis in axes)))
        points = np.unique(points, axis=0)
    points = points[rng.permutation(len(points))]
    corner = np.all([(x == axis[0]) | (x == axis[-1]) for x, axis in zip(points.T, axes)], axis=0)
    # With one parameter, the neighbours of the ends are kept too: the family often changes fastest there.
    if len(axes) == 1 and len(points) >= 20:
        corner |= np.isin(points[:, 0], np.sort(points[:, 0])[[1, -2]])
    points = points[np.argsort(~corner, kind="stable")]
    cut = max(round(0.7 * len(points)), int(corner.sum()))
    return Samples(points[:cut], points[cut:])
