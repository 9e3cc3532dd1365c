"""A trained network as users see it, and the best fixed mesh that it is compared with."""

from __future__ import annotations

import copy
import dataclasses
import html
import math
import os
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from rfem_core.arrays.devices import is_writer
from rfem_core.arrays.types import is_traced, to_host, user_copy
from rfem_core.fem.quadrature import Rule
from rfem_core.form.lowering.snapshots import weak_form
from rfem_core.form.shape_checks import checked_domain
from rfem_core.formats.archive import read_archive, write_archive
from rfem_core.formats.atomic import check_writable
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.names import AXES
from rfem_core.objectives.choice import goal_names
from rfem_core.outputs.result import as_points
from rfem_core.plots.curves import draw_history
from rfem_core.plots.meshes import ParameterAxis, draw_family
from rfem_core.problem.parameters import as_case, value_at
from rfem_core.problem.problem import Problem
from rfem_core.solution.solution import Solution, with_goal
from rfem_core.solution.solve import solve
from rfem_core.solver.backend import Backend
from rfem_core.solver.status import SOLVED
from rfem_core.studies.evaluation import Evaluation, evaluate
from rfem_core.studies.sampling import SampleSets
from rfem_core.studies.sweep import Sweep, as_sweep, cases_of, report_failures
from rfem_core.training.loss import training_block
from rfem_core.training.network import Layers, ModelRecord, OutputBasis, folded, predicted_meshes, with_inputs_scaled
from rfem_core.training.optimizer import at_peak_rate, default_optimizer
from rfem_core.training.settings import Request
from rfem_core.training.storage import Contents, contents_of, stored_record, unpacking
from rfem_core.training.trainer import Trainer, training_loss
from rfem_core.util.errors import RfemError, unknown
from rfem_core.util.terminal import progress_bar

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PLOTTED_MESHES = 101


class Model:
    """Maps parameters to a mesh. `train` and `load` make one.

    - `problem`, `degree`, `elements`: what it was trained for.
    - `history`: arrays `step`, `train` and `test`, the mean balanced energy on a fixed part of each set.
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
        """The predicted mesh. It is valid wherever the domain is, though only good near the trained range."""
        case = as_case(self.problem.parameters, parameters)
        if not is_traced(case):
            checked_domain(self._record.equation.form, case, with_points=False)
        return user_copy(self._record.meshes.one(case))

    def solve(self, parameters: Mapping[str, Any] | None = None) -> Solution:
        """The finite element solution on the predicted mesh."""
        backend = self._record.equation.backend or "auto"
        mesh = self.mesh(parameters)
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
        """The relative errors on three kinds of mesh, as a dict that prints as a table.

        They are `"uniform"`, the initial mesh; `"fixed"`, the one best mesh for all cases; and `"adapted"`, the
        predicted ones. Training paid if the last beats the second. `result["test"]["adapted"]["mean"]` is one entry;
        likewise `"train"`, `"max"`, and `"dofs"` for the mean number of unknowns. Without an exact energy the errors
        are estimates, on as many samples as is affordable, and `result["estimated"]` is true. With a goal they
        are the estimated errors of its outputs: the largest, if there are several.
        """
        record = self._record
        if record.evaluation is None:
            equation = record.loss.objective.equation
            goal = goal_names(self.problem, self.settings["goal"])
            record.evaluation = evaluate(equation, record.meshes, control_of(self), record.samples, record.rule, goal)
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
        """Draw the balanced energy against the training step."""
        return draw_history(self.history, ax)

    def plot_meshes(
        self, parameter: str, ax: Axes | None = None, *, axis: str = "x", parameters: Mapping[str, Any] | None = None
    ) -> Axes:
        """Draw how the nodes move as one parameter crosses its range: along `axis` for a box, else as paths."""
        axes = list(AXES[: self.problem.dimension])
        if parameter not in self.problem.parameters:
            raise unknown("parameter", parameter, self.problem.parameters)
        if axis not in axes:
            raise unknown("axis", axis, axes)
        varied = self.problem.parameters[parameter]
        values = value_at(varied, np.linspace(0, 1, PLOTTED_MESHES))
        meshes = [self.mesh({**(parameters or {}), parameter: value}) for value in values]
        middle, positions = meshes[len(meshes) // 2].data(), [mesh.positions for mesh in meshes]
        return draw_family(middle, positions, ParameterAxis(parameter, values, varied.scale), axes.index(axis), ax)

    def _headline(self) -> str:
        size = (
            f"{self._record.equation.initial.cell_count} cells"
            if self.elements is None
            else " x ".join(map(str, self.elements)) + " cells"
        )
        return f"Model({self.problem.name!r}, {size}, degree {self.degree}, {self.settings['steps_done']} steps)"

    def __repr__(self) -> str:
        evaluation = self._record.evaluation
        return self._headline() if evaluation is None else f"{self._headline()}\n{evaluation!r}"

    def _repr_html_(self) -> str:
        evaluation = self._record.evaluation
        table = "" if evaluation is None else evaluation._repr_html_()
        return f"<code>{html.escape(self._headline())}</code>{table}"


def _trainer_of(record: ModelRecord) -> Trainer:
    """One like that which made a saved model."""
    mesh_map = record.loss.mesh_map
    goal = goal_names(record.problem, record.settings["goal"])
    loss = training_loss(
        record.loss.objective.equation, record.samples, type(mesh_map), None, mesh_map.min_quality, goal
    )
    request = Request(**{field.name: record.settings[field.name] for field in dataclasses.fields(Request)})
    return Trainer(loss, record.samples, request, None)


def control_of(model: Model) -> Mesh:
    """The one best mesh for its whole family."""
    record = model._record
    return best_fixed_mesh(model._trainer or _trainer_of(record), record.layers, record.rule)


def record_of(model: Model) -> ModelRecord:
    return model._record


def load(
    path: str | os.PathLike[str], problem: Problem | str | None = None, *, backend: str | Backend = "auto"
) -> Model:
    """Open a saved model or a checkpoint. No code is run from it, so pass `problem` unless that is registered."""
    contents = Contents(*read_archive(path))
    with unpacking(path):
        return Model(stored_record(path, contents, problem, backend))


# One mesh is learnt far sooner than a family of them: in this share of the steps, and at least in so many. Cheap
# steps go on for these nominal seconds, up to the last number.
STEP_SHARE = 0.12
FEWEST_STEPS = 40
EFFORT = 0.1
MOST_STEPS = 1000
# The shares of the peak learning rate in each stage. The loss is watched after each.
RATES = (1.0, 0.6, 0.2, 0.04)
# Training favours samples that gain little. From so high a loss all gain alike, so that the plain mean is minimised.
COMMON_START = 1e6


def best_fixed_mesh(trainer: Trainer, trained: Layers, rule: Rule) -> Mesh:
    """It starts from the better of two meshes: training's first, and its last for the middle of the ranges."""
    frame = trainer.frame
    starts = [with_inputs_scaled(trainer.first_layers(as_in_paper=False))]
    if frame is None:
        starts.append(with_inputs_scaled(trained))

    def watched_loss(layers: Layers) -> float:
        loss = trainer.monitor.losses(folded(layers, frame), rule).train
        return loss if np.isfinite(loss) else np.inf

    candidates = [(watched_loss(layers), layers) for layers in starts]
    _, layers = min(candidates, key=lambda candidate: candidate[0])
    for following in _stages(trainer, frame, layers, rule):
        candidates.append((watched_loss(following), following))
    _, best = min(candidates[::-1], key=lambda candidate: candidate[0])
    return to_host(predicted_meshes(trainer.loss, folded(best, frame)).one(trainer.samples.train.rows(0)))


def _stages(trainer: Trainer, frame: OutputBasis | None, layers: Layers, rule: Rule) -> list[Layers]:
    """The layers after each stage, for as long as the solves succeed."""
    settings = trainer.settings
    optimizer = default_optimizer(settings.steps)
    block = training_block(trainer.loss, rule, trainer.minimised.typical_error, optimizer)
    state = to_host(optimizer.init(layers))
    affordable = EFFORT / (settings.batch_size * trainer.loss.objective.gradient_seconds(rule))
    steps = max(STEP_SHARE * settings.steps, FEWEST_STEPS, min(affordable, MOST_STEPS))
    stage_steps = math.ceil(steps / len(RATES))
    results: list[Layers] = []
    for stage, rate in enumerate(RATES):
        for done in range(0, stage_steps, settings.block):
            count = min(settings.block, stage_steps - done)
            batches = trainer.minibatches(stage * stage_steps + done)
            batches = batches._replace(initial_losses=np.full(batches.scales.shape, COMMON_START))
            result = to_host(block(frame, layers, at_peak_rate(state, settings.steps), batches, count, rate, 0.0))
            if result.status != SOLVED or not all(np.isfinite(layer).all() for layer in result.layers):
                return results
            layers, state = with_inputs_scaled(result.layers), result.optimizer_state
        results.append(layers)
    return results
