"""Loads and supports in points, spread over small patches. In 2D and 3D, that makes their energy finite."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.problem.checked_terms import CheckedTerm, added_term
from rfem_core.problem.coefficients import Point
from rfem_core.problem.dirichlet import Condition
from rfem_core.problem.parameters import ParameterDict
from rfem_core.problem.surrogates import stiffness_near
from rfem_core.problem.terms import Coefficients
from rfem_core.problem.weak_form import WeakForm
from rfem_core.util import ops
from rfem_core.util.arrays import Array, Scalar


def bell(x: Point, centre: Array, radius: Scalar) -> Array:
    """exp(-|x - centre|^2 / radius^2)."""
    return jnp.exp(-((x - centre) ** 2).sum() / radius**2)


class Spread(NamedTuple):
    """A bell, and its integral over the domain."""

    centre: Float[np.ndarray, " d"]
    radius: float
    volume: float

    def density(self, x: Point) -> Array:
        return bell(x, self.centre, self.radius) / self.volume


def smeared(form: WeakForm, spreads: Mapping[CheckedTerm | Condition, Sequence[Spread]]) -> WeakForm:
    """Each of these point loads becomes a source of the same total, and each of these pins a bed of springs."""
    added = [
        _source(form, part, own) if isinstance(part, CheckedTerm) else _springs(form, part, own)
        for part, own in spreads.items()
    ]
    return dataclasses.replace(
        form,
        terms=(*form.terms, *added),
        point_loads=tuple(load for load in form.point_loads if load not in spreads),
        pins=tuple(pin for pin in form.pins if pin not in spreads),
        outputs={},
    )


def _source(form: WeakForm, load: CheckedTerm, spreads: Sequence[Spread]) -> CheckedTerm:
    def coefficients(x: Point, p: ParameterDict) -> Coefficients:
        parts = (load.coefficients.at(spread.centre, p).loads[0] * spread.density(x) for spread in spreads)
        return Coefficients({}, {0: ops.total(parts)})

    return added_term(load.label, None, None, load.coefficients.derived(coefficients))


def _springs(form: WeakForm, pin: Condition, spreads: Sequence[Spread]) -> CheckedTerm:
    """They are about as stiff as the material under them: k radius^(d - 2) in all."""
    direction = np.eye(form.components)[pin.component]
    stiffness = stiffness_near(form, np.array([spread.centre for spread in spreads]))

    def coefficients(x: Point, p: ParameterDict) -> Coefficients:
        rates = [stiffness(p) * spread.radius ** (form.dimension - 2) * spread.density(x) for spread in spreads]
        pull = ops.total(rate * pin.data.at(spread.centre, p) for rate, spread in zip(rates, spreads))
        return Coefficients({(0, 0): ops.total(rates) * np.diag(direction)}, {0: pull * direction})

    return added_term(pin.label, None, None, pin.data.derived(coefficients))
