"""The status of a solve: a number that says how it failed, since a compiled program cannot raise."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import EPSILON, Array
from rfem_core.solver.pattern import Pattern, matrix_product

# From INACCURATE up, a status blames the backend. Below, it blames the matrix, which a wild trial mesh can spoil.
SOLVED = 0
NOT_FINITE = 1
SINGULAR = 2
NOT_CONVERGED = 3  # Newton's method
INACCURATE = 4
# Higher numbers stand for exceptions that a backend raised on the host.
FIRST_TICKET = 16

# The residual of a solution x may be this share of the load.
RELATIVE_RESIDUAL = 1e-6
# It may also be this many machine epsilons of x, which is what rounding alone leaves.
MAX_RESIDUAL_IN_EPSILONS = 1e3
# The energy x . b of a regular system is at least this many machine epsilons of |x|^2.
MIN_ENERGY_IN_EPSILONS = 4

_GENERAL_SINGULAR = (
    "found the matrix singular, or returned NaN. The problem is at a resonance, or the mesh is far too coarse for its "
    "flow, or too little holds its solution: a fast flow needs Dirichlet data where it comes in."
)
_CAUSES = {
    NOT_FINITE: "got a system with NaN or infinite entries. Check the coefficients, and the mesh.",
    SINGULAR: (
        "found the matrix singular or not positive definite, or returned NaN. Check that the solution is held "
        "in place and that the coefficients are positive. If so, rounding is to blame, as in a part that is a "
        "thousand times longer than thick: use fewer or squarer cells, or a lower degree."
    ),
    INACCURATE: (
        f"returned a vector that does not solve the system: its scaled residual is above {RELATIVE_RESIDUAL:g}. If "
        "it iterates, it did not converge: tighten its tolerance, or use a direct backend: 'cholesky' or 'scipy'."
    ),
}


def cause_of(status: int, pattern: Pattern) -> str:
    """Return the cause and the cure of a failure, as the words that follow the backend's name."""
    return _GENERAL_SINGULAR if status == SINGULAR and pattern.general else _CAUSES[status]


def solution_status(
    pattern: Pattern,
    values: Float[Array, " k"],
    b: Float[Array, " n"],
    x: Float[Array, " n"],
    share: float = RELATIVE_RESIDUAL,
) -> Array:
    """Return the status of x as a solution of A x = b, whose residual may be this share of the load.

    The system is scaled by its diagonal D, so that tiny and large cells count alike. With r = b - A x, the squared
    norms are r . D^-1 r for the residual, b . D^-1 b for the load, and x . D x for the solution. For a general matrix,
    D holds the sums of the absolute values in each row.
    """
    xp = ops.namespace(values, b, x)
    diagonal = values[: pattern.size]
    if pattern.general:  # its diagonal may be zero
        diagonal = matrix_product(pattern, ops.absolute(values), np.ones(pattern.size))
    residual = ((b - matrix_product(pattern, values, x)) ** 2 / diagonal).sum()
    load = (b**2 / diagonal).sum()
    size = (x**2 * diagonal).sum()
    is_accurate = residual <= share**2 * load + (MAX_RESIDUAL_IN_EPSILONS * EPSILON) ** 2 * size
    # A singular matrix yields a huge vector with a small residual, but its energy is lost in rounding.
    energy = load**0.5 * size**0.5 if pattern.general else (x * b).sum()
    is_regular = energy >= MIN_ENERGY_IN_EPSILONS * EPSILON * size
    status = xp.where(is_regular, SOLVED, SINGULAR)
    status = xp.where(is_accurate, status, INACCURATE)
    status = xp.where(xp.isfinite(size) & (diagonal > 0).all(), status, SINGULAR)
    return xp.where(xp.isfinite(values.sum() + b.sum()), status, NOT_FINITE)
