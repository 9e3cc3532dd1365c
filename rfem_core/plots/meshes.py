"""Meshes, their sections, and how they move with a parameter."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.files.mesh_data import EDGES, MeshData
from rfem_core.plots.axes import add_colour_bar, axis_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Lines get thinner, in points, as there are more of them, so that they cover a like share of the picture.
INK = 18
THINNEST, THICKEST = 0.15, 0.7
# Only every so many meshes of a family leave a dot on the paths of the nodes.
PATH_STRIDE = 4


class ParameterAxis(NamedTuple):
    """The values that one parameter takes along a family of meshes."""

    name: str
    values: np.ndarray
    scale: str


def _edge_ends(mesh: MeshData, kind: str) -> Float[np.ndarray, "cells edges 2 d"]:
    return mesh.points[mesh.blocks[kind][:, EDGES[kind]]]


def draw_lines(ax: Axes, lines: Any, color: str) -> Any:
    from matplotlib.collections import LineCollection

    width = np.clip(INK / np.sqrt(max(len(lines), 1)), THINNEST, THICKEST)
    collection = ax.add_collection(LineCollection(lines, linewidths=float(width), colors=color))
    ax.autoscale_view()
    ax.set(aspect="equal", xlabel="x", ylabel="y")
    return collection


def draw_mesh(mesh: MeshData, ax: Axes | None, color: str = "black") -> Axes:
    ax = axis_or_new(ax)
    if mesh.points.shape[1] == 1:
        ax.plot(mesh.points[:, 0], np.zeros(len(mesh.points)), "|-", color=color, markersize=12)
        ax.set(xlabel="x", yticks=[])
        return ax
    edges = [_edge_ends(mesh, kind)[..., :2].reshape(-1, 2, 2) for kind in mesh.blocks]
    draw_lines(ax, np.concatenate(edges), color)
    return ax


def cell_outlines(mesh: MeshData, z: float | None) -> list[np.ndarray]:
    """A closed polygon for each cell; in 3D, for each that the plane at height z cuts."""
    if z is None:
        return [outline for block in mesh.blocks.values() for outline in mesh.points[np.hstack([block, block[:, :1]])]]
    polygons = []
    for kind in mesh.blocks:
        ends = _edge_ends(mesh, kind)
        is_cut = (ends[..., 0, 2] < z) != (ends[..., 1, 2] < z)
        for cell in np.flatnonzero(is_cut.any(1)):
            start, end = ends[cell, is_cut[cell]].transpose(1, 0, 2)
            fraction = (z - start[:, 2]) / (end[:, 2] - start[:, 2])
            corners = (start + fraction[:, None] * (end - start))[:, :2]
            corners = corners[np.argsort(np.arctan2(*(corners - corners.mean(0)).T))]
            polygons.append(np.vstack([corners, corners[:1]]))
    return polygons


def draw_node_lines(nodes: Float[np.ndarray, "meshes n"], axis: str, parameter: ParameterAxis, ax: Axes | None) -> Axes:
    """Draw the node positions along one axis against the parameter."""
    ax = axis_or_new(ax)
    ax.plot(nodes, parameter.values, ".", color="C0", markersize=2.5)
    ax.set(xlabel=f"node positions along {axis}", ylabel=parameter.name, yscale=parameter.scale)
    return ax


def draw_node_paths(
    background: MeshData, points: Float[np.ndarray, "meshes n d"], parameter: ParameterAxis, ax: Axes | None
) -> Axes:
    """Draw the path of each node, coloured by the parameter."""
    from matplotlib.colors import LogNorm

    ax = draw_mesh(background, ax, "0.7")
    paths = points[::PATH_STRIDE]
    colours = np.repeat(parameter.values[::PATH_STRIDE], paths.shape[1])
    norm = LogNorm() if parameter.scale == "log" else None
    dots = ax.scatter(paths[..., 0].ravel(), paths[..., 1].ravel(), 1.5, colours, norm=norm, zorder=3)
    add_colour_bar(ax, dots, parameter.name)
    return ax
