"""The map of Aballay et al.: one softmax over a whole axis, with the fixed lines sorted in."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.arrays.types import Array, consecutive_slices
from rfem_core.mesh.box.mesh import TensorMesh
from rfem_core.mesh_maps.axis import TensorMap
from rfem_core.problem.problem import Problem

# A free node can land on a fixed one, as it does at the start for odd N. This share of the axis keeps them apart.
LEAST_WIDTH = 1e-8


class SoftmaxSortMap(TensorMap):
    name = "softmax-sort"

    def __init__(self, problem: Problem, initial: TensorMesh, min_quality: float) -> None:
        super().__init__(problem, initial, min_quality)
        self._spans = consecutive_slices([count - (len(lines) - 2) for count, lines in zip(self.counts, self.lines)])
        self.size = self._spans[-1].stop

    def mesh(self, variables: Float[Array, " size"]) -> TensorMesh:
        logits, segments = zip(*(_sorted_in(lines, variables[span]) for lines, span in zip(self.lines, self._spans)))
        return self._mesh(logits, segments)


def _sorted_in(lines: np.ndarray, variables: Array) -> tuple[Array, Array]:
    """The logit and the segment of each cell."""
    if len(lines) == 2:
        return variables, np.zeros(len(variables), int)
    length = lines[-1] - lines[0]
    free_nodes = lines[0] + length * jnp.cumsum(jax.nn.softmax(variables))[:-1]
    nodes = jnp.concatenate([lines[:1], jnp.clip(free_nodes, lines[0], lines[-1]), lines[1:]])
    order = jnp.argsort(nodes, stable=True)
    segments = jnp.cumsum(order >= len(variables))[:-1]
    return jnp.log(jnp.diff(nodes[order]) + LEAST_WIDTH * length), segments
