"""Dirichlet data: their interpolant, and the lifting that makes a finite element function take them exactly.

Interpolated data change with the mesh, so an optimiser can lower the plain energy by hiding the data between
nodes. It minimises the energy of u + w instead, where w = chi (g - I g) is the interpolation error of the data g,
cut off within one layer of cells. That function is admissible, so its energy exceeds the exact one by half its
squared error, on every mesh. The energy of w itself is added, or a thick layer would let the data do the work of
the mesh. The excess is then (|e - w|^2 + |w|^2) / 2, which is at least a quarter of |e|^2 for the error e of u.

The sum is J(u) + a(u + w, w) - l(w), so all that the lift adds lies in that layer.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.bilinear import Part, coefficients_at, density_at
from rfem_core.fem.patch import Derivatives, Energy, Patch, bilinear_density, linear_density, orders_in
from rfem_core.fem.pieces import Piece
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.space import Space
from rfem_core.form.supports import Condition
from rfem_core.kernels.case import STATE, Case
from rfem_core.kernels.pointwise import Jets
from rfem_core.mesh.base import Mesh
from rfem_core.problem.terms import Coefficients

# Below this, a cutoff is zero but for rounding. The data are not evaluated there, and need not be defined.
LEAST_CUTOFF = 1e-13
# Keeps chi / (1 - chi) finite on the boundary itself.
POLE_GAP = 1e-12

# D_a f by a, for a scalar function f.
Jet: TypeAlias = list[Array]


def data_at_nodes(space: Space, mesh: Mesh, case: Case, condition: Condition, is_wanted: Array) -> Array:
    """Return the Dirichlet data at the wanted interpolation points, and some finite value at the others."""
    points: Array = space.form.anchor(condition)[:, None]
    if condition.data.varies:
        points = ops.where(is_wanted, space.node_positions(mesh), points)
    return condition.data(points, case)


def prescribed(space: Space, mesh: Mesh, case: Case, free: Bool[Array, "m nodes"]) -> Float[Array, "m nodes"]:
    """Return the interpolant of the Dirichlet data, with its free coefficients set to zero."""
    components: list[Array] = list(np.zeros(free.shape))
    for condition in (*space.form.conditions, *space.form.pins):
        is_on = space.nodes_on(mesh, condition)
        data = data_at_nodes(space, mesh, case, condition, is_on)
        components[condition.component] = ops.where(is_on, data, components[condition.component])
    data = ops.where(free, 0.0, space.interpolant(ops.stack(components)))
    return data if space.rollers is None else space.rollers.prescribed(mesh, case, data)


class Lift:
    """The lifting w on one mesh."""

    def __init__(self, space: Space, mesh: Mesh, case: Case) -> None:
        self.form = space.form
        self.space = space
        self.mesh = mesh
        self.case = case
        self.orders = range(1 + self.form.dimension)
        self.cutoffs = {condition: space.cutoff(mesh, condition) for condition in self.form.conditions}
        self.interpolants = {}
        for condition in self.form.conditions:
            if condition.data.varies:
                data = data_at_nodes(space, mesh, case, condition, space.nodes_on(mesh, None))
                # The data need not be defined far from their boundary.
                is_finite = ops.namespace(data).isfinite(ops.stop_gradient(data))
                self.interpolants[condition] = space.interpolant(ops.where(is_finite, data, 0.0)[None])[0]

    def energies(self, u: Float[Array, "m nodes"], rule: Rule) -> list[Energy]:
        """Return a(u + w, w) and l(w), for each site that touches the layer."""
        parts = []
        for piece in self.space.pieces_by_site:
            patch = piece.layer_patch(self.mesh, rule)
            if patch is not None:
                densities = self.densities(piece, patch, u)
                parts.append(Energy(patch.integral(densities.stored), patch.integral(densities.work)))
        return parts

    def densities(self, piece: Piece, patch: Patch, u: Float[Array, "m nodes"]) -> Energy:
        """Return the integrands of a(u + w, w) and of l(w)."""
        part = Part.LINEAR if self.form.is_nonlinear else Part.NORM
        blocks, loads = coefficients_at(self.form, piece.terms, patch, self.case, part)
        w = self.derivatives(patch)
        nonlinear = self._nonlinear_density(piece, patch, u, w) if self.form.is_nonlinear else 0.0
        of_u = patch.derivatives(u, orders_in(Coefficients(blocks, {})))
        lifted = {a: derivative + w[a] for a, derivative in of_u.items()}
        return Energy(bilinear_density(blocks, lifted, w) + nonlinear, linear_density(loads, w))

    def _nonlinear_density(self, piece: Piece, patch: Patch, u: Float[Array, "m nodes"], w: Derivatives) -> Array:
        """Return W(u + w) - W(u) for the nonlinear terms, and half their second difference as the energy of w."""
        of_u = patch.derivatives(u, self.orders)
        jets = (Jets(ops.stack([of_u[a] + sign * w[a] for a in self.orders])) for sign in (1, 0, -1))
        plus, middle, minus = (density_at(self.form, piece.terms, patch, self.case | {STATE: each}) for each in jets)
        return plus - middle + (plus - 2 * middle + minus) / 2

    def derivatives(self, patch: Patch) -> Derivatives:
        components = [self._component(patch, i) for i in range(self.form.components)]
        return {a: ops.stack([component[a] for component in components]) for a in self.orders}

    def _jet(self, patch: Patch, coefficients: Float[Array, " nodes"]) -> Jet:
        derivatives = patch.derivatives(coefficients[None], self.orders)
        return [derivatives[a][0] for a in self.orders]

    def _component(self, patch: Patch, component: int) -> Jet:
        conditions = [condition for condition in self.form.conditions if condition.component == component]
        if not any(condition.data.varies for condition in conditions):
            return [np.zeros((1,) * patch.ndim)] * len(self.orders)
        cutoffs = [self._jet(patch, self.cutoffs[condition]) for condition in conditions]
        errors = [self._interpolation_error(patch, c, chi[0] > LEAST_CUTOFF) for c, chi in zip(conditions, cutoffs)]
        if len(conditions) > 1:
            return _blended(cutoffs, errors)
        (chi, *chi_slopes), (error, *error_slopes) = cutoffs[0], errors[0]
        return [chi * error, *(dchi * error + chi * derror for dchi, derror in zip(chi_slopes, error_slopes))]

    def _interpolation_error(self, patch: Patch, condition: Condition, is_near: Array) -> Jet:
        """Return g - I g."""
        if not condition.data.varies:
            return [np.zeros(())] * len(self.orders)
        value, slopes = patch.sample(condition.data.with_gradient, self.case, is_near, self.form.anchor(condition))
        interpolant = self._jet(patch, self.interpolants[condition])
        return [
            ops.where(is_near, exact - interpolated, 0.0) for exact, interpolated in zip([value, *slopes], interpolant)
        ]


def _blended(cutoffs: list[Jet], errors: list[Jet]) -> Jet:
    """Return w = sum_k o_k e_k / (1 + sum_k o_k), with the odds o_k = chi_k / (1 - chi_k).

    Each error has the weight 1 on its own boundary and 0 on the others. With one boundary, the weight is chi.
    """
    gaps = [1 + POLE_GAP - chi[0] for chi in cutoffs]
    odds = [chi[0] / gap for chi, gap in zip(cutoffs, gaps)]
    denominator = 1 + ops.total(odds)
    w = ops.total(o * e[0] for o, e in zip(odds, errors)) / denominator
    jet = [w]
    for a in range(1, len(cutoffs[0])):
        odds_slopes = [(1 + POLE_GAP) * chi[a] / gap**2 for chi, gap in zip(cutoffs, gaps)]
        parts = [do * (e[0] - w) + o * e[a] for o, do, e in zip(odds, odds_slopes, errors)]
        jet.append(ops.total(parts) / denominator)
    return jet
