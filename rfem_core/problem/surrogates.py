"""Problems that stand in for the user's while its mesh is chosen and its error is estimated."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rfem_core.mesh.names import OnAxis
from rfem_core.problem.checked_terms import CheckedTerm, added_term
from rfem_core.problem.coefficients import Point
from rfem_core.problem.dirichlet import Condition
from rfem_core.problem.parameters import ParameterDict
from rfem_core.problem.pointwise import Pointwise
from rfem_core.problem.terms import Coefficients
from rfem_core.problem.weak_form import WeakForm
from rfem_core.util import ops
from rfem_core.util.arrays import Array
from rfem_core.util.caching import cached_on_owner

# The stiffness of the springs is taken from the material at up to so many jumps.
MOST_JUMPS = 8


def _traced(form: WeakForm, function: Callable[[Point, ParameterDict], Any]) -> Pointwise[Any]:
    return Pointwise(function, form.dimension, list(form.parameters), "A surrogate of the problem")


class _Sample(NamedTuple):
    """The value of a datum at a point, and whether a load is infinite there."""

    datum: Condition
    point: np.ndarray
    value: float
    is_singular: bool


def _median(form: WeakForm, datum: Condition, p: ParameterDict) -> _Sample:
    points = form.samples(datum).points
    is_singular = np.zeros(len(points), bool)
    for term in form.terms:
        if term.on is None and term.has_loads:
            for load in term.coefficients(points.T, p).loads.values():
                is_singular |= ~np.isfinite(load[datum.component])
    points = points[is_singular] if is_singular.any() else points
    values = np.broadcast_to(datum.data(points.T, p), len(points))
    middle = np.argsort(values)[(len(values) - 1) // 2]
    return _Sample(datum, points[middle], float(values[middle]), bool(is_singular.any()))


class Level:
    """A constant within the range of the boundary data, for each component: their median at the defaults.

    A load may be too singular at a boundary to have an integral against a constant. The level is then the datum there.
    """

    def __init__(self, form: WeakForm) -> None:
        defaults = form.named(form.defaults)
        self._medians: dict[int, _Sample] = {}
        for i in range(form.components):
            samples = [_median(form, datum, defaults) for datum in form.boundary_data if datum.component == i]
            samples = sorted(
                (sample for sample in samples if np.isfinite(sample.value)), key=lambda sample: sample.value
            )
            samples = [sample for sample in samples if sample.is_singular] or samples
            if samples:
                self._medians[i] = samples[(len(samples) - 1) // 2]
        self.is_zero = all(value == 0 and not datum.data.used_names for datum, _, value, _ in self._medians.values())
        self.values: Pointwise[Array] = _traced(
            form, lambda x, p: ops.stack([self._at(i, p) for i in range(form.components)])
        )

    def _at(self, component: int, p: ParameterDict) -> Array:
        if component not in self._medians:
            return np.zeros(())
        datum, point, value, _ = self._medians[component]
        return datum.data.at(point, p) if datum.data.used_names else np.array(value)

    def equals(self, datum: Condition) -> bool:
        """Whether the datum is the level everywhere, for all parameter values."""
        median, _, value, _ = self._medians.get(datum.component, (datum, None, np.nan, False))
        return not datum.data.varies and (
            datum is median or (not median.data.used_names and datum.fixed_value == value)
        )


@cached_on_owner
def level_of(form: WeakForm) -> Level:
    return Level(form)


@cached_on_owner
def levelled(form: WeakForm) -> WeakForm:
    """The problem for w = u - c, with c the level: a(w, v) = l(v) - a(c, v), and w = g - c on the boundary.

    Its energy differs from that of u by a constant. That can be so large, for temperatures in kelvin, that its
    rounding and its quadrature error would drown what the mesh changes.
    """
    if form.is_zero_level or not form.has_level or not form.boundary_data or level_of(form).is_zero:
        return form
    level = level_of(form)

    def lowered(datum: Condition) -> Condition:
        data = _traced(form, lambda x, p: datum.data.at(x, p) - level.values.at(x, p)[datum.component])
        return dataclasses.replace(datum, data=data, is_zero=level.equals(datum))

    def loaded(term: CheckedTerm) -> CheckedTerm:
        def coefficients(x: Point, p: ParameterDict) -> Coefficients:
            blocks, loads = term.coefficients.at(x, p)
            pulls = {a: block @ level.values.at(x[: form.dimension], p) for (a, b), block in blocks.items() if b == 0}
            return Coefficients(blocks, {**loads, **{a: loads.get(a, 0.0) - pull for a, pull in pulls.items()}})

        ambient = tuple(map(lowered, term.ambient))
        return dataclasses.replace(
            term, coefficients=term.coefficients.derived(coefficients), ambient=ambient, products=()
        )

    terms = tuple(loaded(term) if term.acts_on_value else term for term in form.terms)
    conditions, pins = (tuple(map(lowered, data)) for data in (form.conditions, form.pins))
    return dataclasses.replace(form, terms=terms, conditions=conditions, pins=pins, offset=level.values)


def softened(form: WeakForm, jumps: np.ndarray, length: float) -> WeakForm:
    """The problem with a spring in place of each Dirichlet condition: k du/dn = (k / length) (g - u).

    It spreads a jump of g over about that length, so its energy is finite. Farther off, the solutions are alike.
    """
    springs = []
    on_axis = tuple(condition for condition in form.conditions if isinstance(condition.on, OnAxis))
    stiffness = stiffness_near(form, jumps[:MOST_JUMPS])
    for condition in form.conditions:
        own = dataclasses.replace(condition, on=form.holding_place(condition))
        if condition not in on_axis and form.domain.has_faces(own.on):
            springs.append(_spring(form, own, lambda p: stiffness(p) / length))
    return dataclasses.replace(form, terms=(*form.terms, *springs), conditions=on_axis, outputs={})


def stiffness_near(form: WeakForm, jumps: np.ndarray) -> Callable[[ParameterDict], Array]:
    """The least, over the jumps, of the largest coefficient of a squared derivative there."""
    terms = [term for term in form.terms if term.on is None and term.has_blocks]
    places = []
    for jump in jumps:
        distances = [np.linalg.norm(form.samples(term).points - jump, axis=1) for term in terms]
        least = min(own.min() for own in distances)
        nearest = zip(terms, distances)
        places.append([(term, form.samples(term).points[own.argmin()]) for term, own in nearest if own.min() == least])

    def largest(term: CheckedTerm, x: np.ndarray, p: ParameterDict) -> Array:
        blocks = term.coefficients.at(x, p).blocks
        return ops.stack([np.zeros(()), *(block.max() for (a, b), block in blocks.items() if a == b > 0)]).max()

    return lambda p: ops.stack([ops.total(largest(term, x, p) for term, x in acting) for acting in places]).min()


def _spring(form: WeakForm, condition: Condition, rate: Callable[[ParameterDict], Array]) -> CheckedTerm:
    direction = np.eye(form.components)[condition.component]

    def coefficients(x: Point, p: ParameterDict) -> Coefficients:
        h = rate(p)
        return Coefficients({(0, 0): h * np.diag(direction)}, {0: h * condition.data.at(x, p) * direction})

    return added_term(condition.label, None, condition.on, _traced(form, coefficients), ambient=(condition,))
