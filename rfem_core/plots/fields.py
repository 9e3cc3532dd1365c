"""Pictures of a function on a mesh."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from rfem_core.mesh.data import MeshData
from rfem_core.mesh.names import AXES, written
from rfem_core.plots.axes import add_colour_bar, axis_or_new, is_for_solid, solid_axis_or_new
from rfem_core.plots.meshes import cell_outlines, draw_lines, draw_mesh
from rfem_core.plots.surfaces import draw_surface, surface_of, view_of
from rfem_core.util.errors import RfemError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

# It takes points, and may be told the cell of each.
PointFunction: TypeAlias = Callable[..., np.ndarray]

# A curve has this many points in each cell.
POINTS_PER_CELL = 16
# An image has this many pixels along each axis.
PIXELS = 320
# The default slice, as a share of the height. The middle is often a face of a hole.
SLICE_HEIGHT = 0.6
# A slice on a face of the body lies this share of the extent inside, clear of the rounding of its nodes.
SLICE_INSET = 1e-9
PULLS = np.geomspace(0.01, 0.5, 8)  # the share of the way to the centre of its cell, in each try
# A field that varies by less than this share of its size is constant, but for rounding.
EVEN_SPREAD = 1e-11
# The colours of a constant field reach this share above and below its value.
EVEN_RANGE = 0.01
MESH_COLOUR = "0.15"
UNDEFORMED_COLOUR = "0.8"
COLOURS = "YlOrRd"
PEAK_COLOUR = "blue"
# A face of a solid is cut at most so many times for each degree, along each axis.
CUTS_PER_DEGREE = 4
# A deformed body is drawn with about this many points.
DEFORMED_POINTS = 100_000
# They keep this share of their cell away from its edges.
EDGE_INSET = 1e-5


class Drawn(NamedTuple):
    """A function of points, its name, values that the colour scale must reach, and the point of the first of those."""

    values: PointFunction
    label: str
    extremes: tuple[float, ...] = ()
    peak: np.ndarray | None = None

    def scalar(self, points: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
        """Return the values, or the magnitudes of a vector."""
        values = self.values(points, cells)
        return values if values.ndim == 1 else np.linalg.norm(values.reshape(len(values), -1), axis=1)


class Motion(NamedTuple):
    """The displacement at points, the factor by which it is drawn, and its degree."""

    displacement: PointFunction
    factor: float
    degree: int

    def moved(self, points: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
        return points + self.factor * self.displacement(points, cells)

    @property
    def note(self) -> str:
        return f"displacements drawn {self.factor:g} times their size"


class Slice(NamedTuple):
    """The plane on which one coordinate has this value; by default one a little above the middle."""

    axis: int
    height: float | None = None


def draw_field(
    mesh: MeshData, field: Drawn, ax: Axes | None, cut: Slice | None, motion: Motion | None, degree: int
) -> Axes:
    """Draw a function of points with its mesh. A solid shows its surface, unless it is cut or the axes are flat."""
    dimension = mesh.points.shape[1]
    if field.values(mesh.points[:1]).ndim > 1 and dimension > 1:
        field = field._replace(label=f"|{field.label}|")
    if dimension == 3 and cut is None and is_for_solid(ax):
        return _draw_solid(mesh, field, solid_axis_or_new(ax), motion, degree)
    ax = axis_or_new(ax)
    if ax.name == "3d":
        raise RfemError("Only the surface of a solid is drawn on 3D axes. Give flat axes, or none.")
    if dimension == 1:
        _draw_curve(mesh.points[:, 0], field, ax)
    else:
        _draw_flat(mesh, field, ax, cut or Slice(2) if dimension == 3 else None, motion)
    return ax


def _draw_flat(mesh: MeshData, field: Drawn, ax: Axes, cut: Slice | None, motion: Motion | None) -> None:
    """Draw a plane body, or a slice."""
    shown, height, label = [0, 1], None, field.label
    if cut is not None:
        shown, height = [axis for axis in range(3) if axis != cut.axis], _slice_height(mesh, cut)
        label += f" at {AXES[cut.axis]} = {height if cut.height is None else cut.height:.3g}"
        mesh = _with_axes(mesh, [*shown, cut.axis])
    outlines = cell_outlines(mesh, height)

    def in_space(points: np.ndarray) -> np.ndarray:
        return points if cut is None else np.insert(points, cut.axis, np.array(height), axis=1)

    def scalar(points: np.ndarray) -> np.ndarray:
        return field.scalar(in_space(points))

    if motion is not None:
        colours = _draw_deformed(outlines, scalar, lambda x: motion.moved(in_space(x))[:, shown], motion.degree, ax)
    else:
        colours = _draw_image(mesh, scalar, ax)
        if cut is None:
            draw_mesh(mesh, ax, MESH_COLOUR, fading=True)
        else:
            draw_lines(ax, outlines, MESH_COLOUR, fading=True)
    ax.set(xlabel=AXES[shown[0]] + (f", with {motion.note}" if motion else ""), ylabel=AXES[shown[1]])
    _widen_scale(colours, field.extremes)
    add_colour_bar(ax, colours, label)


def _with_axes(mesh: MeshData, order: list[int]) -> MeshData:
    offsets = {kind: np.asarray(array)[..., order] for kind, array in mesh.node_offsets.offsets.items()}
    return mesh._replace(points=mesh.points[:, order], node_offsets=mesh.node_offsets._replace(offsets=offsets))


def _draw_solid(mesh: MeshData, field: Drawn, ax: Any, motion: Motion | None, degree: int) -> Axes:
    """Draw the surface, from a side that shows the peak."""
    surface, peak = surface_of(mesh, CUTS_PER_DEGREE * max(degree, mesh.node_offsets.order)), field.peak
    values = field.scalar(surface.points, surface.cells)[surface.polygons].mean(1)
    if motion is not None:
        surface = surface._replace(points=motion.moved(surface.points, surface.cells))
        peak = None if peak is None else motion.moved(peak[None])[0]
    view = None if peak is None else view_of(surface, peak)
    colours = draw_surface(ax, surface, values, view, cmap=COLOURS)
    colours.autoscale_None()
    _widen_scale(colours, field.extremes)
    ax.figure.colorbar(colours, ax=ax, shrink=0.7, pad=0.08, label=field.label + (f"\n{motion.note}" if motion else ""))
    if peak is not None and field.peak is not None:
        label = f"peak {field.extremes[0]:.4g} at {written(field.peak)}" + ", hidden" * (view is None)
        ax.plot(*peak[:, None], "o", color=PEAK_COLOUR, fillstyle="none", markersize=11, zorder=3, label=label)
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.02), frameon=False)
    return ax


def _widen_scale(colours: ScalarMappable, extremes: Sequence[float]) -> None:
    reached = [*colours.get_clim(), *extremes]
    least, most = min(reached), max(reached)
    colours.set_clim(least, most)
    if most - least <= EVEN_SPREAD * abs(most):  # an even field, whose rounding must not fill the scale
        colours.set_clim(least - EVEN_RANGE * abs(least), most + EVEN_RANGE * abs(most))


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
    at_rest, values = _pulled_inside(grids.reshape(-1, 2), centres.repeat(count**2, 0), scalar)
    is_outside = np.isnan(values)
    points = np.where(is_outside[:, None], at_rest, moved(at_rest))
    draw_lines(ax, outlines, UNDEFORMED_COLOUR).set_zorder(0)
    triangulation = Triangulation(points[:, 0], points[:, 1], triangles, is_outside[triangles].any(1))
    colours = ax.tripcolor(triangulation, values, shading="gouraud", cmap=COLOURS, rasterized=True)
    draw_lines(ax, [points[edge] for edge in index[:, -1] if not is_outside[edge].any()], MESH_COLOUR, fading=True)
    return colours


def _pulled_inside(points: np.ndarray, centres: np.ndarray, scalar: PointFunction) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and their values. One outside the body, on a chord of a curve, moves towards its centre."""
    points, values = points.copy(), np.array(scalar(points))
    for share in PULLS:
        if (is_outside := np.isnan(values)).any():
            points[is_outside] += share * (centres - points)[is_outside]
            values[is_outside] = scalar(points[is_outside])
    return points, values


def _slice_height(mesh: MeshData, cut: Slice) -> float:
    low, high, name = mesh.points[:, cut.axis].min(), mesh.points[:, cut.axis].max(), AXES[cut.axis]
    height = low + SLICE_HEIGHT * (high - low) if cut.height is None else cut.height
    if not low <= height <= high:
        raise RfemError(f"The slice {name} = {height} misses the domain; choose {name} from {low:g} to {high:g}.")
    return float(np.clip(height, low + SLICE_INSET * (high - low), high - SLICE_INSET * (high - low)))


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
