"""What is derived from a general form: its norms as forms of their own, and its scales."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rfem_core.form.norms import diffusion_of, is_first_order, reaction_of, speed_of
from rfem_core.form.terms import CheckedTerm, added_term
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case, Point
from rfem_core.problem.terms import Blocks, Coefficients
from rfem_core.util.caching import cached_on_owner


def flows(form: WeakForm) -> list[CheckedTerm]:
    general = [term for term in form.terms if term.norm is not None and term.on is None]
    return [term for term in general if any(map(is_first_order, term.coefficients.shapes.blocks))]


def may_resonate(form: WeakForm) -> bool:
    return any(term.norm is not None and (0, 0) in term.coefficients.shapes.blocks for term in form.terms)


def domain_size(form: WeakForm) -> float:
    return float(np.ptp(form.domain.placed_points(), axis=0).max())


@cached_on_owner
def norm_form(form: WeakForm) -> WeakForm:
    """The symmetric form whose energy is the squared norm. It has the same Dirichlet data, and no loads."""
    terms = []
    for term in form.terms:
        own = term.norm or term.coefficients
        if own.shapes.blocks:
            blocks = own.derived(lambda x, p, own=own: Coefficients(own.at(x, p).blocks, {}))  # type: ignore[misc]
            terms.append(dataclasses.replace(term, coefficients=blocks, norm=None, products=(), ambient=()))
    return dataclasses.replace(form, terms=tuple(terms), point_loads=(), outputs={}, exact_solution=None)


@cached_on_owner
def residual_form(form: WeakForm) -> WeakForm:
    """As `norm_form`, for the norm in which residuals are tested."""
    length, identity = domain_size(form), np.eye(form.components)

    def decay(flow: CheckedTerm) -> CheckedTerm:
        def coefficients(x: Point, p: Case) -> Coefficients:
            return Coefficients({(0, 0): speed_of(flow.coefficients.at(x, p).blocks) / length * identity}, {})

        return added_term(flow.label, flow.region, None, flow.coefficients.derived(coefficients))

    plain = norm_form(form)
    return dataclasses.replace(plain, terms=(*plain.terms, *map(decay, flows(form))))


class Scales(NamedTuple):
    """The most that |b| / k and sqrt(-c / k) can be: one over the width of a layer, and the wave number."""

    steepness: float
    wave_number: float


def scales_of(form: WeakForm, case: Case) -> Scales:
    blocks = {term: term.coefficients(form.inputs(term), case).blocks for term in form.terms if term.on is None}

    def largest(size_of: Callable[[Blocks], np.ndarray]) -> float:
        """Each general term is set against the diffusion of its own region, where that has one."""
        ratios = [0.0]
        for term in (term for term in blocks if term.norm is not None):
            alike = [diffusion[other] for other in diffusion if other.region == term.region]
            ratios.append(float(np.max(size_of(blocks[term]))) / min(alike or diffusion.values(), default=np.inf))
        return max(ratios)

    least = {term: float(np.min(diffusion_of(own, form.dimension))) for term, own in blocks.items()}
    diffusion = {term: size for term, size in least.items() if size > 0}
    return Scales(largest(speed_of), largest(lambda own: -reaction_of(own)) ** 0.5)  # type: ignore[arg-type, return-value]
