"""The force of a support, from the residual r(v) = a(u, v) - l(v).

The reaction is r(phi), for a function phi that is 1 on the support and 0 on all others. Where two supports meet, each
takes a share of the node, and so a little of the other's traction t. That is put right on the faces there:

    R = r(phi) + (the integral of Phi . t over the support) - (that of phi . t over all supports),

with Phi the sum of all the phi. The corrections cancel over all supports, so the reactions balance the loads exactly.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.bilinear import Part, coefficients_at, flux_at
from rfem_core.fem.patch import bilinear_density, linear_density
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.space import Space
from rfem_core.form.outputs import CheckedOutput, Share
from rfem_core.form.supports import Condition, Roller
from rfem_core.form.terms import CheckedTerm, place_marker
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import STATE
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.names import LowerGroup, NodeAt
from rfem_core.outputs.sampling import Function
from rfem_core.util.caching import cached_on_owner


def _every_share(form: WeakForm) -> list[Share]:
    return [Share(support, form.holding_place(support)) for support in form.supports]


def _counts(space: Space, mesh: Mesh, shares: Sequence[Share]) -> Float[Array, "m nodes"]:
    rows = [
        [
            space.face_counts(mesh, place)
            for support, place in shares
            if isinstance(support, Condition) and support.component == i
        ]
        for i in range(space.form.components)
    ]
    return ops.stack([ops.total([np.zeros(space.node_count), *row]) for row in rows])


def support_function(space: Space, mesh: Mesh, shares: Sequence[Share], component: int) -> Float[Array, "m nodes"]:
    """Return the values of phi at the interpolation points."""
    counts, every = _counts(space, mesh, shares), _counts(space, mesh, _every_share(space.form))
    weights = counts / ops.at_least(every, 1.0) * np.eye(len(counts))[component, :, None]
    if space.rollers is None:
        return weights
    places = [place for support, place in shares if isinstance(support, Roller)]
    return space.rollers.reaction_weights(mesh, places, counts, every, weights, component)


@cached_on_owner
def _corrected_faces(space: Space, output: CheckedOutput) -> list[list[tuple[Condition | Roller, CheckedTerm]]]:
    """Return the faces of the output's support, and those of all supports; none if it meets no other."""
    form = space.form
    mesh = space.initial
    phi, total = (
        support_function(space, mesh, shares, output.component) for shares in (output.shares, _every_share(form))
    )
    is_on_support = np.any([space.face_counts(mesh, place) > 0 for _, place in output.shares], axis=0)
    if np.allclose(phi[:, is_on_support], total[:, is_on_support]):
        return [[], []]
    return [
        [
            (support, place_marker(output.label, None, place, form.dimension))
            for support, place in shares
            if not isinstance(place, NodeAt | LowerGroup)
            and form.domain.has_faces(place)
            and form.domain.is_outer(place)
        ]
        for shares in (output.shares, _every_share(form))
    ]


def _traction_work(function: Function, support: Condition | Roller, place: CheckedTerm, v: Array) -> Array:
    """Return the integral of v . t over a place, for the part of the traction t that this support exerts.

    The nonlinear terms count if the case holds their state.
    """
    space, mesh, case, u = function
    form = space.form
    parts = []
    for piece in space.pieces_at(place):
        patch = piece.patch(mesh, Rule(space.degree + 1))
        in_cells = [term for term in form.terms if term.on is None]
        coefficients = coefficients_at(form, in_cells, patch, case, Part.LINEAR)
        normals, values = patch.normals, patch.derivatives(v, [0])[0]
        if isinstance(support, Roller):
            across = ops.total(n * value for n, value in zip(normals, values))
            held = ops.stack([across * n for n in normals])
        else:
            held = values * ops.along(np.eye(len(v))[support.component], 0, values.ndim)
        # With n_a v in the place of D_a v, the densities of the weak form are v . t.
        tests = {a + 1: n * held for a, n in enumerate(normals)}
        blocks = {key: block for key, block in coefficients.blocks.items() if key[0]}
        loads = {a: load for a, load in coefficients.loads.items() if a}
        derivatives = patch.derivatives(u, sorted({b for _, b in blocks}))
        density = bilinear_density(blocks, derivatives, tests) - linear_density(loads, tests)
        flux = flux_at(form, in_cells, patch, case) if STATE in case else {}
        density = density + linear_density({a: flux[a] for a in flux if a}, tests)
        mask = patch.mask(place)
        parts.append(patch.integral(density if mask is None else ops.where(mask, density, 0.0)))
    return ops.total(parts)


def reaction_function(output: CheckedOutput, space: Space, mesh: Mesh) -> Float[Array, "m nodes"]:
    """Return the coefficients of phi."""
    return space.interpolant(support_function(space, mesh, output.shares, output.component))


def reaction(output: CheckedOutput, function: Function, residual: Callable[[Array], Array]) -> Array:
    """Return the reaction, given the function v -> r(v)."""
    space, mesh = function.space, function.mesh
    phi = reaction_function(output, space, mesh)
    result = residual(phi)
    support_faces, all_faces = _corrected_faces(space, output)
    if all_faces:
        total = space.interpolant(support_function(space, mesh, _every_share(space.form), output.component))
        result = result + ops.total(_traction_work(function, *faces, total) for faces in support_faces)
        result = result - ops.total(_traction_work(function, *faces, phi) for faces in all_faces)
    return result
