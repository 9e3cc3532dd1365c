"""The warnings about how a problem is posed, which hold on every mesh."""

from __future__ import annotations

from collections.abc import Iterable

from rfem_core.arrays.types import Array
from rfem_core.equations.base import Equation
from rfem_core.equations.jumps import jump_message, jumps_of
from rfem_core.form.bodies import hinge_message, hinge_of
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.names import Without, written
from rfem_core.util.caching import cached_on_owner


@cached_on_owner
def _warnings_for_all_cases(form: WeakForm) -> list[str]:
    messages = []
    on_boundary = [term for term in form.terms if term.on is not None]
    linked = [on for link in form.links for on in (link.first, link.second)]
    point = form.domain.unused_periodic_point(form.boundaries + linked)
    if point is not None:
        messages.append(
            f"The mesh's file declares periodic boundaries, but {form.name!r} has no condition on the one near "
            f"{written(point)}, so it is solved with zero flux there, and not as periodic. Pair it in `periodic`, or "
            "say that this is meant with Neumann(0.0, on=...)."
        )
    if (hinge := hinge_of(form)) is not None:
        messages.append(f"In {form.name!r}, {hinge_message(hinge)} Give the joint its true width, or part them.")
    if form.domain.is_declared_axisymmetric and not form.is_axisymmetric:
        messages.append(
            f"The mesh's file has axisymmetric elements, but {form.name!r} is solved as a plane problem. Give it "
            "axisymmetric=True, unless its terms hold the radius themselves."
        )
    held = [tuple(c.on for c in form.conditions if c.component == i) for i in range(form.components)]
    for term in on_boundary:
        if all(places and not form.domain.has_faces(Without(term.on, places)) for places in held):
            messages.append(
                f"In {form.name!r}, {term.label} has no effect on the solution, since Dirichlet data hold on all of "
                "that boundary. Name only the other boundaries in `dirichlet`."
            )
    return messages


def problem_warnings(
    equation: Equation, cases: Iterable[Case], solution: tuple[Mesh, Array] | None = None
) -> list[str]:
    """Return the warnings for these well-posed cases. The mesh and coefficients of a solution save a solve."""
    form = equation.form
    for case in cases:
        jumps = jumps_of(equation, case, solution)
        if len(jumps.sizes):
            return [*_warnings_for_all_cases(form), jump_message(form, jumps)]
    return list(_warnings_for_all_cases(form))
