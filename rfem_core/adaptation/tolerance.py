"""Chooses the number of cells and the degree for a requested accuracy."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from rfem_core.mesh.base import Mesh
from rfem_core.mesh.box import Box
from rfem_core.problem.problem import Problem
from rfem_core.ritz.discretisation import MAX_DEGREE
from rfem_core.ritz.solution import Solution
from rfem_core.util.errors import RfemError, ToleranceError

# The estimate comes from below, so it must undercut the tolerance.
_MARGIN = 0.85
# Errors come from differences of energies, which resolve their squares to about 1e-14.
_FINEST = 1e-6


def to_tolerance(
    run: Callable[[Any, int, Mesh | None], Solution],
    problem: Problem,
    tolerance: Any,
    max_dofs: int,
    elements: Any,
    fixed_degree: int | None,
    start: Mesh | None,
) -> Solution:
    """Adapt in ever richer spaces, each from the mesh of the one before."""
    if not isinstance(tolerance, numbers.Real) or not _FINEST <= float(tolerance) < 1:
        raise RfemError(
            f"`tolerance` is a relative error in the energy norm: below 1, and at least the limit of {_FINEST:g} "
            f"that float64 energies resolve. Got {tolerance!r}."
        )
    target = _MARGIN * float(tolerance)
    box, dimension = problem.domain, problem.dimension
    degree = (2 if isinstance(box, Box) else 1) if fixed_degree is None else fixed_degree
    if isinstance(box, Box):
        first = [max(6 if dimension < 3 else 4, 2 * (len(lines) - 1)) for lines in box.lines]
        elements = np.array(box._counts(first if elements is None else elements))
    best = None
    while True:
        solution = run(elements, degree, start)
        try:
            estimate = solution.estimate_error()
        except RfemError as error:
            raise ToleranceError(f"Cannot tell whether {tolerance:g} is met. {error}", best or solution) from error
        if estimate <= target:
            return solution
        best, start = solution if best is None or estimate < best.estimate_error() else best, solution.mesh
        shortfall = estimate / target
        higher = degree if fixed_degree else min(degree + 1 + (shortfall > 30), MAX_DEGREE if dimension < 3 else 4)
        # What the higher degree is not expected to give must come from more cells.
        growth = np.clip(
            (1.3 * shortfall / 2 ** (higher - degree)) ** (1 / higher), 1.0 if higher > degree else 1.2, 2.0
        )
        room = (max_dofs / max(solution.dofs, 1)) ** (1 / dimension)
        if higher > degree * room:
            higher = degree
        growth = min(growth, room * degree / higher) if elements is not None else 1.0
        if higher == degree and growth < 1.15:
            cure = "raise `max_dofs`" if elements is not None else "use a finer mesh, or raise `max_dofs`"
            raise ToleranceError(
                f"The tolerance {tolerance:g} is not met within the limits of {max_dofs:,} unknowns and degree "
                f"{fixed_degree or higher}: the best estimated error is {best.estimate_error():.3g}, with "
                f"{best.dofs:,} "
                f"unknowns. Loosen the tolerance, or {cure}. The error's `best` attribute holds that solution.",
                best,
            )
        degree, elements = (
            higher,
            None if elements is None else np.maximum(elements, np.rint(elements * growth)).astype(int),
        )
