"""Pictures of the surface of a solid, on matplotlib's 3D axes.

Those draw polygons from the back to the front, but lines all at once, hidden or not. So the edge of a face is a darker
rim of polygons. Being a share of its face, it never hides what small cells show.
"""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from rfem_core.mesh.data import MeshData
from rfem_core.mesh.reference.bernstein import lattice_basis
from rfem_core.mesh.reference.cells import CELLS, ReferenceCell
from rfem_core.mesh.reference.lattice import vertex_sets
from rfem_core.plots.axes import solid_axis_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

POLYGONS = 30_000  # the faces are cut into about so many, if they are fewer
MAX_FACES_WITH_RIMS = 20_000
# A rim reaches this share of the way to the centre of its face, times the root of the number of faces, up to a limit.
RIM_SCALE, WIDEST_RIM = 0.004, 0.15
RIM_BRIGHTNESS = 0.72
LEAST_BRIGHTNESS = 0.6  # of a face that the light grazes
INSET = 1e-5  # points keep this share of the way to the centre of their cell inside it
# The elevation and the azimuth of the views, in degrees. The first that shows the peak is taken.
VIEWS = list(itertools.product((25, -25), (-55, 35, 125, 215)))
# A point is hidden by a polygon that is this near to its line of sight, and this far in front, as shares of the body.
HIDING_WIDTH, HIDING_DEPTH = 0.02, 0.08
UNNAMED_COLOUR = "0.85"
LEGEND_COLUMNS = 4


class Surface(NamedTuple):
    """Quadrilaterals that cover the boundary.

    `cells` holds the cell of each point, and `face` the key from `vertex_sets` of the face of each polygon.
    """

    points: Float[np.ndarray, "n 3"]
    cells: Int[np.ndarray, " n"]
    polygons: Int[np.ndarray, "polygons 4"]
    is_rim: Bool[np.ndarray, " polygons"]
    face: Int[np.ndarray, " polygons"]


def surface_of(mesh: MeshData, most_cuts: int) -> Surface:
    """Return the faces that belong to one cell alone, each cut at most so many times along each axis."""
    faces = [(kind, face) for kind in mesh.blocks for face in CELLS[kind].faces]
    keys = [vertex_sets(mesh.blocks[kind][:, face]) for kind, face in faces]
    distinct, counts = np.unique(np.concatenate(keys), return_counts=True)
    outer = distinct[counts == 1]
    cuts = int(np.clip(np.sqrt(POLYGONS / len(outer)), 1, most_cuts))
    rim = min(RIM_SCALE * np.sqrt(len(outer)), WIDEST_RIM) * (len(outer) <= MAX_FACES_WITH_RIMS)
    first_cells = dict(zip(mesh.blocks, np.cumsum([0, *map(len, mesh.blocks.values())])))
    parts, start = [], 0
    for (kind, face), key in zip(faces, keys):
        cells = np.flatnonzero(np.isin(key, outer))
        xi, polygons, is_rim = _lattice(CELLS[kind], face, cuts, rim)
        points, owners = _positions(mesh, kind, cells, xi).reshape(-1, 3), first_cells[kind] + cells.repeat(len(xi))
        numbered = np.reshape(start + len(xi) * np.arange(len(cells))[:, None, None] + polygons, (-1, 4))
        parts.append(Surface(points, owners, numbered, np.tile(is_rim, len(cells)), key[cells].repeat(len(is_rim))))
        start += len(points)
    return Surface(*map(np.concatenate, zip(*parts)))


def _lattice(cell: ReferenceCell, face: list[int], cuts: int, rim: float) -> tuple[np.ndarray, ...]:
    """Return reference points on a face, the quadrilaterals between them, and which of those form the rim."""
    corners = cell.vertices[[*face[:3], face[-1]]]  # a triangle repeats its last one
    has_rim = bool(rim)
    t = np.pad(np.linspace(0, 1, cuts + 1), int(has_rim), mode="edge")
    a, b = np.meshgrid(t, t, indexing="ij")
    xi = np.stack([(1 - a) * (1 - b), a * (1 - b), a * b, (1 - a) * b], -1) @ corners
    is_rim = np.full((len(t) - 1,) * 2, has_rim)
    if has_rim:
        xi[1:-1, 1:-1] += rim * (cell.vertices[face].mean(0) - xi[1:-1, 1:-1])
        is_rim[1:-1, 1:-1] = False
    index, xi = np.arange(a.size).reshape(a.shape), xi.reshape(-1, 3)
    polygons = np.stack([index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]], -1).reshape(-1, 4)
    has_area = np.linalg.norm(_area_vectors(xi[polygons]), axis=1) > INSET
    return xi + INSET * (cell.centre - xi), polygons[has_area], is_rim.ravel()[has_area]


def _positions(mesh: MeshData, kind: str, cells: np.ndarray, xi: np.ndarray) -> Float[np.ndarray, "cells points 3"]:
    points = CELLS[kind].weights_at(xi) @ mesh.points[mesh.blocks[kind][cells]]
    order, curved_cells, offsets = mesh.node_offsets
    if kind in curved_cells:
        _, rows, curved = np.intersect1d(cells, curved_cells[kind], return_indices=True)
        points[rows] += np.transpose(lattice_basis(CELLS[kind], order).table(list(xi.T), 0)) @ offsets[kind][curved]
    return points


def _area_vectors(corners: Float[np.ndarray, "polygons 4 3"]) -> Float[np.ndarray, "polygons 3"]:
    return np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1]) / 2


def _towards(elevation: float, azimuth: float) -> Float[np.ndarray, " 3"]:
    up, around = np.radians([elevation, azimuth])
    return np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])


def view_of(surface: Surface, point: Float[np.ndarray, " 3"]) -> tuple[int, int] | None:
    """Return a view that shows a point; None if the surface hides it in all of them."""
    corners = surface.points[surface.polygons]
    offsets, size = corners.mean(1) - point, np.ptp(surface.points, axis=0).max()
    radii = np.linalg.norm(corners - corners.mean(1, keepdims=True), axis=2).max(1)
    for view in VIEWS:
        depths = offsets @ _towards(*view)
        is_near = np.linalg.norm(np.cross(offsets, _towards(*view)), axis=1) < np.maximum(HIDING_WIDTH * size, radii)
        if not (is_near & (depths > HIDING_DEPTH * size + radii)).any():
            return view
    return None


def draw_surface(ax: Any, surface: Surface, values: np.ndarray, view: tuple[int, int] | None, **colouring: Any) -> Any:
    """Draw the polygons, each in the shaded colour of its value, and return their collection."""
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    elevation, azimuth = view or VIEWS[0]
    corners = surface.points[surface.polygons]
    normals = _area_vectors(corners)
    # The light comes from the viewer, but from a side and higher up, so that the three faces of a box differ.
    lit = np.abs(normals @ _towards(2 * elevation, azimuth + 15)) / np.linalg.norm(normals, axis=1)
    brightness = (LEAST_BRIGHTNESS + (1 - LEAST_BRIGHTNESS) * lit) * np.where(surface.is_rim, RIM_BRIGHTNESS, 1.0)

    class Shaded(Poly3DCollection):
        def to_rgba(self, x: Any, *arguments: Any, **options: Any) -> Any:
            colours = super().to_rgba(x, *arguments, **options)
            if np.shape(x) == brightness.shape:
                colours[:, :3] *= brightness[:, None]
            return colours

    collection = Shaded(corners, array=values, linewidths=0, antialiased=False, rasterized=True, **colouring)
    ax.add_collection3d(collection)
    low, high = surface.points.min(0), surface.points.max(0)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]), xlabel="x", ylabel="y", zlabel="z")
    ax.set_box_aspect(high - low, zoom=0.9)
    for axis, extent in zip((ax.xaxis, ax.yaxis, ax.zaxis), high - low):
        axis.get_major_locator().set_params(nbins=max(1, round(5 * extent / (high - low).max())))
    ax.set_proj_type("ortho")
    ax.view_init(elevation, azimuth)
    ax.computed_zorder = False  # a mark stays in front
    return collection


def draw_boundaries(mesh: MeshData, ax: Axes | None) -> Axes:
    """Draw the surface of a mesh, with a colour for each named boundary. Where they overlap, the smaller one shows."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap, NoNorm
    from matplotlib.patches import Patch

    surface = surface_of(mesh, mesh.node_offsets.order**2)
    named = {
        group.title: np.isin(surface.face, np.concatenate([vertex_sets(faces) for faces in group.members.values()]))
        for group in mesh.groups
        if group.dimension == 2 and group.members
    }
    names = [name for name, is_member in named.items() if is_member.any()]
    numbers = np.zeros(len(surface.face), int)
    for name in sorted(names, key=lambda name: -named[name].sum()):
        numbers[named[name]] = 1 + names.index(name)
    palette = [colormaps["tab20"](i) for i in (*range(0, 20, 2), *range(1, 20, 2))]
    colours = [colour for _, colour in zip(names, itertools.cycle(palette))]
    ax = solid_axis_or_new(ax)
    # The view is the first that shows the middle polygon of the smallest boundary.
    marked = min((np.flatnonzero(named[name]) for name in names), key=len, default=np.zeros(0, int))
    view = view_of(surface, surface.points[surface.polygons[marked[len(marked) // 2]]].mean(0)) if names else None
    draw_surface(ax, surface, numbers, view, cmap=ListedColormap([UNNAMED_COLOUR, *colours]), norm=NoNorm())
    if names:
        patches = [Patch(color=colour, label=name) for name, colour in zip(names, colours)]
        ax.legend(handles=patches, loc="upper center", bbox_to_anchor=(0.5, -0.02), ncols=LEGEND_COLUMNS, frameon=False)
    return ax
