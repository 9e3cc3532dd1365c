"""Chooses the number of cells and the degree for a requested accuracy."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from rfem_core.adaptation.refinement import graded_at_corners
from rfem_core.adaptation.stages import Adaptation
from rfem_core.equations.discretisation import MAX_DEGREE
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.domain import Domain
from rfem_core.mesh.halving import halved
from rfem_core.solution.solution import Solution
from rfem_core.util.errors import RfemError, ToleranceError, warn

# The estimate comes from below, so it must undercut the tolerance by this factor.
MARGIN = 0.85
# That of an output must undercut it by more, since the errors of two spaces may happen to be alike.
GOAL_MARGIN = 0.5
# Errors come from differences of energies, which resolve their squares to about 1e-14.
FINEST_TOLERANCE = 1e-6
FIRST_DEGREE = 2
HIGHEST_DEGREE = {1: MAX_DEGREE, 2: MAX_DEGREE, 3: 4}
# One degree more is expected to divide the error by this. Beyond this shortfall, the degree rises by two.
GAIN_PER_DEGREE = 2
LARGE_SHORTFALL = 30
# The cells along an axis grow by a factor within these limits, aiming this much below the target.
LEAST_GROWTH, MOST_GROWTH = 1.2, 2.0
OVERSHOOT = 1.3
# A descent ends when a few steps gain less than this share of the squared error that it is expected to reach. That
# is the target, unless it is more than this factor below the error of the space before.
RESOLUTION = 1e-2
EXPECTED_GAIN = 30
# An unstructured mesh is refined from this degree on, if the highest would still miss the target by this factor.
REFINING_DEGREE = 3
REFINING_SHORTFALL = 1.5
# It is graded no further once a cell is this share of the largest.
SMALLEST_CELL = 1e-8
# Less growth than this is not worth another round.
WORTHWHILE_GROWTH = 1.15
_ZERO_GOAL = " A goal whose true value is zero has no relative error."
_BEST = " The error's `best` attribute holds that solution."


class Limits(NamedTuple):
    max_dofs: int
    fixed_degree: int | None


class SpaceSize(NamedTuple):
    """The topology of a mesh, and a degree."""

    size: Mesh
    degree: int


class _Reached(NamedTuple):
    space: SpaceSize
    error: float


def _degree_falls_short(earlier: _Reached, latest: _Reached, target: float) -> bool:
    """Whether the highest degree misses the target, if the error goes on falling as a power of the degree."""
    if earlier.space.size is not latest.space.size or latest.space.degree < REFINING_DEGREE:
        return False
    rate = np.log(earlier.error / latest.error) / np.log(latest.space.degree / earlier.space.degree)
    highest = HIGHEST_DEGREE[latest.space.size.dimension]
    return bool(latest.error * (latest.space.degree / highest) ** rate > REFINING_SHORTFALL * target)


def _finer(adaptation: Adaptation, solution: Solution, limits: Limits, may_grade: bool, may_halve: bool) -> Mesh | None:
    """More cells, within the limits. They are cut from the unmoved ones, whose quality the search has not yet spent."""
    mesh: Any = adaptation.discretisation.initial
    form = adaptation.objective.equation.discretisation.form
    finer = None
    if may_grade and mesh.sizes().min() > SMALLEST_CELL * mesh.sizes().max():
        with suppress(RfemError):  # a plugin's assembler may give no indicators
            finer = graded_at_corners(form, mesh, adaptation.objective.indicators(solution))
    if finer is None and may_halve:
        finer = halved(mesh)
    if finer is None or solution.dofs * finer.cell_count / mesh.cell_count > limits.max_dofs:
        return None
    return finer


def checked_tolerance(tolerance: object) -> float:
    if not isinstance(tolerance, numbers.Real) or not FINEST_TOLERANCE <= float(tolerance) < 1:
        raise RfemError(
            "`tolerance` is a relative error, in the energy norm or of a goal: below 1, and at least the limit of "
            f"{FINEST_TOLERANCE:g} that float64 energies resolve. Got {tolerance!r}."
        )
    return float(tolerance)


def to_tolerance(
    begin: Callable[[Mesh, int, Mesh | None], Adaptation],
    domain: Domain,
    tolerance: float,
    limits: Limits,
    size: Mesh,
    start: Mesh | None,
) -> Solution:
    """Adapt in ever richer spaces, each from the mesh of the one before."""
    tolerance = checked_tolerance(tolerance)
    space = SpaceSize(size, FIRST_DEGREE if limits.fixed_degree is None else limits.fixed_degree)
    best, best_error = None, np.inf
    earlier: _Reached | None = None
    while True:
        adaptation = begin(space.size, space.degree, start)
        has_goal = bool(adaptation.objective.goal)
        target = (GOAL_MARGIN if has_goal else MARGIN) * tolerance
        if best is None:
            adaptation.aim()
        if has_goal:  # its error is not that of the loss
            adaptation.descend(RESOLUTION * adaptation.squared_error())
        else:
            adaptation.descend(RESOLUTION * max(target, min(best_error, 1.0) / EXPECTED_GAIN) ** 2)
        adaptation.polish()
        result = adaptation.result()
        solution = result.solution
        try:
            estimate = adaptation.objective.error(solution)
        except RfemError as failure:
            raise ToleranceError(f"Cannot tell whether {tolerance:g} is met. {failure}", best or solution) from failure
        error = estimate.value
        if estimate.is_unbounded:
            adaptation.report(result)
            raise ToleranceError(
                f"No mesh meets the tolerance {tolerance:g}. {estimate.warnings()[0]} A solution was still "
                f"found.{_BEST}",
                solution,
            )
        if np.isnan(error):
            adaptation.report(result)
            raise ToleranceError(
                f"Cannot tell whether {tolerance:g} is met, since the estimate is NaN.{_BEST}", solution
            )
        if error <= target:
            adaptation.report(result)
            for message in estimate.warnings(tolerance):
                warn(message)
            return solution
        if best is None or error < best_error:
            best, best_error = solution, error
        richer = richer_space(domain, space, solution.dofs, error / target, limits)
        reached = _Reached(space, error)
        needs_cells = richer is None or (earlier is not None and _degree_falls_short(earlier, reached, target))
        # A goal is often held back by one corner, which a few cells mend.
        may_grade = needs_cells or (has_goal and space.degree >= REFINING_DEGREE)
        finer = _finer(adaptation, solution, limits, may_grade, needs_cells) if domain.has_one_size else None
        earlier = reached
        if finer is not None:
            space, start = SpaceSize(finer, space.degree), None
            continue
        if richer is None:
            adaptation.report(result)
            notes = "".join(f" {note}" for note in estimate.notes)
            raise ToleranceError(
                f"The tolerance {tolerance:g} is not met within the limits of {limits.max_dofs:,} unknowns and degree "
                f"{space.degree}: the best estimated error is {best_error:.3g}, with {best.dofs:,} unknowns. "
                f"Loosen the tolerance, or {domain.refinement_advice}.{_ZERO_GOAL * has_goal}{notes}{_BEST}",
                best,
            )
        space, start = richer, solution.mesh if adaptation.can_take_start else None


def richer_space(domain: Domain, space: SpaceSize, dofs: int, shortfall: float, limits: Limits) -> SpaceSize | None:
    """The space that is expected to divide the error by `shortfall`, or to come nearest within the limits."""
    degree = space.degree
    if limits.fixed_degree is None:
        degree = min(degree + (2 if shortfall > LARGE_SHORTFALL else 1), HIGHEST_DEGREE[domain.dimension])
    # The factor by which the nodes along an axis may still grow.
    room = (limits.max_dofs / max(dofs, 1)) ** (1 / domain.dimension)
    if degree > space.degree * room:
        degree = space.degree
    # What the higher degree is not expected to give must come from more cells, at the rate of that degree.
    remaining = OVERSHOOT * shortfall / GAIN_PER_DEGREE ** (degree - space.degree)
    least = 1.0 if degree > space.degree else LEAST_GROWTH
    growth = min(float(np.clip(remaining ** (1 / degree), least, MOST_GROWTH)), room * space.degree / degree)
    size = domain.scaled_mesh(space.size, max(growth, 1.0))
    has_grown = growth >= WORTHWHILE_GROWTH and size.cell_count > space.size.cell_count
    return SpaceSize(size, degree) if degree > space.degree or has_grown else None
