"""The axis to draw on. matplotlib is imported only when something is drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Where a colour bar stands, as (left, bottom, width, height) in shares of its axis.
COLOUR_BAR = (1.03, 0, 0.04, 1)


def axis_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]
