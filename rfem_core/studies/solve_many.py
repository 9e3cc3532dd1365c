"""`solve_many`: a sweep on one mesh, with no training."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from rfem_core.arrays.devices import is_writer
from rfem_core.arrays.types import Array, is_traced, to_host
from rfem_core.equations.base import Equation
from rfem_core.equations.cost import gradient_seconds, is_slow_to_compile
from rfem_core.equations.guard import first_rule
from rfem_core.form.lowering.cache import fitted
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.domain import Elements
from rfem_core.outputs.sampling import as_points
from rfem_core.problem.parameters import as_case, as_table
from rfem_core.problem.problem import Problem, as_problem
from rfem_core.solution.solve import equation_of_arguments
from rfem_core.solution.warnings import problem_warnings
from rfem_core.solver.backend import Backend
from rfem_core.studies.batch import MIN_COMPILED_ROWS, constant_family
from rfem_core.studies.one_by_one import by_matrix, solved_one_by_one
from rfem_core.studies.rows import Outcome
from rfem_core.studies.sweep import Sweep, as_sweep, report_failures
from rfem_core.studies.sweeper import TRIALS, Sweeper
from rfem_core.studies.tables import cases_of
from rfem_core.util.errors import RfemError, warn
from rfem_core.util.terminal import progress_bar

MAX_COMPILED_SECONDS = 0.1  # nominal, of a row: a larger one gains nothing from a program, which takes more memory


def solve_many(
    problem: Problem | str,
    parameters: Mapping[str, Any],
    *,
    elements: Elements = None,
    mesh: Mesh | Sequence[Array] | Array | None = None,
    degree: int = 1,
    backend: str | Backend = "auto",
    points: ArrayLike | None = None,
    estimate: bool = False,
    progress: bool | None = None,
) -> Sweep:
    """Solve for arrays of parameter values on one mesh, which is chosen as in `solve`. Nothing is trained.

    The other arguments and the result are those of `Model.solve_many`. Many small cases are solved in compiled batches.
    Few cases, and large ones, are solved in turn, and those that differ only in their loads share one factorisation.
    """
    problem, given_mesh = fitted(as_problem(problem), mesh)
    if is_traced(given_mesh):
        raise RfemError("solve_many cannot run inside jit, grad or vmap; transform solve.")
    cases = cases_of(problem.parameters, parameters)
    probes = None if points is None else as_points(points, problem.dimension)
    with progress_bar(f"solve {problem.name}", cases.row_count, progress if is_writer() else False) as advance:
        solver = SweepOnMesh(problem, elements, given_mesh, degree, backend, estimate=bool(estimate))
        outcome = solver(cases, probes, advance)
    sweep = as_sweep(solver.equation.form, cases, outcome)
    report_failures(sweep, outcome.warnings)
    return sweep


class SweepOnMesh:
    """Solves batches of cases on one mesh. The first batch decides how."""

    def __init__(
        self,
        problem: Problem,
        elements: Elements,
        mesh: Mesh | None,
        degree: int,
        backend: str | Backend,
        *,
        estimate: bool,
    ) -> None:
        self.equation = equation = equation_of_arguments(problem, elements, mesh, degree, backend)
        self._meshes = constant_family(equation.form, equation.initial if mesh is None else to_host(mesh))
        self._estimate = estimate
        self._solve: Callable[[Case, Array | None, Callable[[int], None]], Outcome] | None = None

    def __call__(self, cases: Case, points: Array | None, advance: Callable[[int], None]) -> Outcome:
        if self._solve is None:
            equation, trials = self.equation, _trials(self.equation, cases)
            is_large = gradient_seconds(equation, first_rule(equation)) > MAX_COMPILED_SECONDS
            # A `Sweeper` checks only its trials in full. That saves time on curved cells, even with no program.
            is_short = by_matrix(equation, cases)[1] <= TRIALS or not is_slow_to_compile(equation)
            if is_large or (is_short and cases.row_count < MIN_COMPILED_ROWS):
                warn(*problem_warnings(equation, trials))
                self._solve = partial(solved_one_by_one, equation, self._meshes, estimate=self._estimate)
            else:
                self._solve = sweeper = Sweeper(equation, self._meshes, trials, estimate=self._estimate)
                sweeper.report()
        return self._solve(cases, points, advance)


def _trials(equation: Equation, cases: Case) -> list[Case]:
    """Return some cases that are well posed: those in which a parameter is least or largest, and then the first."""
    table = np.nan_to_num(as_table(cases))
    extremes = np.column_stack([table.argmin(0), table.argmax(0)]).ravel().tolist() if len(table) else []
    trials = []
    for row in list(dict.fromkeys([*extremes, *range(min(TRIALS, cases.row_count))]))[:TRIALS]:
        with suppress(RfemError):
            case = as_case(equation.form.parameters, cases.rows(row))
            equation.check(case)
            trials.append(case)
    return trials
