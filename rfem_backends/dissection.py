"""Nested dissection of a pattern into a complete binary tree of dense fronts, padded to one shape a level."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

import rfem_core as rfem

_LEAF = 24


class Level(NamedTuple):
    """A front holds its own unknowns, then those that they couple to higher up. Index `size` is padding."""

    own: np.ndarray
    border: np.ndarray
    # For each front, own unknown and member: the index of that matrix value; past the end, a zero and then a one.
    entries: np.ndarray
    # For each front of the level below and each member of its parent: its place in that front's border.
    inherited: np.ndarray | None


def dissect(pattern: rfem.Pattern) -> list[Level]:
    """The levels, from the leaves to the root."""
    n, count = pattern.size, len(pattern.rows)
    tail, head = np.append(pattern.rows[n:], pattern.cols[n:]), np.append(pattern.cols[n:], pattern.rows[n:])
    value = np.tile(np.arange(n, count, dtype=np.int32), 2)
    part, members = np.zeros(n, np.int64), np.zeros((0, 0), int)
    levels: list[Level] = []
    while True:
        fronts, nodes = 2 ** len(levels), np.flatnonzero(part >= 0)
        right = np.zeros(n, bool)
        right[nodes] = _right_half(pattern.points[nodes], part[nodes], fronts)
        last = np.bincount(part[nodes], minlength=1).max() <= _LEAF or not right.any() or fronts > n
        inner = part[head] >= 0
        taken = np.zeros(n, bool)
        taken[nodes if last else tail[inner & right[tail] & ~right[head]]] = True
        own = _table(part[taken], np.flatnonzero(taken), fronts, n)
        border = _table(*np.divmod(np.unique(part[tail[~inner]] * n + head[~inner]), n), fronts, n)
        if levels:
            inherited = _places(border, np.arange(fronts)[:, None], np.repeat(members, 2, 0), n)
            levels[-1] = levels[-1]._replace(inherited=inherited)
        members = np.hstack([own, border])
        entries = np.full((*own.shape, members.shape[1]), count, np.int32)
        entries[:, np.arange(own.shape[1]), np.arange(own.shape[1])] = np.where(own < n, own, count + 1)
        here = taken[tail] & (taken[head] | ~inner)
        front = part[tail[here]]
        entries[front, _places(own, front, tail[here], n), _places(members, front, head[here], n)] = value[here]
        levels.append(Level(own, border, entries, None))
        if last:
            return levels[::-1]
        part = np.where(taken | (part < 0), -1, 2 * part + right)
        tail, head, value = (array[part[tail] >= 0] for array in (tail, head, value))


def _right_half(points: np.ndarray, part: np.ndarray, parts: int) -> np.ndarray:
    """Cut each part at the median of its longest axis."""
    low, high = np.full((points.shape[1], parts), np.inf), np.full((points.shape[1], parts), -np.inf)
    for lows, highs, x in zip(low, high, points.T):
        np.minimum.at(lows, part, x)
        np.maximum.at(highs, part, x)
    axis = np.argmax(high - low, axis=0)[part]
    x, sizes = points[np.arange(len(part)), axis], np.bincount(part, minlength=parts)
    median = x[np.lexsort((x, part))][(np.cumsum(sizes) - (sizes + 1) // 2)[part]]
    return (x >= median) & (x > low[axis, part])


def _table(rows: np.ndarray, items: np.ndarray, count: int, padding: int) -> np.ndarray:
    """The items of each row, padded to the longest."""
    order, sizes = np.argsort(rows, kind="stable"), np.bincount(rows, minlength=count)
    table = np.full((count, max(sizes.max(), 1)), padding, np.int32)
    table[np.arange(table.shape[1]) < sizes[:, None]] = items[order]
    return table


def _places(table: np.ndarray, rows: np.ndarray, items: np.ndarray, padding: int) -> np.ndarray:
    """The column of each item in its row of the table; one past the last where it is absent."""
    keys = (np.arange(len(table))[:, None] * (padding + 1) + table).ravel()
    order, wanted = np.argsort(keys), rows * (padding + 1) + items
    found = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    return np.where((keys[found] == wanted) & (items < padding), found % table.shape[1], table.shape[1]).astype(
        np.int32
    )
