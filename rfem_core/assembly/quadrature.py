"""Quadrature rules on the unit interval, and the ladder along which they are tightened."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from scipy.special import roots_jacobi, roots_legendre

from rfem_core.util.arrays import Array

Points: TypeAlias = tuple[Float[Array, " q"], Float[Array, " q"]]


class Rule(NamedTuple):
    """A rule of `size` points along each axis of a cell: Gauss's, or one graded towards both ends."""

    size: int
    graded: bool = False

    def points(self) -> Points:
        """The positions in (0, 1), and their weights."""
        return _tanh_sinh(self.size) if self.graded else gauss(self.size)


@lru_cache(maxsize=128)
def gauss(n: int, power: int = 0) -> Points:
    """Gauss's rule. With `power`, it is exact for polynomials times (1 - t)^power, which a collapsed simplex needs."""
    t, w = roots_jacobi(n, power, 0) if power else roots_legendre(n)
    return (t + 1) / 2, w / (1 - t) ** power / 2


@lru_cache(maxsize=32)
def lobatto(n: int) -> Points:
    t = np.concatenate([[-1.0], roots_jacobi(n - 2, 1, 1)[0] if n > 2 else [], [1.0]])
    return (t + 1) / 2, 1 / (n * (n - 1) * np.polynomial.Legendre.basis(n - 1)(t) ** 2)


def _tanh_sinh(n: int) -> Points:
    """Converges exponentially even where the integrand is singular at an end. It stops 1e-15 short of each."""
    s, step = np.linspace(-3.09, 3.09, n, retstep=True)
    u = np.pi * np.sinh(s)
    weights = step * np.pi * np.cosh(s) / (4 * np.cosh(u / 2) ** 2)
    return 1 / (1 + np.exp(-u)), weights / weights.sum()


def product(axes: Sequence[Points]) -> tuple[Float[Array, "k q"], Float[Array, " q"]]:
    """The tensor product of one rule for each of k axes."""
    weights = reduce(np.multiply.outer, (w for _, w in axes), np.ones(1)).ravel()
    return np.reshape(np.meshgrid(*(t for t, _ in axes), indexing="ij"), (len(axes), len(weights))), weights


def ladder(degree: int, largest: float) -> list[Rule]:
    """Rules in order of cost, up to `largest` points an axis; always at least the first two."""
    sizes = [degree + 1, degree + 2, degree + 4, degree + 7, 16, 24, 32, 48, 64, 96, 128, 256, 512, 1024, 2048]
    rules = {Rule(n) for n in sizes if n > degree} | {Rule(n, True) for n in (25, 41, 65, 129, 257, 513)}
    return [rule for i, rule in enumerate(sorted(rules)) if i < 2 or rule.size <= largest]
