"""A function on a mesh."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from rfem_core.files.mesh_data import MeshData
from rfem_core.plots.axes import COLOUR_BAR, axis_or_new
from rfem_core.plots.meshes import draw_mesh, draw_section
from rfem_core.util.errors import RfemError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

POINTS_PER_CELL = 16
PIXELS = 320
# The default slice, as a share of the height. The middle is often a face of a hole.
SLICE_HEIGHT = 0.6
ROUNDING = 1e-11
EVEN_RANGE = 0.01
MESH_COLOUR = "0.15"


def draw_field(mesh: MeshData, field: Callable[[np.ndarray], np.ndarray], ax: Axes | None, z: float | None) -> Axes:
    """Draw a function of points with its mesh: the magnitude of a vector, and in 3D the slice at `z`."""
    ax = axis_or_new(ax)
    dimension = mesh.points.shape[1]
    if dimension == 1:
        _draw_curve(mesh.points[:, 0], field, ax)
    elif dimension == 2:
        _draw_image(mesh, field, ax, "")
        draw_mesh(mesh, ax, MESH_COLOUR)
    else:
        _draw_slice(mesh, field, ax, z)
    return ax


def _draw_curve(nodes: np.ndarray, field: Callable[[np.ndarray], np.ndarray], ax: Axes) -> None:
    cells = len(nodes) - 1
    x = np.interp(np.linspace(0, cells, POINTS_PER_CELL * cells + 1), np.arange(len(nodes)), nodes)
    curves = ax.plot(x, field(x))
    ax.plot(nodes, field(nodes), "o", color=curves[0].get_color(), markersize=3)
    ax.plot(nodes, np.zeros(len(nodes)), "|", color="black", markersize=14, transform=ax.get_xaxis_transform())
    ax.set(xlabel="x", ylabel="u")


def _draw_image(mesh: MeshData, field: Callable[[np.ndarray], np.ndarray], ax: Axes, where: str) -> None:
    low, high = mesh.points.min(0), mesh.points.max(0)
    fractions = (np.arange(PIXELS) + 0.5) / PIXELS
    x, y = np.meshgrid(*(low[axis] + (high[axis] - low[axis]) * fractions for axis in (0, 1)))
    values = field(np.column_stack([x.ravel(), y.ravel()]))
    label = "u"
    if values.ndim == 2:
        values, label = np.linalg.norm(values, axis=1), "|u|"
    extent = (low[0], high[0], low[1], high[1])
    image = ax.imshow(values.reshape(x.shape), origin="lower", extent=extent, cmap="YlGnBu", interpolation="nearest")
    least, most = image.get_clim()
    if most - least <= ROUNDING * abs(most):  # an even field, whose rounding must not fill the scale
        image.set_clim(least - EVEN_RANGE * abs(least), most + EVEN_RANGE * abs(most))
    ax.figure.colorbar(image, cax=ax.inset_axes(COLOUR_BAR), label=label + where)


def _draw_slice(mesh: MeshData, field: Callable[[np.ndarray], np.ndarray], ax: Axes, z: float | None) -> None:
    low, high = mesh.points[:, 2].min(), mesh.points[:, 2].max()
    height = low + SLICE_HEIGHT * (high - low) if z is None else z
    if not low <= height <= high:
        raise RfemError(f"The slice z = {height} misses the domain; choose z from {low:g} to {high:g}.")

    def in_plane(points: np.ndarray) -> np.ndarray:
        return field(np.column_stack([points, np.full(len(points), height)]))

    _draw_image(mesh, in_plane, ax, f" at z = {height:.3g}")
    draw_section(mesh, max(height, np.nextafter(low, np.inf)), ax, MESH_COLOUR)


def share_scale(panels: Sequence[Axes]) -> None:
    """Give the fields that were last drawn on these axes one range of colours, or of heights."""
    images = [panel.images[-1] for panel in panels if panel.images]
    limits = [image.get_clim() for image in images] or [panel.get_ylim() for panel in panels]
    low, high = np.min(limits), np.max(limits)
    for image in images:
        image.set_clim(low, high)
    for panel in [] if images else panels:
        panel.set_ylim(low, high)
