"""The default map of `train` on a box with inner lines: a log-width profile for each segment, and a split of cells.

The profile is a function of the cell's relative place in its segment. It therefore keeps its meaning when the
split changes, and one network can serve splits from 1 + 11 to 11 + 1.

Saved models depend on everything in this file. A different profile needs a map with another name.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.compiler import host_capable
from rfem_core.arrays.types import Array, consecutive_slices
from rfem_core.mesh.box.mesh import TensorMesh
from rfem_core.mesh_maps.axis import TensorMap, segments_of, valid_cuts
from rfem_core.problem.problem import Problem

# The cosines of an axis with one segment. Where there are more, each gets half as many.
MODES = 32
GRADINGS = 3
# A strong singularity needs log-widths in the hundreds, so a grading's weight is the sinh of a variable up to this.
STRONGEST_GRADING = 9
# Each segment keeps one cell. A little less is taken off its count, so that it has a share of the rest.
KEPT_CELL = 0.999


def gradings(xi: Float[Array, " n"]) -> Float[Array, "n 3"]:
    """Return the log-widths of a power-law grading towards each end, and of a geometric one."""
    xp = ops.namespace(xi)
    return xp.stack([xp.log(xi), xp.log1p(-xi), 2 * xi], 1) / 2


class _Axis(NamedTuple):
    """The cells in each segment of the initial mesh, and where the variables and the choices of the axis stand."""

    split: np.ndarray
    modes: int
    weights: slice
    shares: slice
    cuts: slice


@host_capable
class DensityMap(TensorMap):
    name = "density"
    default_for = ("train",)

    def __init__(self, problem: Problem, initial: TensorMesh, min_quality: float) -> None:
        super().__init__(problem, initial, min_quality)
        splits = [np.bincount(segments) for segments in initial.segments]
        modes = [int(min(split.sum() - len(split), MODES if len(split) == 1 else MODES // 2)) for split in splits]
        weight_counts = [len(split) * (GRADINGS + count) for split, count in zip(splits, modes)]
        share_counts = [len(split) if len(split) > 1 else 0 for split in splits]
        spans = consecutive_slices(weight_counts + share_counts)
        cuts = consecutive_slices([len(split) - 1 for split in splits])
        self._axes = [_Axis(*axis) for axis in zip(splits, modes, spans, spans[len(splits) :], cuts)]
        self.size = spans[-1].stop
        self.discrete = cuts[-1].stop

    def choices(self, variables: Array) -> Float[Array, " discrete"]:
        """Return the node index of each inner line. Each segment keeps a cell, and a softmax shares the rest."""
        cuts: list[Array] = [np.zeros(0)]
        for axis in self._axes:
            if len(axis.split) > 1:
                logits = variables[axis.shares] + np.log(axis.split - KEPT_CELL)
                weights = ops.exp(logits - ops.stop_gradient(logits).max())
                spare_cells = axis.split.sum() - len(axis.split)
                cuts.append(ops.cumsum(1 + spare_cells * (weights / weights.sum()))[:-1])
        return ops.concatenate(cuts)

    def mesh(self, variables: Array) -> TensorMesh:
        choices = self.choices(ops.stop_gradient(variables))
        return self.rounded(variables, ops.namespace(choices).floor(choices + 0.5))

    def rounded(self, variables: Array, choices: Array) -> TensorMesh:
        choices = ops.stop_gradient(choices)
        by_axis = [self._log_widths(axis, variables[axis.weights], choices[axis.cuts]) for axis in self._axes]
        logits, segments = zip(*by_axis)
        return self._mesh(logits, segments)

    @staticmethod
    def _profiles(xi: Float[Array, " n"], modes: int) -> Float[Array, "n k"]:
        """Return the gradings, and cosines that fade with their frequency."""
        xp, k = ops.namespace(xi), np.arange(1, modes + 1)
        return xp.concatenate([gradings(xi), xp.cos(np.pi * k * xi[:, None]) / np.sqrt(k)], 1)

    def _log_widths(self, axis: _Axis, variables: Array, cuts: Array) -> tuple[Array, Array]:
        """Return the logit and the segment of each cell."""
        segment_count, cells = len(axis.split), int(axis.split.sum())
        weights = variables.reshape(segment_count, -1)
        is_grading = np.arange(weights.shape[1]) < GRADINGS
        bounded = ops.at_most(ops.at_least(weights, -STRONGEST_GRADING), STRONGEST_GRADING)
        weights = ops.where(is_grading, ops.sinh(bounded), weights)
        middles = np.arange(cells) + 0.5
        if segment_count == 1:
            return ops.einsum("nk,k->n", self._profiles(middles / cells, axis.modes), weights[0]), np.zeros(cells, int)
        cuts = valid_cuts(cuts, cells)
        segments = segments_of(cuts, cells)
        ends = ops.concatenate([np.zeros(1), cuts, np.full(1, float(cells))])
        xi = (middles - ends[segments]) / (ends[1:] - ends[:-1])[segments]
        by_segment = ops.einsum("sk,kn->sn", weights, self._profiles(xi, axis.modes).T)
        return ops.where(segments == np.arange(segment_count)[:, None], by_segment, 0.0).sum(0), segments
