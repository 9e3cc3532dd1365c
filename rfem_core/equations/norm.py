"""The size of a solution, which errors are relative to. It is the energy norm, with no regard to where zero lies.

A term such as h u^2 / 2 makes a(u, u) grow with the square of any offset in the data, which adds no error. So u is
measured from a constant c: the level of the boundary data where they all agree, and else the constant that makes
a(u - c, u - c) least. A Robin term measures u from its own ambient value, where that gives less.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array
from rfem_core.equations.base import State
from rfem_core.equations.discretisation import Discretisation
from rfem_core.fem.assembler import Assembler, ambient_savings
from rfem_core.fem.quadrature import Rule
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import ParameterDict
from rfem_core.mesh.base import Mesh
from rfem_core.problem.parameters import ParameterVector

# Below this share of the stored energy, that of a constant is lost in rounding.
LEAST_CONSTANT_SHARE = 1e-9


class Norm(NamedTuple):
    """`size` is half the squared norm: a(u - c, u - c) / 2 for the `level` c, less the `savings` of Robin terms.

    Where `is_homogeneous`, u - c has zero boundary data. The exact solution is then larger by just the error.
    """

    size: Array
    level: Float[Array, " m"]
    savings: Array
    is_homogeneous: Array


class Descent(NamedTuple):
    step: Array
    gain: Array


def least_along(
    assembler: Assembler, mesh: Mesh, p: ParameterDict, rule: Rule, u: Array, stored: Array, c: Array
) -> Descent:
    """E(u + t c) = E(u) + t a(u, c) + t^2 a(c, c) / 2 is least at t = -a(u, c) / a(c, c), for the stored energy E."""
    plus, _ = assembler.energy(mesh, p, u + c, rule, False)
    minus, _ = assembler.energy(mesh, p, u - c, rule, False)
    a_uc = (plus - minus) / 2
    a_cc = ops.namespace(plus).maximum(plus + minus - 2 * stored, LEAST_CONSTANT_SHARE * plus) + TINY
    return Descent(-a_uc / a_cc, a_uc * (a_uc / a_cc) / 2)


def constant(assembler: Assembler, mesh: Mesh, values: Float[Array, " m"]) -> Float[Array, "m nodes"]:
    return assembler.interpolate(mesh, lambda points: values[:, None] * np.ones(len(points)))


def _common_level(form: WeakForm, p: ParameterDict) -> tuple[Array, Float[Array, " m"]]:
    """Whether all boundary data of each component are one constant, and those constants."""
    if any(datum.data.varies for datum in form.boundary_data):
        return np.zeros((), bool), np.zeros(form.components)
    values = [[d.data.constant(p) for d in form.boundary_data if d.component == i] for i in range(form.components)]
    arrays = [ops.stack(own or [np.zeros(())]) for own in values]
    spread = ops.stack([own.max() - own.min() for own in arrays]).max()
    return spread == 0, ops.stack([own[0] for own in arrays])


def _best_level(assembler: Assembler, mesh: Mesh, p: ParameterDict, rule: Rule, u: Array) -> Float[Array, " m"]:
    """The mean coefficient is taken off first, so that the energies hold no offset."""
    ones = constant(assembler, mesh, np.ones(len(u)))
    mean = (u * ones).sum(1) / (ones * ones).sum(1)
    rest = u - mean[:, None] * ones
    reach = ops.absolute(rest).max()
    stored, _ = assembler.energy(mesh, p, rest, rule, False)
    steps = [
        least_along(assembler, mesh, p, rule, rest, stored, reach * e[:, None] * ones).step for e in np.eye(len(u))
    ]
    return mean - reach * ops.stack(steps)


def norm_of(discretisation: Discretisation, mesh: Mesh, parameters: ParameterVector, rule: Rule, state: State) -> Norm:
    form, assembler = discretisation.form, discretisation.assembler
    if form.has_zero_boundary_data or not form.allows_offset:
        is_homogeneous = form.has_zero_boundary_data or not (form.boundary_data or form.rollers)
        return Norm(state.stored, np.zeros(form.components), np.zeros(()), np.array(is_homogeneous))
    p = form.named(parameters)
    is_common, level = _common_level(form, p)
    on_value = [term for term in form.terms if term.acts_on_value]
    if not on_value:
        return Norm(state.stored, level, np.zeros(()), is_common)

    # A reaction and a source together hide an ambient value, so then the boundary data do not show the level.
    is_common = is_common & all(term.ambient for term in on_value)
    level = ops.where(is_common, level, _best_level(assembler, mesh, p, rule, state.u))
    stored, _ = assembler.energy(mesh, p, state.u - constant(assembler, mesh, level), rule, False)
    savings = ambient_savings(assembler, mesh, p, state.u, level, rule)
    return Norm(stored - savings, level, savings, is_common)
