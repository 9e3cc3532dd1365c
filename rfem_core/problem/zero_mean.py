"""A problem that nothing holds in place.

Its system is solved with just enough pins to stop the free motions. Loads that balance put no force on those, so they
choose one of the solutions, from which `fem.mean` then takes the motions off.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy.linalg import qr

from rfem_core.mesh.names import Spot
from rfem_core.problem.admissibility import free_motions
from rfem_core.problem.dirichlet import Condition, conditions_on
from rfem_core.problem.weak_form import WeakForm
from rfem_core.util.errors import RfemError


def with_zero_mean(form: WeakForm) -> WeakForm:
    motions, *others = free_motions(form)
    if others:
        raise RfemError(
            f"zero_mean needs a domain of one piece, but that of {form.name!r} has {1 + len(others)}. Join them, or "
            "hold each by a Dirichlet condition in one point."
        )
    count = len(motions.coefficients)
    if not count:
        raise RfemError(
            f"zero_mean is for a problem that nothing else holds in place, but the supports or the terms of "
            f"{form.name!r} do. Leave it out."
        )
    # Pivoting picks the components that the motions move most, and least alike.
    points = form.domain.fixed_points()
    pivots = qr(np.reshape(motions.at(form.domain.placed_points().T), (count, -1)), mode="r", pivoting=True)[1][:count]
    gauge: list[Condition] = []
    for component, index in zip(*np.divmod(pivots, len(points))):
        spot = Spot(tuple(points[index].tolist()))
        gauge += conditions_on(spot, {int(component): 0.0}, form.components, form.dimension, list(form.parameters))
    return dataclasses.replace(form, motions=motions, gauge=tuple(gauge))
