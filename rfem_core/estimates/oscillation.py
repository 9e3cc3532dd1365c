"""The part of the loads that the polynomials of a cell cannot show, in the norm of a residual.

Without it, an optimiser would hide a narrow source in a large cell. Along each line of points in a cell, the square
of what a polynomial leaves of a load counts with the weight 1 / (k w^2 + c), for the diffusion k and the reaction c
of the norm. Its wave number w is the ratio of its size to that of its integral, which is exact in 1D without c.
"""

from __future__ import annotations

from functools import lru_cache, partial

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array
from rfem_core.fem.bilinear import coefficients_at
from rfem_core.fem.patch import Patch
from rfem_core.fem.pieces import Piece
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.space import Space
from rfem_core.form.norms import diffusion_of, reaction_of
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.util.caching import cached_on_owner

# The least points along an axis, beyond the degree; and for a bell, which the guard does not see.
EXTRA_POINTS = 2
MOLLIFIER_POINTS = 8
# Below this share of its square over all cells, a load is taken for smooth.
NEGLIGIBLE = 1e-30


@cached_on_owner
def _varying_loads(space: Space) -> list[Piece]:
    pieces = []
    for piece in space.all_pieces:
        terms = tuple(term for term in piece.terms if term.has_loads and (term.varies or term.mollifier is not None))
        if terms and piece.dimension:
            pieces.append(piece.with_terms(terms))
    return pieces


@lru_cache(maxsize=64)
def _beyond(degree: int, rule: Rule) -> Float[np.ndarray, "q q"]:
    """Takes values at the points to their difference from the nearest polynomial."""
    nodes, weights = map(np.asarray, rule.points())
    basis = np.polynomial.legendre.legvander(2 * nodes - 1, degree)
    return np.eye(len(nodes)) - basis @ np.linalg.solve(basis.T * weights @ basis, basis.T * weights)


@lru_cache(maxsize=64)
def _integrated(degree: int, rule: Rule) -> Float[np.ndarray, "q-1 q"]:
    """Takes values at the points to numbers whose squares sum to the mean square of the integral of `_beyond`."""
    nodes, weights = map(np.asarray, rule.points())
    running, gaps = np.cumsum(weights[:, None] * _beyond(degree, rule), axis=0)[:-1], np.diff(nodes)
    return np.sqrt(gaps)[:, None] * (running - gaps @ running)


def oscillation(space: Space, norm: WeakForm, mesh: Mesh, p: Case, rule: Rule) -> Array:
    """Its square. `norm` is the form in which residuals are tested."""
    parts: list[Array] = [np.zeros(())]
    for piece in _varying_loads(space):
        least = MOLLIFIER_POINTS if any(term.mollifier for term in piece.terms) else 0
        own_rule = rule._replace(size=max(rule.size, space.degree + EXTRA_POINTS, least))
        parts += _in_piece(space, norm, piece, piece.patch(mesh, own_rule), p, own_rule)
    return ops.total(parts)


def _in_piece(space: Space, norm: WeakForm, piece: Piece, patch: Patch, p: Case, rule: Rule) -> list[Array]:
    axes = piece.dimension

    def on_grid(array: Array) -> Array:
        """With an axis of points for each axis of the cell, and then one of cells."""
        return ops.broadcast_to(array, patch.weights.shape).reshape(*[rule.size] * axes, -1)

    blocks = coefficients_at(norm, [term for term in norm.terms if term.on is None], patch, p).blocks
    diffusion, reaction = on_grid(diffusion_of(blocks, norm.dimension)), on_grid(reaction_of(blocks))
    diffusion = diffusion + ~(diffusion > 0)  # in a hole
    loads = coefficients_at(space.form, piece.terms, patch, p).loads
    weights, points = on_grid(patch.weights), [on_grid(x) for x in patch.points]
    parts = []
    for axis in range(axes):
        along = partial(_summed_along, axis)
        ends = [ops.sliced(x, axis, rule.size - 1, None) - ops.sliced(x, axis, 0, 1) for x in points]
        measure, squared_length = along(weights), ops.total(end**2 for end in ends)
        # The graded rule has points so near the tip of a simplex that they round to one.
        squared_length = squared_length + ~(squared_length > 0)
        k, c = along(diffusion) / rule.size, along(reaction) / rule.size
        for a, load in loads.items():
            values = [on_grid(own) for own in load]
            unseen = ops.total(ops.contract(_beyond(space.degree, rule), own, axis) ** 2 for own in values)
            unseen = along(weights * unseen) / (measure + ~(measure > 0))
            if a:
                parts.append((measure * unseen / k).sum())
                continue
            integral = along(
                ops.total(ops.contract(_integrated(space.degree - 1, rule), own, axis) ** 2 for own in values)
            )
            floor = NEGLIGIBLE * ops.stop_gradient(unseen).max() + TINY**0.25
            stiffness = k * (unseen + floor) / (integral + floor) / squared_length + c
            if axes < norm.dimension:  # on a face it reaches into the domain for 1 / w
                stiffness = (k * stiffness) ** 0.5
            parts.append((measure * unseen / stiffness).sum())
    return parts


def _summed_along(axis: int, array: Array) -> Array:
    return array.sum(axis, keepdims=True)
