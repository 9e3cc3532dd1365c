"""Adaptive integration over many unit cubes at once, driven from the host."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from rfem_core.assembly.quadrature import Points, gauss, lobatto, product
from rfem_core.util.arrays import Array

# From cell indices of shape (n,) and points of shape (k, n) to values of shape (outputs, n).
Function: TypeAlias = Callable[[Array, Array], Array]
_FIRST_POINTS = {0: 1, 1: 2**12, 2: 2**14, 3: 2**15}
_ROUNDS = 90


class Integral(NamedTuple):
    by_cell: Float[Array, "outputs cells"]
    uncertainty: Float[Array, " outputs"]
    # The sum of the sizes of all parts, with no cancellation between them.
    size: Float[Array, " outputs"]


def apply_rule(
    function: Function, cells: Array, axes: list[Points], low: Array, size: Array
) -> Float[Array, "outputs n"]:
    """One product rule on the boxes with corners `low` and sides `size`, both of shape (k, n)."""
    t, weights = product(axes)
    step, parts = max(1, 2**19 // len(weights)), []
    for start in range(0, len(cells), step):
        part = slice(start, start + step)
        xi = low[:, part, None] + size[:, part, None] * t.reshape(len(axes), 1, len(weights))
        values = function(np.repeat(cells[part], len(weights)), xi.reshape(len(axes), xi.shape[1] * len(weights)))
        parts.append(values.reshape(len(values), -1, len(weights)) @ weights * size[:, part].prod(0))
    return np.concatenate(parts, axis=1)


def integrate(
    function: Function, cells: Int[Array, " n"], k: int, order: int, allowed: Callable[[Array], Array], budget: int
) -> Integral:
    """Bisect, one axis at a time, until the uncertainty of each output is within `allowed(totals of |values|)`.

    The uncertainty along an axis is the change when Lobatto's rule replaces Gauss's there. Lobatto's points reach
    the sides of the box, so no jump can hide in a sliver.
    """
    inner, (t, w) = gauss(order), lobatto(order + 1)
    outer = (np.clip(t, 1e-13, 1 - 1e-13), w)
    parts = int(np.ceil((_FIRST_POINTS[k] / len(cells)) ** (1 / max(k, 1)) / order))
    corners = np.indices([parts] * k).reshape(k, parts**k) / parts
    owner, low = np.repeat(np.arange(len(cells)), parts**k), np.tile(corners, len(cells))
    size = np.full(low.shape, 1 / parts)

    def assess(owner: Array, low: Array, size: Array) -> tuple[Array, Array]:
        rules = [[outer if a == axis else inner for a in range(k)] for axis in range(-1, k)]
        results = np.stack([apply_rule(function, cells[owner], axes, low, size) for axes in rules])
        return results[0], np.abs(results[1:] - results[0])

    values, doubts = assess(owner, low, size)
    for _ in range(_ROUNDS):
        shares = doubts / (allowed(np.abs(values).sum(1))[:, None] + 1e-300)
        blame = shares.max(1, initial=0)
        blame[size < 1e-14 * low] = 0
        total = blame.sum(0)
        if budget <= 0 or not shares.sum((0, 2)).max() > 1 or not total.sum() > 0.5:
            break
        # Split the worst boxes: as many as leave the others within half of what is allowed.
        ranked = np.argsort(total)
        chosen = ranked[np.cumsum(total[ranked]) > 0.5][-max(1, budget // (4 * (k + 1) * order**k)) :]
        budget -= 2 * len(chosen) * (k + 1) * order**k
        shift = size[:, chosen] / 2 * (np.arange(k)[:, None] == blame[:, chosen].argmax(0))
        halves = (
            np.tile(owner[chosen], 2),
            np.hstack([low[:, chosen], low[:, chosen] + shift]),
            np.tile(size[:, chosen] - shift, 2),
        )
        kept = np.ones(len(owner), bool)
        kept[chosen] = False
        owner, low, size, values, doubts = (
            np.concatenate([old[..., kept], new], axis=-1)
            for old, new in zip((owner, low, size, values, doubts), (*halves, *assess(*halves)))
        )
    return Integral(
        np.array([np.bincount(owner, row, len(cells)) for row in values]), doubts.sum((0, 2)), np.abs(values).sum(1)
    )
