"""Convergence, training history, and meshes along a parameter."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rfem_core.plots.fields import axis_or_new, draw_mesh
from rfem_core.util.errors import RfemError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from rfem_core.ritz.solution import Solution


def plot_convergence(solutions: Sequence[Solution], ax: Axes | None = None, *, label: str = "") -> Axes:
    """Draw the error against N, the number of cells an axis, with the fitted slope in the legend.

    It uses the true error where that is known, and the estimate otherwise.
    """
    from matplotlib.ticker import LogLocator, NullFormatter, ScalarFormatter

    sizes = [s._discretisation.cells ** (1 / s.problem.dimension) for s in solutions]
    if len(set(sizes)) < 2:
        raise RfemError("plot_convergence needs solutions on meshes of at least two sizes.")
    estimated = any(s.relative_error is None for s in solutions)
    errors: list[Any] = [s.estimate_error() if estimated else s.relative_error for s in solutions]
    slope = np.polyfit(np.log(sizes), np.log(np.maximum(errors, 1e-16)), 1)[0]
    ax = axis_or_new(ax)
    ax.loglog(
        sizes, errors, "o-", label=", ".join(filter(None, [label, "estimated" * estimated, f"slope {slope:.2f}"]))
    )
    ax.xaxis.set(major_locator=LogLocator(2), major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    ax.set(xlabel="N, cells along an axis", ylabel="relative error in the energy norm")
    ax.legend()
    return ax


def draw_history(history: Mapping[str, np.ndarray], ax: Axes | None) -> Axes:
    ax = axis_or_new(ax)
    for name in ("train", "test"):
        ax.plot(history["step"], history[name], label=name)
    ax.set(xlabel="step", ylabel="mean balanced energy")
    ax.legend()
    return ax


def draw_mesh_family(name: str, values: np.ndarray, scale: str, meshes: list[Any], axis: str, ax: Axes | None) -> Axes:
    ax = axis_or_new(ax)
    if hasattr(meshes[0], "axes"):
        nodes = np.array([mesh.axes["xyz".index(axis)] for mesh in meshes])
        ax.plot(nodes, values, ".", color="C0", markersize=2.5)
        ax.set(xlabel=f"node positions along {axis}", ylabel=name, yscale=scale)
        return ax
    from matplotlib.colors import LogNorm

    draw_mesh(meshes[len(meshes) // 2]._data(), ax, "0.7")
    paths = np.array([mesh.points for mesh in meshes])[::4]
    colours = np.repeat(values[::4], paths.shape[1])
    dots = ax.scatter(
        paths[..., 0].ravel(), paths[..., 1].ravel(), 1.5, colours, norm=LogNorm() if scale == "log" else None, zorder=3
    )
    ax.figure.colorbar(dots, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=name)
    return ax
