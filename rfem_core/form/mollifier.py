"""Loads that stand for one in a point: they are weighted by exp(-|x - centre|^2 / radius^2)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array, Scalar
from rfem_core.kernels.pointwise import Pointwise

# Beyond so many radii a bell is cut off. It has fallen to 1e-5 there.
REACH = 3.4


def gaussian(x: Float[Array, "d ..."], centre: Array, radius: Scalar) -> Array:
    return ops.exp(-ops.total((x[a] - centre[a]) ** 2 for a in range(len(x))) / radius**2)


@dataclass(frozen=True, eq=False)
class Mollifier:
    """`shape` gives the centre and the radius for the parameters.

    The radius is `share` of a cell of the initial mesh. The centre lies at one of the points `near`, or between them.
    Those are for the default shape, and move with it. There are none if the centre stays while the cells move.
    """

    shape: Pointwise[tuple[Array, Array]]
    share: float
    near: Float[np.ndarray, "n d"] | None
