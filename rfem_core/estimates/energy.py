"""The error estimate in the energy norm: |u_rich - u| / |u_rich|, and more where u_rich has much error of its own.

Errors that no richer space shows, such as those of the geometry, are sized apart, as hidden errors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rfem_core.arrays.types import TINY
from rfem_core.equations.guard import MAX_QUADRATURE_ERROR
from rfem_core.equations.jumps import jump_message
from rfem_core.estimates.dirichlet_data import missed_data
from rfem_core.estimates.point_forces import exclusion_notes
from rfem_core.estimates.richer import estimator_of, hidden_error, richer_case, richer_of, true_surface_solution
from rfem_core.estimates.saturation import saturation_of
from rfem_core.fem.integrands import cell_energies
from rfem_core.form.points import points_of
from rfem_core.mesh.box.blocks import SAME_POSITION
from rfem_core.mesh.names import written
from rfem_core.outputs.sampling import Result

ROUGH_STIFFNESS_FACTOR = 2.5  # where a stiffness jumps inside cells, the error may be so many times the estimate
LEAST_SHARE = 0.85  # of the extrapolated error: the estimate is raised to this, if it is lower
DOUBT = 2  # an error that is only extrapolated, or only sized, may be so many times as large


class HiddenError(NamedTuple):
    """A relative error that the estimate does not see, and what to tell the user where that matters."""

    size: float
    message: str


class Estimate(NamedTuple):
    value: float
    hidden_errors: list[HiddenError]
    notes: tuple[str, ...] = ()  # what it leaves out, which the user is always told
    # The error that a tolerance must allow for, where that exceeds what the richer space alone shows; else zero.
    raised: float = 0.0

    @property
    def cautious(self) -> float:
        """The error that a tolerance must allow for."""
        return max(self.value, self.raised)

    @property
    def is_unbounded(self) -> bool:
        """Whether the error is one that no mesh brings down."""
        return any(np.isinf(hidden.size) for hidden in self.hidden_errors)

    def warnings(self, tolerance: float = 0.0) -> list[str]:
        """Return the notes, and the message of each hidden error that exceeds the estimate and the tolerance."""
        bound = max(self.value, tolerance)
        large = [hidden for hidden in self.hidden_errors if hidden.size > bound or np.isinf(hidden.size)]
        return [*(hidden.message for hidden in large), *self.notes]


def energy_estimate(result: Result) -> Estimate:
    """Return the estimate in the energy norm, with the errors that may be hidden from it."""
    _, better, comparison = richer_of(result)
    plain = float(comparison.error)
    if result.state.is_rigid_mode:
        return Estimate(plain, [])
    if unbounded := jump_errors(result):
        return Estimate(plain, unbounded)
    saturation, missed = saturation_of(result), missed_data(result)
    value = max(plain, LEAST_SHARE * float(np.hypot(saturation.change, saturation.remainder)), missed.largest)
    hidden_errors = [
        unresolved_data(result, value, hidden_error(better, comparison)),
        HiddenError(DOUBT * missed.largest, missed.message),
        *kink_errors(result),
        *_facet_errors(result),
        *_curve_errors(result),
    ]
    if saturation.has_stalled or (not saturation.is_settled and saturation.remainder > saturation.change):
        hidden_errors.append(HiddenError(DOUBT * value, unsettled_message(result)))
    return Estimate(value, hidden_errors, exclusion_notes(result.equation, result.case), value * (value > plain))


def jump_errors(result: Result) -> list[HiddenError]:
    """Return an infinite error if the Dirichlet data jump."""
    return [HiddenError(np.inf, jump_message(result.equation.form, result.jumps))] if len(result.jumps.sizes) else []


def unresolved_data(result: Result, estimate: float, hidden: float) -> HiddenError:
    """Return the error that is hidden in data which vary too fast for the cells."""
    form, miss = result.equation.form, richer_of(result).better.miss
    is_stiffness_rough = miss.size > MAX_QUADRATURE_ERROR and not miss.is_in_loads
    return HiddenError(
        max(hidden, ROUGH_STIFFNESS_FACTOR * estimate * is_stiffness_rough),
        f"The error estimate of {form.name!r} cannot be trusted, since the cells do not resolve "
        f"{miss.culprit}. If the data jump, kink or are singular inside cells, {form.domain.interface_advice}.",
    )


def kink_errors(result: Result, power: int = 1) -> list[HiddenError]:
    """Return the error of each point load in 1D that is so near a node that no polynomial shows its kink.

    At a distance d, in a domain of length L, it is about sqrt(d / L). That of an output has the `power` 2.
    """
    form, errors = result.equation.form, []
    for load in form.point_loads if form.dimension == 1 else ():
        nodes, degree = np.sort(np.ravel(result.mesh.points)), estimator_of(result.equation).rich.degree
        for point in np.ravel(points_of(load, result.mesh, result.case)):
            after = np.searchsorted(nodes, point).clip(1, len(nodes) - 1)
            distances, length = np.abs(nodes[after - 1 : after + 1] - point), nodes[-1] - nodes[0]
            if SAME_POSITION * length < distances.min() < distances.sum() / (2 * degree**2):
                message = (
                    f"The error estimate of {form.name!r} may be far too low, since {load.label} lies just beside a "
                    "node, where no degree resolves its kink. Put a fixed line of the box in its point."
                )
                errors.append(HiddenError(float(distances.min() / length) ** (power / 2), message))
    return errors


def _facet_errors(result: Result) -> list[HiddenError]:
    fine, better, (_, _, norm) = richer_of(result)
    space = estimator_of(result.equation).rich.space
    weights = fine.facets([term.region for term in result.equation.form.terms]).weights
    if not weights.any() or not space.is_readable:
        return []
    u = np.asarray(better.state.u - space.constant(fine, norm.offset))
    energies = cell_energies(space, fine, richer_case(result), u, better.rule.points())
    shares = weights * energies / (norm.size + TINY)
    size = float(np.sqrt(max(shares.sum(), 0.0)))
    return [HiddenError(size, facet_message(fine.centres()[shares.argmax()], size))]


def _curve_errors(result: Result) -> list[HiddenError]:
    on_surface = true_surface_solution(result)
    if on_surface is None:
        return []
    fine, better, comparison = richer_of(result)
    gap = (
        estimator_of(result.equation)
        .rich.operator(fine, richer_case(result), better.rule)
        .stored(on_surface.difference)
    )
    size = float(np.sqrt(max(gap, 0.0) / (comparison.norm.size + TINY)))
    return [HiddenError(size, curve_message(on_surface.point, size))]


def unsettled_message(result: Result) -> str:
    return (
        f"The mesh of {result.equation.form.name!r} is too coarse for its error estimates, which may be far off: the "
        "solution goes on changing as the degree rises. A layer, a peak or a singularity is not resolved. Use more "
        "elements, or `adapt` with a `tolerance`."
    )


def curve_message(point: np.ndarray, size: float) -> str:
    return (
        f"The curved cells, which are farthest from their true surface near {written(point)}, may limit the accuracy "
        f"to about {size:.2g}. Refining them keeps that error. Mesh the geometry again: "
        "in Gmsh, raise Mesh.ElementOrder, up to 4, or Mesh.MeshSizeFromCurvature."
    )


def facet_message(point: np.ndarray, size: float) -> str:
    return (
        f"The straight facets near {written(point)} seem to stand for a curved boundary. "
        f"If so, they limit the accuracy to about {size:.2g}, which the error estimate leaves out, and stresses "
        "and fluxes at their corners grow without limit as the degree rises. Mesh the curve more finely, or with "
        "curved cells: in Gmsh, raise Mesh.MeshSizeFromCurvature, or set Mesh.ElementOrder = 3."
    )
