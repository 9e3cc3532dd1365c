"""The finer tensor mesh behind the error estimate.

A higher degree removes the smooth part of the error. What it leaves lies at singularities, which sit on fixed
lines, so the cells there are cut geometrically.
"""

from __future__ import annotations

import numpy as np

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.form.geometry import RELATIVE_WIDTH, smallest_widths
from rfem_core.form.weak_form import WeakForm
from rfem_core.mesh.box.mesh import TensorMesh

# The cell next to a line is cut at these fractions of its width, by dimension. More would cost too many unknowns.
CUT_FRACTIONS = {2: (0.1, 0.005), 3: (0.15,)}
DEEPEST_FRACTION = 0.005
# Near the narrowest width that the solve can bear, the fractions are raised to a lower power, down to this.
# A cut may then undercut that width by the factor below, since it is made once and optimised no further.
LEAST_POWER = 0.4
UNDERCUT = 10
# An interval gets about this many cells in all, with each old cell cut into a number within these limits.
INTERVAL_CELLS = 512
FEWEST_PARTS, MOST_PARTS = 2, 32
# A cell on a line is cut down to this share of its width, times the ratio to its neighbour to this power; and
# never less deeply than the last share.
END_DEPTH = 1 / 16
GRADING_POWER = 8
SHALLOWEST_DEPTH = 1 / 4


def refined(form: WeakForm, mesh: TensorMesh) -> TensorMesh:
    """Return the mesh of the error estimate, which has the nodes of this one and more."""
    xp = ops.namespace(mesh)
    cuts = _cuts_in_every_cell if mesh.dimension == 1 else _cuts_at_lines
    axes, segments = [], []
    for axis, smallest in enumerate(smallest_widths(form, mesh.blocks)):
        nodes = xp.sort(xp.concatenate([mesh.axes[axis], cuts(mesh, axis, smallest).ravel()]))
        axes.append(nodes)
        segments.append((nodes[:-1, None] >= mesh.lines[axis][1:-1]).sum(1))
    return TensorMesh(
        mesh.blocks, tuple(axes), tuple(xp.diff(nodes) for nodes in axes), tuple(segments), mesh.placed_lines
    )


def _cuts_at_lines(mesh: TensorMesh, axis: int, smallest: float) -> Array:
    xp = ops.namespace(mesh)
    lines, nodes = mesh.lines[axis], mesh.axes[axis]
    line_nodes = xp.searchsorted(mesh.segments[axis], np.arange(len(lines)))
    starts = xp.append(lines[:-1], lines[1:])
    spans = ops.take(nodes, xp.concatenate([line_nodes[:-1] + 1, line_nodes[1:] - 1])) - starts
    narrowest = (smallest + RELATIVE_WIDTH * abs(starts)) / UNDERCUT
    power = xp.clip(xp.log(narrowest / abs(spans)) / np.log(DEEPEST_FRACTION), LEAST_POWER, 1.0)
    return starts + np.array(CUT_FRACTIONS[mesh.dimension])[:, None] ** power * spans


def _cuts_in_every_cell(mesh: TensorMesh, axis: int, smallest: float) -> Array:
    """Cut each cell geometrically in the distance from the nearer line: a graded cell can span many decades."""
    xp = ops.namespace(mesh)
    lines, nodes, segments = mesh.lines[axis], mesh.axes[axis], mesh.segments[axis]
    low, high = ops.take(lines, segments), ops.take(lines, segments + 1)
    is_nearer_low = nodes[:-1] - low <= high - nodes[1:]
    line = xp.where(is_nearer_low, low, high)
    near, far = xp.sort(abs(xp.stack([nodes[:-1], nodes[1:]]) - line), axis=0)

    widths = xp.diff(nodes)
    next_width = xp.where(is_nearer_low, xp.append(widths[1:], widths[-1]), xp.append(widths[0], widths[:-1]))
    depth = far * END_DEPTH * xp.minimum(widths / next_width, 1.0) ** GRADING_POWER
    depth = xp.minimum(xp.maximum(depth, smallest + RELATIVE_WIDTH * abs(line)), far * SHALLOWEST_DEPTH)
    is_on_line = mesh.strata(axis) % 2 == 0
    near = xp.where(is_on_line[:-1] | is_on_line[1:], depth, near)

    parts = int(np.clip(INTERVAL_CELLS // len(segments), FEWEST_PARTS, MOST_PARTS))
    t = np.arange(1, parts)[:, None] / parts
    return line + xp.where(is_nearer_low, 1, -1) * near ** (1 - t) * far**t
