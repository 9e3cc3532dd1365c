"""Which points lie in which of many boxes.

SciPy's tree answers for balls, and the ball around a long, thin cell holds far more points than its box does.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from rfem_core.util.arrays import padded

LEAF_SIZE = 8
# So many pairs of a box and a branch are followed at once, which bounds the memory.
PAIRS_AT_ONCE = 2**15


class PointTree:
    """A complete k-d tree. Branch i of a level has the branches 2 i and 2 i + 1 of the next as its halves."""

    def __init__(self, points: Float[np.ndarray, "n d"]) -> None:
        self.points = points
        # The bounding boxes of the branches of each level.
        self._bounds: list[tuple[np.ndarray, np.ndarray]] = []
        if not len(points):
            return
        depth = max(math.ceil(math.log2(len(points) / LEAF_SIZE)), 0)
        leaf_size = math.ceil(len(points) / 2**depth)
        filled = padded(points, leaf_size * 2**depth)
        order = np.arange(len(filled))[None]
        for level in range(depth + 1):
            members = filled[order]
            low, high = members.min(1), members.max(1)
            self._bounds.append((low, high))
            if level < depth:
                along = np.take_along_axis(members, (high - low).argmax(1)[:, None, None], 2)[..., 0]
                halves = np.argpartition(along, order.shape[1] // 2, axis=1)
                order = np.take_along_axis(order, halves, 1).reshape(2 * len(order), -1)
        self._leaves = order

    def pairs(
        self, low: Float[np.ndarray, "k d"], high: Float[np.ndarray, "k d"]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The index of a box and that of a point in it, for all such pairs, some at a time."""
        pending = [(0, np.arange(len(low)), np.zeros(len(low), int))] if self._bounds else []
        while pending:
            level, boxes, branches = pending.pop()
            if len(boxes) > PAIRS_AT_ONCE:
                pending += [(level, *half) for half in zip(np.array_split(boxes, 2), np.array_split(branches, 2))]
                continue
            branch_low, branch_high = self._bounds[level]
            meets = ((low[boxes] <= branch_high[branches]) & (branch_low[branches] <= high[boxes])).all(1)
            boxes, branches = boxes[meets], branches[meets]
            if not len(boxes):
                continue
            if level + 1 < len(self._bounds):
                pending.append((level + 1, np.repeat(boxes, 2), (2 * branches[:, None] + (0, 1)).ravel()))
                continue
            members = self._leaves[branches]
            points = self.points.take(members, 0, mode="clip")
            inside = ((low[boxes, None] <= points) & (points <= high[boxes, None])).all(2) & (
                members < len(self.points)
            )
            if inside.any():
                yield boxes[np.nonzero(inside)[0]], members[inside]
