"""Axes and colour bars, and the line charts of convergence and of training. matplotlib is imported only to draw."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

# Where a colour bar stands, as (left, bottom, width, height) in shares of its axis.
COLOUR_BAR = (1.03, 0, 0.04, 1)
# Beside a picture that is this many times wider than high a bar would be too short, so it goes below.
SLENDER = 2.5
# The gap above such a bar, as a share of the picture's width.
GAP_BELOW = 0.16


def axis_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def is_for_solid(ax: Axes | None) -> bool:
    """Return whether a solid is drawn as its surface: on new axes, and on 3D ones."""
    return ax is None or ax.name == "3d"


def solid_axis_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.figure(layout="constrained").add_subplot(projection="3d")


def axes_for_pair(figure: Figure, *, is_solid: bool) -> Sequence[Axes]:
    return figure.subplots(1, 2, subplot_kw={"projection": "3d"} if is_solid else None)


def add_colour_bar(ax: Axes, colours: ScalarMappable, label: str) -> None:
    """Add a colour bar to a picture whose axes have equal scales, sized by the picture's longer side."""
    aspect = ax.dataLim.width / ax.dataLim.height
    left, _, thickness, _ = COLOUR_BAR
    if aspect > SLENDER:
        bar = ax.inset_axes((0, -GAP_BELOW * aspect, 1, thickness * aspect / 2))
        ax.figure.colorbar(colours, cax=bar, label=label, orientation="horizontal")
    else:
        stretch = max(1, 1 / aspect)
        bar = ax.inset_axes((1 + (left - 1) * stretch, 0, thickness * stretch, 1))
        ax.figure.colorbar(colours, cax=bar, label=label)


# An error of zero enters the fit of the slope as this.
LEAST_ERROR = 1e-16


def draw_convergence(sizes: Sequence[float], errors: Sequence[float], labels: list[str], ax: Axes | None) -> Axes:
    """Draw errors against sizes on logarithmic axes, with the fitted slope in the legend."""
    from matplotlib.ticker import LogLocator, NullFormatter, ScalarFormatter

    slope = np.polyfit(np.log(sizes), np.log(np.maximum(errors, LEAST_ERROR)), 1)[0]
    ax = axis_or_new(ax)
    ax.loglog(sizes, errors, "o-", label=", ".join([*labels, f"slope {slope:.2f}"]))
    ax.xaxis.set(major_locator=LogLocator(2), major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    ax.set(xlabel="N, cells along an axis", ylabel="relative error in the energy norm")
    ax.legend()
    return ax


def draw_history(history: Mapping[str, np.ndarray], ax: Axes | None) -> Axes:
    ax = axis_or_new(ax)
    for name in ("train", "test"):
        ax.plot(history["step"], history[name], label=name)
    ax.set(xlabel="step", ylabel="mean loss")
    ax.legend()
    return ax
