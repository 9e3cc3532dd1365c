"""The map of Aballay et al.: one softmax over a whole axis, with the fixed lines sorted in."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.mesh.tensor import TensorMesh
from rfem_core.mesh_maps.axis import TensorMap
from rfem_core.problem.problem import Problem
from rfem_core.util.arrays import Array


class SoftmaxSortMap(TensorMap):
    name = "softmax-sort"

    def __init__(self, problem: Problem, initial: TensorMesh, min_quality: float) -> None:
        super().__init__(problem, initial, min_quality)
        self.ends = np.cumsum([n - (len(lines) - 2) for n, lines in zip(self.counts, self.lines)])
        self.size = int(self.ends[-1])

    def mesh(self, variables: Float[Array, " size"]) -> TensorMesh:
        logits: list[Array] = []
        segments: list[Array] = []
        for lines, own in zip(self.lines, jnp.split(variables, self.ends[:-1])):
            if len(lines) == 2:
                logits.append(own)
                segments.append(np.zeros(len(own), int))
                continue
            length = lines[-1] - lines[0]
            free = lines[0] + length * jnp.cumsum(jax.nn.softmax(own))[:-1]
            nodes = jnp.concatenate([lines[:1], jnp.clip(free, lines[0], lines[-1]), lines[1:]])
            order = jnp.argsort(nodes, stable=True)
            segments.append(jnp.cumsum(order >= len(own))[:-1])
            # A free node can land on a fixed one, as it does at the start for odd N.
            logits.append(jnp.log(jnp.diff(nodes[order]) + 1e-8 * length))
        return self._mesh(logits, segments)
