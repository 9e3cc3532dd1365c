"""A map for a box whose meshes are smooth functions of the parameters, as samplers and reduced models need.

It has a log-width for each cell, or on a long axis for each of some knots. All cases share one split of the cells among
the segments, so each cell keeps its segment. Saved models depend on everything in this file.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.compiler import host_capable
from rfem_core.arrays.types import Array
from rfem_core.mesh.box.mesh import TensorMesh
from rfem_core.mesh.fitting import blocks_of
from rfem_core.mesh_maps.density import DensityMap, gradings
from rfem_core.problem.problem import Problem


@host_capable
class SmoothMap(DensityMap):
    name = "smooth"

    def __init__(self, problem: Problem, initial: TensorMesh, min_quality: float) -> None:
        super().__init__(problem, initial, min_quality)
        self._shared = [i for axis in self._axes for i in range(self.size)[axis.shares]]

    @classmethod
    def _is_default(cls, task: str, problem: Problem) -> bool:
        """Leave a box with inner lines to the `DensityMap`, since a split for each case lowers its errors."""
        blocks = blocks_of(problem.domain)
        has_inner_lines = blocks is not None and any(len(lines) > 2 for lines in blocks.lines)
        return super()._is_default(task, problem) and not has_inner_lines

    @staticmethod
    def _profiles(xi: Float[Array, " n"], modes: int) -> Float[Array, "n k"]:
        """Return the gradings, and hat functions about evenly spaced knots. The last knot has none."""
        distances = ops.absolute((modes + 1) * xi[:, None] - 1 / 2 - np.arange(modes))
        return ops.concatenate([gradings(xi), ops.at_least(1 - distances, 0.0)], 1)
