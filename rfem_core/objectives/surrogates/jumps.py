"""Jumps in Dirichlet data, spread by springs. That makes their energy finite."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.form.supports import Condition
from rfem_core.form.terms import CheckedTerm, added_term
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case, Point
from rfem_core.mesh.names import OnAxis
from rfem_core.problem.terms import Coefficients

# The stiffness of the springs is taken from the material at up to so many jumps.
MOST_JUMPS = 8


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


def stiffness_near(form: WeakForm, jumps: np.ndarray) -> Callable[[Case], Array]:
    """The least, over the jumps, of the largest coefficient of a squared derivative there."""
    terms = [term for term in form.terms if term.on is None and term.has_blocks]
    places = []
    for jump in jumps:
        distances = [np.linalg.norm(form.samples(term).points - jump, axis=1) for term in terms]
        least = min(own.min() for own in distances)
        nearest = zip(terms, distances)
        places.append([(term, form.samples(term).points[own.argmin()]) for term, own in nearest if own.min() == least])

    def largest(term: CheckedTerm, x: np.ndarray, p: Case) -> Array:
        blocks = term.coefficients.at(x, p).blocks
        return ops.stack([np.zeros(()), *(block.max() for (a, b), block in blocks.items() if a == b > 0)]).max()

    return lambda p: ops.stack([ops.total(largest(term, x, p) for term, x in acting) for acting in places]).min()


def _spring(form: WeakForm, condition: Condition, rate: Callable[[Case], Array]) -> CheckedTerm:
    direction = np.eye(form.components)[condition.component]

    def coefficients(x: Point, p: Case) -> Coefficients:
        h = rate(p)
        return Coefficients({(0, 0): h * np.diag(direction)}, {0: h * condition.data.at(x, p) * direction})

    return added_term(
        condition.label, None, condition.on, form.function(coefficients, condition.label), ambient=(condition,)
    )
