"""Loads that stand for one in a point: they are weighted by the mollifier exp(-|x - centre|^2 / radius^2)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array, Scalar
from rfem_core.kernels.case import Case, Point
from rfem_core.kernels.pointwise import Pointwise
from rfem_core.problem.terms import Coefficients

# Beyond so many radii a mollifier is cut off. It has fallen to 1e-5 there.
REACH = 3.4


def gaussian(x: Float[Array, "d ..."], centre: Array, radius: Scalar) -> Array:
    return ops.exp(-ops.total((x[a] - centre[a]) ** 2 for a in range(len(centre))) / radius**2)


class Mollifier(Pointwise[Coefficients]):
    """The loads of `amplitude`, which are constant in each cell, times a mollifier.

    - `shape` gives the centre and the radius for a case.
    - `share` is the radius as a share of a cell of the initial mesh.
    - `near` holds points of the default shape, at or between which the centre lies. It is None if the centre stays
      in place while a shape moves the cells.
    """

    def __init__(
        self,
        amplitude: Pointwise[Coefficients],
        shape: Pointwise[tuple[Array, Array]],
        share: float,
        near: Float[np.ndarray, "n d"] | None,
    ) -> None:
        self.amplitude = amplitude
        self.shape = shape
        self.share = share
        self.near = near

        def coefficients(x: Point, p: Case) -> Coefficients:
            return self._weighted(amplitude.at(x, p), x, p)

        super().__init__(coefficients, amplitude.dimension, amplitude.example, amplitude.what)
        self.cost = amplitude.cost

    def __call__(self, points: Float[Array, "d ..."], p: Mapping[Any, Any]) -> Coefficients:
        """Evaluate the two factors apart, so that the amplitude is not computed at every point."""
        return self._weighted(self.amplitude(points, p), points, p)

    def _weighted(self, amplitude: Coefficients, points: Array, p: Mapping[Any, Any]) -> Coefficients:
        weight = gaussian(points, *self.shape.constant(p))
        return Coefficients({}, {a: load * weight for a, load in amplitude.loads.items()})
