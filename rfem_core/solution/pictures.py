"""Pictures of several solutions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rfem_core.plots.axes import axes_for_pair, draw_convergence
from rfem_core.plots.fields import share_scale
from rfem_core.problem.outputs import OutputFunction
from rfem_core.solution.export import deformation_factor
from rfem_core.solution.solution import Solution, estimate_of, result_of
from rfem_core.util.errors import RfemError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_comparison(
    uniform: Solution,
    adapted: Solution,
    ax: Sequence[Axes] | None = None,
    *,
    x: float | None = None,
    y: float | None = None,
    z: float | None = None,
    field: str | OutputFunction = "u",
    deformed: bool | float = False,
) -> Sequence[Axes]:
    """Draw two solutions side by side, on a pair of axes and to one scale, with their errors.

    If the second has a goal, the titles give that. The other arguments are those of `Solution.plot`.
    """
    pair: Any = ax
    if pair is None:
        import matplotlib.pyplot as plt

        is_solid = adapted.problem.dimension == 3 and (x, y, z) == (None, None, None)
        pair = axes_for_pair(plt.figure(figsize=(10, 4.2), layout="constrained"), is_solid=is_solid)
    if np.shape(pair) != (2,):
        raise RfemError("plot_comparison draws on a pair of axes, as plt.subplots(1, 2) gives.")
    names = (result_of(uniform).equation.form.domain.initial_mesh_name, "adapted")
    factor = deformation_factor([result_of(uniform), result_of(adapted)], deformed or field == "deformed")
    for panel, name, solution in zip(pair, names, (uniform, adapted)):
        title = f"{name}, {solution.dofs} unknowns\n{_measure(solution, result_of(adapted).goal)}"
        solution.plot(panel, x=x, y=y, z=z, field=field, deformed=factor).set_title(title)
    share_scale(pair)
    return pair


def _measure(solution: Solution, goal: Sequence[str]) -> str:
    def error(name: str | None) -> str:
        try:
            estimate = estimate_of(solution, name)
        except RfemError:
            return "no estimate of the error"
        return "singular" if estimate.is_unbounded else f"estimated error {estimate.value:.2g}"

    if shown := [name for name in goal if name in solution.outputs]:
        return "\n".join(f"{name} = {solution.outputs[name]:.6g}, {error(name)}" for name in shown)
    return error(None) if solution.relative_error is None else f"error {solution.relative_error:.3g}"


def plot_convergence(solutions: Sequence[Solution], ax: Axes | None = None, *, label: str = "") -> Axes:
    """Draw the error against N, the number of cells along an axis, with the fitted slope in the legend.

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
