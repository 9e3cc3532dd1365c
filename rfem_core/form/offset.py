"""The form for the solution less a constant offset, in which a mesh is chosen and its error is estimated."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.form.supports import Condition
from rfem_core.form.terms import CheckedTerm
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case, Point
from rfem_core.kernels.pointwise import Pointwise
from rfem_core.problem.terms import Coefficients
from rfem_core.util.caching import cached_on_owner


class _Sample(NamedTuple):
    """The value of a datum at a point, and whether a load is infinite there."""

    datum: Condition
    point: np.ndarray
    value: float
    is_singular: bool


def _median(form: WeakForm, datum: Condition, p: Case) -> _Sample:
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


class Offset:
    """A constant within the range of the boundary data, for each component: their median at the defaults.

    A load may be too singular at a boundary to have an integral against a constant. The offset is then the datum there.
    """

    def __init__(self, form: WeakForm) -> None:
        defaults = form.defaults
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
        self.values: Pointwise[Array] = form.function(
            lambda x, p: ops.stack([self._at(i, p) for i in range(form.components)]), "The offset"
        )

    def _at(self, component: int, p: Case) -> Array:
        if component not in self._medians:
            return np.zeros(())
        datum, point, value, _ = self._medians[component]
        return datum.data.at(point, p) if datum.data.used_names else np.array(value)

    def equals(self, datum: Condition) -> bool:
        """Return whether the datum is the offset everywhere, for all parameter values."""
        median, _, value, _ = self._medians.get(datum.component, (datum, None, np.nan, False))
        return not datum.data.varies and (
            datum is median or (not median.data.used_names and datum.fixed_value == value)
        )


@cached_on_owner
def without_offset(form: WeakForm) -> WeakForm:
    """Return the form for w = u - c, with c the offset: a(w, v) = l(v) - a(c, v), and w = g - c on the boundary.

    Its energy differs from that of u by a constant. That can be so large, for temperatures in kelvin, that its
    rounding and its quadrature error would drown what the mesh changes.
    """
    if form.has_zero_boundary_data or not form.allows_offset or not form.boundary_data or form.has_fields:
        return form
    offset = Offset(form)
    if offset.is_zero:
        return form

    def lowered(datum: Condition) -> Condition:
        data = form.function(lambda x, p: datum.data.at(x, p) - offset.values.at(x, p)[datum.component], datum.label)
        return dataclasses.replace(datum, data=data, is_zero=offset.equals(datum))

    def loaded(term: CheckedTerm) -> CheckedTerm:
        def coefficients(x: Point, p: Case) -> Coefficients:
            blocks, loads = term.coefficients.at(x, p)
            pulls = {a: block @ offset.values.at(x[: form.dimension], p) for (a, b), block in blocks.items() if b == 0}
            return Coefficients(blocks, {**loads, **{a: loads.get(a, 0.0) - pull for a, pull in pulls.items()}})

        ambient = tuple(map(lowered, term.ambient))
        return dataclasses.replace(
            term, coefficients=term.coefficients.derived(coefficients), ambient=ambient, products=()
        )

    terms = tuple(loaded(term) if term.acts_on_value else term for term in form.terms)
    conditions, pins = (tuple(map(lowered, data)) for data in (form.conditions, form.pins))
    return dataclasses.replace(form, terms=terms, conditions=conditions, pins=pins, offset=offset.values)
