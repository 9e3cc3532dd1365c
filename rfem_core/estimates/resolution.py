"""Whether the mesh of a general problem resolves its flow and its waves."""

from __future__ import annotations

import numpy as np

from rfem_core.arrays.types import to_host
from rfem_core.estimates.energy import estimator_of, richer_of
from rfem_core.estimates.resonance import NEAR, Detuning, detuning, nearest_mode
from rfem_core.form.general import scales_of
from rfem_core.outputs.integrals import EXACT
from rfem_core.outputs.result import Result
from rfem_core.util.errors import RfemError, SolverError

# Past this many layer widths, or radians of a wave, from one node to the next, the error is estimated; and past the
# last, a wave is lost whatever that says.
MOST_WIDTHS, MOST_RADIANS, LOST_RADIANS = 2.0, 0.6, 2.0
# The user is told of an estimate above this.
LARGE_ERROR = 0.3


def resolution_warnings(result: Result, is_adapted: bool = False) -> list[str]:
    """Raises at a resonance."""
    equation = result.equation
    form = equation.form
    if not form.is_general:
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
            f"lies within {max(abs(theta), EXACT):.1e} of its own. There is then no solution, or no single one. Change "
            "the wave number; or if it is meant to be so near, use a higher degree. `modes` gives the resonances."
        )
    if abs(theta) > NEAR:
        return []
    return [
        f"The problem {label} is within {abs(theta):.1e} of a resonance. Its solution may change by its own size if "
        "the wave number or the geometry changes by that share."
    ]
