"""The eigenvalue problem a(u, v) = lambda m(u, v)."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array
from rfem_core.equations.base import State
from rfem_core.equations.discretisation import Discretisation
from rfem_core.equations.linear import CoerciveEquation, stationary
from rfem_core.fem.assembler import completed, space_of, systems_for
from rfem_core.fem.assembly import Part, product, rayleigh_quotient
from rfem_core.fem.quadrature import Rule
from rfem_core.mesh.base import Mesh
from rfem_core.problem.parameters import ParameterVector
from rfem_core.solver.eigen import EigenSolver
from rfem_core.solver.mode_derivatives import differentiable_mode
from rfem_core.util.errors import RfemError

# The modes of two spaces may be mixed if their eigenvalues differ by less than so many times the change between the
# spaces, or by less than this share.
CLUSTER_WIDTH = 2
LEAST_WIDTH = 1e-7
# A mode has the sign that makes m(u, g) positive, for a g with no symmetry: exp(s . x) over the unit box, with these
# slopes s, and for each component this share of the one before.
SIGN_SLOPES = np.array([1.3, 0.7, 0.4])
SIGN_SHARE = 0.6


def _for_each(function: Callable[[Array], Array], stack: Array, *context: object) -> Array:
    if ops.namespace(stack, context) is np:
        return ops.stack([function(own) for own in stack])
    return jax.vmap(function)(stack)


def single_mode(state: State, index: int) -> State:
    assert state.modes is not None and state.eigenvalues is not None
    energy = state.eigenvalues[index] / 2
    return state._replace(u=state.modes[index], energy=energy, stored=ops.stop_gradient(energy), modes=None)


class EigenEquation(CoerciveEquation):
    """Each eigenvalue is the Rayleigh quotient of its mode, summed cell by cell, and so an upper bound."""

    def __init__(self, discretisation: Discretisation) -> None:
        super().__init__(discretisation)
        form = discretisation.form
        self._space = space_of(discretisation.assembler, "find modes")
        self._solver = EigenSolver(
            discretisation.solver, form.modes, form.rigid_modes > 0, discretisation.backend is not None
        )

    def solve(
        self, mesh: Mesh, parameters: ParameterVector, rule: Rule, *, lifted: bool = False, adjoint: bool = False
    ) -> State:
        """The quotients are stationary in the modes, so their gradients hold where eigenvalues repeat or cross."""
        form = self.discretisation.form
        inputs = (mesh, parameters) if adjoint else ops.stop_gradient((mesh, parameters))
        parts, status = self._parts(rule, adjoint, *inputs)
        quotients = stationary(partial(self._quotients, rule)) if adjoint else partial(self._quotients, rule)
        eigenvalues = quotients(mesh, parameters, parts)
        # Rounding must not reorder equal ones.
        held = ops.stop_gradient(eigenvalues)
        eigenvalues = ops.with_value(ops.namespace(held).sort(held), eigenvalues)
        modes = _for_each(partial(self._mode, mesh, parameters), parts, mesh, parameters)
        modes = modes if adjoint else ops.stop_gradient(modes)
        state = State(modes[0], eigenvalues[0], held[0], ops.stop_gradient(status), (), eigenvalues, modes)
        return single_mode(state, min(form.rigid_modes, form.modes - 1))._replace(modes=modes)

    def _parts(self, rule: Rule, adjoint: bool, mesh: Mesh, parameters: ParameterVector) -> tuple[Array, Array]:
        """What the system's `expand` gives for each mode, and the status."""
        space, p = self._space, self.discretisation.form.named(parameters)
        no_load = [np.zeros((space.form.components, space.node_count))]
        [stiffness], [mass] = (systems_for(space, mesh, p, rule, no_load, part) for part in (Part.FORM, Part.MASS))
        masses, idle = mass.values, space.idle_unknowns(mesh)
        if idle is not None:
            masses = masses - ops.pad(1.0 * idle, [(0, len(masses) - len(idle))])
        x, status = self._solver(*ops.stop_gradient((stiffness.values, masses)))
        if adjoint:
            x = jax.vmap(partial(differentiable_mode, space.pattern, stiffness.values, masses))(x)
        parts = _for_each(stiffness.expand, x, mesh)
        inertia = self._inertia(*ops.stop_gradient((mesh, parameters)), rule)
        signs = ops.where((ops.stop_gradient(parts) * inertia).sum((1, 2)) < 0, -1.0, 1.0)
        return signs[:, None, None] * parts, status

    def _inertia(self, mesh: Mesh, parameters: ParameterVector, rule: Rule) -> Float[Array, "m nodes"]:
        """m(g, .), for the g that decides the signs."""
        space, p = self._space, self.discretisation.form.named(parameters)
        x = space.node_positions(mesh)
        fractions = (x - x.min(1, keepdims=True)) / (x.max(1, keepdims=True) - x.min(1, keepdims=True))
        shares = SIGN_SHARE ** np.arange(space.form.components)
        g = space.interpolant(shares[:, None] * ops.exp(SIGN_SLOPES[: len(x)] @ fractions))
        return ops.gradient(lambda v: product(space, mesh, p, g, v, rule, Part.MASS), g, mesh, dict(p))

    def _mode(self, mesh: Mesh, parameters: ParameterVector, part: Array) -> Array:
        return completed(self.discretisation.assembler, mesh, self.discretisation.form.named(parameters), part)

    def _quotients(self, rule: Rule, mesh: Mesh, parameters: ParameterVector, parts: Array) -> Float[Array, " count"]:
        form = self.discretisation.form

        def quotient(part: Array) -> Array:
            return rayleigh_quotient(
                self._space, mesh, form.named(parameters), self._mode(mesh, parameters, part), rule
            )

        return ops.where(np.arange(form.modes) < form.rigid_modes, 0.0, _for_each(quotient, parts, mesh, parameters))

    def counterpart(self, mesh: Mesh, parameters: ParameterVector, rule: Rule, state: State, other: State) -> State:
        """The projection of the other's mode on those here whose eigenvalues lie too near to be told apart."""
        assert state.modes is not None and state.eigenvalues is not None and other.eigenvalues is not None
        p = self.discretisation.form.named(parameters)
        index = ops.absolute(other.eigenvalues - 2 * other.stored).argmin()
        own = state.eigenvalues[index]
        width = CLUSTER_WIDTH * ops.absolute(2 * other.stored - own) + LEAST_WIDTH * own
        overlaps = _for_each(lambda v: product(self._space, mesh, p, other.u, v, rule, Part.MASS), state.modes, mesh)
        weights = overlaps * (ops.absolute(state.eigenvalues - own) <= width)
        u = (weights[:, None, None] * state.modes).sum(0) / ((weights**2).sum() ** 0.5 + TINY)
        return state._replace(u=u, energy=own / 2, stored=own / 2)

    def check(self, parameters: np.ndarray) -> None:
        super().check(parameters)
        form, unknowns = self.discretisation.form, int(self._space.free(self.discretisation.initial).sum())
        if unknowns < form.modes:
            raise RfemError(
                f"{form.name!r} asks for {form.modes} modes, but its mesh has only {unknowns} unknowns. Use more "
                "elements, or a higher degree."
            )
        if (masses := self._unknowns_with_mass(parameters)) < form.modes:
            raise RfemError(
                f"{form.case_label(parameters)} asks for {form.modes} modes, but only {masses} of its unknowns have a "
                "mass. Give a Mass to more of the body, or ask for fewer modes."
            )

    def _unknowns_with_mass(self, parameters: np.ndarray) -> int:
        space, mesh = self._space, self.discretisation.initial_at(parameters)
        inertia = self._inertia(mesh, parameters, Rule(space.degree + 1))
        return int((space.free(mesh) & (inertia != 0)).sum())
