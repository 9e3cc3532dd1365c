"""The size of a solution, which errors are relative to. It is the energy norm, with no regard to where zero lies.

A term such as h u^2 / 2 makes a(u, u) grow with the square of any offset in the data, which adds no error. So u is
measured from a constant c: the value of the boundary data where they all agree, and else the constant that makes
a(u - c, u - c) least. A Robin term measures u from its ambient value, where that gives less.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array
from rfem_core.equations.base import Equation
from rfem_core.equations.state import State
from rfem_core.fem.bilinear import coefficients_at
from rfem_core.fem.operator import Operator
from rfem_core.fem.patch import bilinear_density
from rfem_core.fem.quadrature import Rule
from rfem_core.form.terms import CheckedTerm
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh

MIN_CONSTANT_SHARE = 1e-9  # of the stored energy: below this, the energy of a constant is lost in rounding


class Norm(NamedTuple):
    """The size of a solution: half its squared norm, a(u - c, u - c) / 2 less the `savings` of Robin terms.

    c is the `offset`. If `is_homogeneous`, u - c has zero boundary data. The exact solution is then larger than u by
    just the error.
    """

    size: Array
    offset: Float[Array, " m"]
    savings: Array
    is_homogeneous: Array


class Descent(NamedTuple):
    step: Array
    gain: Array


def least_along(operator: Operator, u: Array, stored: Array, c: Array) -> Descent:
    """Minimise the stored energy E along u + t c, where E(u) is `stored`.

    E(u + t c) = E(u) + t a(u, c) + t^2 a(c, c) / 2 is least at t = -a(u, c) / a(c, c).
    """
    plus, minus = operator.stored(u + c), operator.stored(u - c)
    a_uc = (plus - minus) / 2
    a_cc = ops.namespace(plus).maximum(plus + minus - 2 * stored, MIN_CONSTANT_SHARE * plus) + TINY
    return Descent(-a_uc / a_cc, a_uc * (a_uc / a_cc) / 2)


def _common_offset(form: WeakForm, case: Case) -> tuple[Array, Float[Array, " m"]]:
    """Return whether all boundary data of each component are one constant, and those constants."""
    if any(datum.data.varies for datum in form.boundary_data):
        return np.zeros((), bool), np.zeros(form.components)
    values = [[d.data.constant(case) for d in form.boundary_data if d.component == i] for i in range(form.components)]
    arrays = [ops.stack(data or [np.zeros(())]) for data in values]
    spread = ops.stack([data.max() - data.min() for data in arrays]).max()
    return spread == 0, ops.stack([data[0] for data in arrays])


def _best_offset(operator: Operator, ones: Float[Array, "m nodes"], u: Array) -> Float[Array, " m"]:
    """Return the constant c that makes a(u - c, u - c) least. `ones` holds the coefficients of the constant 1.

    The mean coefficient is taken off first, so that the energies hold no large constant.
    """
    mean = (u * ones).sum(1) / (ones * ones).sum(1)
    rest = u - mean[:, None] * ones
    reach, stored = ops.absolute(rest).max(), operator.stored(rest)
    steps = [least_along(operator, rest, stored, reach * e[:, None] * ones).step for e in np.eye(len(u))]
    return mean - reach * ops.stack(steps)


def _ambient_savings(operator: Operator, u: Array, offset: Float[Array, " m"]) -> Array:
    """Sum the integral of h ((u - offset)^2 - (u - ambient)^2) / 2 over the Robin terms for which it is positive."""
    form, case = operator.form, operator.case
    savings: dict[CheckedTerm, list[Array]] = {}
    for piece in operator.pieces:
        for term in (term for term in piece.terms if term.ambient):
            patch = piece.patch(operator.mesh, operator.rule)
            blocks = coefficients_at(form, [term], patch, case).blocks
            values, mask, anchor = patch.derivatives(u, [0])[0], patch.mask(term), form.anchor(term)
            ambient = {datum.component: patch.sample(datum.data, case, mask, anchor) for datum in term.ambient}
            for sign, origin in ((1, offset), (-1, ambient)):
                gap = {0: ops.stack([values[i] - origin[i] for i in range(len(u))])}
                savings.setdefault(term, []).append(sign * patch.integral(bilinear_density(blocks, gap, gap)) / 2)
    return ops.total([np.zeros(()), *(ops.at_least(ops.total(parts), 0.0) for parts in savings.values())])


def norm_of(equation: Equation, rule: Rule, mesh: Mesh, case: Case, state: State) -> Norm:
    form, space, case = equation.form, equation.space, equation.case_at(mesh, case, state)
    if form.has_zero_boundary_data and form.is_nonlinear and equation.minimises_energy:
        # For a linear problem, the fall of the energy from that at zero is the stored energy.
        fall = equation.operator(mesh, case, rule).energy(0 * state.u) - state.energy
        state = state._replace(stored=ops.where((fall > 0) & (fall < state.stored), fall, state.stored))
    if form.has_zero_boundary_data or not form.allows_offset:
        is_homogeneous = form.has_zero_boundary_data or not (form.boundary_data or form.rollers)
        return Norm(state.stored, np.zeros(form.components), np.zeros(()), np.array(is_homogeneous))
    is_common, offset = _common_offset(form, case)
    on_value = [term for term in form.terms if term.acts_on_value]
    if not on_value:
        return Norm(state.stored, offset, np.zeros(()), is_common)

    # A reaction and a source together hide an ambient value, so then the boundary data do not show the offset.
    is_common = is_common & all(term.ambient for term in on_value)
    operator, ones = equation.operator(mesh, case, rule), space.constant(mesh, np.ones(form.components))
    offset = ops.where(is_common, offset, _best_offset(operator, ones, state.u))
    stored = operator.stored(state.u - space.constant(mesh, offset))
    savings = _ambient_savings(operator, state.u, offset) if space.is_readable else np.zeros(())
    return Norm(stored - savings, offset, savings, is_common)
