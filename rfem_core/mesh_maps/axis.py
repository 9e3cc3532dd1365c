"""From positive cell weights to the nodes of one axis, with one softmax for each segment."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from rfem_core.mesh.box import Box
from rfem_core.mesh.tensor import TensorMesh, strata
from rfem_core.mesh_maps.base import MeshMap
from rfem_core.problem.problem import Problem
from rfem_core.problem.resolution import RELATIVE_WIDTH, smallest_width
from rfem_core.util.arrays import Array


class TensorMap(MeshMap):
    """The base of the maps for a `Box`."""

    def __init__(self, problem: Problem, initial: TensorMesh, min_quality: float) -> None:
        super().__init__(problem, initial, min_quality)
        self.lines, self.counts = initial.box.lines, initial._shape

    @classmethod
    def supports(cls, problem: Problem) -> bool:
        return isinstance(problem.domain, Box)

    def _mesh(self, logits: Sequence[Array], segments: Sequence[Array]) -> TensorMesh:
        floors = [smallest_width(self.problem, a) for a in range(len(self.lines))]
        axes, widths = zip(*map(graded_axis, self.lines, logits, segments, floors))
        return TensorMesh(self.initial.box, axes, widths, tuple(segments))


def valid_cuts(cuts: Float[Array, " lines"], cells: int) -> Float[Array, " lines"]:
    """The node index of each inner line, moved where need be so that every segment keeps a cell."""
    order = np.arange(1, len(cuts) + 1)
    return jax.lax.cummax(jnp.clip(cuts - order, 0, cells - len(cuts) - 1)) + order if len(cuts) else cuts


def segments_of(cuts: Float[Array, " lines"], cells: int) -> Int[Array, " n"]:
    """The segment of each cell, from the node index of each inner line."""
    return (np.arange(cells)[:, None] + 0.5 > cuts).sum(1) if len(cuts) else np.zeros(cells, int)


def running_sum(w: Float[Array, "... n"]) -> Float[Array, "... n"]:
    """`cumsum` by small triangular products, which XLA runs and differentiates several times faster."""
    n = w.shape[-1]
    if n <= 32:
        return w @ np.tri(n).T
    rows = -(-n // 16)
    blocks = running_sum(jnp.pad(w, [(0, 0)] * (w.ndim - 1) + [(0, 16 * rows - n)]).reshape(*w.shape[:-1], rows, 16))
    before = jnp.pad(running_sum(blocks[..., :-1, -1]), [(0, 0)] * (w.ndim - 1) + [(1, 0)])
    return (blocks + before[..., None]).reshape(*w.shape[:-1], -1)[..., :n]


def graded_axis(
    lines: np.ndarray, logits: Float[Array, " n"], segments: Int[Array, " n"], floor: float
) -> tuple[Array, Array]:
    """The positions and the widths."""
    member = segments == np.arange(len(lines) - 1)[:, None]
    lengths, low, high = np.diff(lines)[:, None], lines[:-1, None], lines[1:, None]
    logits = jnp.where(member, logits, -jnp.inf)
    shares = jnp.exp(logits - jax.lax.stop_gradient(logits.max(1, keepdims=True)))
    # Sums start at the end nearer the origin, where a position resolves the narrowest cells.
    backward = np.abs(high) < np.abs(low)

    def reached(w: Array) -> Array:
        """The position of each cell's far side."""
        onward = low + running_sum(w)
        return jnp.where(backward, high - running_sum(w[:, ::-1])[:, ::-1], onward) if backward.any() else onward

    widths = shares * (lengths / shares.sum(1, keepdims=True))
    bound = RELATIVE_WIDTH * np.maximum(np.abs(low), np.abs(high))
    if (bound > floor).any() and floor < RELATIVE_WIDTH * lengths.min():
        bound = RELATIVE_WIDTH * jnp.abs(reached(jax.lax.stop_gradient(widths)))
    least = jnp.where(member, jnp.minimum(floor + bound, lengths / len(segments) / 2), 0.0)
    widths = least + widths * (1 - least.sum(1, keepdims=True) / lengths)
    far = jnp.where(member, reached(widths), 0.0).sum(0)
    inner = jnp.where(backward[:, 0] @ member[:, 1:], far[1:], far[:-1]) if backward.any() else far[:-1]
    stratum = strata(segments, len(lines) - 1)
    axis = jnp.where(stratum % 2 == 0, jnp.asarray(lines)[stratum // 2], jnp.pad(inner, 1))
    # Each width equals the difference of its ends exactly, but takes its gradient directly.
    widths = widths.sum(0)
    return axis, jax.lax.stop_gradient(jnp.diff(axis)) + (widths - jax.lax.stop_gradient(widths))
