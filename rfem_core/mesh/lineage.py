"""How a refined mesh lies in the one that it was cut from."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from rfem_core.mesh.cells import CELLS

NO_SIDE = -1


class Lineage(NamedTuple):
    """For each cell: the one that holds it in the topology `root`, and the weights of its vertices in that one."""

    root: Any
    cells: Int[np.ndarray, " cells"]
    weights: dict[str, Float[np.ndarray, "cells vertices vertices"]]

    def followed_by(self, step: Lineage) -> Lineage:
        weights, start = {}, 0
        for kind, own in step.weights.items():
            parents = step.cells[start : start + len(own)] - step.root.ranges[kind].start
            weights[kind] = own @ self.weights[kind][parents]
            start += len(own)
        return Lineage(self.root, self.cells[step.cells], weights)

    def sides_of(self, fine: Any) -> Int[np.ndarray, " sides"]:
        """For each side of the refined topology, the root's that it lies on, or `NO_SIDE`."""
        parts = []
        for kind, weights in self.weights.items():
            parents = self.cells[fine.ranges[kind]] - self.root.ranges[kind].start
            # Sets of the parent's vertices, as bits.
            bits = 1 << np.arange(weights.shape[1])
            spanned = (weights > 0) @ bits
            for face in CELLS[kind].faces:
                own = np.bitwise_or.reduce(spanned[:, face], axis=1)
                sides = np.full(len(own), NO_SIDE)
                for number, other in enumerate(CELLS[kind].faces):
                    is_on = own & ~bits[other].sum() == 0
                    sides[is_on] = self.root.side_of(kind, parents[is_on], number)
                parts.append(sides)
        return np.concatenate(parts)
