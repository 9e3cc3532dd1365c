"""The linear equation a(u, v) = l(v), for a symmetric, coercive form."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jaxtyping import Float

from rfem_core.equations.base import State
from rfem_core.equations.coercive import CoerciveEquation
from rfem_core.fem.assembler import completed, load_vector, systems
from rfem_core.fem.quadrature import Rule
from rfem_core.mesh.base import Mesh
from rfem_core.problem.parameters import ParameterVector
from rfem_core.util import ops
from rfem_core.util.arrays import Array


class LinearEquation(CoerciveEquation):
    def solve(
        self,
        mesh: Mesh,
        parameters: ParameterVector,
        rule: Rule,
        *,
        lifted: bool = False,
        adjoint: bool = False,
        other_loads: Sequence[Float[Array, "m nodes"]] = (),
    ) -> State:
        """The energy is stationary in the unknowns, so its gradient needs no adjoint solve.

        The same factorisation gives the response to each of `other_loads`.
        """
        inputs = (mesh, parameters, list(other_loads))
        (homogeneous_part, *responses), status = self.responses(
            rule, lifted, *(inputs if adjoint else ops.stop_gradient(inputs))
        )

        u, energy, stored = self.completed(rule, lifted, mesh, parameters, homogeneous_part)
        if adjoint:
            held_energy = stationary(lambda *inputs: self.completed(rule, lifted, *inputs)[1])
            energy = held_energy(mesh, parameters, homogeneous_part)
        else:
            u = ops.stop_gradient(u)
        return State(u, energy, ops.stop_gradient(stored), ops.stop_gradient(status), tuple(responses))

    def responses(
        self, rule: Rule, lifted: bool, mesh: Mesh, parameters: ParameterVector, other_loads: Sequence[Array]
    ) -> tuple[list[Array], Array]:
        """Those to its own load and to each other one, with zero Dirichlet data; and the solver's status."""
        assembler, form = self.discretisation.assembler, self.discretisation.form
        reduced = systems(assembler, mesh, form.named(parameters), rule, lifted, other_loads)
        x, status = self.discretisation.solver(reduced[0].values, ops.stack([system.rhs for system in reduced]))
        return [system.expand(x[i]) for i, system in enumerate(reduced)], status

    def load(self, mesh: Mesh, parameters: ParameterVector, rule: Rule) -> Float[Array, "m nodes"]:
        """As one of the `other_loads` of an equation with the same matrix."""
        return load_vector(self.discretisation.assembler, mesh, self.discretisation.form.named(parameters), rule, False)

    def completed(
        self, rule: Rule, lifted: bool, mesh: Mesh, parameters: ParameterVector, homogeneous_part: Array
    ) -> tuple[Array, Array, Array]:
        """The coefficients, the energy and the stored energy, from the response to the load."""
        assembler, p = self.discretisation.assembler, self.discretisation.form.named(parameters)
        u = completed(assembler, mesh, p, homogeneous_part)
        stored, work = assembler.energy(mesh, p, u, rule, lifted)
        return u, stored - work, stored


def stationary(energy: Callable[..., Array]) -> Callable[..., Array]:
    """Drop the first derivative in the unknowns, which is zero. Higher derivatives still see them."""
    function = jax.custom_jvp(energy)

    @function.defjvp
    def _(primals: tuple[Mesh, Array, Array], tangents: tuple[Mesh, Array, Array]) -> Any:
        *inputs, unknowns = primals
        return jax.jvp(lambda mesh, parameters: energy(mesh, parameters, unknowns), tuple(inputs), tangents[:2])

    return function
