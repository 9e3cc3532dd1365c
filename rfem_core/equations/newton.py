"""Newton's method with a line search and load steps. It runs alike on the host and in a compiled program.

With u0 the start, load step t solves r(u) = (1 - t) r(u0), and takes the share t of the way from u0 to the Dirichlet
data. So u0 is the solution at t = 0, and the wanted one is that at t = 1. That is tried first, and a step that fails is
halved.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.equations.implicit import tangent_system
from rfem_core.equations.state import TOLERANCE
from rfem_core.fem.operator import Operator
from rfem_core.fem.unknowns import Unknowns
from rfem_core.solver.linear import LinearSolver
from rfem_core.solver.status import FIRST_TICKET, INACCURATE, NOT_CONVERGED, NOT_FINITE, SINGULAR, SOLVED

Vector = Float[Array, "m nodes"]


@dataclass(frozen=True)
class NewtonSettings:
    """The size of a correction is its largest entry, over that of the solution, in the worst component."""

    tolerance: float = 1e-10  # of the size of the next correction, as the rate of convergence predicts it
    rounding: float = 1e-6  # smaller corrections that no longer shrink are rounding
    component_share: float = 1e-4  # a component counts as at least this share of the largest
    least_solution: float = 1e-10  # and as at least this
    accuracies: tuple[float, float] = (1e-4, 3e-3)  # of a linear solve that iterates: a tenth of the last size, in here
    max_steps: int = 60  # in one load step
    max_setbacks: int = 10  # in one load step: corrections that grow, or that run into NaN
    max_total_steps: int = 1000
    min_load_step: float = 1e-3
    # If the tangent is singular, or an energy's is indefinite, its diagonal grows by the first share that helps.
    shifts: tuple[float, ...] = (0.0, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0)


@dataclass(frozen=True)
class LineSearchSettings:
    """Bounds on the work of the residual along a step, where that starts at -1 (Crisfield, 1991, section 9.2)."""

    accepted: float = 0.5  # a step is good if the size of the work has fallen to this
    too_short: float = -0.9  # a full step that leaves less is lengthened
    astray: float = -2.0  # less than this means that the step has passed over a hump
    most_shortening: float = 1e-3  # in one trial, beyond the squaring of the length
    max_trials: int = 24


NEWTON, LINE_SEARCH = NewtonSettings(), LineSearchSettings()


class Progress(NamedTuple):
    """How far the method got: the share of the load that it `reached`, and whether its last load step `met_nan`."""

    reached: Array
    met_nan: Array
    steps: Array


class _Iterate(NamedTuple):
    u: Vector
    residual: Vector
    target: Array  # the t of this load step
    steps: Array  # so far in it
    setbacks: Array
    size: Array  # of the last correction; NaN if there was none
    was_full: Array  # whether that was a whole step of Newton's method
    accepted: Vector  # the solution of the last load step that converged
    progress: Progress
    status: Array
    is_done: Array


class _Bracket(NamedTuple):
    """Lengths of a step. `short` is the longest that was not too long, and `residual` is that at its end."""

    length: Array
    short: Array
    long: Array
    residual: Vector
    met_nan: Array
    trials_left: Array


def _when(condition: Array, compute: Callable[[], Array], otherwise: Array) -> Array:
    if ops.on_jax(condition):
        return jax.lax.cond(condition, compute, lambda: otherwise)
    return compute() if condition else otherwise


class Newton:
    """Solves the equation of an operator, which must not be differentiated. `start` is u0."""

    def __init__(self, operator: Operator, unknowns: Unknowns, solver: LinearSolver, start: Vector) -> None:
        self._tolerance = operator.case.get(TOLERANCE, NEWTON.tolerance)
        self._operator = operator
        self._unknowns = unknowns
        self._solver = solver
        self._start = start
        self._gap = operator.constrained(start) - start
        self._xp = ops.namespace(operator.mesh, operator.case, start)
        # A batch pays for every branch. So compiled training, which has a solution to go on from, takes no load steps.
        self._has_load_steps = self._xp is np or TOLERANCE not in operator.case

    @cached_property
    def _first_residual(self) -> Vector:
        return self._operator.residual(self._start)

    def _unloaded(self, t: Array) -> Vector:
        """Return (1 - t) r(u0). The host finds r(u0) only if it is needed."""
        if not self._has_load_steps or (self._xp is np and t == 1):
            return self._xp.zeros(self._start.shape)
        return self._xp.where(t < 1, (1 - t) * self._first_residual, 0.0)

    def solve(self, near: Vector | None) -> tuple[Vector, Array, Progress]:
        """Return the solution, or NaN; its status; and the progress. It first tries to go on from `near`."""
        self._has_load_steps |= near is None
        u, residual = self._start, self._unloaded(np.asarray(0.0 if near is None or self._xp is not np else 1.0))
        if near is not None:
            u = self._operator.constrained(near)
            residual = self._operator.residual(u)
        zero = np.zeros(())
        first = _Iterate(
            u=u,
            residual=residual,
            target=np.ones(()),
            steps=zero,
            setbacks=zero,
            # From `near`, the convergence is taken to be quadratic, as if a correction of size 1 had just been made.
            size=np.asarray(np.nan if near is None else 1.0),
            was_full=np.asarray(near is not None),
            accepted=self._start,
            progress=Progress(zero, zero, zero),
            status=zero,
            is_done=np.asarray(False),
        )
        last = ops.while_loop(lambda iterate: ~iterate.is_done, self._step, jax.tree.map(self._xp.asarray, first))
        blames_backend = (last.status >= FIRST_TICKET) | ((last.status == INACCURATE) & (last.progress.reached == 0))
        status = ops.where(last.progress.reached == 1, SOLVED, ops.where(blames_backend, last.status, NOT_CONVERGED))
        return ops.where(status == SOLVED, last.u, np.nan), status, last.progress

    def _step(self, now: _Iterate) -> _Iterate:
        """Make one correction. In a load step that moves the Dirichlet data, the first one only follows those."""
        xp, operator, u = self._xp, self._operator, now.u
        is_first, residual, unloaded = now.steps == 0, now.residual, self._unloaded(now.target)

        load, gap = unloaded - residual, (now.target - now.progress.reached) * self._gap
        is_predictor = is_first & xp.isnan(now.size) & (gap != 0).any()
        starts_on_supports = operator.form.has_zero_boundary_data and operator.form.initial is None
        if xp is np or (self._has_load_steps and not starts_on_supports):
            load = _when(is_predictor, lambda: -operator.jacobian(u).apply(gap), load)
        accuracy = xp.clip(xp.where(is_first, 0.0, xp.nan_to_num(now.size)) / 10, *NEWTON.accuracies)
        correction, status, is_shifted = self._correction(u, load, accuracy, follows_like=~is_first | now.was_full)
        correction = correction + is_predictor * gap

        size = self._size(correction, u)
        rate = xp.where(now.was_full & ~is_shifted, size / now.size, np.inf)
        has_settled = (size * xp.minimum(rate, 1.0) <= self._tolerance) | (
            (size <= NEWTON.rounding) & (rate >= 1 / 2) & ~is_shifted
        )
        # Far from the solution the tangent may be much too stiff, so a first correction shows nothing.
        has_converged = (status == SOLVED) & ~is_predictor & ((size == 0) | (has_settled & ~xp.isnan(now.size)))
        is_searched = (status == SOLVED) & ~has_converged
        search = self._searched(u, correction, residual, unloaded, is_searched, is_shifted, is_predictor)
        length = xp.where(is_searched, search.short, 1.0)

        met_nan = search.met_nan | (status == NOT_FINITE)
        following = now._replace(
            u=u + length * correction,
            residual=search.residual,
            steps=now.steps + 1,
            setbacks=now.setbacks + ((size > now.size) | met_nan),
            size=xp.where(is_predictor, np.nan, size),
            was_full=(length == 1) & ~is_shifted & ~is_predictor,
            progress=Progress(
                now.progress.reached, xp.maximum(now.progress.met_nan * ~is_first, met_nan), now.progress.steps + 1
            ),
            status=status,
        )
        # Along a path, an indefinite tangent shows a fold or buckling. A shifted step would jump to another branch.
        leaves_path = is_shifted & (now.progress.reached > 0)
        is_stuck = (status != SOLVED) | (length == 0) | (is_predictor & (length < 1)) | leaves_path
        is_slow = (following.steps >= NEWTON.max_steps) | (following.setbacks > NEWTON.max_setbacks)
        return self._with_load_step(following, has_converged, ~has_converged & (is_stuck | is_slow))

    def _with_load_step(self, now: _Iterate, has_converged: Array, has_failed: Array) -> _Iterate:
        """Double a load step that has converged, and halve one that has failed."""
        xp, is_over = self._xp, has_converged | has_failed
        reached = xp.where(has_converged, now.target, now.progress.reached)
        increment = (now.target - now.progress.reached) * xp.where(has_converged, 2, xp.where(has_failed, 1 / 2, 1))
        accepted = xp.where(has_converged, now.u, now.accepted)
        gives_up = has_failed & (increment < (NEWTON.min_load_step if self._has_load_steps else np.inf))
        return now._replace(
            u=xp.where(is_over, accepted, now.u),
            residual=xp.where(is_over, self._unloaded(xp.where(is_over, reached, 1.0)), now.residual),
            target=xp.minimum(reached + increment, 1.0),
            steps=now.steps * ~is_over,
            setbacks=now.setbacks * ~is_over,
            size=xp.where(is_over, np.nan, now.size),
            was_full=now.was_full & ~is_over,
            accepted=accepted,
            progress=now.progress._replace(reached=reached),
            is_done=(reached == 1)
            | gives_up
            | (now.status >= FIRST_TICKET)
            | (now.progress.steps >= NEWTON.max_total_steps),
        )

    def _size(self, correction: Vector, u: Vector) -> Array:
        xp = self._xp
        sizes = xp.maximum(abs(u), abs(u + correction)).max(1)
        least = NEWTON.component_share * xp.maximum(sizes.max(), xp.abs(self._start).max()) + NEWTON.least_solution
        return (xp.abs(correction).max(1) / (sizes + least)).max()

    def _correction(
        self, u: Vector, load: Vector, accuracy: Array, *, follows_like: Array
    ) -> tuple[Vector, Array, Array]:
        """Return the response of the tangent to a load, the solver's status, and whether the tangent was shifted."""
        xp, solver, system = self._xp, self._solver, tangent_system(self._operator, self._unknowns, u, load)
        diagonal = abs(system.values) * (np.arange(len(system.values)) < solver.pattern.size)

        def may_help(attempt: tuple[Array, Array, Array]) -> Array:
            _, status, count = attempt
            return ((status == SINGULAR) | (status == INACCURATE)) & (count < len(NEWTON.shifts))

        def attempted(attempt: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            values = system.values + xp.asarray(NEWTON.shifts)[attempt[2]] * diagonal
            x, status = solver.for_newton(values, system.rhs, accuracy, follows_like=follows_like & (attempt[2] == 0))
            return x, xp.asarray(status, float), attempt[2] + 1

        first = xp.zeros(solver.pattern.size), xp.asarray(SINGULAR, float), xp.asarray(0)
        x, status, count = ops.while_loop(may_help, attempted, first)
        return system.expand(x), status, count > 1

    def _searched(
        self,
        u: Vector,
        step: Vector,
        residual: Vector,
        unloaded: Vector,
        is_wanted: Array,
        is_shifted: Array,
        is_predictor: Array,
    ) -> _Bracket:
        """Seek the length at which the residual does no work along a step. For an energy, that is its minimum.

        The length may be off by many orders of magnitude, so it is squared, and then bisected in its logarithm.
        """
        xp = self._xp

        def work(residual: Vector) -> Array:
            return xp.where(step == 0, 0.0, step * (residual - unloaded)).sum()

        def tried(now: _Bracket) -> _Bracket:
            length, new = now.length, self._operator.residual(u + now.length * step)
            ratio = xp.where(is_predictor, 0 * work(new), -work(new) / work(residual))
            is_long = ~(ratio <= LINE_SEARCH.accepted) | ~(ratio > xp.where(is_shifted, -np.inf, LINE_SEARCH.astray))
            is_good = ~is_long & (ratio >= xp.where(length == 1, LINE_SEARCH.too_short, -LINE_SEARCH.accepted))
            short, long = xp.where(is_long, now.short, length), xp.where(is_long, length, now.long)
            # The first guess is exact if the residual grows as the square of the length.
            halved = xp.minimum(length, 1 / 2)
            guess = xp.maximum(abs(1 + ratio) ** -0.5, LINE_SEARCH.most_shortening * halved)
            shorter = length * xp.where((ratio > 0) & (ratio < np.inf), guess, halved)
            longer = xp.where(long < np.inf, (short * long) ** 0.5, length * xp.maximum(length, 2))
            trials_left = xp.where(is_good | (long <= 2 * short) | is_predictor, 0, now.trials_left - 1)
            met_nan = now.met_nan | xp.isnan(ratio)
            kept = xp.where(is_long, now.residual, new)
            return _Bracket(xp.where(short > 0, longer, shorter), short, long, kept, met_nan, trials_left)

        length, short, long = np.array([1.0, 0.0, np.inf])
        first = _Bracket(length, short, long, residual, np.zeros((), bool), is_wanted * LINE_SEARCH.max_trials)
        return ops.while_loop(lambda now: now.trials_left > 0, tried, jax.tree.map(xp.asarray, first))
