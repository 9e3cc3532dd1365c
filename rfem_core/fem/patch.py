"""Quadrature points in cells, and the weak form at them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float

from rfem_core.problem.checked_terms import CheckedTerm, Coefficients
from rfem_core.problem.parameters import ParameterDict
from rfem_core.problem.pointwise import Pointwise
from rfem_core.problem.terms import Blocks, Loads
from rfem_core.util import ops
from rfem_core.util.arrays import Array

Output = TypeVar("Output")
# D_a u by a, where D_0 is the value and D_1 to D_d are the derivatives along the axes.
Derivatives: TypeAlias = dict[int, Float[Array, "m ..."]]


class Energy(NamedTuple):
    """The `stored` energy a(u, u) / 2, and the `work` l(u)."""

    stored: Array
    work: Array


class Patch(ABC):
    """All arrays end in `ndim` axes that broadcast against each other: first those of points, then of cells."""

    ndim: int

    @property
    @abstractmethod
    def points(self) -> Float[Array, "d ..."]: ...

    @property
    @abstractmethod
    def weights(self) -> Float[Array, "..."]: ...

    @abstractmethod
    def derivatives(self, u: Float[Array, "m nodes"], orders: Iterable[int]) -> Derivatives:
        """D_a u for each a in `orders`."""

    @abstractmethod
    def mask(self, term: CheckedTerm) -> Bool[Array, "..."] | None:
        """The cells in which a term acts; None for all."""

    def sample(self, function: Pointwise[Output], p: ParameterDict, mask: Array | None, anchor: np.ndarray) -> Output:
        """`function` at every point, and zero where masked. Masked points move to `anchor`, where it is finite."""
        if isinstance(mask, np.ndarray) and mask.all():
            mask = None
        points: Array = anchor.reshape(-1, *[1] * self.ndim)
        if function.varies:
            points = self.points if mask is None else ops.where(mask, self.points, points)
        values = function(points, p)
        if mask is None:
            return values
        return jax.tree.map(lambda value: ops.where(mask, value, 0.0), values)

    def energy(self, coefficients: Coefficients, u: Float[Array, "m nodes"]) -> Energy:
        """Derivatives are formed before they are squared, so that nothing cancels on a graded mesh."""
        derivatives = self.derivatives(u, orders_in(coefficients))
        stored = self.integral(bilinear_density(coefficients.blocks, derivatives, derivatives)) / 2
        return Energy(stored, self.integral(linear_density(coefficients.loads, derivatives)))

    def integral(self, density: Array | float) -> Array:
        if isinstance(density, float):  # the sum of no terms
            return np.zeros(())
        return (self.weights * density).sum()


def orders_in(coefficients: Coefficients) -> list[int]:
    return sorted({a for pair in coefficients.blocks for a in pair} | set(coefficients.loads))


def bilinear_density(blocks: Blocks, u: Derivatives, v: Derivatives) -> Array:
    """sum_ab D_a v . blocks[a, b] D_b u."""
    products = []
    for (a, b), block in blocks.items():
        components = range(len(block))
        products += [block[i, j] * v[a][i] * u[b][j] for i in components for j in components]
    return ops.total(products)


def linear_density(loads: Loads, v: Derivatives) -> Array:
    """sum_a loads[a] . D_a v."""
    return ops.total(load[i] * v[a][i] for a, load in loads.items() for i in range(len(load)))
