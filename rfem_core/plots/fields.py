"""Meshes, and solutions on them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rfem_core.files.mesh_data import MeshData
from rfem_core.util.errors import RfemError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from rfem_core.ritz.solution import Solution

_EDGES = {
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "01 02 03 12 13 23",
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37",
}


def axis_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def _ends(data: MeshData, kind: str) -> np.ndarray:
    """Shape (cells, edges, 2, d)."""
    return data.points[data.blocks[kind][:, np.array([list(edge) for edge in _EDGES[kind].split()], int)]]


def _draw_lines(ax: Axes, lines: Any, **style: Any) -> None:
    from matplotlib.collections import LineCollection

    ax.add_collection(
        LineCollection(lines, linewidths=float(np.clip(18 / max(len(lines), 1) ** 0.5, 0.15, 0.7)), **style)
    )
    ax.autoscale_view()
    ax.set(aspect="equal", xlabel="x", ylabel="y")


def draw_mesh(data: MeshData, ax: Axes | None, color: str = "black") -> Axes:
    ax = axis_or_new(ax)
    if data.points.shape[1] == 1:
        ax.plot(data.points[:, 0], np.zeros(len(data.points)), "|-", color=color, markersize=12)
        ax.set(xlabel="x", yticks=[])
    else:
        _draw_lines(
            ax, np.concatenate([_ends(data, kind)[..., :2].reshape(-1, 2, 2) for kind in data.blocks]), colors=color
        )
    return ax


def _section(data: MeshData, z: float) -> list[np.ndarray]:
    """The polygons in which a plane cuts the cells."""
    polygons = []
    for kind in data.blocks:
        ends = _ends(data, kind)
        crossing = (ends[..., 0, 2] < z) != (ends[..., 1, 2] < z)
        for edges, cut in zip(ends[crossing.any(1)], crossing[crossing.any(1)]):
            a, b = edges[cut, 0], edges[cut, 1]
            corners = (a + (b - a) * ((z - a[:, 2]) / (b[:, 2] - a[:, 2]))[:, None])[:, :2]
            corners = corners[np.argsort(np.arctan2(*(corners - corners.mean(0)).T))]
            polygons.append(np.vstack([corners, corners[:1]]))
    return polygons


def draw_solution(solution: Solution, ax: Axes | None, z: float | None) -> Axes:
    ax, data = axis_or_new(ax), solution.mesh._data()
    low, high = data.points.min(0), data.points.max(0)
    if len(low) == 1:
        nodes = data.points[:, 0]
        x = np.interp(np.linspace(0, len(nodes) - 1, 16 * (len(nodes) - 1) + 1), np.arange(len(nodes)), nodes)
        curves = ax.plot(x, solution(x))
        ax.plot(nodes, solution.values, "o", color=curves[0].get_color(), markersize=3)
        ax.plot(nodes, np.zeros(len(nodes)), "|", color="black", markersize=14, transform=ax.get_xaxis_transform())
        ax.set(xlabel="x", ylabel="u")
        return ax
    grid = np.meshgrid(*(a + (b - a) * (np.arange(320) + 0.5) / 320 for a, b in zip(low[:2], high[:2])))
    label = "u" if solution.problem.components == 1 else "|u|"
    if len(low) == 3:
        z = low[2] + 0.6 * (high[2] - low[2]) if z is None else z
        if not low[2] <= z <= high[2]:
            raise RfemError(f"The slice z = {z} misses the domain; choose z from {low[2]:g} to {high[2]:g}.")
        grid, label = (*grid, np.full(grid[0].shape, z)), f"{label} at z = {z:.3g}"
    values = solution(np.column_stack([g.ravel() for g in grid]))
    values = (values if values.ndim == 1 else np.linalg.norm(values, axis=1)).reshape(grid[0].shape)
    image = ax.imshow(
        values, origin="lower", extent=(low[0], high[0], low[1], high[1]), cmap="YlGnBu", interpolation="nearest"
    )
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)
    if z is None or len(low) == 2:
        return draw_mesh(data, ax, "0.15")
    _draw_lines(ax, _section(data, max(z, np.nextafter(low[2], np.inf))), colors="0.15")
    return ax


def plot_comparison(
    uniform: Solution, adapted: Solution, ax: Sequence[Axes] | None = None, *, z: float | None = None
) -> Sequence[Axes]:
    """Draw two solutions side by side, on a pair of axes, with their errors where those are known."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")[1]
    if np.shape(ax) != (2,):  # type: ignore[arg-type]
        raise RfemError("plot_comparison draws on a pair of axes, as plt.subplots(1, 2) gives.")
    first = "uniform" if hasattr(uniform.mesh, "axes") else "input mesh"
    for one, name, solution in zip(ax, (first, "adapted"), (uniform, adapted)):
        error = solution.relative_error
        measure = f"energy {solution.energy:.6g}" if error is None else f"error {error:.3g}"
        draw_solution(solution, one, z).set_title(f"{name}: {measure}, {solution.dofs} unknowns")
    return ax
