"""Solves cases one after another, with no compilation. That is best for few cases, and for large ones."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from operator import itemgetter

import jax
import numpy as np
from jaxtyping import Float, Int

from rfem_core.arrays.devices import from_all_processes
from rfem_core.arrays.types import Array
from rfem_core.equations.base import Equation
from rfem_core.equations.guard import REPORTED
from rfem_core.equations.matrices import names_in_matrix, sharing_matrices
from rfem_core.estimates.resolution import resolution_warnings
from rfem_core.form.geometry import check_placed
from rfem_core.kernels.case import Case
from rfem_core.problem.parameters import as_case, as_table
from rfem_core.solution.solution import estimate_of, result_of
from rfem_core.solution.solve import CheckedSolution, checked_solution, report_quadrature
from rfem_core.studies.batch import MeshFamily
from rfem_core.studies.rows import Outcome, Rows, as_row, empty_outcome
from rfem_core.util.errors import RfemError


def solved_one_by_one(
    equation: Equation,
    meshes: MeshFamily,
    cases: Case,
    points: Float[Array, "k d"] | None,
    advance: Callable[[int], None],
    *,
    estimate: bool,
) -> Outcome:
    """Solve each case with every check that `solve` makes. Cases with the same matrix share it, and its factors.

    Each process takes an equal share of the cases, and returns the results of all.
    """
    form, (order, matrix_count) = equation.form, by_matrix(equation, cases)
    equation = equation.for_loads(cases.row_count // max(matrix_count, 1))
    outcome = empty_outcome(form, cases.row_count, points, estimate=estimate)
    worst: CheckedSolution | None = None  # by the miss of its quadrature
    rule, demand = None, REPORTED
    shares = np.array_split(order, jax.process_count())
    with sharing_matrices():
        for done, row in enumerate(shares[jax.process_index()].tolist(), 1):
            try:
                case = as_case(form.parameters, cases.rows(row))
                equation.check(case)
                check_placed(form, mesh := meshes.one(case), case)
                solved = checked_solution(equation, mesh, case, rule, demand)
                _store(outcome, row, solved, points)
            except RfemError as error:
                outcome.fail(row, str(error))
            else:
                rule, demand = solved.checked.rule, REPORTED._replace(is_proven=not form.shape.moves)
                worst = solved if worst is None or solved.checked.miss.size > worst.checked.miss.size else worst
            advance(min(done * len(shares), len(order)))
    if worst is not None:
        report_quadrature(worst.solution, worst.checked)
    parts = from_all_processes(outcome)
    for rows, part in zip(shares, parts):
        outcome.store(rows, jax.tree.map(itemgetter(rows), part.rows))
    return Outcome(outcome.rows, _merged(part.failures for part in parts), _merged(part.warnings for part in parts))


def _merged(by_row: Iterable[dict[int, str]]) -> dict[int, str]:
    return dict(sorted(item for messages in by_row for item in messages.items()))


def by_matrix(equation: Equation, cases: Case) -> tuple[Int[np.ndarray, " n"], int]:
    """Return an order of the rows in which those with the same matrix follow each other, and the number of matrices."""
    names = list(cases) if equation.form.shape.moves else names_in_matrix(equation.form)
    table = np.column_stack([np.zeros(cases.row_count), *(as_table(Case({name: cases[name]})) for name in names)])
    distinct, matrix = np.unique(table, axis=0, return_inverse=True)
    return np.argsort(matrix.ravel(), kind="stable"), len(distinct)


def _store(outcome: Outcome, row: int, solved: CheckedSolution, points: Array | None) -> None:
    solution, result = solved.solution, result_of(solved.solution)
    warnings = solved.messages + resolution_warnings(result)
    values = None if points is None else result.derivatives(points)[..., 0]
    estimate = of_outputs = None
    if outcome.rows.estimate is not None:
        estimates = [estimate_of(solution, name) for name in (None, *solution.outputs)]
        warnings += [warning for each in estimates for warning in each.warnings()]
        estimate, of_outputs = np.array(estimates[0].value), np.array([each.value for each in estimates[1:]])
    outcome.store(row, Rows(result.state.energy, values, estimate, None, as_row(solution.outputs), of_outputs))
    if warnings:
        outcome.warnings[row] = " ".join(dict.fromkeys(warnings))
