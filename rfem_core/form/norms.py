"""The norms of a form that is not symmetric and coercive, and so is no norm itself.

Errors are measured in |u|^2 = the integral of grad u . k grad u + |c| u^2: the symmetric part of its blocks in the
gradients, and the size of its block in the values. Residuals are tested in that plus the integral of |b| u^2 / L, for
a velocity b and the size L of the domain. Without it, what the flow carries would count 1 / k times too much.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.kernels.case import Case, Point
from rfem_core.kernels.pointwise import Pointwise
from rfem_core.problem.terms import Blocks, Coefficients


def without_zeros(coefficients: Pointwise[Coefficients]) -> Pointwise[Coefficients]:
    """A form that is written out has every block."""
    kept = [key for key, is_zero in coefficients.is_always_zero.blocks.items() if not is_zero.all()]

    def pruned(x: Point, p: Case) -> Coefficients:
        blocks, loads = coefficients.at(x, p)
        return Coefficients({key: blocks[key] for key in kept}, loads)

    return coefficients.derived(pruned)


def norm_coefficients(coefficients: Pointwise[Coefficients], is_on_boundary: bool) -> Pointwise[Coefficients]:
    """With the same loads."""

    def in_norm(x: Point, p: Case) -> Coefficients:
        blocks, loads = coefficients.at(x, p)
        pairs = [] if is_on_boundary else [pair for a, b in blocks if a and b for pair in ((a, b), (b, a))]
        zero = 0 * next(iter(blocks.values()), np.zeros((1, 1)))
        norm = {(a, b): (blocks.get((a, b), zero) + blocks.get((b, a), zero).T) / 2 for a, b in pairs}
        if (0, 0) in blocks:
            norm[0, 0] = jnp.abs(blocks[0, 0]).sum(1) * np.eye(len(zero))
        return Coefficients(norm, loads)

    return coefficients.derived(in_norm)


def is_first_order(key: tuple[int, int]) -> bool:
    return (key[0] == 0) != (key[1] == 0)


def speed_of(blocks: Blocks) -> Array:
    """|b|, for each point that the blocks end in."""
    squares = [(block**2).sum((0, 1)) / len(block) for key, block in blocks.items() if is_first_order(key)]
    return ops.total([np.zeros(()), *squares]) ** 0.5


def diffusion_of(blocks: Blocks, dimension: int) -> Array:
    """The mean of the diagonal of the blocks in the gradients."""
    diagonals = [block for (a, b), block in blocks.items() if a == b > 0]
    return ops.total([np.zeros(()), *(_mean_diagonal(block) for block in diagonals)]) / dimension


def reaction_of(blocks: Blocks) -> Array:
    return _mean_diagonal(blocks[0, 0]) if (0, 0) in blocks else np.zeros(())


def _mean_diagonal(block: Array) -> Array:
    return ops.total(block[i, i] for i in range(len(block))) / len(block)
