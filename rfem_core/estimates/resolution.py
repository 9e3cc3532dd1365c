"""Whether the mesh of a general problem resolves its flow, its waves, and its nearest resonance.

The modes of a form have a(w, v) = theta g(w, v), for its norm g. For a wave, theta = (lambda - k^2) / (lambda + k^2).
A mode's part of the solution goes as 1 / theta, so where the mesh shifts theta by its own size, that part is all wrong.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array, to_host
from rfem_core.equations.base import Equation
from rfem_core.estimates.plausibility import plausibility_warnings
from rfem_core.estimates.residual import ResidualNorm
from rfem_core.estimates.richer import estimator_of, richer_case, richer_of
from rfem_core.fem.quadrature import Rule
from rfem_core.form.norms import may_resonate, scales_of
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.outputs.sampling import Result
from rfem_core.solver.pattern import matrix_product
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import RfemError, SolverError

MAX_LAYER_WIDTHS = 2.0  # from one node to the next: past this, the error of a flow is estimated
MAX_RADIANS = 0.6  # from one node to the next: past this, the error of a wave is estimated
LOST_RADIANS = 2.0  # past this, a wave may be lost to the richer space too
LARGE_ERROR = 0.3  # a larger estimate gives a warning


@dataclass(frozen=True)
class ResonanceTest:
    """The bounds on |theta|, and on its shift by the mesh as a share of |theta|."""

    iterations: int = 4  # of the inverse iteration that finds theta
    near: float = 1e-3  # a smaller theta gives a warning
    ambiguous: float = 3e-3  # a smaller theta is a resonance, unless the mesh resolves it
    max_shift: float = 0.5  # with a larger shift, the mesh does not resolve theta
    notable_shift: float = 0.2  # with a larger shift, theta is found again in the richer space
    singular: float = 1e-9  # a smaller theta is zero but for rounding
    least_shown: float = 1e-13  # no message gives a smaller theta


RESONANCE = ResonanceTest()


class NearestMode(NamedTuple):
    """The mode w with the least |theta| and with g(w, w) = 1, and the function x with a(w, .) = g(x, .)."""

    theta: Array
    w: Float[Array, "m nodes"]
    x: Float[Array, "m nodes"]


def nearest_mode(equation: Equation, mesh: Mesh, case: Case, rule: Rule) -> NearestMode:
    """Find the nearest mode by inverse iteration. The size of theta is right for a complex one too."""
    space, pattern, operator = equation.space, equation.pattern, equation.operator(mesh, case, rule)
    start = np.random.default_rng(0).normal(0.3, size=(space.form.components, space.node_count))
    form = equation.unknowns.assemble(operator.jacobian(), operator.free()).system(start)
    norm = equation.unknowns.assemble(operator.inner_product, operator.free())
    w = form.rhs / norm.values[: pattern.size] ** 0.5
    for _ in range(RESONANCE.iterations):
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
    """The least theta on a mesh, and about how far it lies above the true one: the squared residual of its mode."""

    theta: Array
    shift: Array

    @property
    def is_plain(self) -> Array:
        """Whether theta is far from zero and well resolved, so that it needs no closer look."""
        size = ops.absolute(self.theta)
        return (size > RESONANCE.near) & (self.shift < RESONANCE.notable_shift * size)

    @property
    def is_resonant(self) -> Array:
        is_unresolved = ops.absolute(self.shift) > RESONANCE.max_shift * ops.absolute(self.theta)
        is_ambiguous = ops.absolute(self.theta - self.shift) < RESONANCE.ambiguous
        is_regular = ops.absolute(self.theta) > RESONANCE.singular
        return (is_unresolved & is_ambiguous) | ~is_regular


def detuning(equation: Equation, mesh: Mesh, case: Case, rule: Rule) -> Detuning:
    if not may_resonate(equation.form) or not equation.pattern.size:
        return Detuning(np.ones(()), np.zeros(()))
    norm = _residual_norm(equation)
    theta, *functions = nearest_mode(equation, mesh, case, rule)
    rich = norm.rich_operator(mesh, case, rule)
    w, x = (rich.space.raised(norm.space, function) for function in functions)

    def residual(v: Array) -> Array:
        return rich.inner_product.product(x, v) - rich.jacobian().product(w, v)

    phi, _ = norm.represented(mesh, case, rule, residual)
    return Detuning(theta, residual(phi))


def resolution_warnings(result: Result, is_adapted: bool = False) -> list[str]:
    """Return the warnings for a mesh that is too coarse, or an unstable solution. Raises at a resonance."""
    mesh, state = to_host((result.mesh, result.state))
    with np.errstate(all="ignore"):
        stages = list(result.equation.stages(mesh, result.given_case, state))
        messages = [
            message
            for equation, mesh, case, state in stages
            for message in plausibility_warnings(equation, mesh, case, result.rule, state)
        ]
    of_sources = [
        Result(mesh, case.parameters, state, equation, result.rule) for equation, mesh, case, state in stages[1:]
    ]
    return messages + [message for each in (result, *of_sources) for message in _coarseness(each, is_adapted)]


def _coarseness(result: Result, is_adapted: bool) -> list[str]:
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
    is_fast, radians = steepness * spacing > MAX_LAYER_WIDTHS, wave_number * spacing
    if not (is_fast or radians > MAX_RADIANS or not tuning.is_plain):
        return messages
    error = _estimate(result)
    if radians > LOST_RADIANS:
        # The estimate then shows such a wave only in the cells where it starts, though it would fill all of them.
        error *= radians * mesh.cell_count ** (1 / 2 / form.dimension)
    if error <= LARGE_ERROR:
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
    """Return the warning for a resonance nearby, judged by theta in the richer space, or raise."""
    try:
        fine, better, _ = richer_of(result)
        rich = estimator_of(result.equation).rich
        theta = np.nan_to_num(nearest_mode(rich, fine, richer_case(result), better.rule).theta)
    except SolverError:
        theta = np.zeros(())
    except RfemError:  # the richer space is too large
        theta = tuning.theta - tuning.shift
    if Detuning(tuning.theta, tuning.theta - theta).is_resonant:
        raise RfemError(
            f"The problem {label} is at a resonance, or too near one for this mesh to tell: a natural frequency "
            f"lies within {max(abs(theta), RESONANCE.least_shown):.1e} of its own. There is then no solution, or no "
            "single one. Change the wave number; or if it is meant to be so near, use a higher degree. `modes` gives "
            "the resonances."
        )
    if abs(theta) > RESONANCE.near:
        return []
    return [
        f"The problem {label} is within {abs(theta):.1e} of a resonance. Its solution may change by its own size if "
        "the wave number or the geometry changes by that share."
    ]
