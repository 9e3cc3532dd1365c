"""Loads and supports in points, spread over small patches. In 2D and 3D, that makes their energy finite."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array, Scalar
from rfem_core.form.material_points import MaterialPoints
from rfem_core.form.mollifier import Mollifier, gaussian
from rfem_core.form.supports import Condition
from rfem_core.form.terms import CheckedTerm, added_term
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case, Point
from rfem_core.kernels.pointwise import Pointwise
from rfem_core.objectives.surrogates.jumps import stiffness_near
from rfem_core.problem.terms import Coefficients


class Spread(NamedTuple):
    """A bell, its radius as a share of a cell, and its integral over the domain."""

    centre: Float[Array, " d"]
    radius: Scalar
    share: float
    volume: Scalar
    material_points: MaterialPoints

    def at(self, p: Case) -> Spread:
        [centre], [growth] = self.material_points(p)
        return self._replace(centre=centre, radius=growth * self.radius, volume=growth ** len(centre) * self.volume)

    def density(self, x: Point) -> Array:
        return gaussian(x, self.centre, self.radius) / self.volume


def mollified(form: WeakForm, spreads: Mapping[CheckedTerm | Condition, Sequence[Spread]]) -> WeakForm:
    """Each of these point loads becomes a source of the same total, and each of these pins a bed of springs."""
    added: list[CheckedTerm] = []
    for part, own in spreads.items():
        added += (
            [_source(part, spread) for spread in own] if isinstance(part, CheckedTerm) else [_springs(form, part, own)]
        )
    return dataclasses.replace(
        form,
        terms=(*form.terms, *added),
        point_loads=tuple(load for load in form.point_loads if load not in spreads),
        pins=tuple(pin for pin in form.pins if pin not in spreads),
        outputs={},
    )


def _source(load: CheckedTerm, spread: Spread) -> CheckedTerm:
    def amplitude(x: Point, p: Case) -> Coefficients:
        placed = spread.at(p)
        return Coefficients({}, {0: load.coefficients.at(placed.centre, p).loads[0] / placed.volume})

    shape: Pointwise[Any] = load.coefficients.derived(lambda x, p: spread.at(p)[:2])
    mollifier = Mollifier(load.coefficients.derived(amplitude), shape, spread.share, spread.material_points.near)
    return added_term(load.label, None, None, mollifier)


def _springs(form: WeakForm, pin: Condition, spreads: Sequence[Spread]) -> CheckedTerm:
    """They are about as stiff as the material under them: k radius^(d - 2) in all."""
    direction = np.eye(form.components)[pin.component]
    stiffness = stiffness_near(form, np.array([spread.centre for spread in spreads]))

    def coefficients(x: Point, p: Case) -> Coefficients:
        placed = [spread.at(p) for spread in spreads]
        rates = [stiffness(p) * spread.radius ** (form.dimension - 2) * spread.density(x) for spread in placed]
        pull = ops.total(rate * pin.data.at(spread.centre, p) for rate, spread in zip(rates, placed))
        return Coefficients({(0, 0): ops.total(rates) * np.diag(direction)}, {0: pull * direction})

    return added_term(pin.label, None, None, pin.data.derived(coefficients))
