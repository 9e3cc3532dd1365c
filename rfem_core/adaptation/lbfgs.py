"""Preconditioned L-BFGS (Nocedal and Wright, Numerical Optimization, section 7.2).

It steps back from trial points where the loss is not finite. SciPy's has neither that nor a preconditioner, and
optax's would put the line search into a compiled program.

A training run for a goal repeats some descents when it resumes, so checkpoints depend on every step taken here.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from rfem_core.arrays.types import TINY

Preconditioner: TypeAlias = Callable[[np.ndarray], np.ndarray]

# Losses are of order one, so smaller differences are rounding.
LOSS_NOISE = 2e-15


@dataclass(frozen=True)
class Lbfgs:
    """The tuned numbers of the method."""

    memory: int = 20  # pairs of a step and its change of gradient
    min_cosine: float = 1e-10  # between the two, for a pair to be kept
    refresh_period: int = 15  # iterations with one preconditioner; saves a fifth of the gradients on triangles
    window: int = 6  # iterations over which the gain is judged
    # A descent gives up if, at its present pace, it needs more windows than this to catch its rival. That saves up to
    # two thirds of the gradients at a narrow load.
    catch_up_windows: float = 3
    first_step: float = 0.3  # the largest change of a variable while no curvature is known
    # A flat loss suggests huge steps, which collapse cells. So a first trial changes no variable by more than this,
    max_step: float = 2.0  # which saves up to 15 % of the gradients on graded meshes,
    max_relative_step: float = 0.5  # or, if that is more, by this share of the largest one, which saves 11 % there.
    sufficient_decrease: float = 1e-4  # c1 of the Wolfe conditions
    curvature: float = 0.9  # c2 of the Wolfe conditions
    max_trials: int = 12  # of one line search
    expansion: float = 3  # the factor that lengthens a step
    max_expansions: int = 2  # they save 7 % of the gradients at a thin layer
    shortening_range: tuple[float, float] = (0.1, 0.5)  # of the factor that shortens a step
    blind_shortening: float = 0.2  # that factor where the loss is not finite


LBFGS = Lbfgs()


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
    # A descent that has gained little goes on until a window adds less than this share of that. It lowers the error
    # of a finely resolved layer three times.
    relative_gain: float = 1e-4

    def is_met(self, values: list[float]) -> bool:
        if values[-1] < self.goal:
            return True
        if len(values) <= LBFGS.window:
            return False
        gain = values[-1 - LBFGS.window] - values[-1]
        has_converged = gain < max(min(self.tolerance, self.relative_gain * (values[0] - values[-1])), LOSS_NOISE)
        return has_converged or LBFGS.catch_up_windows * gain < values[-1] - self.rival


def minimise(
    function: Callable[[np.ndarray], Iterate],
    x: np.ndarray,
    preconditioner_at: Callable[[np.ndarray], Preconditioner],
    stopping: Stopping,
) -> Iterate:
    point = function(x)
    if not np.isfinite(point.value):
        return point
    pairs: deque[_Pair] = deque(maxlen=LBFGS.memory)
    values = [point.value]
    for iteration in range(stopping.iterations):
        if iteration % LBFGS.refresh_period == 0:
            preconditioner = preconditioner_at(point.x)
        following = _line_search(function, point, _direction(point.gradient, pairs, preconditioner))
        if following is None:
            if not pairs:
                break
            pairs.clear()
            continue
        s = following.x - point.x
        y = following.gradient - point.gradient
        if s @ y > LBFGS.min_cosine * np.sqrt((s @ s) * (y @ y)):
            pairs.append(_Pair(s, y, 1 / (s @ y)))
        point = following
        values.append(point.value)
        if stopping.is_met(values):
            break
    return point


def _direction(gradient: np.ndarray, pairs: deque[_Pair], preconditioner: Preconditioner) -> np.ndarray:
    """Return -H g by the two-loop recursion (algorithm 7.4), where H starts from a multiple of the preconditioner."""
    if not pairs:
        step = preconditioner(gradient)
        return -LBFGS.first_step * step / (np.abs(step).max(initial=0) + TINY)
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
    """Return a point x + t d that meets the weak Wolfe conditions, or failing that one that meets the first.

    They are f(x + t d) <= f(x) + c1 t g(x) . d, and g(x + t d) . d >= c2 g(x) . d.
    """
    slope = start.gradient @ direction
    if not slope < 0:
        return None
    longest = max(LBFGS.max_step, LBFGS.max_relative_step * np.abs(start.x).max())
    t = min(1.0, longest / np.abs(direction).max())
    found = None
    was_shortened = False
    for trial in range(LBFGS.max_trials):
        point = function(start.x + t * direction)
        if point.value <= start.value + LBFGS.sufficient_decrease * t * slope and point.value < (found or start).value:
            found = point
            if was_shortened or trial >= LBFGS.max_expansions or point.gradient @ direction >= LBFGS.curvature * slope:
                break
            t *= LBFGS.expansion
        elif found is not None:
            break
        else:
            t *= _shortening(point.value - start.value - t * slope, t * slope)
            was_shortened = True
    return found


def _shortening(excess: float, expected: float) -> float:
    """Return the s that minimises the parabola expected s + excess s^2. On an L-shape it saves 9 % of gradients."""
    if not 0 < excess < np.inf:
        return LBFGS.blind_shortening
    return float(np.clip(-expected / (2 * excess), *LBFGS.shortening_range))
