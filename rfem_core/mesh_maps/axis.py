"""What the maps for a box share: from cell weights to the nodes of an axis. And the simplest such map, the paper's."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array, consecutive_slices
from rfem_core.form.geometry import RELATIVE_WIDTH, smallest_widths
from rfem_core.form.lowering.cache import weak_form
from rfem_core.mesh.box.domain import Box
from rfem_core.mesh.box.mesh import TensorMesh, node_strata
from rfem_core.mesh_maps.base import MeshMap
from rfem_core.problem.problem import Problem


class TensorMap(MeshMap):
    """The base of the maps for a `Box`."""

    def __init__(self, problem: Problem, initial: TensorMesh, min_quality: float) -> None:
        super().__init__(problem, initial, min_quality)
        self.lines = initial.blocks.lines
        self.counts = initial.shape
        self._smallest_widths = smallest_widths(weak_form(problem), initial.blocks)

    @classmethod
    def supports(cls, problem: Problem) -> bool:
        return isinstance(problem.domain, Box)

    def _mesh(self, logits: Sequence[Array], segments: Sequence[Array]) -> TensorMesh:
        nodes, widths = zip(*map(graded_axis, self.lines, logits, segments, self._smallest_widths))
        return TensorMesh(self.initial.blocks, nodes, widths, tuple(segments))


def valid_cuts(cuts: Float[Array, " lines"], cells: int) -> Float[Array, " lines"]:
    """Return the node index of each inner line, moved where need be so that every segment keeps a cell."""
    if not len(cuts):
        return cuts
    least = np.arange(1, len(cuts) + 1)
    spare_before = (cuts - least).clip(0, cells - len(cuts) - 1)
    if isinstance(spare_before, np.ndarray):
        return np.maximum.accumulate(spare_before) + least
    return jax.lax.cummax(spare_before) + least


def segments_of(cuts: Float[Array, " lines"], cells: int) -> Int[Array, " n"]:
    """Return the segment of each cell, from the node index of each inner line."""
    if not len(cuts):
        return np.zeros(cells, int)
    return (np.arange(cells)[:, None] + 0.5 > cuts).sum(1)


def graded_axis(
    lines: np.ndarray, logits: Float[Array, " n"], segments: Int[Array, " n"], smallest: float
) -> tuple[Float[Array, " n+1"], Float[Array, " n"]]:
    """Return the nodes and the widths. In a segment of length L, width i is L exp(logit_i) / sum_j exp(logit_j).

    Each width is kept above `smallest`, plus a bound that grows with its distance from the origin.
    Arrays with two axes have a row for each segment, which is zero outside its own cells.
    """
    xp = ops.namespace(logits, segments)
    is_member = segments == np.arange(len(lines) - 1)[:, None]
    low, high = lines[:-1, None], lines[1:, None]
    lengths = high - low
    # Sums start at the end nearer the origin, where a position resolves the narrowest cells.
    is_backward = np.abs(high) < np.abs(low)

    def far_sides(widths: Array) -> Array:
        """Return the position of each cell's side that is farther from the start of the sums."""
        forward = low + ops.cumsum(widths)
        if not is_backward.any():
            return forward
        return ops.where(is_backward, high - ops.cumsum(widths[:, ::-1])[:, ::-1], forward)

    logits = ops.where(is_member, logits, -np.inf)
    shares = ops.exp(logits - ops.stop_gradient(logits).max(1, keepdims=True))
    widths = shares * (lengths / shares.sum(1, keepdims=True))

    position_bound = RELATIVE_WIDTH * np.maximum(np.abs(low), np.abs(high))
    if (position_bound > smallest).any() and smallest < RELATIVE_WIDTH * lengths.min():
        position_bound = RELATIVE_WIDTH * ops.absolute(far_sides(ops.stop_gradient(widths)))
    least = xp.where(is_member, xp.minimum(smallest + position_bound, lengths / len(segments) / 2), 0.0)
    widths = least + widths * (1 - least.sum(1, keepdims=True) / lengths)

    sides = ops.where(is_member, far_sides(widths), 0.0).sum(0)
    inner_nodes = sides[:-1]
    if is_backward.any():
        inner_nodes = ops.where(is_backward[:, 0] @ is_member[:, 1:], sides[1:], inner_nodes)
    strata = node_strata(segments, len(lines) - 1)
    nodes = ops.where(strata % 2 == 0, ops.take(lines, strata // 2), ops.pad(inner_nodes, [(1, 1)]))
    # Each width equals the difference of its ends exactly, but takes its gradient directly.
    held = ops.stop_gradient(nodes)
    return nodes, ops.with_value(held[1:] - held[:-1], widths.sum(0))


# A free node can land on a fixed one, as it does at the start for odd N. This share of the axis keeps them apart.
LEAST_WIDTH = 1e-8


class SoftmaxSortMap(TensorMap):
    """The map of Aballay et al.: one softmax over a whole axis, with the fixed lines sorted in."""

    name = "softmax-sort"

    def __init__(self, problem: Problem, initial: TensorMesh, min_quality: float) -> None:
        super().__init__(problem, initial, min_quality)
        self._spans = consecutive_slices([count - (len(lines) - 2) for count, lines in zip(self.counts, self.lines)])
        self.size = self._spans[-1].stop

    def mesh(self, variables: Float[Array, " size"]) -> TensorMesh:
        logits, segments = zip(*(_sorted_in(lines, variables[span]) for lines, span in zip(self.lines, self._spans)))
        return self._mesh(logits, segments)


def _sorted_in(lines: np.ndarray, variables: Array) -> tuple[Array, Array]:
    """Return the logit and the segment of each cell."""
    if len(lines) == 2:
        return variables, np.zeros(len(variables), int)
    length = lines[-1] - lines[0]
    free_nodes = lines[0] + length * jnp.cumsum(jax.nn.softmax(variables))[:-1]
    nodes = jnp.concatenate([lines[:1], jnp.clip(free_nodes, lines[0], lines[-1]), lines[1:]])
    order = jnp.argsort(nodes, stable=True)
    segments = jnp.cumsum(order >= len(variables))[:-1]
    return jnp.log(jnp.diff(nodes[order]) + LEAST_WIDTH * length), segments
