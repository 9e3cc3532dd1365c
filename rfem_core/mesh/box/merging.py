"""One tensor mesh that stands for several, by the density of their nodes along each axis."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

MAX_NODES = 4096  # along an axis: the densities are compared between so many of all the nodes


def merged(meshes: Sequence[Any], power: float, *, keeps_size: bool) -> Any:
    """Return the tensor mesh whose density of nodes is d = (sum of d_i^power)^(1 / power). All are at rest.

    With an infinite power it is everywhere about as fine as each mesh. If it `keeps_size`, d is scaled to their size.
    """
    axes = []
    for lines, *of_meshes in zip(meshes[0].lines, *(mesh.axes for mesh in meshes)):
        nodes = np.unique(np.concatenate(of_meshes))
        nodes = np.union1d(nodes[:: len(nodes) // MAX_NODES + 1], lines)
        counts = np.array([np.diff(np.interp(nodes, each, range(len(each)))) for each in of_meshes])
        largest = counts.max(0) + np.finfo(float).tiny
        cells_before = np.append(0, np.cumsum(largest * np.linalg.norm(counts / largest, power, axis=0)))
        at_lines = np.interp(lines, nodes, cells_before)
        split = np.maximum(np.rint(np.diff(at_lines)), 1)
        if keeps_size:  # each segment keeps a cell, and the others are shared out
            split = 1 + np.diff(np.rint(at_lines / at_lines[-1] * (len(of_meshes[0]) - len(lines))))
        parts = []
        for line, ends, count in zip(lines, pairwise(at_lines), split.astype(int)):
            parts += [[line], np.interp(np.linspace(*ends, count + 1)[1:-1], cells_before, nodes)]
        axes.append(np.concatenate([*parts, lines[-1:]]))
    return meshes[0].moved(axes)
