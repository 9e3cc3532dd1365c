"""The nodes of a Gmsh file. Elements refer to them by tags, which need be neither consecutive nor in order."""

from __future__ import annotations

import numpy as np

# A table over all tags is used while it is at most this many times as long as the list of nodes. Past that, a few
# large tags could take any amount of memory.
MAX_TABLE_RATIO = 8
_ABSENT = -1


class Nodes:
    """The points, in the order of the file."""

    def __init__(self, tags: np.ndarray, points: np.ndarray) -> None:
        self.points = points
        self._table: np.ndarray | None = None
        if len(tags) == 0 or (tags.min() >= 0 and tags.max() <= MAX_TABLE_RATIO * len(tags)):
            self._table = np.full(tags.max(initial=0) + 1, _ABSENT)
            self._table[tags] = np.arange(len(tags))
        else:
            self._order = np.argsort(tags, kind="stable")
            self._sorted_tags = tags[self._order]
        if not np.array_equal(points[self.indices(tags)], points, equal_nan=True):
            raise ValueError("two different nodes have the same number")

    def indices(self, tags: np.ndarray) -> np.ndarray:
        """The row of `points` for each tag."""
        if self._table is None:
            rank = np.searchsorted(self._sorted_tags, tags, side="right") - 1
            if (self._sorted_tags[rank] == tags).all():
                return self._order[rank]
        elif tags.min(initial=0) >= 0 and tags.max(initial=0) < len(self._table):
            indices = self._table[tags]
            if (indices != _ABSENT).all():
                return indices
        raise ValueError("an element refers to a node that does not exist")
