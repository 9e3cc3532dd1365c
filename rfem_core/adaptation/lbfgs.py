"""Preconditioned L-BFGS that steps back from trial points where the loss is not finite.

SciPy's has neither property, and optax's would put the line search into a compiled program.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from rfem_core.arrays.types import TINY

Preconditioner: TypeAlias = Callable[[np.ndarray], np.ndarray]

MEMORY = 20
# The gain is judged over this many iterations, and the preconditioner is made anew after this many.
WINDOW = 6
REFRESH = 15
# Losses are of order one, so smaller differences mean nothing.
ROUNDING = 2e-15
# A descent that has gained little so far goes on until a window adds less than this share of that.
RELATIVE_GAIN = 1e-4
# A descent gives up once it would need more than this many windows, at its present pace, to catch its rival.
CATCH_UP_WINDOWS = 3
# A pair is kept only if the cosine between its step and its change of gradient is above this.
LEAST_CURVATURE = 1e-10
# With no curvature known, no variable moves by more than this.
FIRST_STEP = 0.3
# A flat loss suggests huge steps, which would collapse cells beyond recovery. So the first trial moves no variable
# by more than this, or by more than this share of the largest.
LONGEST_STEP = 2.0
LONGEST_SHARE = 0.5
# The weak Wolfe conditions, with the usual constants.
SUFFICIENT_DECREASE = 1e-4
CURVATURE = 0.9
# A line search lengthens its step by a factor, at most so often; and shortens it to within these shares.
EXPANSION = 3
EXPANSIONS = 2
SHORTEST_SHARE, BLIND_SHARE, LARGEST_SHARE = 0.1, 0.2, 0.5
TRIALS = 12


class Iterate(NamedTuple):
    x: np.ndarray
    value: float
    gradient: np.ndarray


class _Pair(NamedTuple):
    """A step s, the change y of the gradient, and rho = 1 / (s . y)."""

    s: np.ndarray
    y: np.ndarray
    rho: float


class Stopping(NamedTuple):
    """A descent ends after `iterations`, or once a window gains less than `tolerance`.

    It also ends if it gains too little ever to beat the value `rival`, and as soon as it is below `goal`.
    """

    iterations: int
    tolerance: float
    rival: float = np.inf
    goal: float = -np.inf
    relative_gain: float = RELATIVE_GAIN

    def is_met(self, values: list[float]) -> bool:
        if values[-1] < self.goal:
            return True
        if len(values) <= WINDOW:
            return False
        gain = values[-1 - WINDOW] - values[-1]
        has_converged = gain < max(min(self.tolerance, self.relative_gain * (values[0] - values[-1])), ROUNDING)
        return has_converged or CATCH_UP_WINDOWS * gain < values[-1] - self.rival


def minimise(
    function: Callable[[np.ndarray], Iterate],
    x: np.ndarray,
    preconditioner_at: Callable[[np.ndarray], Preconditioner],
    stopping: Stopping,
) -> Iterate:
    point = function(x)
    if not np.isfinite(point.value):
        return point
    pairs: deque[_Pair] = deque(maxlen=MEMORY)
    values = [point.value]
    for iteration in range(stopping.iterations):
        if iteration % REFRESH == 0:
            preconditioner = preconditioner_at(point.x)
        following = _line_search(function, point, _direction(point.gradient, pairs, preconditioner))
        if following is None:
            if not pairs:
                break
            pairs.clear()
            continue
        s = following.x - point.x
        y = following.gradient - point.gradient
        if s @ y > LEAST_CURVATURE * np.sqrt((s @ s) * (y @ y)):
            pairs.append(_Pair(s, y, 1 / (s @ y)))
        point = following
        values.append(point.value)
        if stopping.is_met(values):
            break
    return point


def _direction(gradient: np.ndarray, pairs: deque[_Pair], preconditioner: Preconditioner) -> np.ndarray:
    """The two-loop recursion (Nocedal and Wright, algorithm 7.4), from a multiple of the preconditioner."""
    if not pairs:
        step = preconditioner(gradient)
        return -FIRST_STEP * step / (np.abs(step).max(initial=0) + TINY)
    q = gradient.copy()
    alphas = []
    for s, y, rho in reversed(pairs):
        alphas.append(rho * (s @ q))
        q -= alphas[-1] * y
    latest = pairs[-1]
    r = preconditioner(q) / (latest.rho * (latest.y @ preconditioner(latest.y)))
    for (s, y, rho), alpha in zip(pairs, reversed(alphas)):
        r += (alpha - rho * (y @ r)) * s
    return -r


def _line_search(function: Callable[[np.ndarray], Iterate], start: Iterate, direction: np.ndarray) -> Iterate | None:
    """A point that meets the weak Wolfe conditions, or failing that any with enough decrease."""
    slope = start.gradient @ direction
    if not slope < 0:
        return None
    longest = max(LONGEST_STEP, LONGEST_SHARE * np.abs(start.x).max())
    t = min(1.0, longest / np.abs(direction).max())
    found = None
    was_shortened = False
    for trial in range(TRIALS):
        point = function(start.x + t * direction)
        if point.value <= start.value + SUFFICIENT_DECREASE * t * slope and point.value < (found or start).value:
            found = point
            if was_shortened or trial >= EXPANSIONS or point.gradient @ direction >= CURVATURE * slope:
                break
            t *= EXPANSION
        elif found is not None:
            break
        else:
            t *= _shortening(point.value - start.value - t * slope, t * slope)
            was_shortened = True
    return found


def _shortening(excess: float, expected: float) -> float:
    """The share of a step at which the parabola with this slope, and this excess over it, is least."""
    if not 0 < excess < np.inf:
        return BLIND_SHARE
    return float(np.clip(-expected / (2 * excess), SHORTEST_SHARE, LARGEST_SHARE))
