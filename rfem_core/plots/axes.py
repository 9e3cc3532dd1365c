"""The axis to draw on. matplotlib is imported only when something is drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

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
