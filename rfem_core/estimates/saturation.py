"""The error of the richer solution itself, which the saturation assumption takes to be small.

A solve of a third degree tests that. For degrees p0 < p1 < p2, let the squared error fall as C p^-s. Then

    |u2 - u1|^2 / |u2 - u0|^2 = (p1^-s - p2^-s) / (p0^-s - p2^-s)

gives s, and the error that remains in u2 is |u2 - u1| / sqrt((p2 / p1)^s - 1). That is right at a singularity, and too
large for a smooth solution, whose error falls faster than any power.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from rfem_core.arrays.types import TINY, Array
from rfem_core.equations.base import Equation
from rfem_core.equations.choice import equation_of
from rfem_core.equations.state import State
from rfem_core.estimates.point_forces import excluded_balls, stored_outside
from rfem_core.estimates.richer import estimator_of, richer_case, richer_of
from rfem_core.fem.fields import fields_in
from rfem_core.fem.quadrature import Rule
from rfem_core.kernels.case import STATE
from rfem_core.outputs.sampling import Result
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import RfemError

RATES = np.geomspace(0.3, 60, 200)  # the s that are considered; a slower one is no convergence
ASSUMED_RATE = 4.0  # the s where no third degree can be solved
LEAST_TRUSTED_RATE = 1.2  # even a crack has s = 2
MAX_HIGHER_COEFFICIENTS = 10_000  # a degree above the richer one is solved only up to this size
MIN_CHANGE = 1e-6  # a smaller relative change may be rounding, and shows no rate
SETTLED_ERROR = 0.03  # a smaller relative remainder is settled; a clamped solid of degree 2 often has 0.02
SETTLED_SHARE = 0.2  # and so is one below this share of the change


class Level(NamedTuple):
    """A solution of one degree on the richer mesh."""

    equation: Equation
    state: State
    rule: Rule


class Saturation(NamedTuple):
    """The best solution, and the one of the degree before it, unless their difference shows nothing.

    The best one's error is about `ratio` times their difference. `change` is its distance from the given solution,
    and `remainder` its own error; both are relative, in the energy norm. `rate` is the s.
    """

    best: Level
    previous: Level | None
    ratio: float
    change: float
    remainder: float
    rate: float = ASSUMED_RATE

    @property
    def is_settled(self) -> bool:
        """Whether the best solution is near the true one, by itself or beside the given one."""
        return self.remainder < max(SETTLED_ERROR, SETTLED_SHARE * self.change)

    @property
    def has_stalled(self) -> bool:
        """Whether it is unsettled, and converges too slowly for any extrapolation to be trusted."""
        return self.rate < LEAST_TRUSTED_RATE and not self.is_settled


def _third_degree(degree: int, rich: Equation) -> int:
    """Return a degree between the two if there is one; else that above, if it is cheap; else that below.

    Modes prefer two degrees more, since one more adds nothing to a mode that is symmetric in its cells.
    """
    has_gap, higher = rich.degree > degree + 1, rich.degree + (2 if rich.form.modes else 1)
    size = rich.form.components * rich.space.node_count * (higher / rich.degree) ** rich.form.dimension
    if size <= MAX_HIGHER_COEFFICIENTS and (rich.form.modes or not has_gap):
        return higher
    return rich.degree - 1 if has_gap else degree - 1


def _solved(result: Result, rich: Level, degree: int) -> Level | None:
    """Solve with another degree on the richer mesh, if that can be done."""
    fine = richer_of(result).mesh
    if degree and not rich.equation.form.pins_without_nodes(degree):
        rule = rich.rule._replace(size=max(rich.rule.size, degree + 1))
        with suppress(RfemError):  # as at a resonance of that degree alone
            equation = equation_of(rich.equation.form, fine.topology, degree, None)
            state = equation.solve_on_host(fine, richer_case(result), rule)
            if state.modes is not None:
                u = equation.space.embedded(fine, result.equation.space, result.mesh, result.state.u)
                state = equation.counterpart(fine, richer_case(result), rule, state, result.state._replace(u=u))
            return Level(equation, state, rule)
    return None


def _distance(result: Result, high: Level, low: Level) -> float:
    """Return the energy norm of the difference of two solutions, relative to the solution."""
    if result.state.eigenvalues is not None:  # modes that are close mix, but their eigenvalues show the same error
        square = np.maximum(low.state.stored - high.state.stored, 0.0) / (high.state.stored + TINY)
        lower = result.state._replace(eigenvalues=low.state.eigenvalues)
        return float(result.equation.squared_error(square, lower, high.state)) ** 0.5
    fine, _, comparison = richer_of(result)
    space, case = high.equation.space, high.equation.case_at(fine, result.given_case, high.state)
    u: Array = low.state.u if low.equation is high.equation else space.raised(low.equation.space, low.state.u)
    if (balls := excluded_balls(result.equation, case)) is None:
        gap = high.equation.operator(fine, case, high.rule).stored(high.state.u - u)
    else:
        gap = stored_outside(space, fine, case, high.state.u - u, balls)
    return float(np.sqrt(max(gap, 0.0) / (max(comparison.norm.size, 0.0) + TINY)))


def _rate(degrees: tuple[int, int, int], contraction: float) -> float:
    """Return the s for which |u2 - u1| / |u2 - u0| is this contraction."""
    first, second, last = (np.float64(degree) ** -RATES for degree in degrees)
    return float(RATES[np.abs(np.log((second - last) / (first - last) / (contraction**2 + TINY))).argmin()])


def _ratio(lower: int, higher: int, rate: float) -> float:
    return float(((higher / lower) ** rate - 1) ** -0.5)


@cached_on_owner
def saturation_of(result: Result) -> Saturation:
    fine, better, comparison = richer_of(result)
    rich = Level(estimator_of(result.equation).rich, better.state, better.rule)
    degree, change = result.equation.degree, float(comparison.error)
    # Where the data jump, the energy has no limit.
    if not (change > MIN_CHANGE and result.equation.runs_on_host) or len(result.jumps.sizes):
        return Saturation(rich, None, 0.0, change, 0.0)
    fields = tuple(
        field.u for key, field in fields_in(rich.equation.space, fine, result.case).fields.items() if key != STATE
    )
    # The given solution, with its coefficients in the richer space.
    given = rich._replace(state=result.state._replace(u=better.state.u - comparison.difference, fields=fields))
    if (third := _solved(result, rich, _third_degree(degree, rich.equation))) is None:
        ratio = _ratio(degree, rich.equation.degree, ASSUMED_RATE)
        return Saturation(rich, given, ratio, change, ratio * change)
    # What a finer mesh gains must not pass for a fast rate in the degree.
    on_fine_mesh = _solved(result, rich, degree) if fine.cell_count > result.mesh.cell_count else None
    levels = {degree: on_fine_mesh or given, rich.equation.degree: rich, third.equation.degree: third}
    p0, p1, p2 = sorted(levels)
    if levels[p2] is third:
        change = _distance(result, third, given)
    whole, last = (change if levels[p] is given else _distance(result, levels[p2], levels[p]) for p in (p0, p1))
    rate = _rate((p0, p1, p2), last / (max(whole, last) + TINY))
    ratio = _ratio(p1, p2, rate)
    return Saturation(levels[p2], levels[p1], ratio, change, ratio * last, rate)
