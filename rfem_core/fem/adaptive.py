"""Adaptive integration over many unit cubes at once, on the host."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY
from rfem_core.fem.quadrature import LineRule, gauss, lobatto

# From cells, and a rule for each axis with an axis of those cells, to weighted values as (outputs, points, cells).
Density: TypeAlias = Callable[[Int[np.ndarray, " n"], Sequence[LineRule]], Float[np.ndarray, "outputs q n"]]

# The first pass has at least this many points in all, by dimension, so that it meets a narrow peak.
FIRST_POINTS = {0: 1, 1: 2**12, 2: 2**14, 3: 2**15}
# Enough bisections to follow a singularity at an end, one for each round.
MAX_ROUNDS = 90
# A smooth density gets so many longer rules.
SMOOTH_ROUNDS = 5
# The points of one call, few enough to stay in the cache.
POINTS_AT_ONCE = 2**15
# Lobatto's points keep this far from the sides of a box, where the data may be infinite.
SIDE_GAP = 1e-13
# At a side where the data are infinite, that rule overshoots without limit. Once a box is this narrow, it is taken to
# miss no more than so many times its own value, as it does for x^-0.97, and is cut at this share of its width.
SINGULAR_WIDTH = 2**-6
MOST_MISSED = 10
SINGULAR_CUT = 1 / 16
# A box this narrow, relative to its position, is not split again.
NARROWEST_BOX = 1e-14
# Nor is one this narrow, before a singular power overflows.
NARROWEST_AT_ORIGIN = 1e-60


class Integral(NamedTuple):
    by_cell: Float[np.ndarray, "outputs cells"]
    uncertainty: Float[np.ndarray, " outputs"]
    # The sum of the sizes of all parts, with no cancellation between them.
    size: Float[np.ndarray, " outputs"]


class _Boxes(NamedTuple):
    """Parts of unit cubes. `owner` is the position of each one's cube in the list of cells."""

    owner: Int[np.ndarray, " n"]
    low: Float[np.ndarray, "k n"]
    sides: Float[np.ndarray, "k n"]


def apply_rule(density: Density, cells: np.ndarray, rules: Sequence[LineRule]) -> Any:
    """Integrate by one product rule in each cell, to an array (outputs, cells). The density may be traced.

    Each line rule has an axis of cells, or of length 1.
    """
    step = max(1, POINTS_AT_ONCE // math.prod(len(rule.nodes) for rule in rules))

    def part(array: np.ndarray, start: int) -> np.ndarray:
        return array if array.shape[1] == 1 else array[:, start : start + step]

    sums = []
    for start in range(0, len(cells), step):
        chunk_rules = [LineRule(*(part(np.asarray(array), start) for array in rule)) for rule in rules]
        sums.append(density(cells[start : start + step], chunk_rules).sum(1))
    return ops.concatenate(sums, 1)


def _in_boxes(rule: LineRule, boxes: _Boxes, axis: int) -> LineRule:
    low, side = boxes.low[axis], boxes.sides[axis]
    if (side == 1).all():
        return rule.for_all_cells()
    return LineRule(low + side * rule.nodes[:, None], side * rule.weights[:, None])


def _assess(density: Density, cells: np.ndarray, boxes: _Boxes, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss's rule as (outputs, boxes), and its change when Lobatto's replaces it along each axis in turn.

    Lobatto's points reach the sides of the box, so no jump can hide in a sliver.
    """
    axes = range(len(boxes.low))
    closed = lobatto(order + 1)
    closed = LineRule(np.clip(closed.nodes, SIDE_GAP, 1 - SIDE_GAP), closed.weights)
    open_rules = [_in_boxes(gauss(order), boxes, axis) for axis in axes]
    values = apply_rule(density, cells[boxes.owner], open_rules)
    changes = np.zeros((len(axes), *values.shape))
    for axis in axes:
        rules = [*open_rules[:axis], _in_boxes(closed, boxes, axis), *open_rules[axis + 1 :]]
        changes[axis] = np.abs(apply_rule(density, cells[boxes.owner], rules) - values)
    return values, changes


def _first_boxes(cell_count: int, dimension: int, order: int) -> _Boxes:
    cuts = math.ceil((FIRST_POINTS[dimension] / cell_count) ** (1 / max(dimension, 1)) / order)
    per_cell = cuts**dimension
    low = np.tile(np.indices([cuts] * dimension).reshape(dimension, per_cell) / cuts, cell_count)
    return _Boxes(np.repeat(np.arange(cell_count), per_cell), low, np.full(low.shape, 1 / cuts))


def _is_singular(boxes: _Boxes, values: np.ndarray, changes: np.ndarray) -> Bool[np.ndarray, "k outputs n"]:
    """Mark the narrow boxes at a side whose two rules differ wildly. A jump in a sliver may look so too."""
    is_at_side = ((boxes.low == 0) | (boxes.low + boxes.sides >= 1)) & (boxes.sides <= SINGULAR_WIDTH)
    return is_at_side[:, None] & (values != 0) & ~(changes <= MOST_MISSED * np.abs(values))


def _parts(boxes: _Boxes, chosen: np.ndarray, axis: np.ndarray, is_singular: np.ndarray | np.bool) -> _Boxes:
    """Cut each chosen box along its axis: in half, or near its singular side."""
    low, sides = boxes.low[:, chosen], boxes.sides[:, chosen]
    share = np.where(is_singular, np.where(low == 0, SINGULAR_CUT, 1 - SINGULAR_CUT), 1 / 2)
    is_cut = np.arange(len(low))[:, None] == axis
    first = sides * share * is_cut
    new_sides = np.hstack([np.where(is_cut, first, sides), sides - first])
    return _Boxes(np.tile(boxes.owner[chosen], 2), np.hstack([low, low + first]), new_sides)


def integrate(
    density: Density,
    cells: Int[np.ndarray, " n"],
    dimension: int,
    order: int,
    allowed: Callable[[np.ndarray], np.ndarray],
    budget: int,
) -> Integral:
    """Integrate by bisection, one axis at a time, until the uncertainty of each output is within `allowed(size)`.

    `order` is the number of Gauss points along an axis of a box, and `budget` the points that bisection may spend.
    """
    boxes = _first_boxes(len(cells), dimension, order)
    values, changes = _assess(density, cells, boxes, order)
    points_per_split = 2 * (dimension + 1) * order**dimension
    for round_number in range(MAX_ROUNDS + 1):
        is_singular = _is_singular(boxes, values, changes)
        misses = np.where(is_singular, MOST_MISSED * np.abs(values), changes)
        shares = misses / (allowed(np.abs(values).sum(1))[:, None] + TINY)
        blame = shares.max(1, initial=0)
        blame[boxes.sides < NARROWEST_BOX * boxes.low + NARROWEST_AT_ORIGIN] = 0
        box_blame = blame.sum(0)
        if round_number == MAX_ROUNDS or budget <= 0 or not shares.sum((0, 2)).max() > 1 or not box_blame.sum() > 0.5:
            break
        # Split as many of the worst boxes as leave the others within half of what is allowed, at half the budget.
        ranked = np.argsort(box_blame)
        chosen = ranked[np.cumsum(box_blame[ranked]) > 0.5][-max(1, budget // (2 * points_per_split)) :]
        budget -= len(chosen) * points_per_split
        halves = _parts(boxes, chosen, blame[:, chosen].argmax(0), is_singular[..., chosen].any(1))
        new_values, new_changes = _assess(density, cells, halves, order)
        boxes = _Boxes(*(_replaced(old, chosen, new) for old, new in zip(boxes, halves)))
        values = _replaced(values, chosen, new_values)
        changes = _replaced(changes, chosen, new_changes)
    by_cell = np.array([np.bincount(boxes.owner, row, len(cells)) for row in values])
    return Integral(by_cell, misses.sum((0, 2)), np.abs(values).sum(1))


def integrate_smooth(
    density: Density,
    cells: Int[np.ndarray, " n"],
    dimension: int,
    order: int,
    allowed: Callable[[np.ndarray], np.ndarray],
) -> Integral | None:
    """Integrate a density with no peak or jump by ever longer rules; None if they do not converge."""

    def by_gauss(size: int, chosen: np.ndarray) -> np.ndarray:
        return apply_rule(density, cells[chosen], [gauss(size).for_all_cells()] * dimension)

    pending = np.arange(len(cells))
    values = by_gauss(order, pending)
    changes = np.zeros(values.shape)
    for round_number in range(SMOOTH_ROUNDS):
        order += 1 + round_number * (1 + order // 4)
        better = by_gauss(order, pending)
        changes[:, pending] = np.abs(better - values[:, pending])
        values[:, pending] = better
        shares = (changes / (allowed(np.abs(values).sum(1))[:, None] + TINY)).max(0)
        if not shares.sum() > 1:
            return Integral(values, changes.sum(1), np.abs(values).sum(1))
        pending = np.flatnonzero(shares > 1 / len(cells))
    return None


def _replaced(array: np.ndarray, removed: np.ndarray, added: np.ndarray) -> np.ndarray:
    return np.concatenate([np.delete(array, removed, axis=-1), added], axis=-1)
