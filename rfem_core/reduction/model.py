"""A reduced model as users see it."""

from __future__ import annotations

import copy
import html
import os
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rfem_core.arrays.devices import is_writer
from rfem_core.arrays.types import Array, is_traced
from rfem_core.equations.state import State
from rfem_core.formats.archive import write_archive
from rfem_core.kernels.case import Case
from rfem_core.outputs.sampling import Result, as_points
from rfem_core.outputs.values import Outputs
from rfem_core.problem.parameters import as_case, as_table
from rfem_core.problem.problem import Problem
from rfem_core.programs.running import run_in_jax
from rfem_core.reduction.evaluation import ReducedEvaluation
from rfem_core.reduction.export.files import export
from rfem_core.reduction.full_order import FullOrder
from rfem_core.reduction.record import ReducedRecord
from rfem_core.reduction.storage import reduced_contents
from rfem_core.reduction.sweeps import ReducedSweeper, full_order_of
from rfem_core.solution.solution import Solution, solution_of, with_goal
from rfem_core.solution.solve import solution_on
from rfem_core.studies.sweep import Sweep, report_failures
from rfem_core.studies.tables import cases_of
from rfem_core.util.caching import CacheOwner
from rfem_core.util.errors import RfemError, warn
from rfem_core.util.terminal import progress_bar


class ReducedModel(CacheOwner):
    """Gives the outputs of a case in microseconds. `reduce` and `load` make one.

    - `size`: the number of basis functions.
    - `parameters`: the `Parameter` of each name, in the problem's order.
    - `problem`: what it was made for; None if it was loaded without that.
    - `settings`: the tolerance, the goal, the seed and the number of snapshots.
    """

    def __init__(self, record: ReducedRecord) -> None:
        self._record = record
        self.size = record.size
        self.parameters = dict(record.parameters)
        self.problem: Problem | None = record.full.record.problem if isinstance(record.full, FullOrder) else None
        self.settings = record.settings

    def outputs(self, parameters: Mapping[str, Any] | None = None) -> Mapping[str, Array]:
        """Return the outputs of one case by name, as a smooth JAX function. It does not check the range."""
        case = as_case(self.parameters, parameters)
        return Outputs(
            zip(self._record.output_names, self._outputs(jnp.concatenate(list(map(jnp.ravel, case.values())))))
        )

    @cached_property
    def _outputs(self) -> Callable[[Array], Array]:
        return jax.jit(partial(run_in_jax, self._record.program.only(self._record.layout.outputs)))

    def solve_many(
        self,
        parameters: Mapping[str, Any],
        *,
        points: ArrayLike | None = None,
        estimate: bool = False,
        progress: bool | None = None,
    ) -> Sweep:
        """Solve for arrays of parameter values, as `Model.solve_many` does. `points` needs the problem.

        A row is `flagged` if it is outside the range, if it is unlike the `samples` that were given, if the reduced
        model cannot solve it, or with `estimate` if that exceeds the tolerance. A warning then says so, and the row is
        solved in full if the problem is at hand.
        """
        cases, sweeper = cases_of(self.parameters, parameters), ReducedSweeper(self._record, estimate=bool(estimate))
        probes = (
            None
            if points is None
            else as_points(points, full_order_of(self._record, "`points`").equation.form.dimension)
        )
        with progress_bar(f"solve {self._record.name}", cases.row_count, progress if is_writer() else False) as advance:
            sweep, warnings = sweeper(cases, probes, advance)
        sweeper.report()
        report_failures(sweep, warnings)
        return sweep

    def solve(self, parameters: Mapping[str, Any] | None = None) -> Solution:
        """Return the reduced solution as a finite element function. It needs the problem.

        A case that `solve_many` would flag with its estimate gives a warning, and is solved in full.
        """
        record, case = self._record, as_case(self.parameters, parameters)
        full, layout = full_order_of(record, "`solve`"), record.layout
        if is_traced(case):
            raise RfemError("A reduced model's `solve` cannot run inside jit, grad or vmap. Use its `outputs`.")
        cases, sweeper = jax.tree.map(itemgetter(None), case), ReducedSweeper(record, estimate=True)
        results, mesh = record.runner(None)(as_table(cases)), full.mesh_at(case)
        if reasons := sweeper.reasons(cases, results):
            full.equation.check(case)
            warn(f"The case {case.label} is {next(iter(reasons))}, so it is solved in full, on the model's mesh.")
            return with_goal(solution_on(full.equation, mesh, case), self.settings["goal"])
        outputs = Outputs(zip(record.output_names, results[layout.outputs, 0].tolist()))
        state = _state(record, full, case, results[layout.weights, 0], outputs)
        result = Result(mesh, case, state, full.equation, full.record.rule, tuple(self.settings["goal"]))
        return solution_of(result, outputs)

    def evaluate(self) -> ReducedEvaluation:
        """Return what `reduce` measured, as a dict that prints as a table.

        `result["errors"]` holds the largest error of the `"mesh"`, the `"basis"` and the `"points"`, and their
        `"total"`. `"speed_up"` is the time of a full-order solve over that of a case, on the machine that made the
        model, and `"payoff"` is the number of cases that repay the set-up.
        """
        return ReducedEvaluation(copy.deepcopy(self._record.evaluation))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, which holds no code. The write is atomic."""
        if is_writer():
            write_archive(path, *reduced_contents(self._record))

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the outputs as a function in C99 (`.c`), or as an FMU for co-simulation in FMI 2.0 (`.fmu`).

        `NAME.c` defines `int NAME_outputs(const double *parameters, double *outputs)`, with both in the problem's
        order. It returns 0; or 1 if a parameter is outside its range; or 2 if the case cannot be solved.
        """
        if is_writer():
            export(self._record, path)

    def _headline(self) -> str:
        return f"ReducedModel({self._record.name!r}, {self.size} functions, tolerance {self.settings['tolerance']:g})"

    def __repr__(self) -> str:
        return f"{self._headline()}\n{self.evaluate()!r}"

    def _repr_html_(self) -> str:
        return f"<code>{html.escape(self._headline())}</code>{self.evaluate()._repr_html_()}"


def _state(record: ReducedRecord, full: FullOrder, case: Case, weights: np.ndarray, outputs: Outputs) -> State:
    functions = np.tensordot(weights.reshape(max(record.mode_count, 1), -1), record.trial, 1)
    equation, mesh, rule, zero = full.equation, full.mesh_at(case), full.record.rule, np.zeros(())
    sources, fields = equation.solved_fields(mesh, case, rule)  # in full, since a model keeps no basis of theirs
    state = State(functions[0], zero, zero, zero, sources=sources, fields=fields)
    if record.mode_count:
        state = state._replace(
            eigenvalues=np.array([outputs[name] for name in record.eigenvalue_names]), modes=functions
        )
        return state.mode(min(full.equation.form.rigid_modes, record.mode_count - 1))._replace(modes=functions)
    operator = equation.operator(mesh, equation.case_at(mesh, case, state), rule)
    return state._replace(energy=operator.energy(state.u), stored=operator.stored(state.u))


def reduced_record_of(model: ReducedModel) -> ReducedRecord:
    return model._record
