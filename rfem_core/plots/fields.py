"""Pictures of a function on a mesh."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from rfem_core.mesh.data import MeshData
from rfem_core.plots.axes import add_colour_bar, axis_or_new
from rfem_core.plots.meshes import cell_outlines, draw_lines, draw_mesh
from rfem_core.util.errors import RfemError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

PointFunction: TypeAlias = Callable[[np.ndarray], np.ndarray]

# A curve has this many points in each cell.
POINTS_PER_CELL = 16
# An image has this many pixels along each axis.
PIXELS = 320
# The default slice, as a share of the height. The middle is often a face of a hole.
SLICE_HEIGHT = 0.6
# A field that varies by less than this share of its size is constant, but for rounding.
EVEN_SPREAD = 1e-11
# The colours of a constant field reach this share above and below its value.
EVEN_RANGE = 0.01
MESH_COLOUR = "0.15"
UNDEFORMED_COLOUR = "0.8"
COLOURS = "YlGnBu"
# A deformed body is drawn with about this many points.
DEFORMED_POINTS = 100_000
# They keep this share of their cell away from its edges.
EDGE_INSET = 1e-5


class Drawn(NamedTuple):
    """A function of points, its name, and values that the colour scale must reach."""

    values: PointFunction
    label: str
    extremes: tuple[float, ...] = ()


class Motion(NamedTuple):
    """The displacement at points, the factor by which it is drawn, and its degree."""

    displacement: PointFunction
    factor: float
    degree: int


def draw_field(mesh: MeshData, field: Drawn, ax: Axes | None, z: float | None, motion: Motion | None = None) -> Axes:
    """Draw a function of points with its mesh: the magnitude of a vector, and in 3D the slice at `z`."""
    ax = axis_or_new(ax)
    dimension = mesh.points.shape[1]
    if dimension == 1:
        _draw_curve(mesh.points[:, 0], field, ax)
        return ax
    height = _slice_height(mesh, z) if dimension == 3 else None
    where = "" if height is None else f" at z = {height:.3g}"
    outlines = cell_outlines(mesh, height)

    def in_space(points: np.ndarray) -> np.ndarray:
        return points if height is None else np.column_stack([points, np.full(len(points), height)])

    def scalar(points: np.ndarray) -> np.ndarray:
        values = field.values(in_space(points))
        return values if values.ndim == 1 else np.linalg.norm(values.reshape(len(values), -1), axis=1)

    label = field.label if field.values(mesh.points[:1]).ndim == 1 else f"|{field.label}|"
    if motion is None:
        colours = _draw_image(mesh, scalar, ax)
        if height is None:
            draw_mesh(mesh, ax, MESH_COLOUR)
        else:
            draw_lines(ax, outlines, MESH_COLOUR)
    else:
        colours = _draw_deformed(
            outlines, scalar, lambda x: x + motion.factor * motion.displacement(in_space(x))[:, :2], motion.degree, ax
        )
        ax.set_xlabel(f"x, with displacements drawn {motion.factor:g} times their size")
    reached = [*colours.get_clim(), *field.extremes]
    least, most = min(reached), max(reached)
    colours.set_clim(least, most)
    if most - least <= EVEN_SPREAD * abs(most):  # an even field, whose rounding must not fill the scale
        colours.set_clim(least - EVEN_RANGE * abs(least), most + EVEN_RANGE * abs(most))
    add_colour_bar(ax, colours, label + where)
    return ax


def _draw_curve(nodes: np.ndarray, field: Drawn, ax: Axes) -> None:
    cells = len(nodes) - 1
    x = np.interp(np.linspace(0, cells, POINTS_PER_CELL * cells + 1), np.arange(len(nodes)), nodes)
    curves = ax.plot(x, field.values(x[:, None]).reshape(len(x), -1))
    ax.plot(nodes, field.values(nodes[:, None]).reshape(len(nodes), -1), "o", color=curves[0].get_color(), markersize=3)
    ax.plot(nodes, np.zeros(len(nodes)), "|", color="black", markersize=14, transform=ax.get_xaxis_transform())
    ax.set(xlabel="x", ylabel=field.label)


def _draw_image(mesh: MeshData, scalar: PointFunction, ax: Axes) -> ScalarMappable:
    outlines = np.vstack(cell_outlines(mesh, None)) if mesh.points.shape[1] == 2 else mesh.points
    low, high = outlines.min(0), outlines.max(0)
    fractions = (np.arange(PIXELS) + 0.5) / PIXELS
    x, y = np.meshgrid(*(low[axis] + (high[axis] - low[axis]) * fractions for axis in (0, 1)))
    values = scalar(np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)
    extent = (low[0], high[0], low[1], high[1])
    return ax.imshow(values, origin="lower", extent=extent, cmap=COLOURS, interpolation="nearest")


def _draw_deformed(
    outlines: list[np.ndarray], scalar: PointFunction, moved: PointFunction, degree: int, ax: Axes
) -> ScalarMappable:
    """Draw each cell as a fan of triangles about its centre, and each of those as a grid that ends on an edge."""
    from matplotlib.tri import Triangulation

    ends = np.concatenate([np.stack([outline[:-1], outline[1:]], 1) for outline in outlines])
    centres = np.concatenate([np.tile(outline[:-1].mean(0), (len(outline) - 1, 1)) for outline in outlines])
    count = 1 + int(np.clip(np.sqrt(DEFORMED_POINTS / len(ends)), 1, 2 * degree))
    t = np.linspace(0, 1, count)
    edges = ends[:, :1] + t[:, None] * (ends[:, 1:] - ends[:, :1])
    grids = centres[:, None, None] + (1 - EDGE_INSET) * t[:, None, None] * (edges - centres[:, None])[:, None]
    index = np.arange(grids.size // 2).reshape(grids.shape[:3])
    corners = [index[:, :-1, :-1], index[:, 1:, :-1], index[:, 1:, 1:], index[:, :-1, 1:]]
    halves = [corners[:3], [corners[0], *corners[2:]]]
    triangles = np.concatenate([np.stack(half, -1).reshape(-1, 3) for half in halves])
    points = moved(grids.reshape(-1, 2))
    draw_lines(ax, outlines, UNDEFORMED_COLOUR).set_zorder(0)
    values = scalar(grids.reshape(-1, 2))
    triangulation = Triangulation(points[:, 0], points[:, 1], triangles)
    colours = ax.tripcolor(triangulation, values, shading="gouraud", cmap=COLOURS, rasterized=True)
    draw_lines(ax, list(points[index[:, -1]]), MESH_COLOUR)
    return colours


def _slice_height(mesh: MeshData, z: float | None) -> float:
    low, high = mesh.points[:, 2].min(), mesh.points[:, 2].max()
    height = low + SLICE_HEIGHT * (high - low) if z is None else z
    if not low <= height <= high:
        raise RfemError(f"The slice z = {height} misses the domain; choose z from {low:g} to {high:g}.")
    return max(height, np.nextafter(low, np.inf))


def share_scale(panels: Sequence[Axes]) -> None:
    """Give the fields that were last drawn on these axes one range of colours, or of heights."""
    fields = [
        [*panel.images, *(item for item in panel.collections if item.get_array() is not None)] for panel in panels
    ]
    images: list[Any] = [artists[-1] for artists in fields if artists]
    limits = [image.get_clim() for image in images] or [panel.get_ylim() for panel in panels]
    low, high = np.min(limits), np.max(limits)
    for image in images:
        image.set_clim(low, high)
    for panel in [] if images else panels:
        panel.set_ylim(low, high)
