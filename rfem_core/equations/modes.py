"""The eigenvalue problem a(u, v) = lambda m(u, v)."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import cached_property, partial

import jax
import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array
from rfem_core.equations.linear import CoerciveEquation, stationary
from rfem_core.equations.state import State
from rfem_core.fem.operator import Operator
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.space import Space
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.solver.backend import Backend
from rfem_core.solver.eigen import EigenSolver, differentiable_mode, nominal_solves
from rfem_core.solver.pattern import Pattern
from rfem_core.util.errors import RfemError

CLUSTER_WIDTH = 2  # modes may mix if their eigenvalues differ by less than so many times their change between spaces
MIN_CLUSTER_SHARE = 1e-7  # modes may always mix if their eigenvalues differ by less than this share
# A mode has the sign that makes m(u, g) positive, for a g with no symmetry: g_i = SIGN_SHARE^i exp(SIGN_SLOPES . x),
# with x scaled to the unit box.
SIGN_SLOPES = np.array([1.3, 0.7, 0.4])
SIGN_SHARE = 0.6
MORE_MODES = 2  # the richer space finds so many more, to include the partners of a last eigenvalue that repeats


def _for_each(function: Callable[[Array], Array], stack: Array, *context: object) -> Array:
    if ops.namespace(stack, context) is np:
        return ops.stack([function(item) for item in stack])
    return jax.vmap(function)(stack)


def sign_function(space: Space, mesh: Mesh) -> Float[Array, "m nodes"]:
    """Return the function g that decides the signs of the modes."""
    x = space.node_positions(mesh)
    fractions = (x - x.min(1, keepdims=True)) / (x.max(1, keepdims=True) - x.min(1, keepdims=True))
    shares = SIGN_SHARE ** np.arange(space.form.components)
    return space.interpolant(shares[:, None] * ops.exp(SIGN_SLOPES[: len(x)] @ fractions))


class EigenEquation(CoerciveEquation):
    """Each eigenvalue is the Rayleigh quotient of its mode, summed cell by cell, and so an upper bound.

    The quotients are stationary in the modes, so their gradients hold where eigenvalues repeat or cross.
    """

    def __init__(self, space: Space, backend: Backend | None) -> None:
        super().__init__(space, backend)
        self._solver = EigenSolver(
            self.solver, self.form.modes, is_free=self.form.rigid_modes > 0, must_use_backend=backend is not None
        )

    @cached_property
    def pattern(self) -> Pattern:
        self.unknowns.pattern.load_count = nominal_solves(self.form.modes)
        return self.unknowns.pattern

    def energy(self, operator: Operator, u: Array) -> Array:
        """Return a(u, u) / 2 for the multiple of u that has m(u, u) = 1."""
        return operator.rayleigh_quotient(u) / 2

    def inertia(self, operator: Operator, u: Array) -> Array:
        """Return lambda m(u, v) for each basis function v, where lambda = a(u, u) / m(u, u)."""
        return operator.rayleigh_quotient(u) * operator.mass.apply(u)

    @cached_property
    def reference_form(self) -> WeakForm:
        return dataclasses.replace(self.form, modes=self.form.modes + MORE_MODES)

    def _solve(self, mesh: Mesh, case: Case, rule: Rule, *, lifted: bool, adjoint: bool) -> State:
        inputs = (mesh, case) if adjoint else ops.stop_gradient((mesh, case))
        parts, status = self._homogeneous_parts(self.operator(*inputs, rule), adjoint)
        quotients = partial(self._quotients, rule)
        eigenvalues = stationary(quotients, mesh, case, parts) if adjoint else quotients(mesh, case, parts)
        # Rounding must not reorder equal ones.
        held = ops.stop_gradient(eigenvalues)
        eigenvalues = ops.with_value(ops.namespace(held).sort(held), eigenvalues)
        modes = _for_each(self.operator(mesh, case, rule).completed, parts, mesh, case)
        modes = modes if adjoint else ops.stop_gradient(modes)
        state = State(modes[0], eigenvalues[0], held[0], ops.stop_gradient(status), eigenvalues, modes)
        return state.mode(min(self.form.rigid_modes, self.form.modes - 1))._replace(modes=modes)

    def _homogeneous_parts(self, operator: Operator, adjoint: bool) -> tuple[Float[Array, "count m nodes"], Array]:
        """Return the eigenvectors as coefficients, and the solver's status."""
        free = operator.free()
        stiffness, mass = (self.unknowns.assemble(form, free) for form in (operator.jacobian(), operator.mass))
        masses = mass.values
        if mass.is_idle is not None:
            masses = masses - ops.pad(1.0 * mass.is_idle, [(0, len(masses) - len(mass.is_idle))])
        x, status = self._solver(*ops.stop_gradient((stiffness.values, masses)))
        if adjoint:
            x = jax.vmap(partial(differentiable_mode, self.pattern, stiffness.values, masses))(x)
        parts = _for_each(stiffness.system(np.zeros(free.shape)).expand, x, operator.mesh)
        inertia = self._sign_inertia(*ops.stop_gradient((operator.mesh, operator.case)), operator.rule)
        signs = ops.where((ops.stop_gradient(parts) * inertia).sum((1, 2)) < 0, -1.0, 1.0)
        return signs[:, None, None] * parts, status

    def _sign_inertia(self, mesh: Mesh, case: Case, rule: Rule) -> Float[Array, "m nodes"]:
        """Return m(g, v) for each basis function v, where g is the function that decides the signs."""
        return self.operator(mesh, case, rule).mass.apply(sign_function(self.space, mesh))

    def _quotients(self, rule: Rule, mesh: Mesh, case: Case, parts: Array) -> Float[Array, " count"]:
        operator = self.operator(mesh, case, rule)
        quotients = _for_each(lambda part: operator.rayleigh_quotient(operator.completed(part)), parts, mesh, case)
        return ops.where(np.arange(self.form.modes) < self.form.rigid_modes, 0.0, quotients)

    def counterpart(self, mesh: Mesh, case: Case, rule: Rule, state: State, other: State) -> State:
        """Project the other's mode on those here whose eigenvalues lie too near to be told apart."""
        assert state.modes is not None and state.eigenvalues is not None and other.eigenvalues is not None
        eigenvalue = state.eigenvalues[ops.absolute(other.eigenvalues - 2 * other.stored).argmin()]
        width = CLUSTER_WIDTH * ops.absolute(2 * other.stored - eigenvalue) + MIN_CLUSTER_SHARE * eigenvalue
        overlaps = _for_each(partial(self.operator(mesh, case, rule).mass.product, other.u), state.modes, mesh)
        weights = overlaps * (ops.absolute(state.eigenvalues - eigenvalue) <= width)
        u = (weights[:, None, None] * state.modes).sum(0) / ((weights**2).sum() ** 0.5 + TINY)
        return state._replace(u=u, energy=eigenvalue / 2, stored=eigenvalue / 2)

    def squared_error(self, of_u: Array, state: State, better: State) -> Array:
        """Return the worst of all modes. The relative error of an eigenvalue is the squared one of its mode."""
        assert state.eigenvalues is not None and better.eigenvalues is not None
        of_u = ops.where(state.stored > 0, of_u, 0.0)  # a rigid mode is exact
        if state.modes is None:
            return of_u
        higher, lower = state.eigenvalues[: self.form.modes], better.eigenvalues[: self.form.modes]
        return ops.stack([of_u, ((higher - lower) / (lower + TINY)).max()]).max()

    def check(self, case: Case) -> None:
        super().check(case)
        form, unknowns = self.form, int(self.space.free(self.initial).sum())
        if unknowns < form.modes:
            raise RfemError(
                f"{form.name!r} asks for {form.modes} modes, but its mesh has only {unknowns} unknowns. Use more "
                "elements, or a higher degree."
            )
        if (masses := self._unknowns_with_mass(case)) < form.modes:
            raise RfemError(
                f"{form.case_label(case)} asks for {form.modes} modes, but only {masses} of its unknowns have a "
                "mass. Give a Mass to more of the body, or ask for fewer modes."
            )

    def _unknowns_with_mass(self, case: Case) -> int:
        mesh = self.initial_at(case)
        return int(
            (
                self.space.free(mesh)
                & (self._sign_inertia(mesh, self.case_for_checks(case), Rule(self.degree + 1)) != 0)
            ).sum()
        )
