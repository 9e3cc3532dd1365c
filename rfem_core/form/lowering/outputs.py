"""From the outputs of a problem to those of its weak form."""

from __future__ import annotations

from rfem_core.form.fields import traced_quantity
from rfem_core.form.lowering.supports import require_outer
from rfem_core.form.outputs import CheckedOutput, Kind, Share
from rfem_core.form.supports import Condition, Roller
from rfem_core.form.terms import place_marker
from rfem_core.form.weak_form import WeakForm
from rfem_core.mesh.names import AXES, Place, Without, common_part, component_numbers
from rfem_core.problem.coefficients import point_or_name
from rfem_core.problem.outputs import AtPoint, BoundaryReaction, Maximum, Mean, Output, OverPlace
from rfem_core.util.errors import RfemError, unknown

_KINDS = {Maximum: Kind.MAXIMUM, Mean: Kind.MEAN, OverPlace: Kind.INTEGRAL}


def checked_output(name: str, output: Output, form: WeakForm) -> CheckedOutput:
    what = f"The output {name!r}"
    everywhere = place_marker(what, None, None, form.dimension)
    if isinstance(output, BoundaryReaction):
        component = _component(output, form, what)
        nothing = traced_quantity(lambda u, x, p: 0.0, form, what)
        shares = _shares(output.on, component, form, what)
        return CheckedOutput(name, Kind.REACTION, everywhere, nothing, component=component, shares=shares)
    if isinstance(output, AtPoint):
        at = point_or_name(output.point, form.dimension, what)
        count = len(form.domain.coarse_mesh().points_at(at))
        if count > 1:
            raise RfemError(f"{what} is taken at one point, but {at!r} holds {count}. Give the coordinates of one.")
        return CheckedOutput(name, Kind.AT_POINT, everywhere, traced_quantity(output.f, form, what), at)
    assert isinstance(output, OverPlace)
    quantity = traced_quantity(output.f, form, what, has_normal=output.on is not None)
    if quantity.uses_normal:
        require_outer(form.domain, output.on, what)
    kind = next(kind for base, kind in _KINDS.items() if isinstance(output, base))
    is_mean_on_boundary = kind is Kind.MEAN and output.on is not None
    if (
        is_mean_on_boundary
        and form.is_axisymmetric
        and not form.domain.has_faces(Without(output.on, (form.domain.axis(),)))
    ):
        raise RfemError(f"{what} is a mean over the axis, which has no area. Use AtPoint or Maximum there.")
    return CheckedOutput(name, kind, place_marker(what, output.region, output.on, form.dimension), quantity)


def eigenvalue_output(name: str, index: int, form: WeakForm) -> CheckedOutput:
    everywhere = place_marker(name, None, None, form.dimension)
    nothing = traced_quantity(lambda u, x, p: 0.0, form, name)
    return CheckedOutput(name, Kind.EIGENVALUE, everywhere, nothing, component=index)


def _component(output: BoundaryReaction, form: WeakForm, what: str) -> int:
    m = form.components
    if output.component is None:
        if m > 1:
            raise RfemError(f"{what} is one component of a force. Name it, as in component='x'.")
        return 0
    known = component_numbers(m)
    if output.component not in list(known):
        raise unknown("component", output.component, known, f"{what} asks for it.")
    return known[output.component]


def _shares(on: Place, component: int, form: WeakForm, what: str) -> tuple[Share, ...]:
    """Return the supports that hold on a place. All components count, since a roller couples their reactions."""
    faces, pin_places = form.domain.separated(on)
    shares = [Share(pin, pin.on) for pin in form.pins if pin.on in pin_places]
    if faces is not None:
        on_faces: list[Condition | Roller] = [*form.conditions, *form.rollers]
        parts = [Share(support, common_part(form.holding_place(support), faces)) for support in on_faces]
        shares += [share for share in parts if form.domain.has_faces(share.place)]
    if not any(isinstance(support, Roller) or support.component == component for support, _ in shares):
        held = "no Dirichlet data hold" if form.components == 1 else f"the {AXES[component % 3]} component is not held"
        raise RfemError(
            f"{what} is the reaction of a support, but {held} on {on!r}. For the flow through another boundary, take "
            "the Integral of its own data, such as h (ambient - u.value), or of u.flux @ u.normal."
        )
    return tuple(shares)
