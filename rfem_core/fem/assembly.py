"""The energy and the matrix of a weak form on a space. The load vector is the gradient of the energy."""

from __future__ import annotations

import enum
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.lifting import Lift, data_at_nodes
from rfem_core.fem.mean import without_motions
from rfem_core.fem.patch import Energy, Patch, bilinear_density, linear_density, orders_in
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.space import ElementBlocks, Piece, Space
from rfem_core.form.mollifier import gaussian
from rfem_core.form.terms import CheckedTerm
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import ParameterDict
from rfem_core.kernels.pointwise import Pointwise
from rfem_core.mesh.base import Mesh
from rfem_core.problem.terms import Coefficients
from rfem_core.util.caching import cached_on_owner


class Part(enum.Enum):
    """Which blocks are meant: those of a(u, v); those of its norm, which differ for a general term; or of m(u, v)."""

    FORM = enum.auto()
    NORM = enum.auto()
    MASS = enum.auto()


def terms_in(part: Part, terms: Sequence[CheckedTerm]) -> list[CheckedTerm]:
    """Those that have blocks in it."""
    return [term for term in terms if term.is_mass == (part is Part.MASS) and _function(part, term).shapes.blocks]


def _function(part: Part, term: CheckedTerm) -> Pointwise[Coefficients]:
    return term.norm if part is Part.NORM and term.norm is not None else term.coefficients


def coefficients_at(
    form: WeakForm, terms: Sequence[CheckedTerm], patch: Patch, p: ParameterDict, part: Part = Part.NORM
) -> Coefficients:
    """The blocks and the loads at the points of a patch, summed over some terms."""
    terms = [term for term in terms if term.is_mass == (part is Part.MASS)]
    parts = []
    for term in terms:
        more = patch.surroundings(term.uses_normal, term.masks)
        parts.append(patch.sample(_function(part, term), p, patch.mask(term), form.anchor(term), more))
        if term.mollifier is not None:
            weight = gaussian(patch.points, *term.mollifier.shape.constant(p))
            parts[-1] = Coefficients({}, {a: load * weight for a, load in parts[-1].loads.items()})
    loads = [own.loads for own, term in zip(parts, terms) if term.has_loads]
    return Coefficients(_summed([own.blocks for own in parts]), _summed(loads))


def _summed(parts: list[dict[Any, Array]]) -> dict[Any, Array]:
    keys = dict.fromkeys(key for part in parts for key in part)
    return {key: ops.total(part[key] for part in parts if key in part) for key in keys}


def prescribed(space: Space, mesh: Mesh, p: ParameterDict, free: Bool[Array, "m nodes"]) -> Float[Array, "m nodes"]:
    """The interpolant of the Dirichlet data, with its free coefficients set to zero."""
    components: list[Array] = list(np.zeros(free.shape))
    for condition in (*space.form.conditions, *space.form.pins):
        is_on = space.nodes_on(mesh, condition)
        data = data_at_nodes(space, mesh, p, condition, is_on)
        components[condition.component] = ops.where(is_on, data, components[condition.component])
    data = ops.where(free, 0.0, space.interpolant(ops.stack(components)))
    return data if space.rollers is None else space.rollers.prescribed(mesh, p, data)


def energy(
    space: Space, mesh: Mesh, p: ParameterDict, u: Array, rule: Rule, lifted: bool, others: Sequence[Array] = ()
) -> Energy:
    """The stored energy is half the squared norm. It includes those of the `others`, which so cost far less."""
    every = ops.concatenate([u, *others]) if others else u
    parts = []
    for piece in (piece for piece in space.pieces if piece.has_loads or terms_in(Part.NORM, piece.terms)):
        patch = space.patch(piece, mesh, rule)
        parts.append(patch.energy(coefficients_at(space.form, piece.terms, patch, p), every, 1 + len(others)))
    parts += [Energy(np.zeros(()), load.work(mesh, p, u, rule)) for load in space.fast_loads]
    parts += [Energy(np.zeros(()), _point_work(space, mesh, p, u, load)) for load in space.form.point_loads]
    if lifted and space.form.needs_lifting:
        parts += _lift_energies(space, mesh, p, u, rule)
    return Energy(ops.total(part.stored for part in parts), ops.total(part.work for part in parts))


def work(space: Space, mesh: Mesh, p: ParameterDict, u: Array, rule: Rule) -> Array:
    """l(u) alone."""
    parts = [load.work(mesh, p, u, rule) for load in space.fast_loads]
    parts += [_point_work(space, mesh, p, u, load) for load in space.form.point_loads]
    for piece in space.pieces:
        if piece.has_loads:
            patch = space.patch(piece, mesh, rule)
            loads = coefficients_at(space.form, [term for term in piece.terms if term.has_loads], patch, p).loads
            parts.append(patch.energy(Coefficients({}, loads), u).work)
    return ops.total(parts)


def _point_work(space: Space, mesh: Mesh, p: ParameterDict, u: Array, load: CheckedTerm) -> Array:
    points = mesh.points_at(load.at)
    holding = ops.stop_gradient(mesh).holding(ops.stop_gradient(points))
    own_points = ops.take(points, holding.point)
    forces = load.coefficients(own_points.T, p).loads[0] * holding.share
    parts = [
        (patch.derivatives(u, [0])[0].reshape(len(u), -1) * ops.where(is_here, forces, 0.0)).sum()
        for patch, is_here in space.patches_at(mesh, holding.cell, own_points)
    ]
    # On a moved mesh the point may lie outside.
    return ops.total(parts) * ops.where(holding.share.sum() > len(points) - 1 / 2, 1.0, np.nan)


def completed(space: Space, mesh: Mesh, prescribed: Array, homogeneous_part: Array) -> Float[Array, "m nodes"]:
    """The sum. Rollers and a zero mean are imposed here, so that its derivative in the mesh obeys them too."""
    if space.rollers is not None:
        homogeneous_part = space.rollers.projected(mesh, homogeneous_part)
    u = prescribed + homogeneous_part
    return u if space.form.motions is None else without_motions(space, mesh, u)


def element_blocks(
    space: Space, mesh: Mesh, p: ParameterDict, rule: Rule, part: Part = Part.FORM
) -> list[ElementBlocks]:
    """What the element matrices are made of."""
    parts = []
    for piece in space.pieces:
        if terms := terms_in(part, piece.terms):
            patch = space.patch(piece, mesh, rule)
            parts.append(ElementBlocks(piece, patch, coefficients_at(space.form, terms, patch, p, part).blocks))
    return parts


def product(
    space: Space, mesh: Mesh, p: ParameterDict, u: Array, v: Array, rule: Rule, part: Part = Part.FORM
) -> Array:
    """a(u, v), or that of another part, for the test function v."""
    integrals = [np.zeros(())]
    for _, patch, blocks in element_blocks(space, mesh, p, rule, part):
        trials = patch.derivatives(u, sorted({b for _, b in blocks}))
        tests = patch.derivatives(v, sorted({a for a, _ in blocks}))
        integrals.append(patch.integral(bilinear_density(blocks, trials, tests)))
    return ops.total(integrals)


def rayleigh_quotient(space: Space, mesh: Mesh, p: ParameterDict, u: Array, rule: Rule) -> Array:
    """a(u, u) / m(u, u)."""
    return 2 * energy(space, mesh, p, u, rule, False).stored / product(space, mesh, p, u, u, rule, Part.MASS)


def defect(space: Space, mesh: Mesh, p: ParameterDict, u: Array, v: Array, rule: Rule) -> Array:
    """a(u, v) - l(v). The load of a mode is lambda m(u, v)."""
    if space.form.modes:
        load = rayleigh_quotient(space, mesh, p, u, rule) * product(space, mesh, p, u, v, rule, Part.MASS)
    else:
        load = work(space, mesh, p, v, rule)
    return product(space, mesh, p, u, v, rule) - load


def ambient_savings(
    space: Space, mesh: Mesh, p: ParameterDict, u: Array, level: Float[Array, " m"], rule: Rule
) -> Array:
    """The integral of h ((u - level)^2 - (u - ambient)^2) / 2, summed over the Robin terms where it is positive."""
    savings: dict[CheckedTerm, list[Array]] = {}
    for piece in space.pieces:
        for term in (term for term in piece.terms if term.ambient):
            patch = space.patch(piece, mesh, rule)
            h = coefficients_at(space.form, [term], patch, p).blocks[0, 0]
            values = patch.derivatives(u, [0])[0]
            for datum in term.ambient:
                i = datum.component
                ambient = patch.sample(datum.data, p, patch.mask(term), space.form.anchor(term))
                density = h[i, i] * ((values[i] - level[i]) ** 2 - (values[i] - ambient) ** 2) / 2
                savings.setdefault(term, []).append(patch.integral(density))
    return ops.total([np.zeros(()), *(ops.at_least(ops.total(parts), 0.0) for parts in savings.values())])


def all_pieces(space: Space) -> list[Piece]:
    return [*space.pieces, *(load.piece for load in space.fast_loads)]


@cached_on_owner
def lift_pieces(space: Space) -> list[Piece]:
    """All terms, with one piece for each site."""
    terms: dict[Any, list[CheckedTerm]] = {}
    for piece in all_pieces(space):
        terms.setdefault(piece.site, []).extend(piece.terms)
    return [Piece(site, tuple(own), is_exact=False) for site, own in terms.items()]


def lift_densities(piece: Piece, patch: Patch, lift: Lift, u: Array) -> Energy:
    """The integrands of a(u + w, w) and of l(w)."""
    coefficients = coefficients_at(lift.form, piece.terms, patch, lift.p)
    w = lift.derivatives(patch)
    own = patch.derivatives(u, orders_in(Coefficients(coefficients.blocks, {})))
    lifted = {a: derivative + w[a] for a, derivative in own.items()}
    return Energy(bilinear_density(coefficients.blocks, lifted, w), linear_density(coefficients.loads, w))


def _lift_energies(space: Space, mesh: Mesh, p: ParameterDict, u: Array, rule: Rule) -> list[Energy]:
    lift = Lift(space, mesh, p)
    parts = []
    for piece in lift_pieces(space):
        patch = space.layer_patch(piece, mesh, rule)
        if patch is not None:
            densities = lift_densities(piece, patch, lift, u)
            parts.append(Energy(patch.integral(densities.stored), patch.integral(densities.work)))
    return parts
