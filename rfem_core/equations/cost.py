"""Nominal seconds, which size the default effort.

They are fixed, not timed, so that a seed gives the same run on every machine.
"""

from __future__ import annotations

import jax

from rfem_core.equations.base import Equation
from rfem_core.fem.quadrature import Rule

SECONDS_PER_FLOP = 3e-11
# The fixed cost of a row, in units of bandwidth.
ROW_OVERHEAD = 100
# Past the band of FILL n^exponent + LEAST_BAND, a sparse solver takes over, and costs about as much as that band.
FILL = 4
FILL_EXPONENT = {1: 0.35, 2: 0.35, 3: 0.5}
LEAST_BAND = 64

SECONDS_PER_CELL = 4e-8
SECONDS_PER_ENTRY = 5e-9
SECONDS_PER_POINT = 2e-8
SECONDS_PER_OPERATION = 2e-9
SECONDS_PER_MAPPED_POINT = 1.5e-7
SECONDS_PER_PRODUCT = 2e-10
# Lifting varying Dirichlet data multiplies the cost of quadrature by this.
LIFT_FACTOR = 3
# Newton's method takes about so many steps from a solution on a like mesh.
NEWTON_STEPS = 3


def is_slow_to_compile(equation: Equation) -> bool:
    """Return whether compiling takes as long as about a thousand solves on the host: for curved cells, and a chain."""
    is_large_program = equation.initial.is_curved or bool(equation.sources)
    return is_large_program and equation.runs_on_host and jax.device_count() == 1


def gradient_seconds(equation: Equation, rule: Rule, point_factor: float = 1.0) -> float:
    """Return the cost of one compiled energy with its gradient. `point_factor` multiplies that of a point."""
    form, pattern, degree = equation.form, equation.pattern, equation.degree
    d = form.dimension
    sparse_band = FILL * pattern.size ** FILL_EXPONENT[d] * (degree if d == 3 else 1) + LEAST_BAND
    per_cell = SECONDS_PER_CELL + SECONDS_PER_ENTRY * ((degree + 1) ** d * form.components) ** 2
    if equation.depends_on_rule:
        points = rule.size**d * (LIFT_FACTOR if form.needs_lifting else 1)
        operations = sum(term.coefficients.cost for term in form.terms if term.on is None)
        per_cell += point_factor * points * (SECONDS_PER_POINT + SECONDS_PER_OPERATION * operations)
    # Cells whose Jacobian varies form their matrices point by point.
    integrands = equation.integrands()
    mapped = sum(len(part.cells(equation.initial)) for part in integrands if part.is_smooth and part.dimension == d)
    mapping = mapped * rule.size**d * (SECONDS_PER_MAPPED_POINT + SECONDS_PER_PRODUCT * (d * (degree + 1) ** d) ** 2)
    bandwidth = min(pattern.band[0], sparse_band)
    # A banded Cholesky factorisation takes about n b^2 operations.
    factorisation = SECONDS_PER_FLOP * pattern.size * bandwidth * (bandwidth + ROW_OVERHEAD)
    of_sources = sum(gradient_seconds(source.equation, rule, point_factor) for source in equation.sources)
    return (
        NEWTON_STEPS**form.is_nonlinear * (factorisation + equation.initial.cell_count * per_cell + mapping)
        + of_sources
    )
