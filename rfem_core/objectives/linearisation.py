"""What the dual problem of an output holds fixed while the mesh moves.

The load of the dual is the output's derivative at a stand-in for the solution: a polynomial that is fitted to it, or
its state in one point. A stand-in that followed the mesh would let the optimiser change the problem.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.equations.base import Equation
from rfem_core.fem.patch import true_weights
from rfem_core.fem.quadrature import Rule
from rfem_core.form.outputs import CheckedOutput, Kind
from rfem_core.kernels.case import Key
from rfem_core.outputs.maxima import maximum
from rfem_core.outputs.sampling import Function, quantity_at, state_on, state_quantity

# The degree of that polynomial, by dimension; and the ridge, as a share of the trace, that a flat boundary needs.
FIT_DEGREES = {1: 2, 2: 2, 3: 1}
RIDGE = 1e-9
# A quantity in a point is averaged over a bell. Its radius is this share of a cell, over the root of the degree: for a
# value, for a gradient, and in 3D, where a narrow one takes too many points.
VALUE_SHARE, GRADIENT_SHARE, SHARE_IN_3D = 0.25, 0.15, 0.4
# A residual sees a narrow bell only once the cells resolve it, so there it has this share of a cell.
GENERAL_SHARE = 0.7


class Linearisation(NamedTuple):
    """`state[k]` holds the coefficients of monomial k in D_a u. The rest is for an output in a point, and else zero."""

    centre: Float[Array, " d"]
    normal: Float[Array, " d"]
    radius: Array
    state: Float[Array, "monomials inputs"]


def is_pointwise(output: CheckedOutput) -> bool:
    return output.kind in (Kind.AT_POINT, Kind.MAXIMUM)


class Lineariser:
    """Finds the linearisation point of one output. A case holds it under `key`, and `zero` has its shapes."""

    def __init__(self, output: CheckedOutput, equation: Equation) -> None:
        form = equation.form
        self.output = output
        self.equation = equation
        self.is_fitted = not is_pointwise(output) and not output.quantity.is_linear
        d = form.dimension
        share = GRADIENT_SHARE if output.quantity.uses_gradient else VALUE_SHARE
        self.radius_share = (SHARE_IN_3D if d == 3 else share) / math.sqrt(equation.degree)
        if form.is_general:
            self.radius_share = GENERAL_SHARE
        degree = FIT_DEGREES[d] if self.is_fitted else 0
        self._powers = [powers for powers in itertools.product(range(degree + 1), repeat=d) if sum(powers) <= degree]
        points = form.samples(output.place).points
        self._middle = points.mean(0)
        self._extent = np.ptp(points, axis=0).max() or 1.0
        self.key = Key("linearisation point", output.name)
        state = np.zeros((len(self._powers), (1 + d) * form.components))
        self.zero = Linearisation(np.zeros(d), np.zeros(d), np.zeros(()), state)

    def monomials(self, x: Float[Array, "d ..."]) -> Float[Array, "monomials ..."]:
        scaled = [(x[a] - middle) / self._extent for a, middle in enumerate(self._middle)]
        return ops.stack(
            [ops.product([1 + 0 * x[0], *(t**k for t, k in zip(scaled, powers) if k)]) for powers in self._powers]
        )

    def at(self, function: Function) -> Linearisation:
        """Return the linearisation point for a solution."""
        if is_pointwise(self.output):
            return self._at_point(function)
        return self.zero._replace(state=self._fitted(function)) if self.is_fitted else self.zero

    def _at_point(self, function: Function) -> Linearisation:
        if self.output.kind is Kind.MAXIMUM:
            _, centre, normal = maximum(self.output, function)
        else:
            centre, normal = function.mesh.points_at(self.output.at)[0], self.zero.normal
        initial = function.mesh.placed_alike(self.equation.initial)
        _, cells, shares = (jax.device_put(initial) if ops.on_jax(centre) else initial).holding(centre[None])
        radius = self.radius_share * (shares * ops.take(initial.sizes(), cells)).sum()
        if self.output.quantity.is_linear:
            return Linearisation(centre, normal, radius, self.zero.state)
        state = quantity_at(centre[None], state_quantity(function.space.form), function)
        return Linearisation(centre, normal, radius, state.reshape(1, -1))

    def _fitted(self, function: Function) -> Array:
        """By least squares over the output's place."""
        space, form = function.space, function.space.form
        grams, moments = [], []
        for piece in space.pieces_at(self.output.place):
            patch = piece.patch(function.mesh, Rule(space.degree + 2))
            weights = true_weights(form, patch, self.output.place)
            monomials = self.monomials(patch.points)
            rows = ops.stack(
                [*(monomials * weights), *monomials, *state_on(patch, function, self.output.quantity.orders)]
            )
            rows = rows.reshape(len(rows), -1)
            products = rows[: len(monomials)] @ rows[len(monomials) :].T
            grams.append(products[:, : len(monomials)])
            moments.append(products[:, len(monomials) :])
        gram = ops.total(grams)
        return ops.namespace(gram).linalg.solve(gram + RIDGE * gram.trace() * np.eye(len(gram)), ops.total(moments))
