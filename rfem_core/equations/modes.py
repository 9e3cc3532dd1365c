"""The eigenvalue problem a(u, v) = lambda m(u, v)."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import Float

from rfem_core.equations.base import State
from rfem_core.equations.coercive import CoerciveEquation
from rfem_core.equations.discretisation import Discretisation
from rfem_core.equations.linear import stationary
from rfem_core.fem.assembler import completed, space_of, systems_for
from rfem_core.fem.assembly import Part, product, rayleigh_quotient
from rfem_core.fem.quadrature import Rule
from rfem_core.mesh.base import Mesh
from rfem_core.problem.parameters import ParameterVector
from rfem_core.solver.eigen import EigenSolver
from rfem_core.solver.mode_derivatives import differentiable_mode
from rfem_core.util import ops
from rfem_core.util.arrays import TINY, Array
from rfem_core.util.errors import RfemError, SolverError

# The modes of two spaces may be mixed if their eigenvalues differ by less than so many times the change between the
# spaces, or by less than this share.
CLUSTER_WIDTH = 2
LEAST_WIDTH = 1e-7
# The sign of a mode makes its largest value positive. Later nodes count this much more, which decides between equals.
TIE_BREAK = 1e-4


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
        parts, status = self._parts(
            rule, adjoint, *((mesh, parameters) if adjoint else ops.stop_gradient((mesh, parameters)))
        )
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
        return _for_each(self._sign, ops.stop_gradient(parts), mesh)[:, None, None] * parts, status

    def _sign(self, u: Array) -> Array:
        flat = u.ravel() * (1 + TIE_BREAK * np.linspace(0, 1, u.size))
        return ops.where(flat.max() < -flat.min(), -1.0, 1.0)

    def _mode(self, mesh: Mesh, parameters: ParameterVector, part: Array) -> Array:
        return completed(self.discretisation.assembler, mesh, self.discretisation.form.named(parameters), part)

    def _quotients(self, rule: Rule, mesh: Mesh, parameters: ParameterVector, parts: Array) -> Float[Array, " count"]:
        form = self.discretisation.form

        def quotient(part: Array) -> Array:
            return rayleigh_quotient(
                self._space, mesh, form.named(parameters), self._mode(mesh, parameters, part), rule
            )

        return _for_each(quotient, parts, mesh, parameters) * (np.arange(form.modes) >= form.rigid_modes)

    def counterpart(self, mesh: Mesh, parameters: ParameterVector, rule: Rule, state: State, other: State) -> State:
        """The projection of the other's mode on those here whose eigenvalues lie too near to be told apart."""
        assert state.modes is not None and state.eigenvalues is not None and other.eigenvalues is not None
        p, index = (
            self.discretisation.form.named(parameters),
            ops.absolute(other.eigenvalues - 2 * other.stored).argmin(),
        )
        own = state.eigenvalues[index]
        width = CLUSTER_WIDTH * ops.absolute(2 * other.stored - own) + LEAST_WIDTH * own
        overlaps = _for_each(lambda v: product(self._space, mesh, p, other.u, v, rule, Part.MASS), state.modes, mesh)
        weights = overlaps * (ops.absolute(state.eigenvalues - own) <= width)
        u = (weights[:, None, None] * state.modes).sum(0) / ((weights**2).sum() ** 0.5 + TINY)
        return state._replace(u=u, energy=own / 2, stored=own / 2)

    def solve_on_host(self, mesh: Mesh, parameters: np.ndarray, rule: Rule, lifted: bool) -> State:
        try:
            return super().solve_on_host(mesh, parameters, rule, lifted)
        except SolverError as error:
            if error.__cause__ is not None:  # the backend raised it
                raise
            raise SolverError(f"{error} For modes, at least as many unknowns must also have a mass.") from None

    def check(self, parameters: np.ndarray) -> None:
        super().check(parameters)
        form, unknowns = self.discretisation.form, int(self._space.free(self.discretisation.initial).sum())
        if unknowns < form.modes:
            raise RfemError(
                f"{form.name!r} asks for {form.modes} modes, but its mesh has only {unknowns} unknowns. Use more "
                "elements, or a higher degree."
            )
