"""The default map of `train` on a box: a smooth log-width profile for each segment, and a split of the cells.

The profile is a function of the cell's relative place in its segment. It therefore keeps its meaning when the
split changes, and one network can serve splits from 1 + 11 to 11 + 1.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.mesh.tensor import TensorMesh
from rfem_core.mesh_maps.axis import TensorMap, segments_of, valid_cuts
from rfem_core.problem.problem import Problem
from rfem_core.util.arrays import Array

# Saved models depend on everything in this file. A different profile needs a map with another name.
MODES = 32
GRADINGS = 3


def profiles(xi: Float[Array, " n"], modes: int) -> Float[Array, "n k"]:
    """Power-law gradings towards each end, a geometric one, and cosines that fade with their frequency."""
    xp = np if isinstance(xi, np.ndarray) else jnp
    k = np.arange(1, modes + 1)
    gradings = xp.stack([xp.log(xi), xp.log1p(-xi), 2 * xi], 1) / 2
    return xp.concatenate([gradings, xp.cos(np.pi * k * xi[:, None]) / np.sqrt(k)], 1)


class DensityMap(TensorMap):
    name = "density"
    default_for = ("train",)

    def __init__(self, problem: Problem, initial: TensorMesh, min_quality: float) -> None:
        super().__init__(problem, initial, min_quality)
        self.splits = [np.bincount(segments) for segments in initial.segments]
        self.modes = [min(n - len(s), MODES if len(s) == 1 else MODES // 2) for n, s in zip(self.counts, self.splits)]
        sizes = [len(s) * (GRADINGS + k) for s, k in zip(self.splits, self.modes)]
        ends = np.cumsum([0, *sizes, *(len(s) * (len(s) > 1) for s in self.splits)])
        spans = [slice(a, b) for a, b in zip(ends, ends[1:])]
        self.shapes, self.shares, self.size = spans[: len(sizes)], spans[len(sizes) :], int(ends[-1])
        self.discrete = sum(len(s) - 1 for s in self.splits)

    def choices(self, variables: Array) -> Float[Array, " discrete"]:
        """The node index of each inner line. Every segment keeps one cell, and shares the rest by a softmax."""
        cuts = [jnp.zeros(0)]
        for split, span in zip(self.splits, self.shares):
            if len(split) > 1:
                shares = jax.nn.softmax(variables[span] + np.log(split - 0.999))
                cuts.append(jnp.cumsum(1 + (split.sum() - len(split)) * shares)[:-1])
        return jnp.concatenate(cuts)

    def mesh(self, variables: Array) -> TensorMesh:
        return self.rounded(variables, jnp.floor(self.choices(variables) + 0.5))

    def rounded(self, variables: Array, choices: Array) -> TensorMesh:
        logits, segments = [], []
        cuts = jnp.split(jax.lax.stop_gradient(choices), np.cumsum([len(s) - 1 for s in self.splits])[:-1])
        for n, split, modes, span, cut in zip(self.counts, self.splits, self.modes, self.shapes, cuts):
            weights = variables[span].reshape(len(split), -1)
            # A strong singularity needs log-widths in the hundreds.
            weights = jnp.where(np.arange(weights.shape[1]) < GRADINGS, jnp.sinh(jnp.clip(weights, -9, 9)), weights)
            if len(split) == 1:
                segments.append(np.zeros(n, int))
                logits.append(profiles((np.arange(n) + 0.5) / n, modes) @ weights[0])
                continue
            cut = valid_cuts(cut, n)
            segment, edges = segments_of(cut, n), jnp.concatenate([jnp.zeros(1), cut, jnp.full(1, n)])
            xi = (np.arange(n) + 0.5 - edges[segment]) / jnp.diff(edges)[segment]
            each = weights @ profiles(xi, modes).T
            segments.append(segment)
            logits.append(jnp.where(segment == np.arange(len(split))[:, None], each, 0.0).sum(0))
        return self._mesh(logits, segments)
