"""The one-dimensional basis whose products span the tensor elements."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre
from scipy.linalg import eigh

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.quadrature import LineRule, Rule, gauss, lobatto


class LineBasis:
    """The basis of one degree on (0, 1), in this order: 1 - t, then degree - 1 bubbles, then t.

    The bubbles are orthonormal in the stiffness product and orthogonal in the mass product. So the basis is
    well conditioned at every degree, and constant scalar coefficients give a diagonal interior block.
    """

    def __init__(self, degree: int) -> None:
        self.degree = degree
        # Bubble k is t (1 - t) times the Legendre series in column k, which keeps its accuracy near the ends.
        self._series = np.eye(degree - 1)
        if degree > 1:
            t, weights = gauss(degree + 1)
            values, slopes = self.values(t)[:, 1:-1], self.slopes(t)[:, 1:-1]
            self._series = eigh(values.T * weights @ values, slopes.T * weights @ slopes)[1]
        self.nodes = np.asarray(lobatto(degree + 1).nodes)
        self._from_nodal = np.linalg.inv(self.values(self.nodes))

    def _sum(self, series: np.ndarray, t: Array) -> Array:
        """Sum Legendre series in s = 2 t - 1, by the recurrence (k + 1) P_(k+1) = (2 k + 1) s P_k - k P_(k-1)."""
        s = 2 * t - 1
        polynomials = [1 + 0 * s, s]
        for k in range(1, len(series) - 1):
            polynomials.append(((2 * k + 1) * s * polynomials[k] - k * polynomials[k - 1]) / (k + 1))
        return ops.contract(series.T, ops.moveaxis(ops.stack(polynomials[: len(series)]), 0, -1), t.ndim)

    def values(self, t: Float[Array, "..."]) -> Float[Array, "... functions"]:
        bubbles = [(t * (1 - t))[..., None] * self._sum(self._series, t)] if self.degree > 1 else []
        return ops.concatenate([1 - t[..., None], *bubbles, t[..., None]], -1)

    def slopes(self, t: Float[Array, "..."]) -> Float[Array, "... functions"]:
        one = 1 + 0 * t[..., None]
        if self.degree == 1:
            return ops.concatenate([-one, one], -1)
        series = self._sum(self._series, t)
        series_slope = self._sum(legendre.legder(self._series, scl=2), t)
        bubbles = (1 - 2 * t)[..., None] * series + (t * (1 - t))[..., None] * series_slope
        return ops.concatenate([-one, bubbles, one], -1)

    def interpolant(self, values: Array, axis: int) -> Array:
        """Turn values at the Lobatto points of all cells into coefficients, along one axis."""
        if self.degree == 1:
            return values
        return _in_each_cell(self._from_nodal, values, axis)

    def raised(self, lower: LineBasis, coefficients: Array, axis: int) -> Array:
        """Turn the coefficients in a basis of lower degree into those in this one, along one axis."""
        return _in_each_cell(self._from_nodal @ lower.values(self.nodes), coefficients, axis)


def _in_each_cell(table: np.ndarray, array: Array, axis: int) -> Array:
    """Apply a table to the entries of each cell along an axis, of which neighbours share one."""
    degree = table.shape[1] - 1
    array = ops.moveaxis(array, axis, -1)
    others = array.shape[:-1]
    but_last = array[..., :-1].reshape(*others, -1, degree)
    by_cell = ops.concatenate([but_last, array[..., degree::degree, None]], -1)
    changed = ops.contract(table[:-1], by_cell, by_cell.ndim - 1).reshape(*others, -1)
    return ops.moveaxis(ops.concatenate([changed, array[..., -1:]], -1), -1, axis)


@lru_cache(maxsize=16)
def line_basis(degree: int) -> LineBasis:
    return LineBasis(degree)


@dataclass(frozen=True, eq=False)
class Tabulation:
    """The basis at the points of a rule."""

    nodes: Float[np.ndarray, " q"]
    weights: Float[np.ndarray, " q"]
    values: Float[np.ndarray, "q functions"]
    slopes: Float[np.ndarray, "q functions"]

    def table(self, differentiated: bool) -> np.ndarray:
        return self.slopes if differentiated else self.values


def _tabulation(degree: int, rule: LineRule) -> Tabulation:
    basis = line_basis(degree)
    return Tabulation(*map(np.asarray, (*rule, basis.values(rule.nodes), basis.slopes(rule.nodes))))


@lru_cache(maxsize=128)
def tabulated(degree: int, rule: Rule) -> Tabulation:
    return _tabulation(degree, rule.points())


@lru_cache(maxsize=32)
def tabulated_at_end(degree: int, side: int) -> Tabulation:
    return _tabulation(degree, LineRule(np.full(1, float(side)), np.ones(1)))
