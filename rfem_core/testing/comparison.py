"""What the checks share."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rfem_core.arrays.types import TINY, Scalar
from rfem_core.form.lowering.cache import weak_form
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.domain import Elements
from rfem_core.problem.problem import Problem

STEP = 1e-4  # of a central difference, in a variable of order one
DERIVATIVE_TOLERANCE = 1e-4  # how closely that matches a derivative


def require_close(found: Scalar, expected: Scalar, tolerance: float, what: str) -> None:
    miss = np.abs(np.asarray(found) - expected).max(initial=0) / (np.abs(expected).max(initial=0) + TINY)
    if not miss <= tolerance:
        raise AssertionError(f"{what}: off by {miss:.1e}, where {tolerance:g} is allowed.")


def central_difference(function: Callable[[float], Scalar]) -> Scalar:
    """Return (f(h) - f(-h)) / 2h, the derivative at zero."""
    return (function(STEP) - function(-STEP)) / (2 * STEP)


def small_mesh(problem: Problem, elements: Elements) -> Mesh:
    """Return the mesh that `elements` asks for, or else a coarse one."""
    domain = weak_form(problem).domain
    return domain.coarse_mesh() if elements is None else domain.initial_mesh(elements)
