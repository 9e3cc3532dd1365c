"""The error estimate of an output Q: SAFETY |Q(u_rich) - Q(u)| / |Q(u_rich)|, with u_rich from a richer space.

It is raised where a third degree or the Dirichlet data show that Q(u_rich) has much error of its own.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array, Scalar, to_host
from rfem_core.estimates.dirichlet_data import missed_data, peak_of_data
from rfem_core.estimates.energy import (
    DOUBT,
    Estimate,
    HiddenError,
    curve_message,
    facet_message,
    kink_errors,
    unresolved_data,
    unsettled_message,
)
from rfem_core.estimates.point_forces import excluded_balls, point_forces_of
from rfem_core.estimates.richer import estimator_of, hidden_error, richer_of, true_surface_solution
from rfem_core.estimates.saturation import SETTLED_ERROR, Level, saturation_of
from rfem_core.estimates.singularities import Singularities, singular_message
from rfem_core.form.outputs import CheckedOutput, Kind
from rfem_core.form.supports import Condition
from rfem_core.mesh.names import written
from rfem_core.outputs.maxima import peak_shifts
from rfem_core.outputs.sampling import Result, function_of
from rfem_core.outputs.values import output_on_host
from rfem_core.util.caching import cached_on_owner

SAFETY = 1.25  # the richer space has an error of its own, so the change underestimates the error
UNSURE_SHARE = 0.5  # of the change on the true surface: what remains uncertain, since that surface is only estimated
MAX_UNCERTAINTY = 0.25  # of the best output: if it may be off by more, no error can be stated relative to it
NEGLIGIBLE_HIDDEN_ERROR = 1e-5  # a smaller one gives no warning, however exact the output
FACET_DEFECT = 1 / 6  # facets that turn by an angle theta miss about this share of theta^2 of an area or a length

_LOCAL = (Kind.AT_POINT, Kind.MAXIMUM)


def relative_change(value: Scalar, better: Scalar) -> Array:
    return SAFETY * ops.absolute(better - value) / (ops.absolute(better) + TINY)


@cached_on_owner
def _singularities(result: Result) -> Singularities:
    fine, better, _ = richer_of(result)
    rich = estimator_of(result.equation).rich
    return Singularities(to_host(result), function_of(rich, fine, result.given_case, better.state))


def singular_point(result: Result, name: str) -> np.ndarray | None:
    """Return a point at which an output has no limit, if there is one."""
    return _singularities(result).point_of(result.equation.form.outputs[name])


@cached_on_owner
def _rich_values(result: Result, name: str) -> tuple[float, float]:
    """Return an output in the richer space: on the mesh, and on the surface that its curved cells stand for."""
    (fine, (state, rule, _), _), surface = richer_of(result), true_surface_solution(result)
    rich, case = estimator_of(result.equation).rich, result.given_case
    on_mesh, _ = output_on_host(rich, name, fine, case, state, rule)
    if surface is None:
        return on_mesh, on_mesh
    return on_mesh, output_on_host(rich, name, surface.mesh, case, surface.state, rule)[0]


def output_change(result: Result, name: str, value: float) -> float:
    """Return the estimate alone, with no search for hidden errors. It includes the error of curved cells."""
    on_mesh, on_true_surface = _rich_values(result, name)
    unsure = UNSURE_SHARE * relative_change(on_mesh, on_true_surface)
    return float(np.maximum(relative_change(value, on_true_surface), unsure))


def geometric_floor(result: Result, name: str, value: float) -> float:
    """Return the error that curved cells leave, if that is most of the error; or else zero."""
    on_mesh, on_true_surface = _rich_values(result, name)
    has_settled = abs(value - on_mesh) < abs(on_mesh - on_true_surface)
    return float(relative_change(on_mesh, on_true_surface)) if has_settled else 0.0


def _geometry_errors(result: Result, name: str) -> Iterator[HiddenError]:
    fine = richer_of(result).mesh
    turns = fine.facets([term.region for term in result.equation.form.terms]).turns
    if turns.any():
        size = FACET_DEFECT * turns.max() ** 2
        yield HiddenError(size, facet_message(fine.centres()[turns.argmax()], size))
    if (on_surface := true_surface_solution(result)) is not None:
        size = float(relative_change(*_rich_values(result, name)))
        yield HiddenError(size, curve_message(on_surface.point, size))


def _value_at(result: Result, name: str, level: Level) -> float:
    fine, better, _ = richer_of(result)
    if level.state is better.state:
        return _rich_values(result, name)[0]
    return output_on_host(level.equation, name, fine, result.given_case, level.state, level.rule)[0]


def _remainders(result: Result, name: str, best_value: float) -> tuple[float, float]:
    """Return the error of the output of the best solution, by extrapolation, and what it may be at the worst."""
    best, previous, ratio, *_ = saturation_of(result)
    if previous is None:
        return 0.0, 0.0
    output = result.equation.form.outputs[name]
    # An integral over cells, and a reaction, converge as the square of the error in the energy norm.
    is_squared = output.kind is Kind.REACTION or (output.kind not in _LOCAL and output.place.on is None)
    remainder = ratio ** (1 + is_squared) * abs(best_value - _value_at(result, name, previous))
    # Unless the previous degree lies between the two, the remainder is a mere multiple of the change, and errs high.
    share = 1.0 if result.equation.degree < previous.equation.degree < best.equation.degree else 1 / 2
    if output.kind is not Kind.MAXIMUM:
        return share * remainder, DOUBT * remainder
    # Two spaces may have one peak though their functions differ, and the true peak may lie elsewhere.
    fine = richer_of(result).mesh
    functions = [function_of(level.equation, fine, result.given_case, level.state) for level in (best, previous)]
    likely, worst = peak_shifts(output.place, output.quantity, functions, ratio * np.array([1, DOUBT**2]))
    return share * max(remainder, likely), max(DOUBT * remainder, worst)


@cached_on_owner
def output_estimate(result: Result, name: str, value: float) -> Estimate:
    """Return the estimate of an output that has this value, with its hidden errors and notes."""
    form = result.equation.form
    point = singular_point(result, name)
    if point is not None:
        return Estimate(np.inf, [HiddenError(np.inf, singular_message(form, name, point))])
    _, better, comparison = richer_of(result)
    output, singularities, saturation = form.outputs[name], _singularities(result), saturation_of(result)
    plain = output_change(result, name, value) * max(1, 1 / SAFETY / (1 - singularities.unseen_share(output)))

    on_mesh, on_true_surface = _rich_values(result, name)
    best = _value_at(result, name, saturation.best)
    size = abs(best) + TINY
    remainder, worst = (error / size for error in _remainders(result, name, best))
    missed = missed_data(result)
    of_data = missed.largest if output.kind in _LOCAL else missed.mean
    change = abs(best + on_true_surface - on_mesh - value) / size
    estimate = max(plain, change + remainder + of_data)
    if output.kind is Kind.MAXIMUM and result.equation.space.is_readable:
        estimate = max(estimate, (peak_of_data(result, output) - value) / size)

    # An output converges about as the square of the error in the energy norm.
    hidden_errors = [unresolved_data(result, estimate, hidden_error(better, comparison) ** 2)]
    hidden_errors += [HiddenError(DOUBT * of_data, missed.message), *_geometry_errors(result, name)]
    hidden_errors += kink_errors(result, power=2)
    doubt = 0.0 if saturation.is_settled else max(worst, DOUBT * estimate * saturation.has_stalled)
    hidden_errors.append(HiddenError(doubt, unsettled_message(result)))
    # On a mesh that resolves the solution, an output is so uncertain only because it is zero.
    if doubt <= estimate and worst > MAX_UNCERTAINTY and saturation.change > SETTLED_ERROR:
        doubt = max(worst, DOUBT * estimate)
        hidden_errors.append(HiddenError(doubt, _uncertain_message(output, worst)))
    cautious = max(estimate, doubt / DOUBT)
    hidden_errors = [hidden for hidden in hidden_errors if hidden.size > NEGLIGIBLE_HIDDEN_ERROR]
    return Estimate(estimate, hidden_errors, tuple(_notes(singularities, output)), cautious * (cautious > plain))


def _uncertain_message(output: CheckedOutput, uncertainty: float) -> str:
    return (
        f"The estimate of {output.label} may be far off: even in the richer space, the output is uncertain by "
        f"{uncertainty:.0%} of its value. Either it is close to zero, so that a relative error means little, or the "
        "mesh is too coarse for it. Then use more elements, or `adapt` with a `goal` and a `tolerance`."
    )


def _notes(singularities: Singularities, output: CheckedOutput) -> Iterator[str]:
    equation, start = singularities.result.equation, f"The estimate of {output.label}"
    pins = [found.part for found in point_forces_of(equation) if isinstance(found.part, Condition)]
    if pins and 0 in output.quantity.orders:
        yield (
            f"{start} leaves out that {pins[0].label} carry a force. A point or a line gives way under it without "
            "limit as the mesh gets finer, though slowly. Hold the true area of the support."
        )
    balls = excluded_balls(equation, singularities.result.case)
    if balls is not None and output.kind in _LOCAL and not balls.is_outside(singularities.location(output)):
        yield (
            f"{start} may be far too low, since it is taken within {balls.radii.max():.3g} of a force in a point. Use "
            "smaller cells there, or spread the force over its true area."
        )
    if (point := singularities.unchecked_point(output)) is not None:
        yield (
            f"{start} cannot tell whether it is singular at {written(point)}, where materials meet across a periodic "
            "boundary. Shift the cell, so that the point lies inside it."
        )
