"""The linear equation a(u, v) = l(v), for a symmetric, coercive form."""

from __future__ import annotations

from abc import ABC
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.sparse.linalg import splu

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.equations.base import Equation, State
from rfem_core.equations.consistency import check_consistent, is_consistent
from rfem_core.equations.discretisation import executable
from rfem_core.fem.assembler import completed, load_vector, systems
from rfem_core.fem.quadrature import Rule
from rfem_core.form.admissibility import check_admissible, has_semidefinite_blocks, is_admissible
from rfem_core.mesh.base import Mesh
from rfem_core.problem.parameters import ParameterVector
from rfem_core.util.errors import RfemError

# A pivot below this share of its diagonal entry is zero but for rounding.
LEAST_PIVOT = 1e-11


class CoerciveEquation(Equation, ABC):
    def is_admissible(self, parameters: ParameterVector) -> Array:
        form = self.discretisation.form
        passed = is_admissible(form, parameters) & is_consistent(self.discretisation, parameters)
        if not form.may_be_indefinite or form.rigid_modes:
            return passed
        # The matrix is factorised on the host, and only if the blocks are negative at some point.
        values = self._initial_matrix(form.placed(jax.device_put(self.discretisation.initial), parameters), parameters)
        is_surely_definite = has_semidefinite_blocks(form, parameters)

        def is_definite(values: Array, is_sure: Array) -> np.ndarray:
            return np.array(bool(np.asarray(is_sure)) or self._is_definite(np.asarray(values)))

        result = jax.ShapeDtypeStruct((), bool)
        return passed & jax.pure_callback(is_definite, result, values, is_surely_definite, vmap_method="sequential")

    def check(self, parameters: np.ndarray) -> None:
        form = self.discretisation.form
        check_admissible(form, parameters)
        check_consistent(self.discretisation, parameters)
        # A form that is written out may be negative at points and still coercive, so only the matrix can tell.
        if (
            form.may_be_indefinite
            and not form.rigid_modes
            and not self._is_definite(self._matrix_on_host(self.discretisation.initial_at(parameters), parameters))
        ):
            other_cure = "" if form.modes else " If it is meant to be indefinite, give those terms general=True."
            raise RfemError(
                f"The bilinear form of {form.name!r} is not coercive{form.at_label(parameters)}: its matrix is not "
                "positive definite, so the Ritz energy has no minimum. Weaken its negative terms, or add a support."
                + other_cure
            )

    def _initial_matrix(self, mesh: Mesh, parameters: ParameterVector) -> Array:
        p = self.discretisation.form.named(parameters)
        return self.discretisation.assembler.system(mesh, p, Rule(self.discretisation.degree + 2), False)[0]

    @cached_property
    def _matrix_on_host(self) -> Callable[[Mesh, np.ndarray], Any]:
        return executable(self.discretisation, self._initial_matrix)

    def _is_definite(self, values: np.ndarray) -> bool:
        """Whether elimination without pivoting meets only positive pivots."""
        pattern = self.discretisation.assembler.pattern
        if not pattern.size or not np.isfinite(values).all():
            return not pattern.size
        matrix = pattern.matrix(values).tocsc()
        try:
            factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError:
            return False
        return bool((factors.U.diagonal()[factors.perm_c] > LEAST_PIVOT * np.abs(matrix.diagonal())).all())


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
