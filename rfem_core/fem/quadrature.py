"""Quadrature rules on the unit interval, in the order in which they are tightened."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import eigh_tridiagonal

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array

# The graded rule runs over this interval of its own variable, which takes it to within 1e-15 of each end.
TANH_SINH_REACH = 3.09
# The rules that can be chosen: Gauss rules a little longer than the degree, longer ones, and graded ones.
EXTRA_POINTS = (1, 2, 4, 7)
GAUSS_SIZES = (12, 16, 24, 32, 48, 64, 96, 128, 256, 512, 1024, 2048)
GRADED_SIZES = (25, 41, 65, 129, 257, 513)


class LineRule(NamedTuple):
    """Points in (0, 1) and their weights. A second axis, if there is one, runs over cells or has length 1."""

    nodes: Float[Array, "q ..."]
    weights: Float[Array, "q ..."]

    def for_all_cells(self) -> LineRule:
        return LineRule(self.nodes[:, None], self.weights[:, None])


class Rule(NamedTuple):
    """A rule of `size` points along each axis of a cell: Gauss's, or one graded towards both ends."""

    size: int
    graded: bool = False

    def points(self) -> LineRule:
        """Return the positions in (0, 1), and their weights."""
        return _tanh_sinh(self.size) if self.graded else gauss(self.size)


def _gauss_jacobi(n: int, alpha: int, beta: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss-Jacobi rule for the weight (1 - s)^alpha (1 + s)^beta on (-1, 1), with weights that sum to 1.

    It comes from the eigenvectors of the Jacobi matrix (Golub and Welsch, 1969).
    """
    k = np.arange(1, n)
    s = 2 * k + alpha + beta
    diagonal = np.append((beta - alpha) / (alpha + beta + 2), (beta**2 - alpha**2) / (s * (s + 2)))
    off_diagonal = 2 / s * np.sqrt(k * (k + alpha) * (k + beta) * (k + alpha + beta) / (s**2 - 1))
    nodes, vectors = eigh_tridiagonal(diagonal, off_diagonal)
    return nodes, vectors[0] ** 2 / (vectors[0] ** 2).sum()


@lru_cache(maxsize=128)
def gauss(n: int, power: int = 0) -> LineRule:
    """Return Gauss's rule. With `power` it is exact for polynomials times (1 - t)^power, as Duffy's map needs."""
    s, weights = _gauss_jacobi(n, power, 0)
    t = (s + 1) / 2
    return LineRule(t, weights / (power + 1) / (1 - t) ** power)


@lru_cache(maxsize=32)
def lobatto(n: int) -> LineRule:
    """Return the rule with a point at each end. Its weights are 1 / (n (n - 1) P_(n-1)(s)^2)."""
    inner = _gauss_jacobi(n - 2, 1, 1)[0] if n > 2 else np.zeros(0)
    s = np.concatenate([[-1.0], (inner - inner[::-1]) / 2, [1.0]])
    legendre = np.polynomial.legendre.legval(s, np.eye(n)[n - 1])
    return LineRule((s + 1) / 2, 1 / (n * (n - 1) * legendre**2))


def _tanh_sinh(n: int) -> LineRule:
    """Return the trapezoidal rule in s, for t = 1 / (1 + exp(-pi sinh s)). It converges fast at singular ends."""
    s = np.linspace(-TANH_SINH_REACH, TANH_SINH_REACH, n)
    exponent = np.pi * np.sinh(s)
    weights = np.cosh(s) / np.cosh(exponent / 2) ** 2
    return LineRule(1 / (1 + np.exp(-exponent)), weights / weights.sum())


def tensor_product(rules: Sequence[LineRule]) -> tuple[list[Array], Array]:
    """Return the coordinates and the weights of a product of line rules, each as (points, cells)."""
    counts = [len(rule.nodes) for rule in rules]

    def spread(array: Array, axis: int) -> Array:
        shape = [1] * len(rules)
        shape[axis] = counts[axis]
        cells = array.shape[-1]
        return ops.broadcast_to(array.reshape(*shape, cells), (*counts, cells)).reshape(-1, cells)

    coordinates = [spread(rule.nodes, axis) for axis, rule in enumerate(rules)]
    return coordinates, ops.product(spread(rule.weights, axis) for axis, rule in enumerate(rules))


def rules_by_cost(degree: int, largest: float) -> list[Rule]:
    """Return rules in order of cost, up to `largest` points an axis; always at least the first two."""
    sizes = {degree + extra for extra in EXTRA_POINTS} | {size for size in GAUSS_SIZES if size > degree}
    rules = sorted([*map(Rule, sizes), *(Rule(size, graded=True) for size in GRADED_SIZES)])
    return rules[:2] + [rule for rule in rules[2:] if rule.size <= largest]


def longer(rule: Rule) -> Rule:
    """Return a rule half as long again, with which a compiled program checks this one."""
    return Rule(rule.size + max(2, rule.size // 2), rule.graded)


def shortest_good(
    rules: Iterable[Rule], miss_of: Callable[[Rule], float], target: float, nearly_best: float
) -> tuple[Rule, float]:
    """Return the first rule that meets the target, and its miss; else the first within a factor of the best."""
    misses = {}
    for rule in rules:
        misses[rule] = miss_of(rule)
        if misses[rule] <= target:
            break
    good_enough = max(target, nearly_best * min(misses.values()))
    return next((rule, miss) for rule, miss in misses.items() if miss <= good_enough)
