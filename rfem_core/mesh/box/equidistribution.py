"""Tensor meshes whose cells hold equal shares of |f|^(2/3), which in 1D is optimal for a load f as N grows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

# This share of the mean density is added everywhere, so that some cells stay where there is no load.
BACKGROUND = 0.1
# The middle nodes slide by this share of a cell. For a symmetric load, the symmetric mesh is often a saddle, which
# a descent is slow to leave.
ASYMMETRY = 0.25


def equidistributed_axes(
    lines: Sequence[np.ndarray], axes: Sequence[np.ndarray], load: Float[np.ndarray, "*samples_then_cells"]
) -> list[np.ndarray]:
    """New node positions, from the load at evenly spaced samples in each cell of the mesh with these axes."""
    dimension = len(axes)
    result = []
    for axis in range(dimension):
        others = tuple(k for k in range(2 * dimension) if k % dimension != axis)
        squares = (load**2).sum(others).T
        result.append(_equidistributed_axis(lines[axis], axes[axis], squares ** (1 / 3)))
    return result


def _equidistributed_axis(
    lines: np.ndarray, nodes: np.ndarray, density: Float[np.ndarray, "cells samples"]
) -> np.ndarray:
    cells, samples = density.shape
    indices = np.arange(cells + 1)
    positions = np.interp(np.arange(density.size + 1) / samples, indices, nodes)
    mass_before = np.cumsum(np.append(0, density + BACKGROUND * density.mean()))
    mass_at_lines = np.interp(lines, positions, mass_before)
    # Each segment keeps one cell, and the others are shared out by mass.
    spare_cells = cells - (len(lines) - 1)
    line_indices = np.arange(len(lines)) + np.rint(spare_cells * mass_at_lines / mass_before[-1]).astype(int)
    slid = indices + ASYMMETRY * np.sin(np.pi * indices / cells)
    new_nodes = np.interp(np.interp(slid, line_indices, mass_at_lines), mass_before, positions)
    new_nodes[line_indices] = lines
    return new_nodes
