"""A trained network as users see it."""

from __future__ import annotations

import copy
import html
import os
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from rfem_core.arrays.devices import is_writer
from rfem_core.arrays.types import is_traced, untraced, user_copy
from rfem_core.arrays.undefined import warn_if_differentiated
from rfem_core.form.geometry import checked_domain
from rfem_core.form.lowering.cache import weak_form
from rfem_core.formats.archive import write_archive
from rfem_core.formats.atomic import check_writable
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.names import AXES
from rfem_core.objectives.choice import goal_names
from rfem_core.outputs.sampling import as_points
from rfem_core.plots.axes import draw_history
from rfem_core.plots.meshes import ParameterAxis, draw_family
from rfem_core.problem.parameters import as_case, as_columns, entries, value_at
from rfem_core.solution.solution import Solution, solution_of, with_goal
from rfem_core.solution.solve import solve
from rfem_core.solution.traced import solve_traced
from rfem_core.studies.evaluation import Evaluation, evaluate
from rfem_core.studies.sampling import SampleSets
from rfem_core.studies.sweep import Sweep, as_sweep, report_failures
from rfem_core.studies.tables import cases_of
from rfem_core.training.control import best_fixed_mesh
from rfem_core.training.network import ModelRecord, has_varying_split
from rfem_core.training.storage import contents_of
from rfem_core.training.trainer import Trainer
from rfem_core.util.errors import RfemError, unknown
from rfem_core.util.terminal import progress_bar

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PLOTTED_MESHES = 101


class Model:
    """Predicts a mesh for each case, and solves on it. `train` and `load` make one.

    - `problem`, `degree`, `elements`: what it was trained for.
    - `history`: arrays `step`, `train` and `test`. The last two hold the mean loss on a fixed part of each set.
    - `settings`: the seed, the number of steps and the other settings of its training.
    """

    def __init__(self, record: ModelRecord, trainer: Trainer | None = None) -> None:
        self._record = record
        self._trainer = trainer
        self.problem = record.problem
        self.degree = record.equation.degree
        self.elements = record.equation.initial.elements
        self.settings = record.settings
        self.history = record.history

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the trainer, which only spares `evaluate` a compilation."""
        return vars(self) | {"_trainer": None}

    @property
    def samples(self) -> dict[str, dict[str, np.ndarray]]:
        """The parameter values of the `"train"` and the `"test"` set, each as `solve_many` takes them."""
        sets = zip(SampleSets._fields, self._record.samples)
        return {name: dict(user_copy(cases)) for name, cases in sets}

    def mesh(self, parameters: Mapping[str, Any] | None = None) -> Mesh:
        """Return the predicted mesh. It is valid wherever the domain is, though only good near the trained range."""
        case = as_case(self.problem.parameters, parameters)
        if not is_traced(case):
            checked_domain(self._record.equation.form, case, with_points=False)
        elif self._record.loss.mesh_map.discrete and untraced(partial(has_varying_split, self._record)):
            warn_if_differentiated(case, _steps_message(self._record))
        return user_copy(self._record.meshes.one(case))

    def solve(self, parameters: Mapping[str, Any] | None = None) -> Solution:
        """Return the finite element solution on the predicted mesh.

        On a box with a fixed line, it jumps a little at the parameters where a cell changes sides.
        """
        equation, mesh = self._record.equation, self.mesh(parameters)
        if is_traced(mesh):  # its quadrature cannot be chosen by looking at it, but training has seen its like
            case = as_case(self.problem.parameters, parameters)
            solution = solution_of(*solve_traced(equation, mesh.at_rest(), case, self._record.rule))
        else:
            backend = equation.backend or "auto"
            solution = solve(self.problem, parameters=parameters, mesh=mesh, degree=self.degree, backend=backend)
        return with_goal(solution, self.settings["goal"])

    def solve_many(
        self,
        parameters: Mapping[str, Any],
        *,
        points: ArrayLike | None = None,
        estimate: bool = False,
        progress: bool | None = None,
    ) -> Sweep:
        """Solve for arrays of parameter values, in compiled batches. Single numbers and defaults apply to all rows.

        An array parameter takes one row for each case, or one array for all. A table may also have a column for each
        of its entries, such as `k[0]`.

        The result has one row for each case in `parameters`, `energy`, `outside` (whether it is outside the
        trained range), `values` (at `points`), `outputs[name]`, `eigenvalues`, and with `estimate`, `error_estimate`
        and `output_errors[name]`. A case that cannot be solved does not stop the others: it gives NaN, a warning, and
        its reason in `failures`. If none can be solved, that is an error.
        """
        cases = cases_of(self.problem.parameters, parameters)
        probes = None if points is None else as_points(points, self.problem.dimension)
        with progress_bar(f"solve {self.problem.name}", cases.row_count, progress if is_writer() else False) as advance:
            sweeper = self._record.sweeper(bool(estimate))
            sweeper.report()
            outcome = sweeper(cases, probes, advance)
        sweep = as_sweep(weak_form(self.problem), cases, outcome)
        report_failures(sweep, outcome.warnings)
        return sweep

    def evaluate(self) -> Evaluation:
        """Return the relative errors on three kinds of mesh, as a dict that prints as a table.

        They are `"uniform"`, the initial mesh; `"fixed"`, the one best mesh for all cases; and `"adapted"`, the
        predicted ones. Training paid if the last beats the second. `result["test"]["adapted"]["mean"]` is one entry;
        likewise `"train"`, `"max"`, and `"dofs"` for the mean number of unknowns. Without an exact energy, only as
        many `"samples"` are measured as is affordable. Without an exact solution too, the errors are estimates, and
        `result["estimated"]` is true. With a goal they are the largest estimated errors of its outputs.
        """
        record = self._record
        if record.evaluation is None:
            fixed = best_fixed_mesh(record, self._trainer)
            goal = goal_names(self.problem, self.settings["goal"])
            solves = self.settings["steps_done"] * self.settings["batch_size"]
            seconds = solves * record.loss.objective.gradient_seconds(record.rule)
            record.evaluation = evaluate(record.equation, record.meshes, fixed, record.samples, seconds, goal)
            self._trainer = None
        return copy.deepcopy(record.evaluation)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with its settings and errors, to one file. The write is atomic."""
        if is_writer():
            check_writable(path)
        if not self.settings.get("interrupted"):
            with suppress(RfemError):  # a model without its errors is better than none
                self.evaluate()
        if is_writer():
            write_archive(path, *contents_of(self._record))

    def plot_history(self, ax: Axes | None = None) -> Axes:
        """Draw the mean loss against the training step."""
        return draw_history(self.history, ax)

    def plot_meshes(
        self, parameter: str, ax: Axes | None = None, *, axis: str = "x", parameters: Mapping[str, Any] | None = None
    ) -> Axes:
        """Draw how the nodes move as one parameter crosses its range: along `axis` for a box, else as paths."""
        axes = list(AXES[: self.problem.dimension])
        ranges = entries(self.problem.parameters)
        if parameter not in ranges:
            raise unknown("parameter", parameter, ranges)
        if axis not in axes:
            raise unknown("axis", axis, axes)
        varied = ranges[parameter]
        values = value_at(varied, np.linspace(0, 1, PLOTTED_MESHES))
        others = as_columns(cases_of(self.problem.parameters, parameters or {}))
        cases = cases_of(
            self.problem.parameters, {name: column[0] for name, column in others.items()} | {parameter: values}
        )
        meshes = [self.mesh(case) for case in cases.each_row()]
        middle, positions = meshes[len(meshes) // 2].data(), [mesh.positions for mesh in meshes]
        return draw_family(middle, positions, ParameterAxis(parameter, values, varied.scale), axes.index(axis), ax)

    def _headline(self) -> str:
        cells = " x ".join(map(str, self.elements or [self._record.equation.initial.cell_count]))
        return f"Model({self.problem.name!r}, {cells} cells, degree {self.degree}, {self.settings['steps_done']} steps)"

    def __repr__(self) -> str:
        evaluation = self._record.evaluation
        return self._headline() if evaluation is None else f"{self._headline()}\n{evaluation!r}"

    def _repr_html_(self) -> str:
        evaluation = self._record.evaluation
        table = "" if evaluation is None else evaluation._repr_html_()
        return f"<code>{html.escape(self._headline())}</code>{table}"


def _steps_message(record: ModelRecord) -> str:
    return (
        f"The results of the model of {record.problem.name!r} jump where a cell changes sides at a fixed line, "
        "by up to the error of the mesh. Derivatives do not show that, and it may stop an optimiser or a sampler. "
        'For smooth results, train with mesh_map="smooth", or use rfem.reduce.'
    )


def record_of(model: Model) -> ModelRecord:
    return model._record
