"""From a problem's `dirichlet` to conditions on faces, pins in points and curves, and rollers."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

from rfem_core.form.geometry import RADIUS_SLACK
from rfem_core.form.lowering.terms import Setting
from rfem_core.form.supports import Condition, Roller, conditions_on
from rfem_core.kernels.pointwise import Pointwise
from rfem_core.mesh.domain import Domain
from rfem_core.mesh.names import Facing, Place, Without, as_given
from rfem_core.problem.coefficients import coefficient_value, is_plain_zero
from rfem_core.util.errors import RfemError

NORMAL = "normal"


class Supports(NamedTuple):
    conditions: tuple[Condition, ...]
    pins: tuple[Condition, ...]
    rollers: tuple[Roller, ...]


def supports_of(dirichlet: Mapping[Place, Any], domain: Domain, setting: Setting) -> Supports:
    """Return the supports that a user's `dirichlet` gives.

    The rollers of a box become conditions. They go first, so that other data override them, as on a mesh.
    """
    m, d, defaults, _ = setting
    first: list[Condition] = []
    conditions: list[Condition] = []
    pins: list[Condition] = []
    rollers: list[Roller] = []
    for on, given in dirichlet.items():
        faces, pin_places = domain.separated(on)
        if isinstance(given, Mapping) and NORMAL in given:
            roller = _roller(on, given[NORMAL], domain, setting)
            facings = domain.facings(on)
            if facings is None:
                rollers.append(roller)
            first += [_along_axis(roller, facing) for facing in facings or ()]
            given = {key: value for key, value in given.items() if key != NORMAL}
        if faces is not None:
            conditions += conditions_on(faces, given, m, d, defaults)
        pins += [pin for place in pin_places for pin in conditions_on(place, given, m, d, defaults)]
    supports = Supports((*first, *conditions), tuple(pins), tuple(rollers))
    return _around_axis(supports, domain, setting) if setting.is_axisymmetric else supports


def _roller(on: Place, given: Any, domain: Domain, setting: Setting) -> Roller:
    what = f"The normal component on {on!r}"
    if setting.components != setting.dimension:
        raise RfemError(f"{what} is held, but the solution is no displacement. Give the value itself: {{{on!r}: 0.0}}.")
    if domain.separated(on).pins:
        raise RfemError(f"{what} is held, but points and curves have no normal. Hold components, as in {{'y': 0.0}}.")
    require_outer(domain, on, what)
    data = Pointwise(partial(coefficient_value, given, what=what), setting.dimension, setting.defaults, what)
    return Roller(on, data, is_plain_zero(given))


def require_outer(domain: Domain, on: Place, what: str) -> None:
    if not domain.is_outer(on):
        raise RfemError(
            f"{what} needs the outward normal, but {on!r} lies inside the domain, where it has none. Give the "
            "components instead."
        )


def _along_axis(roller: Roller, facing: Facing) -> Condition:
    data = roller.data if facing.side else roller.data.derived(lambda x, p: -roller.data.at(x, p))
    return Condition(facing, facing.axis, data, roller.is_zero)


def _around_axis(supports: Supports, domain: Domain, setting: Setting) -> Supports:
    """Return the supports of a body of revolution. Its axis is no boundary: only u_r = 0 holds there."""
    radii = domain.placed_points()[:, 0]
    if setting.dimension == 3:
        raise RfemError("An axisymmetric problem is posed on its section, in 2D or 1D, with x as the radius.")
    if radii.min() < -RADIUS_SLACK * radii.max():
        raise RfemError(
            f"In an axisymmetric problem x is the radius, but the domain reaches x = {radii.min():.6g}. Model the half "
            "with x >= 0."
        )
    axis = domain.axis()
    if not domain.has_faces(Without(axis, ())):
        return supports
    is_vector = setting.components == setting.dimension == 2
    conditions = []
    for condition in supports.conditions:
        off_axis = Without(condition.on, (axis,))
        is_implied = is_vector and condition.component == 0 and condition.is_zero
        if domain.has_faces(off_axis):
            conditions.append(dataclasses.replace(condition, on=off_axis))
        elif not is_implied and not isinstance(condition.on, Facing):
            raise RfemError(
                f"In an axisymmetric problem {as_given(condition.on)!r} is the axis, a line inside the body, which "
                "cannot be held. Leave it out of `dirichlet`: it needs no condition."
            )
    if is_vector:
        conditions += conditions_on(axis, {"x": 0.0}, 2, 2, setting.defaults)
    return supports._replace(conditions=tuple(conditions))
