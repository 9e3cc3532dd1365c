"""What a problem may be asked to do, but what its user should know about."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from rfem_core.equations.base import Equation
from rfem_core.equations.surrogates import jumps_of
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.names import Without, written
from rfem_core.problem.jumps import Jumps
from rfem_core.problem.weak_form import WeakForm
from rfem_core.util.arrays import Array
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import warn

MOST_POINTS_NAMED = 4


def jump_message(form: WeakForm, jumps: Jumps) -> str:
    places = list(dict.fromkeys(written(point) for point in np.unique(jumps.points, axis=0)))
    more = " and elsewhere" if len(places) > MOST_POINTS_NAMED else ""
    return (
        f"The Dirichlet data of {form.name!r} jump at {' and '.join(places[:MOST_POINTS_NAMED])}{more}, as at the "
        "corner between a hot wall and a cold one. The exact solution then has infinite energy: its values away from "
        "there converge, but the energy, the flux through that boundary and the error in the energy norm do not. To "
        "get those, ramp the data over a short length, or use a Robin condition."
    )


@cached_on_owner
def _standing_cautions(form: WeakForm) -> list[str]:
    """Those that hold for all parameter values."""
    cautions = []
    on_boundary = [term for term in form.terms if term.on is not None]
    linked = [on for link in form.links for on in (link.first, link.second)]
    point = form.domain.unheeded_periodic(form.boundaries + linked)
    if point is not None:
        cautions.append(
            f"The mesh's file declares periodic boundaries, but {form.name!r} has no condition on the one near "
            f"{written(point)}, so it is solved with zero flux there, and not as periodic. Pair it in `periodic`, or "
            "say that this is meant with Neumann(0.0, on=...)."
        )
    if form.domain.is_declared_axisymmetric and not form.is_axisymmetric:
        cautions.append(
            f"The mesh's file has axisymmetric elements, but {form.name!r} is solved as a plane problem. Give it "
            "axisymmetric=True, unless its terms hold the radius themselves."
        )
    held = [tuple(c.on for c in form.conditions if c.component == i) for i in range(form.components)]
    for term in on_boundary:
        if all(own and not form.domain.has_faces(Without(term.on, own)) for own in held):
            cautions.append(
                f"In {form.name!r}, {term.label} has no effect on the solution, since Dirichlet data hold on all of "
                "that boundary. Name only the other boundaries in `dirichlet`."
            )
    return cautions


def cautions(equation: Equation, cases: Iterable[np.ndarray], solution: tuple[Mesh, Array] | None = None) -> list[str]:
    """For these well-posed parameter values. The mesh and coefficients of a solution, if given, save a solve."""
    form = equation.discretisation.form
    for parameters in cases:
        jumps = jumps_of(equation, parameters, solution)
        if len(jumps.sizes):
            return [*_standing_cautions(form), jump_message(form, jumps)]
    return list(_standing_cautions(form))


def caution(equation: Equation, cases: Iterable[np.ndarray], solution: tuple[Mesh, Array] | None = None) -> None:
    for message in cautions(equation, cases, solution):
        warn(message)
