"""The correction that makes a finite element function take its Dirichlet data exactly.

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
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.patch import Derivatives, Patch
from rfem_core.fem.space import Space
from rfem_core.form.supports import Condition
from rfem_core.kernels.case import ParameterDict
from rfem_core.mesh.base import Mesh

# Below this, a cutoff is zero but for rounding. The data are not evaluated there, and need not be defined.
LEAST_CUTOFF = 1e-13
# Keeps chi / (1 - chi) finite on the boundary itself.
POLE_GAP = 1e-12

# D_a f by a, for a scalar function f.
Jet: TypeAlias = list[Array]


def data_at_nodes(space: Space, mesh: Mesh, p: ParameterDict, condition: Condition, is_wanted: Array) -> Array:
    """The Dirichlet data at the wanted interpolation points, and some finite value at the others."""
    points: Array = space.form.anchor(condition)[:, None]
    if condition.data.varies:
        points = ops.where(is_wanted, space.node_positions(mesh), points)
    return condition.data(points, p)


class Lift:
    """The function w on one mesh."""

    def __init__(self, space: Space, mesh: Mesh, p: ParameterDict) -> None:
        self.form = space.form
        self.p = p
        self.orders = range(1 + self.form.dimension)
        self.cutoffs = {condition: space.cutoff(mesh, condition) for condition in self.form.conditions}
        self.interpolants = {}
        for condition in self.form.conditions:
            if condition.data.varies:
                data = data_at_nodes(space, mesh, p, condition, space.nodes_on(mesh, None))
                # The data need not be defined far from their boundary.
                is_finite = ops.namespace(data).isfinite(ops.stop_gradient(data))
                self.interpolants[condition] = space.interpolant(ops.where(is_finite, data, 0.0)[None])[0]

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
        """g - I g."""
        if not condition.data.varies:
            return [np.zeros(())] * len(self.orders)
        value, slopes = patch.sample(condition.data.with_gradient, self.p, is_near, self.form.anchor(condition))
        interpolant = self._jet(patch, self.interpolants[condition])
        return [ops.where(is_near, exact - own, 0.0) for exact, own in zip([value, *slopes], interpolant)]


def _blended(cutoffs: list[Jet], errors: list[Jet]) -> Jet:
    """w = sum_k o_k e_k / (1 + sum_k o_k), with the odds o_k = chi_k / (1 - chi_k).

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
