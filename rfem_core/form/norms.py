"""The norms and the scales of a general form, which is not symmetric and coercive, and so is no norm itself.

For a diffusion k, a velocity b, a reaction c and a domain of size L:

    errors are measured in    |u|^2 = integral of grad u . sym(k) grad u + |c| u^2
    residuals are tested in   |u|^2 + integral of |b| u^2 / L

Without the last term, what the flow carries would count 1 / k times too much.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.form.terms import CheckedTerm, added_term
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case, Point
from rfem_core.kernels.pointwise import Pointwise
from rfem_core.problem.terms import Blocks, Coefficients
from rfem_core.util.caching import cached_on_owner


def without_zeros(coefficients: Pointwise[Coefficients]) -> Pointwise[Coefficients]:
    """Return the coefficients less the blocks that are proved to be zero, since a `Bilinear` form gives every block."""
    kept = [key for key, is_zero in coefficients.is_always_zero.blocks.items() if not is_zero.all()]

    def pruned(x: Point, p: Case) -> Coefficients:
        blocks, loads = coefficients.at(x, p)
        return Coefficients({key: blocks[key] for key in kept}, loads)

    return coefficients.derived(pruned)


def norm_coefficients(coefficients: Pointwise[Coefficients], is_on_boundary: bool) -> Pointwise[Coefficients]:
    """Return the blocks that a term adds to the norm of errors, with the term's loads."""

    def in_norm(x: Point, p: Case) -> Coefficients:
        blocks, loads = coefficients.at(x, p)
        pairs = [] if is_on_boundary else [pair for a, b in blocks if a and b for pair in ((a, b), (b, a))]
        zero = 0 * next(iter(blocks.values()), np.zeros((1, 1)))
        norm = {(a, b): (blocks.get((a, b), zero) + blocks.get((b, a), zero).T) / 2 for a, b in pairs}
        if (0, 0) in blocks:
            norm[0, 0] = jnp.abs(blocks[0, 0]).sum(1) * np.eye(len(zero))
        return Coefficients(norm, loads)

    return coefficients.derived(in_norm)


def is_first_order(key: tuple[int, int]) -> bool:
    return (key[0] == 0) != (key[1] == 0)


def speed_of(blocks: Blocks) -> Array:
    """Return |b| at each point that the blocks end in."""
    squares = [(block**2).sum((0, 1)) / len(block) for key, block in blocks.items() if is_first_order(key)]
    return ops.total([np.zeros(()), *squares]) ** 0.5


def diffusion_of(blocks: Blocks, dimension: int) -> Array:
    """Return the mean of the diagonal of the blocks in the gradients."""
    diagonals = [block for (a, b), block in blocks.items() if a == b > 0]
    return ops.total([np.zeros(()), *(_mean_diagonal(block) for block in diagonals)]) / dimension


def reaction_of(blocks: Blocks) -> Array:
    return _mean_diagonal(blocks[0, 0]) if (0, 0) in blocks else np.zeros(())


def _mean_diagonal(block: Array) -> Array:
    return ops.total(block[i, i] for i in range(len(block))) / len(block)


def flows(form: WeakForm) -> list[CheckedTerm]:
    general = [term for term in form.terms if term.norm is not None and term.on is None and term.law is None]
    return [term for term in general if any(map(is_first_order, term.coefficients.shapes.blocks))]


def may_resonate(form: WeakForm) -> bool:
    return not form.is_nonlinear and any(
        term.norm is not None and (0, 0) in term.coefficients.shapes.blocks for term in form.terms
    )


@cached_on_owner
def norm_form(form: WeakForm) -> WeakForm:
    """Return the symmetric form whose energy is the squared norm. It has the same Dirichlet data, and no loads."""

    def in_norm(term: CheckedTerm) -> CheckedTerm:
        norm = term.norm or term.coefficients
        blocks = norm.derived(lambda x, p: Coefficients(norm.at(x, p).blocks, {}))
        return dataclasses.replace(term, coefficients=blocks, norm=None, products=(), ambient=(), law=None)

    terms = tuple(in_norm(term) for term in form.terms if (term.norm or term.coefficients).shapes.blocks)
    return dataclasses.replace(form, terms=terms, point_loads=(), outputs={}, exact_solution=None, sources=())


@cached_on_owner
def residual_form(form: WeakForm) -> WeakForm:
    """Return the form that `norm_form` gives, for the norm in which residuals are tested."""
    length, identity = float(np.ptp(form.domain.placed_points(), axis=0).max()), np.eye(form.components)

    def decay(flow: CheckedTerm) -> CheckedTerm:
        def coefficients(x: Point, p: Case) -> Coefficients:
            return Coefficients({(0, 0): speed_of(flow.coefficients.at(x, p).blocks) / length * identity}, {})

        return added_term(flow.label, flow.region, None, flow.coefficients.derived(coefficients))

    plain = norm_form(form)
    return dataclasses.replace(plain, terms=(*plain.terms, *map(decay, flows(form))))


class Scales(NamedTuple):
    """Upper bounds of |b| / k, which is one over the width of a layer, and of the wave number sqrt(-c / k)."""

    steepness: float
    wave_number: float


def scales_of(form: WeakForm, case: Case) -> Scales:
    blocks = {term: term.coefficients(form.inputs(term), case).blocks for term in form.terms if term.on is None}

    def largest(size_of: Callable[[Blocks], Array]) -> float:
        """Return the largest ratio of a general term's size to the diffusion, that of its region if it has one."""
        ratios = [0.0]
        for term in (term for term in blocks if term.norm is not None):
            alike = [diffusion[other] for other in diffusion if other.region == term.region]
            ratios.append(
                float(np.max(np.nan_to_num(size_of(blocks[term])))) / min(alike or diffusion.values(), default=np.inf)
            )
        return max(ratios)

    least = {term: float(np.fmin.reduce(diffusion_of(blocks[term], form.dimension), None)) for term in blocks}
    diffusion = {term: size for term, size in least.items() if size > 0}
    return Scales(largest(speed_of), largest(lambda of_term: -reaction_of(of_term)) ** 0.5)
