"""The finer tensor mesh behind the error estimate.

A higher degree removes the smooth part of the error. What it leaves lies at singularities, which sit on fixed
lines, so the cells there are cut geometrically.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from rfem_core.mesh.tensor import TensorMesh, strata
from rfem_core.problem.problem import Problem
from rfem_core.problem.resolution import RELATIVE_WIDTH, smallest_width
from rfem_core.util.arrays import Array


def refined(problem: Problem, mesh: TensorMesh) -> TensorMesh:
    parts = []
    for a, lines in enumerate(mesh.box.lines):
        cut = _cut_every_cell if problem.dimension == 1 else _cut_at_lines
        nodes = jnp.asarray(mesh.axes[a])
        extra = cut(lines, nodes, jnp.asarray(mesh.segments[a]), smallest_width(problem, a), problem.dimension)
        axis = jnp.sort(jnp.concatenate([nodes, extra.ravel()]))
        parts.append((axis, jnp.diff(axis), (axis[:-1, None] >= lines[1:-1]).sum(1)))
    return TensorMesh(mesh.box, *zip(*parts))


def _cut_at_lines(lines: np.ndarray, nodes: Array, segments: Array, floor: float, dimension: int) -> Array:
    after = jnp.searchsorted(segments, np.arange(len(lines)))
    fractions = np.array([0.1, 0.005] if dimension == 2 else [0.15])[:, None]
    starts = np.append(lines[:-1], lines[1:])
    spans = jnp.concatenate([nodes[after[:-1] + 1], nodes[after[1:] - 1]]) - starts
    # Cut less deeply where the cell is near the narrowest that the solve can bear.
    power = jnp.clip(jnp.log((floor + RELATIVE_WIDTH * np.abs(starts)) / 10 / jnp.abs(spans)) / np.log(0.005), 0.4, 1.0)
    return starts + fractions**power * spans


def _cut_every_cell(lines: np.ndarray, nodes: Array, segments: Array, floor: float, dimension: int) -> Array:
    """Cut each cell geometrically in the distance from the nearer line: a graded cell can span many decades."""
    count = int(np.clip(512 // len(segments), 2, 32))
    low, high = jnp.asarray(lines)[segments], jnp.asarray(lines)[segments + 1]
    rightward = nodes[:-1] - low <= high - nodes[1:]
    line = jnp.where(rightward, low, high)
    near, far = jnp.sort(jnp.abs(jnp.stack([nodes[:-1], nodes[1:]]) - line), axis=0)
    # A cell on a line is cut the deeper, the more the mesh is graded there.
    widths = jnp.diff(nodes)
    neighbour = jnp.where(rightward, jnp.append(widths[1:], widths[-1]), jnp.append(widths[0], widths[:-1]))
    depth = far * jnp.minimum(widths / neighbour, 1.0) ** 8 / 16
    depth = jnp.minimum(jnp.maximum(depth, floor + RELATIVE_WIDTH * jnp.abs(line)), far / 4)
    on_line = strata(segments, len(lines) - 1) % 2 == 0
    near = jnp.where(on_line[:-1] | on_line[1:], depth, near)
    t = np.arange(1, count)[:, None] / count
    return line + jnp.where(rightward, 1, -1) * near ** (1 - t) * far**t
