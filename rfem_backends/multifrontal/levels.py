"""The tables by which a compiled program works all fronts of a level at once, padded to one shape."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

import rfem_core as rfem
from rfem_backends.multifrontal.dissection import NO_PART, dissection

# Parts of at most this many unknowns are eliminated as dense blocks: another level would cost more than it saves.
MAX_LEAF_SIZE = 24


class TreeLevel(NamedTuple):
    """The fronts at one depth. The members of a front are its pivots, then its border; `pattern.size` is padding."""

    # For each front, the unknowns that it eliminates.
    pivots: np.ndarray
    # For each front, the unknowns nearer the root that its part couples to.
    border: np.ndarray
    # For each front, pivot and member: the index of that matrix value; past the end, a zero and then a one.
    value_indices: np.ndarray
    # For each child front and each member of its parent: its column in the child's border. None at the leaves.
    child_columns: np.ndarray | None


class _Edges(NamedTuple):
    """The graph of the matrix: each off-diagonal value, in both directions."""

    tail: np.ndarray
    head: np.ndarray
    value_index: np.ndarray

    def where(self, mask: np.ndarray) -> _Edges:
        return _Edges(self.tail[mask], self.head[mask], self.value_index[mask])


def tree_levels(pattern: rfem.Pattern) -> list[TreeLevel]:
    """Return the levels of the tree, from the leaves to the root. Its cuts are even, since all parts are padded."""
    edges, counts = _edges(pattern), np.diff(pattern.node_graph.starts)
    levels: list[TreeLevel] = []
    for cuts in dissection(pattern, MAX_LEAF_SIZE, imbalance=0.0):
        part, is_pivot = (array.repeat(counts) for array in cuts)
        edges = edges.where(part[edges.tail] != NO_PART)
        level = _level(pattern, edges, part, is_pivot, 2 ** len(levels))
        if levels:
            levels[-1] = _linked(levels[-1], level, pattern.size)
        levels.append(level)
    return levels[::-1]


def _edges(pattern: rfem.Pattern) -> _Edges:
    rows = pattern.rows[pattern.size :]
    cols = pattern.cols[pattern.size :]
    value_index = np.arange(pattern.size, len(pattern.rows), dtype=np.int32)
    if pattern.general:
        return _Edges(rows, cols, value_index)
    return _Edges(np.append(rows, cols), np.append(cols, rows), np.tile(value_index, 2))


def _level(pattern: rfem.Pattern, edges: _Edges, part: np.ndarray, is_pivot: np.ndarray, front_count: int) -> TreeLevel:
    """Return the level with one front for each part, not yet linked to its children."""
    n = pattern.size
    pivots = _padded_table(part[is_pivot], np.flatnonzero(is_pivot), front_count, n)

    leaves_part = part[edges.head] == NO_PART
    border_keys = np.unique(part[edges.tail[leaves_part]] * n + edges.head[leaves_part])
    border_fronts, border_unknowns = np.divmod(border_keys, n)
    border = _padded_table(border_fronts, border_unknowns, front_count, n)
    members = np.hstack([pivots, border])

    # Padding gets a row of the identity.
    zero_index = len(pattern.rows)
    one_index = zero_index + 1
    value_indices = np.full((*pivots.shape, members.shape[1]), zero_index, np.int32)
    diagonal = np.arange(pivots.shape[1])
    value_indices[:, diagonal, diagonal] = np.where(pivots < n, pivots, one_index)

    assembled = edges.where(is_pivot[edges.tail] & (is_pivot[edges.head] | leaves_part))
    front = part[assembled.tail]
    row = _find_columns(pivots, front, assembled.tail, n)
    column = _find_columns(members, front, assembled.head, n)
    value_indices[front, row, column] = assembled.value_index
    return TreeLevel(pivots, border, value_indices, child_columns=None)


def _linked(parents: TreeLevel, children: TreeLevel, padding: int) -> TreeLevel:
    """Return `parents` with its `child_columns`. The children of front f are 2 f and 2 f + 1."""
    parent_members = np.repeat(np.hstack([parents.pivots, parents.border]), 2, axis=0)
    child = np.arange(len(children.border))[:, None]
    return parents._replace(child_columns=_find_columns(children.border, child, parent_members, padding))


def _padded_table(rows: np.ndarray, items: np.ndarray, row_count: int, padding: int) -> np.ndarray:
    """Return a table with the items of each row, padded to the longest row."""
    sizes = np.bincount(rows, minlength=row_count)
    table = np.full((row_count, max(sizes.max(), 1)), padding, np.int32)
    filled = np.arange(table.shape[1]) < sizes[:, None]
    table[filled] = items[np.argsort(rows, kind="stable")]
    return table


def _find_columns(table: np.ndarray, rows: np.ndarray, items: np.ndarray, padding: int) -> np.ndarray:
    """Return the column of each item in its row of the table, or one past the last where it is absent."""
    row_count, width = table.shape
    table_keys = (np.arange(row_count)[:, None] * (padding + 1) + table).ravel()
    item_keys = rows * (padding + 1) + items
    order = np.argsort(table_keys)
    rank = np.searchsorted(table_keys[order], item_keys)
    nearest = order[np.minimum(rank, len(order) - 1)]
    present = (table_keys[nearest] == item_keys) & (items < padding)
    return np.where(present, nearest % width, width).astype(np.int32)
