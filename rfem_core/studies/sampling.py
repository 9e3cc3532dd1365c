"""The parameter values to train and to test on. A checkpoint resumes only if they are drawn as before."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.kernels.case import Case
from rfem_core.problem.parameters import Parameter, as_columns, as_table, entries, from_table, value_at
from rfem_core.util.errors import RfemError

GRID_SIDE = {1: 200, 2: 32, 3: 12}  # the values of each parameter in the grid, by the number of parameters
LARGEST_GRID = 20_000  # a larger one gives way to Sobol points
SOBOL_POINTS = 8192  # in place of such a grid
POINTS_PER_CORNER = 8  # the corners join Sobol points if there are so many points for each
TRAINING_SHARE = 0.7  # the rest is the test set
MANY_VALUES = 20  # from so many values of a single parameter, the neighbours of its ends are trained on too


class SampleSets(NamedTuple):
    """Two batches of cases, each in random order, except that `train` starts with the corners of the ranges."""

    train: Case
    test: Case

    def split_alike(self, cases: Case) -> SampleSets:
        """Return the two sets from a batch that has one row for each row of both."""
        return SampleSets(cases.rows(slice(self.train.row_count)), cases.rows(slice(self.train.row_count, None)))

    def first(self, count: int) -> list[Case]:
        """Return the first training cases, among which are the corners."""
        return self.train.rows(slice(count)).each_row()

    def last(self, count: int) -> list[Case]:
        """Return the last training cases, which lie anywhere in the ranges."""
        return self.train.rows(slice(-count, None)).each_row()


def draw_samples(by_name: Mapping[str, Parameter], count: int | None, rng: np.random.Generator) -> SampleSets:
    """Return the two sets, from a grid; or from Sobol points if that would be too large or `count` is given."""
    parameters = list(entries(by_name).values())
    fractions = np.linspace(0, 1, GRID_SIDE.get(len(parameters), LARGEST_GRID))
    axes = [value_at(p, fractions) if p.values is None else p.values for p in parameters]
    if count is None and math.prod(map(len, axes)) <= LARGEST_GRID:
        points = np.array(list(itertools.product(*axes)))
    else:
        points = _sobol_points(parameters, axes, count or SOBOL_POINTS, rng)
    points = points[rng.permutation(len(points))]
    is_corner = np.all([(x == axis[0]) | (x == axis[-1]) for x, axis in zip(points.T, axes)], axis=0)
    if len(axes) == 1 and len(points) >= MANY_VALUES:  # the family often changes fastest near its ends
        is_corner |= np.isin(points[:, 0], np.sort(points[:, 0])[[1, -2]])
    points = points[np.argsort(~is_corner, kind="stable")]
    cut = max(round(TRAINING_SHARE * len(points)), int(is_corner.sum()))
    return SampleSets(from_table(by_name, points[:cut]), from_table(by_name, points[cut:]))


def checked_table(cases: Case) -> Float[np.ndarray, "n p"]:
    """Return a user's samples as a table. Raise unless all are finite."""
    table = as_table(cases)
    for row, column in np.argwhere(~np.isfinite(table))[:1]:
        title = list(as_columns(cases))[column]
        raise RfemError(f"`samples` has {table[row, column]} in its column {title!r}. Correct row {row}, from 0.")
    return table


def split_samples(cases: Case, rng: np.random.Generator) -> SampleSets:
    """Return the two sets from a user's cases. Those with the least or the largest value in a column come first."""
    order = rng.permutation(cases.row_count)
    table, cases = checked_table(cases)[order], cases.rows(order)
    if len(table) < 2:
        raise RfemError("`samples` needs a table of two or more cases, or the number of cases to draw.")
    is_extreme = np.isin(np.arange(len(table)), [table.argmin(0), table.argmax(0)])
    order, cut = np.argsort(~is_extreme, kind="stable"), round(TRAINING_SHARE * len(table))
    return SampleSets(cases.rows(order[:cut]), cases.rows(order[cut:]))


def _sobol_points(
    parameters: Sequence[Parameter], axes: list[np.ndarray], count: int, rng: np.random.Generator
) -> Float[np.ndarray, "n p"]:
    from scipy.stats import qmc

    fractions = qmc.Sobol(len(axes), rng=rng).random_base2(math.ceil(math.log2(count)))[:count]
    columns = []
    for parameter, fraction in zip(parameters, fractions.T):
        if parameter.values is None:
            columns.append(value_at(parameter, fraction))
        else:
            columns.append(parameter.values[(len(parameter.values) * fraction).astype(int)])
    points = np.column_stack(columns)
    corner_count = 2 ** len(axes)
    if corner_count <= count // POINTS_PER_CORNER:
        points[:corner_count] = list(itertools.product(*(axis[[0, -1]] for axis in axes)))
    return np.unique(points, axis=0)
