"""The motions that cost no energy: constants, and for elasticity rotations too."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array


class Motions(NamedTuple):
    """Motion k is the field `coefficients[k] @ (1, x - centre)`."""

    coefficients: Float[np.ndarray, "k m 1+d"]
    centre: Float[np.ndarray, " d"]

    def at(self, points: Float[Array, "d ..."]) -> Float[Array, "k m ..."]:
        count, m, _ = self.coefficients.shape
        basis = ops.stack([np.ones(()), *(points[a] - centre for a, centre in enumerate(self.centre))])
        return ops.contract(self.coefficients.reshape(count * m, -1), basis, 0).reshape(count, m, *basis.shape[1:])

    def combined(self, weights: Float[np.ndarray, "j k"]) -> Motions:
        return Motions(np.tensordot(weights, self.coefficients, 1), self.centre)


def rigid_motions(m: int, can_rotate: bool, centre: np.ndarray, size: float) -> Motions:
    """None moves a point within `size` of the centre by more than about 1."""
    planes = list(itertools.combinations(range(m), 2)) if can_rotate else []
    coefficients = np.zeros((m + len(planes), m, 1 + len(centre)))
    coefficients[:m, :, 0] = np.eye(m)
    for rotation, (a, b) in zip(coefficients[m:], planes):
        rotation[a, 1 + b] = 1 / size
        rotation[b, 1 + a] = -1 / size
    return Motions(coefficients, centre)
