"""The sizes and degrees among which a tolerance chooses."""

from __future__ import annotations

import numbers
from typing import Any, NamedTuple

import numpy as np

from rfem_core.equations.choice import MAX_DEGREE
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.domain import Domain
from rfem_core.util.errors import RfemError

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
# Less growth than this is not worth another round.
WORTHWHILE_GROWTH = 1.15


class Limits(NamedTuple):
    max_dofs: int
    fixed_degree: int | None

    def reached(self, degree: int) -> str:
        """To follow "The tolerance is not met"."""
        return f"within the limits of {self.max_dofs:,} unknowns and degree {degree}: loosen it, or raise `max_dofs`"


class SpaceSize(NamedTuple):
    """The topology of a mesh, and a degree."""

    size: Any
    degree: int


def checked_tolerance(tolerance: object) -> float:
    if not isinstance(tolerance, numbers.Real) or not FINEST_TOLERANCE <= float(tolerance) < 1:
        raise RfemError(
            "`tolerance` is a relative error, in the energy norm or of a goal: below 1, and at least the limit of "
            f"{FINEST_TOLERANCE:g} that float64 energies resolve. Got {tolerance!r}."
        )
    return float(tolerance)


def first_space(size: Mesh, limits: Limits) -> SpaceSize:
    return SpaceSize(size, FIRST_DEGREE if limits.fixed_degree is None else limits.fixed_degree)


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
