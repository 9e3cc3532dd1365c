"""Whether the mesh of a general problem resolves its flow and its waves.

How near an indefinite problem is to a resonance.

Its modes have a(w, v) = theta g(w, v), for the norm g. For a wave, theta = (lambda - k^2) / (lambda + k^2). A mode's
part of the solution goes as 1 / theta, so where the mesh shifts theta by as much as its size, that part is all wrong.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array, to_host
from rfem_core.equations.base import Equation
from rfem_core.estimates.energy import estimator_of, richer_of
from rfem_core.estimates.residual import ResidualNorm
from rfem_core.fem.quadrature import Rule
from rfem_core.form.general import may_resonate, scales_of
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.outputs.result import Result
from rfem_core.solver.pattern import matrix_product
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import RfemError, SolverError

INVERSE_ITERATIONS = 4
LEAST_SHOWN_THETA = 1e-13
# The user is told below the first theta. Below the second, there is no answer unless the mesh shifts theta by less
# than this share of it; and below the last, rounding decides.
NEAR, AMBIGUOUS, MOST_SHIFT, EXACT = 1e-3, 3e-3, 0.5, 1e-9
# A shift of this share deserves a closer look.
NOTABLE_SHIFT = 0.2


class NearestMode(NamedTuple):
    """The mode w with the least |theta|, with g(w, w) = 1; and the function x that it solves a(w, .) = g(x, .) for."""

    theta: Array
    w: Float[Array, "m nodes"]
    x: Float[Array, "m nodes"]


def nearest_mode(equation: Equation, mesh: Mesh, case: Case, rule: Rule) -> NearestMode:
    """By inverse iteration. The size of theta holds for complex ones too."""
    space, pattern, operator = equation.space, equation.pattern, equation.operator(mesh, case, rule)
    start = np.random.default_rng(0).normal(0.3, size=(space.form.components, space.node_count))
    form = equation.unknowns.assemble(operator.jacobian(), operator.free()).system(start)
    norm = equation.unknowns.assemble(operator.inner_product, operator.free())
    w = form.rhs / norm.values[: pattern.size] ** 0.5
    for _ in range(INVERSE_ITERATIONS):
        x = w
        w, _ = equation.solver(form.values, matrix_product(pattern, norm.values, x))
        pull = matrix_product(pattern, norm.values, w)
        size = (w * pull).sum() ** 0.5
        w, x = w / size, x / size
    sign = ops.where((x * pull).sum() < 0, -1.0, 1.0)
    theta = sign * (x * matrix_product(pattern, norm.values, x)).sum() ** 0.5
    return NearestMode(theta, form.expand(w), form.expand(x))


@cached_on_owner
def _residual_norm(equation: Equation) -> ResidualNorm:
    return ResidualNorm(equation, equation.form)


class Detuning(NamedTuple):
    """theta on the mesh, and about how far above the true one that lies: by the squared residual of its mode."""

    theta: Array
    shift: Array

    @property
    def is_plain(self) -> Array:
        return (ops.absolute(self.theta) > NEAR) & (self.shift < NOTABLE_SHIFT * ops.absolute(self.theta))

    @property
    def is_resonant(self) -> Array:
        is_unresolved = ops.absolute(self.shift) > MOST_SHIFT * ops.absolute(self.theta)
        is_ambiguous = ops.absolute(self.theta - self.shift) < AMBIGUOUS
        is_regular = ops.absolute(self.theta) > EXACT
        return (is_unresolved & is_ambiguous) | ~is_regular


def detuning(equation: Equation, mesh: Mesh, case: Case, rule: Rule) -> Detuning:
    if not may_resonate(equation.form) or not equation.pattern.size:
        return Detuning(np.ones(()), np.zeros(()))
    norm = _residual_norm(equation)
    theta, *functions = nearest_mode(equation, mesh, case, rule)
    rich = norm.rich_operator(mesh, case, rule)
    w, x = (rich.space.raised(norm.space, own) for own in functions)

    def residual(v: Array) -> Array:
        return rich.inner_product.product(x, v) - rich.jacobian().product(w, v)

    phi, _ = norm.represented(mesh, case, rule, residual)
    return Detuning(theta, residual(phi))


# Past this many layer widths, or radians of a wave, from one node to the next, the error is estimated; and past the
# last, a wave is lost whatever that says.
MOST_WIDTHS, MOST_RADIANS, LOST_RADIANS = 2.0, 0.6, 2.0
# The user is told of an estimate above this.
LARGE_ERROR = 0.3


def resolution_warnings(result: Result, is_adapted: bool = False) -> list[str]:
    """Raises at a resonance."""
    equation = result.equation
    form = equation.form
    if equation.minimises_energy:
        return []
    mesh, case = to_host(result.mesh), result.case
    label = form.case_label(case)
    with np.errstate(all="ignore"):
        tuning = detuning(equation, mesh, case, result.rule)
        messages = [] if tuning.is_plain else _near_resonance(result, tuning, label)
    steepness, wave_number = scales_of(form, case)
    spacing = float(mesh.lengths().max()) / equation.degree
    is_fast, radians = steepness * spacing > MOST_WIDTHS, wave_number * spacing
    if not (is_fast or radians > MOST_RADIANS or not tuning.is_plain):
        return messages
    error = _estimate(result)
    if error <= LARGE_ERROR and radians <= LOST_RADIANS:
        return messages
    size = f"about {error:.0%}" if error < 1 and radians <= LOST_RADIANS else "as large as the solution"
    if is_fast:
        peclet = steepness * spacing / 2
        cause = f"flow: the Peclet number of its largest cell is {peclet:.3g}, and the solution may oscillate"
        cure = "Use more elements, or " + ("`tolerance`" if is_adapted else "`adapt`, which puts cells into the layers")
    else:
        cause = f"waves, with {2 * np.pi / radians:.3g} nodes to a wavelength" if radians else "nearest resonance"
        if radians and not tuning.is_plain:
            cause += ", and a resonance near enough to amplify the error"
        cure = "Use a higher degree, more elements, or `tolerance`"
    return [*messages, f"The mesh of {label} is too coarse for its {cause}. The error may be {size}. {cure}."]


def _estimate(result: Result) -> float:
    try:
        return float(np.nan_to_num(richer_of(result).comparison.error, nan=np.inf))
    except RfemError:
        return np.inf


def _near_resonance(result: Result, tuning: Detuning, label: str) -> list[str]:
    """The richer space shows the true theta better than the residual does."""
    try:
        fine, better, _ = richer_of(result)
        rich = estimator_of(result.equation).rich
        theta = np.nan_to_num(nearest_mode(rich, fine, result.case, better.rule).theta)
    except SolverError:
        theta = np.zeros(())
    except RfemError:  # it does not fit
        theta = tuning.theta - tuning.shift
    if Detuning(tuning.theta, tuning.theta - theta).is_resonant:
        raise RfemError(
            f"The problem {label} is at a resonance, or too near one for this mesh to tell: a natural frequency "
            f"lies within {max(abs(theta), LEAST_SHOWN_THETA):.1e} of its own. There is then no solution, or no "
            "single one. Change the wave number; or if it is meant to be so near, use a higher degree. `modes` gives "
            "the resonances."
        )
    if abs(theta) > NEAR:
        return []
    return [
        f"The problem {label} is within {abs(theta):.1e} of a resonance. Its solution may change by its own size if "
        "the wave number or the geometry changes by that share."
    ]
