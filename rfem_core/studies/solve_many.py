"""`solve_many`: a sweep on one mesh, with no training."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from rfem_core.arrays.devices import is_writer
from rfem_core.arrays.types import Array, is_traced, to_host
from rfem_core.equations.base import Equation
from rfem_core.equations.cost import gradient_seconds
from rfem_core.equations.guard import first_rule
from rfem_core.form.lowering.cache import fitted
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.domain import Elements
from rfem_core.outputs.sampling import as_points
from rfem_core.problem.parameters import as_case
from rfem_core.problem.problem import Problem, as_problem
from rfem_core.solution.solve import equation_of_arguments
from rfem_core.solution.warnings import problem_warnings
from rfem_core.solver.backend import Backend
from rfem_core.studies.batch import MeshFamily, constant_family
from rfem_core.studies.one_by_one import solved_one_by_one
from rfem_core.studies.rows import Outcome
from rfem_core.studies.sweep import Sweep, as_sweep, cases_of, report_failures
from rfem_core.studies.sweeper import TRIALS, Sweeper
from rfem_core.util.errors import RfemError, warn
from rfem_core.util.terminal import progress_bar

MIN_COMPILED_ROWS = 200  # fewer are solved before a program would be compiled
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
        equation = equation_of_arguments(problem, elements, given_mesh, degree, backend)
        meshes = constant_family(equation.form, equation.initial if given_mesh is None else to_host(given_mesh))
        outcome = _solved(equation, meshes, cases, probes, advance, estimate=bool(estimate))
    sweep = as_sweep(equation.form, cases, outcome)
    report_failures(sweep, outcome.warnings)
    return sweep


def _solved(
    equation: Equation,
    meshes: MeshFamily,
    cases: Case,
    points: Array | None,
    advance: Callable[[int], None],
    *,
    estimate: bool,
) -> Outcome:
    trials = _trials(equation, cases)
    if cases.row_count < MIN_COMPILED_ROWS or gradient_seconds(equation, first_rule(equation)) > MAX_COMPILED_SECONDS:
        warn(*problem_warnings(equation, trials))
        return solved_one_by_one(equation, meshes, cases, points, advance, estimate=estimate)
    sweeper = Sweeper(equation, meshes, trials, estimate=estimate)
    sweeper.report()
    return sweeper(cases, points, advance)


def _trials(equation: Equation, cases: Case) -> list[Case]:
    """Return some cases that are well posed: those in which a parameter is least or largest, and then the first."""
    table = np.nan_to_num(np.column_stack([column.reshape(cases.row_count, -1) for column in cases.values()]))
    extremes = np.column_stack([table.argmin(0), table.argmax(0)]).ravel().tolist()
    trials = []
    for row in list(dict.fromkeys([*extremes, *range(min(TRIALS, cases.row_count))]))[:TRIALS]:
        with suppress(RfemError):
            case = as_case(equation.form.parameters, cases.rows(row))
            equation.check(case)
            trials.append(case)
    return trials
