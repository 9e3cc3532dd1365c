"""Preconditioned L-BFGS that steps back from trial points where the loss is not finite.

SciPy's has neither property, and optax's would put the line search into every compiled program.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rfem_core.util.arrays import Array

_MEMORY, _WINDOW, _REFRESH = 20, 6, 15
# Losses are of order one, so smaller differences mean nothing.
ROUNDING = 2e-15


class Point(NamedTuple):
    x: Array
    value: float
    gradient: Array


def minimise(
    function: Callable[[Array], Point],
    x: Array,
    preconditioner: Callable[[Array], Callable[[Array], Array]],
    iterations: int,
    tolerance: float,
    rival: float = np.inf,
) -> Point:
    """Descend until a few steps gain less than `tolerance`, or too little ever to beat the value `rival`."""
    point = function(x)
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
    values = [point.value]
    for iteration in range(iterations if np.isfinite(point.value) else 0):
        if iteration % _REFRESH == 0:
            smooth = preconditioner(point.x)
        following = _line_search(function, point, _direction(point.gradient, pairs, smooth))
        if following is None:
            if not pairs:
                break
            pairs.clear()
            continue
        s, y = following.x - point.x, following.gradient - point.gradient
        if s @ y > 1e-10 * np.sqrt((s @ s) * (y @ y)):
            pairs.append((s, y, 1 / (s @ y)))
        point = following
        values.append(point.value)
        if len(values) > _WINDOW:
            gain = values[-1 - _WINDOW] - point.value
            if gain < max(min(tolerance, 1e-4 * (values[0] - point.value)), ROUNDING, (point.value - rival) / 3):
                break
    return point


def _direction(gradient: Array, pairs: deque[tuple[Array, Array, float]], smooth: Callable[[Array], Array]) -> Array:
    if not pairs:
        step = smooth(gradient)
        return -0.3 * step / (np.abs(step).max(initial=0) + 1e-300)
    q, alphas = gradient.copy(), []
    for s, y, rho in reversed(pairs):
        alphas.append(rho * (s @ q))
        q -= alphas[-1] * y
    _, y, rho = pairs[-1]
    q = smooth(q) / (rho * (y @ smooth(y)))
    for (s, y, rho), alpha in zip(pairs, reversed(alphas)):
        q += (alpha - rho * (y @ q)) * s
    return -q


def _line_search(function: Callable[[Array], Point], start: Point, direction: Array) -> Point | None:
    """A point that meets the weak Wolfe conditions, or failing that any with enough decrease."""
    slope = start.gradient @ direction
    if not slope < 0:
        return None
    # A flat loss suggests huge steps, which would collapse cells beyond recovery.
    t = min(1.0, max(2.0, 0.5 * np.abs(start.x).max()) / np.abs(direction).max())
    found, shortened = None, False
    for trial in range(12):
        point = function(start.x + t * direction)
        if point.value <= start.value + 1e-4 * t * slope and point.value < (found or start).value:
            found = point
            if shortened or trial >= 2 or point.gradient @ direction >= 0.9 * slope:
                break
            t *= 3
        elif found is not None:
            break
        else:
            excess = point.value - start.value - t * slope
            t *= np.clip(-slope * t / (2 * excess), 0.1, 0.5) if 0 < excess < np.inf else 0.2
            shortened = True
    return found
