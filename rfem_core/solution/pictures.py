"""Pictures of several solutions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rfem_core.plots.curves import draw_convergence
from rfem_core.plots.fields import share_scale
from rfem_core.solution.solution import Solution, result_of
from rfem_core.util.errors import RfemError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_comparison(
    uniform: Solution, adapted: Solution, ax: Sequence[Axes] | None = None, *, z: float | None = None
) -> Sequence[Axes]:
    """Draw two solutions side by side, on a pair of axes and to one scale, with their errors where those are known."""
    pair: Any = ax
    if pair is None:
        import matplotlib.pyplot as plt

        pair = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")[1]
    if np.shape(pair) != (2,):
        raise RfemError("plot_comparison draws on a pair of axes, as plt.subplots(1, 2) gives.")
    names = (result_of(uniform).discretisation.form.domain.initial_mesh_name, "adapted")
    for panel, name, solution in zip(pair, names, (uniform, adapted)):
        error = solution.relative_error
        measure = f"energy {solution.energy:.6g}" if error is None else f"error {error:.3g}"
        solution.plot(panel, z=z).set_title(f"{name}: {measure}, {solution.dofs} unknowns")
    share_scale(pair)
    return pair


def plot_convergence(solutions: Sequence[Solution], ax: Axes | None = None, *, label: str = "") -> Axes:
    """Draw the error against N, the number of cells an axis, with the fitted slope in the legend.

    It uses the true error where that is known, and the estimate otherwise.
    """
    sizes = [solution.mesh.cell_count ** (1 / solution.problem.dimension) for solution in solutions]
    if len(set(sizes)) < 2:
        raise RfemError("plot_convergence needs solutions on meshes of at least two sizes.")
    labels = [label] if label else []
    errors = [solution.relative_error for solution in solutions if solution.relative_error is not None]
    if len(errors) < len(solutions):
        errors = [solution.estimate_error() for solution in solutions]
        labels.append("estimated")
    return draw_convergence(sizes, errors, labels, ax)
