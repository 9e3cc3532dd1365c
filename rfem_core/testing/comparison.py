"""What the checks share."""

from __future__ import annotations

from collections.abc import Callable

import jax
import numpy as np

from rfem_core.arrays.types import TINY, Array, Scalar
from rfem_core.form.lowering.cache import weak_form
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.domain import Elements
from rfem_core.problem.problem import Problem

STEP = 1e-4  # of a central difference, in a variable of order one
DERIVATIVE_TOLERANCE = 1e-4  # how closely that matches a derivative
ROUNDING = 1e-14  # the relative error in the value of a function


def require_close(found: Scalar, expected: Scalar, tolerance: float, what: str) -> None:
    miss = np.abs(np.asarray(found) - expected).max(initial=0) / (np.abs(expected).max(initial=0) + TINY)
    if not miss <= tolerance:
        raise AssertionError(f"{what}: off by {miss:.1e}, where {tolerance:g} is allowed.")


def central_difference(function: Callable[[float], Scalar]) -> Scalar:
    """Return (f(h) - f(-h)) / 2h, the derivative at zero."""
    return (function(STEP) - function(-STEP)) / (2 * STEP)


def require_derivative(function: Callable[[Array], Scalar], what: str) -> None:
    """Check JAX's derivative of a scalar function at zero against a central difference."""
    both = jax.jit(jax.value_and_grad(function))
    value, found = both(0.0)
    expected = central_difference(lambda t: both(t)[0])
    if not abs(found - expected) <= ROUNDING * abs(value) / STEP:  # else both are zero, but for rounding
        require_close(found, expected, DERIVATIVE_TOLERANCE, what)


def small_mesh(problem: Problem, elements: Elements) -> Mesh:
    """Return the mesh that `elements` asks for, or else a coarse one."""
    domain = weak_form(problem).domain
    return domain.coarse_mesh() if elements is None else domain.initial_mesh(elements)
