"""A second start for `adapt`, from the data alone.

A narrow source between the nodes leaves almost no trace in the solution, and so none in the gradient.
"""

from __future__ import annotations

import numpy as np

from rfem_core.assembly.quadrature import Rule, product
from rfem_core.mesh.tensor import TensorMesh
from rfem_core.ritz.discretisation import Discretisation
from rfem_core.ritz.guard import load_densities
from rfem_core.util.arrays import Array


def equidistributed(d: Discretisation, values: Array, u: Array, rule: Rule) -> TensorMesh | None:
    """The tensor mesh whose cells hold equal shares of |f|^(2/3), which in 1D is optimal as N grows.

    None unless the load varies so fast that the initial mesh needed a long rule.
    """
    mesh, dimension, q = d.initial, d.problem.dimension, rule.size
    if not isinstance(mesh, TensorMesh) or q < d.degree + 7:
        return None
    t = (np.arange(q) + 0.5) / q
    squares = load_densities(d, mesh, values, u, product([(t, t)] * dimension)[0]) ** 2
    squares = squares.reshape(*mesh._shape, *[q] * dimension)
    if not 0 < squares.sum() < np.inf:
        return None
    axes = []
    for a, (nodes, lines, segments) in enumerate(zip(mesh.axes, mesh.box.lines, mesh.segments)):
        density = squares.sum(tuple(k for k in range(2 * dimension) if k % dimension != a)).ravel() ** (1 / 3)
        shares = np.cumsum(np.append(0, density + 0.1 * density.mean()))
        fine = np.interp(np.arange(len(shares)) / q, np.arange(len(nodes)), nodes)
        at_lines = np.interp(lines, fine, shares)
        spare = len(segments) - (len(lines) - 1)
        indices = np.arange(len(lines)) + np.rint(spare * at_lines / shares[-1]).astype(int)
        axis = np.interp(np.interp(np.arange(len(nodes)), indices, at_lines), shares, fine)
        axis[indices] = lines
        axes.append(axis)
    return mesh.moved(axes)
