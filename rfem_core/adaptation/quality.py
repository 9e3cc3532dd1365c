"""Raises the poor cells of an input mesh to the quality that is asked for, as far as moving its nodes can."""

from __future__ import annotations

import numpy as np

from rfem_core.adaptation.lbfgs import Point, Stopping, minimise
from rfem_core.mesh_maps.base import DEFAULT_QUALITY, LOWEST_QUALITY, MeshMap
from rfem_core.mesh_maps.nodes import NodeMap
from rfem_core.util import ops, tape
from rfem_core.util.arrays import Array

# It aims this share of the way from the floor to a regular cell, which leaves the search room to move.
HEADROOM = 0.1
ITERATIONS = 300


def with_raised_quality(mesh_map: MeshMap) -> MeshMap:
    """The same map, from a better mesh if need be. Up to the default floor, a poor cell is taken to be meant."""
    floor = mesh_map.min_quality
    if type(mesh_map) is not NodeMap or floor <= DEFAULT_QUALITY or mesh_map.initial.quality.min() > floor:
        return mesh_map
    free = NodeMap(mesh_map.problem, mesh_map.initial, LOWEST_QUALITY)
    aim = floor + HEADROOM * (1 - floor)

    def shortfall(variables: Array) -> tuple[Array, Array]:
        """The sum of (aim / q - 1)^3 over the qualities q below the aim, and all qualities."""
        qualities = ops.concatenate([checks.ravel() for checks in free.moved(variables).quality_checks()])
        return (ops.at_least(aim / qualities - 1, 0.0) ** 3).sum(), ops.stop_gradient(qualities)

    def function(variables: np.ndarray) -> Point:
        value, qualities, gradient = tape.value_and_gradient(shortfall, variables)
        return Point(variables, value if qualities.min() > 0 else np.inf, gradient)

    if free.size:
        best = free.moved(minimise(function, np.zeros(free.size), free.preconditioner, Stopping(ITERATIONS, 0.0)).x)
        if best.quality.min() > mesh_map.initial.quality.min():
            return NodeMap(mesh_map.problem, best, floor)
    return mesh_map
