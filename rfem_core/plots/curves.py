"""Plots of convergence, and of the history of a training run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from rfem_core.plots.axes import axis_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
    ax.set(xlabel="step", ylabel="mean balanced energy")
    ax.legend()
    return ax
