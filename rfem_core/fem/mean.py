"""The constraint of `zero_mean`: the solution is orthogonal, in L2, to each motion r_k that costs no energy.

With G the matrix of the products (r_j, r_k), that is u - sum_k c_k r_k, for G c = (r, u).
"""

from __future__ import annotations

import jax
from jaxtyping import Float

from rfem_core.arrays import ops, tape
from rfem_core.arrays.types import TINY, Array
from rfem_core.fem.patch import true_weights
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.space import Space
from rfem_core.form.weak_form import whole_domain
from rfem_core.mesh.base import Mesh


def motion_coefficients(space: Space, mesh: Mesh) -> Float[Array, "k m nodes"]:
    assert space.form.motions is not None
    values = ops.where(space.nodes_on(mesh, None), space.form.motions.at(space.node_positions(mesh)), 0.0)
    return ops.stack([space.interpolant(motion) for motion in values])


def _products(space: Space, mesh: Mesh, u: Array) -> Float[Array, " k"]:
    """Return (r_k, u)."""
    assert space.form.motions is not None
    parts = []
    for piece in space.pieces_at(whole_domain(space.form)):
        patch = piece.patch(mesh, Rule(space.degree // 2 + 3))
        weighted = patch.derivatives(u, [0])[0] * true_weights(space.form, patch, piece.terms[0])
        parts.append(ops.stack([(motion * weighted).sum() for motion in space.form.motions.at(patch.points)]))
    return ops.total(parts)


def _inverse_gram(space: Space, mesh: Mesh) -> Float[Array, "k k"]:
    """Return G^-1. On the tape it is a constant, since moving the nodes does not change the domain."""
    mesh = jax.tree.map(tape.value_of, mesh)
    gram = ops.stack([_products(space, mesh, motion) for motion in motion_coefficients(space, mesh)])
    return ops.namespace(gram).linalg.inv(gram)


def without_motions(space: Space, mesh: Mesh, u: Array) -> Float[Array, "m nodes"]:
    c = (_inverse_gram(space, mesh) * _products(space, mesh, u)).sum(1)
    return u - (c[:, None, None] * motion_coefficients(space, mesh)).sum(0)


def balanced(space: Space, mesh: Mesh, load: Array) -> Float[Array, "m nodes"]:
    """Return the load v -> l(v - sum_k c_k(v) r_k), which does no work on any motion."""
    multipliers = _inverse_gram(space, mesh) @ (motion_coefficients(space, mesh) * load).sum((1, 2))
    return load - ops.gradient(lambda v: (multipliers * _products(space, mesh, v)).sum(), load, mesh)


def imbalance(space: Space, mesh: Mesh, load: Array) -> Float[Array, " k"]:
    """Return the work of a load on each motion, as a share of what it would be if nothing cancelled."""
    motions = motion_coefficients(space, mesh)
    return (motions * load).sum((1, 2)) / (ops.absolute(motions).max(1).sum(0) * ops.absolute(load) + TINY).sum()
