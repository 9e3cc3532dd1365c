"""Where the error of a solution lies, at a fraction of the cost of its estimate."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from rfem_core.arrays.devices import one_blas_thread
from rfem_core.arrays.types import TINY, to_host
from rfem_core.equations.base import Equation
from rfem_core.equations.jumps import jump_message, jumps_of
from rfem_core.equations.modes import single_mode
from rfem_core.estimates.energy import Estimate, HiddenError, estimator_of
from rfem_core.estimates.hierarchical import error_energies
from rfem_core.estimates.point_forces import excluded_balls, exclusion_notes
from rfem_core.estimates.true_error import result_norm
from rfem_core.mesh.topology.periodic import nearest
from rfem_core.outputs.result import Result
from rfem_core.util.caching import cached_on_owner

# The richer space of the estimate may have so many nodes for each component, by dimension. Past that it would take
# gigabytes, and the indicators stand in for it.
LARGEST_RICH = {1: np.inf, 2: 1_000_000, 3: 400_000}


def is_too_large_to_enrich(equation: Equation) -> bool:
    if not equation.runs_on_host or not equation.form.domain.has_one_size:
        return False
    if equation.form.is_general:  # it has no indicators
        return False
    space, d = equation.space, equation.form.dimension
    _, degree = space.enriched(equation.initial)
    return bool(space.form.components * space.node_count * (degree / space.degree) ** d > LARGEST_RICH[d])


@cached_on_owner
def cell_errors(result: Result) -> Float[np.ndarray, " cells"]:
    """The share of each cell in the squared relative error."""
    equation = result.equation
    mesh, case, state = to_host((result.mesh, result.case, result.state))
    if state.modes is not None:
        return mode_errors(result, range(equation.form.modes))
    energies = None
    if equation.runs_on_host and equation.form.domain.has_one_size and not equation.form.is_general:
        with np.errstate(all="ignore"), one_blas_thread():
            space = equation.space
            energies = error_energies(space, mesh, case, state.u, result.rule)
    if energies is None:
        return estimator_of(result.equation).by_cell(result)
    return energies / (float(result_norm(result).size) + TINY)


def mode_errors(result: Result, indices: Iterable[int]) -> Float[np.ndarray, " cells"]:
    """The largest `cell_errors` of some modes."""
    states = [single_mode(result.state, i) for i in indices if i >= result.equation.form.rigid_modes]
    errors = [cell_errors(dataclasses.replace(result, state=state)) for state in states]
    return np.max([np.zeros(result.mesh.cell_count), *errors], axis=0)


def fading(result: Result) -> Float[np.ndarray, " cells"] | float:
    """1, but towards a force in a point, whose own error no mesh brings down."""
    balls = excluded_balls(result.equation, result.case)
    if balls is None:
        return 1.0
    gaps, owners = nearest(result.mesh.centres(), np.asarray(balls.centres))
    return np.minimum(gaps / balls.radii[owners], 1.0) ** (2 * result.mesh.dimension)


def large_estimate(result: Result) -> Estimate:
    """That of the energy norm, for a solution that `is_too_large_to_enrich`."""
    value = float(np.sqrt((fading(result) * cell_errors(result)).sum()))
    jumps = jumps_of(result.equation, result.case, to_host((result.mesh, result.state.u)))
    hidden_errors = [HiddenError(np.inf, jump_message(result.equation.form, jumps))] if len(jumps.sizes) else []
    return Estimate(value, hidden_errors, exclusion_notes(result.equation, result.case))
