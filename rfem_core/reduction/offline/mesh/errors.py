"""The error of the full-order model, estimated on some pilot cases."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays.types import TINY
from rfem_core.equations.cost import gradient_seconds
from rfem_core.equations.guard import AUXILIARY, MAX_QUADRATURE_ERROR, QUADRATURE_TOLERANCE
from rfem_core.estimates.outputs import output_change, singular_point
from rfem_core.estimates.resolution import resolution_warnings
from rfem_core.estimates.richer import estimator_of, richer_of
from rfem_core.estimates.singularities import singular_message
from rfem_core.fem.quadrature import Rule
from rfem_core.form.geometry import check_placed
from rfem_core.kernels.case import Case
from rfem_core.reduction.full_order import FullOrder
from rfem_core.reduction.offline.request import Request
from rfem_core.solution.solution import estimate_of, result_of
from rfem_core.solution.solve import CheckedSolution, checked_solution, report_quadrature
from rfem_core.util.errors import RfemError
from rfem_core.util.terminal import show_stage

QUADRATURE_SHARE = 0.1  # of the tolerance: the error in the energy norm that quadrature may add
PILOTS_PER_ENTRY = 4  # for each number in the parameters
PILOT_RANGE = (4, 24)
PILOT_SECONDS = 3.0  # nominal: there are no more pilots than take so long
NETWORK_FACTOR = 2  # on the number of pilots, since the error of a network varies more between cases


class Survey(NamedTuple):
    """`errors` are the largest of the pilots: in the energy norm, and then of each output.

    `full` is the surveyed model with the quadrature rule that they needed.
    """

    full: FullOrder
    errors: Float[np.ndarray, " 1+outputs"]
    worst_row: int  # of the pool
    warnings: list[str]


def surveyed(full: FullOrder, request: Request, earlier: Sequence[Survey] = ()) -> Survey:
    """Estimate the errors of the pilots, among which are the worst cases of the `earlier` surveys.

    Unless the errors are too large already, the worst case gets every check.
    """
    pilots = list(dict.fromkeys([*(survey.worst_row for survey in earlier), *range(_pilot_count(full, request))]))
    first_count, rule = len(pilots), full.record.rule
    errors: list[np.ndarray] = []
    while len(errors) < len(pilots):
        show_stage(f"estimating the error of the mesh, {len(errors) + 1} of {len(pilots)}")
        checked = _solved(full, request, request.cases(pilots[len(errors)]), rule)
        rule, result = checked.checked.rule, result_of(checked.solution)
        changes = [output_change(result, name, value) for name, value in checked.solution.outputs.items()]
        errors.append(np.array([richer_of(result).comparison.error, *changes], float))
        judged = request.judged(np.transpose(errors))
        if judged.argmax() == len(errors) - 1:
            worst = checked  # the others are dropped, since each holds a richer solution
        if len(errors) == first_count:
            pilots = list(dict.fromkeys([*pilots, *_likely_worst(pilots, judged, request)]))
    for name in request.goal:
        if (point := singular_point(result_of(worst.solution), name)) is not None:
            cause = singular_message(full.equation.form, name, point)
            raise RfemError(f"No mesh meets the tolerance {request.tolerance:g}. {cause}")
    largest, warnings = np.max(errors, 0), list[str]()
    if request.judged(largest) <= request.tolerance:
        largest, warnings = _in_full(worst, largest, request)
    with_rule = FullOrder(dataclasses.replace(full.record, rule=rule))
    return Survey(with_rule, largest, pilots[judged.argmax()], warnings)


def _pilot_count(full: FullOrder, request: Request) -> int:
    affordable = PILOT_SECONDS / gradient_seconds(estimator_of(full.equation).rich, full.record.rule)
    wanted = min(PILOTS_PER_ENTRY * (1 + request.pool.shape[1]), PILOT_RANGE[1]) * NETWORK_FACTOR**full.has_network
    return int(max(min(affordable, wanted), PILOT_RANGE[0]))


def _solved(full: FullOrder, request: Request, case: Case, rule: Rule) -> CheckedSolution:
    tolerance = np.clip((QUADRATURE_SHARE * request.tolerance) ** 2, QUADRATURE_TOLERANCE, MAX_QUADRATURE_ERROR)
    full.equation.check(case)
    check_placed(full.equation.form, mesh := full.mesh_at(case), case)
    checked = checked_solution(full.equation, mesh, case, rule, AUXILIARY._replace(tolerance=float(tolerance)))
    for message in checked.messages if not np.isfinite(list(checked.solution.outputs.values())).all() else ():
        raise RfemError(f"{message} Narrow the ranges, or drop that output.")
    return checked


def _likely_worst(pilots: list[int], errors: np.ndarray, request: Request) -> list[int]:
    """Return two corners: the nearest to the worst pilot, and that at which a linear fit of log(error) is largest."""
    ranks = np.argsort(np.argsort(request.pool, axis=0), axis=0)  # which do not depend on a parameter's scale
    places = ranks / len(ranks) - 1 / 2
    logarithms = np.log(errors + TINY)
    slopes = np.linalg.lstsq(places[pilots] - places[pilots].mean(0), logarithms - logarithms.mean())[0]
    directions = places[pilots][errors.argmax()], slopes
    return [int(request.corners[np.argmax(places[request.corners] @ direction)]) for direction in directions]


def _in_full(checked: CheckedSolution, errors: np.ndarray, request: Request) -> tuple[np.ndarray, list[str]]:
    """Return the errors raised to the full estimates of the worst case, and the warnings about it."""
    solution = checked.solution
    report_quadrature(solution, checked.checked)
    estimates = {name: estimate_of(solution, name) for name in (None, *solution.outputs)}
    judged = [estimates[name] for name in request.goal or [None]]
    for estimate in (estimate for estimate in judged if estimate.is_unbounded):
        raise RfemError(f"No mesh meets the tolerance {request.tolerance:g}. {estimate.warnings()[0]}")
    warnings = [warning for estimate in judged for warning in estimate.warnings(request.tolerance)]
    raised = np.maximum(errors, [estimate.cautious for estimate in estimates.values()])
    return raised, [*checked.messages, *warnings, *resolution_warnings(result_of(solution))]
