"""A flow with artificial diffusion, which widens its layers until a coarse mesh resolves them."""

from __future__ import annotations

import dataclasses

import numpy as np

from rfem_core.form.general import flows
from rfem_core.form.terms import CheckedTerm
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case, Key, Point
from rfem_core.kernels.pointwise import Pointwise
from rfem_core.problem.terms import Coefficients
from rfem_core.util.caching import cached_on_owner

# The entry of a case by which the diffusion is multiplied.
DIFFUSION_FACTOR = Key("factor on the diffusion")


@cached_on_owner
def with_diffusion_factor(form: WeakForm) -> WeakForm:
    """Return the form whose diffusion is multiplied by the case's `DIFFUSION_FACTOR`, if it has a flow."""
    defaults = form.defaults | {DIFFUSION_FACTOR: np.ones(())}

    def scaled(function: Pointwise[Coefficients]) -> Pointwise[Coefficients]:
        def coefficients(x: Point, p: Case) -> Coefficients:
            blocks, loads = function.at(x, p)
            factor = p[DIFFUSION_FACTOR]
            return Coefficients({key: factor * block if all(key) else block for key, block in blocks.items()}, loads)

        return Pointwise(coefficients, function.dimension, defaults, function.what)

    def changed(term: CheckedTerm) -> CheckedTerm:
        if term.on is not None or not any(map(all, term.coefficients.shapes.blocks)) or not flows(form):
            return term
        norm = None if term.norm is None else scaled(term.norm)
        return dataclasses.replace(term, coefficients=scaled(term.coefficients), norm=norm)

    return dataclasses.replace(form, defaults=defaults, terms=tuple(map(changed, form.terms)))
