"""Pictures of meshes, of their sections, and of how they move with a parameter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.mesh.data import MeshData
from rfem_core.mesh.names import AXES
from rfem_core.mesh.reference.lattice import lattice_weights
from rfem_core.mesh.reference.tables import EDGES
from rfem_core.plots.axes import add_colour_bar, axis_or_new, is_for_solid
from rfem_core.plots.surfaces import draw_boundaries

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection

# Each of n lines is this many points over sqrt(n) wide, so that they cover a like share of any picture.
WIDTH_SCALE = 18
# The least and the greatest width of a line, in points.
WIDTH_RANGE = (0.15, 0.7)
# A line over a field fades if it is shorter than this share of the picture.
FADING_SHARE = 0.03
# Only every so many meshes of a family leave a dot on the paths of the nodes.
PATH_STRIDE = 4
# The points along a curved edge.
CURVE_POINTS = 9


class ParameterAxis(NamedTuple):
    """The values that one parameter takes along a family of meshes."""

    name: str
    values: np.ndarray
    scale: str


def _edge_paths(mesh: MeshData, kind: str) -> Float[np.ndarray, "cells edges points d"]:
    """Return each edge of each cell as a polyline, which has only its two ends unless some cells are curved."""
    ends = mesh.points[mesh.blocks[kind][:, EDGES[kind]]]
    if not mesh.node_offsets.cells:
        return ends
    t, order = np.linspace(0, 1, CURVE_POINTS), mesh.node_offsets.order
    paths = np.column_stack([1 - t, t]) @ ends
    if kind in mesh.node_offsets.cells:
        weights = lattice_weights(kind, order)
        for edge, (first, second) in enumerate(EDGES[kind]):
            nodes = np.flatnonzero(np.isclose(weights[:, first] + weights[:, second], 1))
            table = np.vander(t, order + 1) @ np.linalg.inv(np.vander(weights[nodes, second]))
            paths[mesh.node_offsets.cells[kind], edge] += table @ mesh.node_offsets.offsets[kind][:, nodes]
    return paths


def draw_lines(ax: Axes, lines: list[np.ndarray], color: str, *, fading: bool = False) -> Collection:
    """Draw polylines. With `fading`, the short ones are faint, so that a field shows where the cells are small."""
    from matplotlib.collections import LineCollection

    width = np.clip(WIDTH_SCALE / np.sqrt(max(len(lines), 1)), *WIDTH_RANGE)
    collection = ax.add_collection(LineCollection(lines, linewidths=float(width), colors=color))
    if fading and lines:
        sizes = np.array([np.abs(line - line[0]).max() for line in lines])
        collection.set_alpha(np.minimum(sizes / np.ptp(np.vstack(lines), axis=0).max() / FADING_SHARE, 1.0))
    ax.autoscale_view()
    ax.set(aspect="equal", xlabel="x", ylabel="y")
    return collection


def draw_whole_mesh(mesh: MeshData, ax: Axes | None) -> Axes:
    """Draw a solid as its surface, unless the axes are flat; and any other mesh as its edges."""
    return draw_boundaries(mesh, ax) if mesh.points.shape[1] == 3 and is_for_solid(ax) else draw_mesh(mesh, ax)


def draw_mesh(mesh: MeshData, ax: Axes | None, color: str = "black", *, fading: bool = False) -> Axes:
    """Draw the edges of a mesh; in 3D, their projection along z."""
    ax = axis_or_new(ax)
    if mesh.points.shape[1] == 1:
        ax.plot(mesh.points[:, 0], np.zeros(len(mesh.points)), "|-", color=color, markersize=12)
        ax.set(xlabel="x", yticks=[])
        return ax
    edges = [path for kind in mesh.blocks for cell in _edge_paths(mesh, kind)[..., :2] for path in cell]
    draw_lines(ax, edges, color, fading=fading)
    return ax


def cell_outlines(mesh: MeshData, z: float | None) -> list[np.ndarray]:
    """Return a closed polygon for each cell; in 3D, for each that the plane at height z cuts."""
    if z is None:
        cells = (paths for kind in mesh.blocks for paths in _edge_paths(mesh, kind))
        return [np.vstack([*paths[:, :-1], paths[0, :1]]) for paths in cells]
    polygons = []
    for kind in mesh.blocks:
        paths = _edge_paths(mesh, kind)
        ends = np.stack([paths[:, :, :-1], paths[:, :, 1:]], 3).reshape(len(paths), -1, 2, 3)
        is_cut = (ends[..., 0, 2] < z) != (ends[..., 1, 2] < z)
        for cell in np.flatnonzero(is_cut.any(1)):
            start, end = ends[cell, is_cut[cell]].transpose(1, 0, 2)
            fraction = (z - start[:, 2]) / (end[:, 2] - start[:, 2])
            corners = (start + fraction[:, None] * (end - start))[:, :2]
            corners = corners[np.argsort(np.arctan2(*(corners - corners.mean(0)).T))]
            polygons.append(np.vstack([corners, corners[:1]]))
    return polygons


def draw_family(mesh: MeshData, positions: Sequence[Any], parameter: ParameterAxis, axis: int, ax: Axes | None) -> Axes:
    """Draw how the `positions` of some meshes change with a parameter.

    Tensor meshes show their nodes along one axis. Others show the path of each node, over `mesh`.
    """
    from matplotlib.colors import LogNorm

    if isinstance(positions[0], tuple):
        ax = axis_or_new(ax)
        ax.plot(np.array([axes[axis] for axes in positions]), parameter.values, ".", color="C0", markersize=2.5)
        ax.set(xlabel=f"node positions along {AXES[axis]}", ylabel=parameter.name, yscale=parameter.scale)
        return ax
    ax = draw_mesh(mesh, ax, "0.7")
    paths = np.array(positions[::PATH_STRIDE])
    colours = np.repeat(parameter.values[::PATH_STRIDE], paths.shape[1])
    norm = LogNorm() if parameter.scale == "log" else None
    dots = ax.scatter(paths[..., 0].ravel(), paths[..., 1].ravel(), 1.5, colours, norm=norm, zorder=3)
    add_colour_bar(ax, dots, parameter.name)
    return ax
