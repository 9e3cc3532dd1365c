"""The linear equation a(u, v) = l(v), for a symmetric, coercive form and for a general one."""

from __future__ import annotations

import dataclasses
from abc import ABC
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Float
from scipy.sparse.linalg import splu

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.equations.base import Equation
from rfem_core.equations.matrices import matrix_of
from rfem_core.equations.state import State
from rfem_core.fem.mean import balanced
from rfem_core.fem.operator import Operator
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.spaces import space_on
from rfem_core.fem.unknowns import System, Unknowns
from rfem_core.form.admissibility import has_semidefinite_blocks
from rfem_core.form.norms import norm_form
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.solver.pattern import Pattern
from rfem_core.util.errors import RfemError

# A pivot below this share of its diagonal entry is zero but for rounding.
LEAST_PIVOT = 1e-11


def linear_systems(operator: Operator, unknowns: Unknowns, other_loads: Sequence[Array] = ()) -> list[System]:
    """Return the system for the operator's own load, and with the same matrix one for each other load."""
    loads = [operator.load(), *other_loads]
    if operator.form.motions is not None:
        loads = [balanced(operator.space, operator.mesh, load) for load in loads]
    matrix = matrix_of(operator, unknowns)
    return [matrix.system(load) for load in loads]


class LinearSystemEquation(Equation, ABC):
    """An equation whose operator gives one linear system."""

    def systems(self, operator: Operator, other_loads: Sequence[Array] = ()) -> list[System]:
        return linear_systems(operator, self.unknowns, other_loads)

    def responses(self, operator: Operator, other_loads: Sequence[Array] = ()) -> tuple[list[Array], Array]:
        """Solve for its own load and for each other one, with zero Dirichlet data and one factorisation.

        The solver's status follows the solutions.
        """
        systems = self.systems(operator, other_loads)
        x, status = self.solver(systems[0].values, ops.stack([system.rhs for system in systems]))
        return [system.expand(x[i]) for i, system in enumerate(systems)], status

    def solve_with_boundary_values(self, mesh: Mesh, case: Case, rule: Rule, w: Array) -> Float[Array, "m nodes"]:
        """Superpose the usual solution and w, less the response to the load a(w, .)."""
        operator = self.operator(mesh, case, rule)
        (homogeneous_part, response), _ = self.responses(operator, [operator.residual(w) - operator.residual(0 * w)])
        return operator.completed(homogeneous_part) + w - response


class CoerciveEquation(LinearSystemEquation, ABC):
    """An equation whose form a(u, v) must be positive definite.

    A form that is written out may be negative at some points and still be coercive, so only its matrix can tell.
    """

    minimises_energy = True
    _cure_for_indefinite = ""

    @property
    def _needs_matrix_check(self) -> bool:
        return self.form.may_be_indefinite and not self.form.rigid_modes

    def check(self, case: Case) -> None:
        super().check(case)
        form = self.form
        if not self._needs_matrix_check:
            return
        if not _is_definite(self.pattern, np.asarray(self.on_host(self._matrix)(self.initial_at(case), case))):
            raise RfemError(
                f"The bilinear form of {form.name!r} is not coercive{form.at_label(case)}: its matrix is not "
                "positive definite, so the Ritz energy has no minimum. Weaken its negative terms, or add a support."
                + self._cure_for_indefinite
            )

    def is_admissible(self, case: Case) -> Array:
        passed = super().is_admissible(case)
        if not self._needs_matrix_check:
            return passed
        if self.runs_on_host and ops.namespace(case) is np:
            return passed & _is_definite(self.pattern, np.asarray(self._matrix(self.initial_at(case), case)))
        # The matrix is factorised on the host, and only if the blocks are negative at some point.
        values = self._matrix(self.form.placed(jax.device_put(self.initial), case), case)
        pattern, is_surely_definite = self.pattern, not self.sources and has_semidefinite_blocks(self.form, case)

        def is_definite(values: Array, is_sure: Array) -> np.ndarray:
            return np.array(bool(np.asarray(is_sure)) or _is_definite(pattern, np.asarray(values)))

        result = jax.ShapeDtypeStruct((), bool)
        return passed & jax.pure_callback(is_definite, result, values, is_surely_definite, vmap_method="sequential")

    def _matrix(self, mesh: Mesh, case: Case) -> Array:
        return self.systems(self.operator(mesh, self.case_for_checks(case), Rule(self.degree + 2)))[0].values


class LinearEquation(CoerciveEquation):
    """The equation whose solution minimises J(u). J is stationary there, so its gradient needs no adjoint solve."""

    is_condensed = True
    _cure_for_indefinite = " If it is meant to be indefinite, give those terms general=True."

    def _solve(self, mesh: Mesh, case: Case, rule: Rule, *, lifted: bool, adjoint: bool) -> State:
        inputs = (mesh, case) if adjoint else ops.stop_gradient((mesh, case))
        [homogeneous_part], status = self.responses(self.operator(*inputs, rule, lifted=lifted))

        def completed(mesh: Mesh, case: Case, homogeneous_part: Array) -> tuple[Array, Array, Array]:
            operator = self.operator(mesh, case, rule, lifted=lifted)
            u = operator.completed(homogeneous_part)
            stored, work = operator.stored_and_work(u)
            return u, stored - work, stored

        u, energy, stored = completed(mesh, case, homogeneous_part)
        if adjoint:
            energy = stationary(lambda *inputs: completed(*inputs)[1], mesh, case, homogeneous_part)
        else:
            u = ops.stop_gradient(u)
        return State(u, energy, ops.stop_gradient(stored), ops.stop_gradient(status))

    def solve_from(self, near: Float[Array, "m nodes"], mesh: Mesh, case: Case, rule: Rule) -> State:
        """Solve roughly for the correction of `near`, if the backend iterates."""
        is_pinned_anywhere = self.form.motions is not None  # then `near` has another value in that pin
        if (
            not (self.solver.backend.iterative and self.runs_on_host and self.pattern.size)
            or is_pinned_anywhere
            or self.sources
        ):
            return super().solve_from(near, mesh, case, rule)
        operator = self.operator(mesh, case, rule)
        with np.errstate(all="ignore"):
            u = operator.constrained(near)
            system = matrix_of(operator, self.unknowns).system(-operator.residual(u))
            x, status = self.solver.roughly(np.asarray(system.values), np.asarray(system.rhs))
            self.solver.raise_for(status, self.form.at_label(case))
            u = u + system.expand(x)
            stored, work = operator.stored_and_work(u)
        return State(u, stored - work, stored, status)


def stationary(energy: Callable[[Mesh, Case, Array], Array], mesh: Mesh, case: Case, unknowns: Array) -> Array:
    """Evaluate an energy without its first derivative in the unknowns, which is zero. Higher derivatives see them.

    JAX's caches keep a derivative rule, and all that it closes over. So the rule holds a traced program, and not the
    function, which would keep its problem alive.
    """
    program = jaxpr_as_fun(jax.make_jaxpr(energy)(mesh, case, unknowns))

    def traced(inputs: list[Array], unknowns: Array) -> Array:
        return program(*inputs, unknowns)[0]

    function = jax.custom_jvp(traced)

    @function.defjvp
    def _(primals: tuple[list[Array], Array], tangents: tuple[list[Array], Array]) -> tuple[Array, Array]:
        return jax.jvp(partial(traced, unknowns=primals[1]), primals[:1], tangents[:1])

    return function(jax.tree.leaves((mesh, case)), unknowns)


def _is_definite(pattern: Pattern, values: np.ndarray) -> bool:
    """Return whether elimination without pivoting meets only positive pivots."""
    if not pattern.size or not np.isfinite(values).all():
        return not pattern.size
    matrix = pattern.matrix(values).tocsc()
    try:
        factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((factors.U.diagonal()[factors.perm_c] > LEAST_PIVOT * np.abs(matrix.diagonal())).all())


class GeneralEquation(LinearSystemEquation):
    """Galerkin's method with no stabilisation, for a form that is not symmetric or not definite.

    Its energy is not stationary, so that too has a derivative only with `adjoint`. It is never lifted.
    """

    is_symmetric = False

    def _solve(self, mesh: Mesh, case: Case, rule: Rule, *, lifted: bool, adjoint: bool) -> State:
        if not adjoint:
            mesh, case = ops.stop_gradient((mesh, case))
        operator = self.operator(mesh, case, rule)
        [homogeneous_part], status = self.responses(operator)
        u = operator.completed(homogeneous_part)
        return State(u, operator.energy(u), *ops.stop_gradient((operator.stored(u), status)))

    @cached_property
    def _norm(self) -> Equation | None:
        """The equation of its norm, if only the matrix can show that this is a norm."""
        has_vector_terms = self.form.components > 1 and any(
            term.norm is not None and any(map(all, term.norm.shapes.blocks)) for term in self.form.terms
        )
        if not (self.form.may_be_indefinite or has_vector_terms):
            return None
        form = norm_form(self.form)
        terms = tuple(dataclasses.replace(term, may_be_indefinite=True) for term in form.terms)
        return LinearEquation(space_on(dataclasses.replace(form, terms=terms), self.initial, self.degree), None)

    def check(self, case: Case) -> None:
        super().check(case)
        form = self.form
        try:
            if self._norm is not None:
                self._norm.check(self.case_for_checks(case))
        except RfemError:
            raise RfemError(
                f"The form of {form.name!r} is not elliptic{form.at_label(case)}: its part in the gradients, "
                "with the terms that are not general, must be coercive. Give each term that is negative general=True."
            ) from None

    def is_admissible(self, case: Case) -> Array:
        passed = super().is_admissible(case)
        return passed if self._norm is None else passed & self._norm.is_admissible(self.case_for_checks(case))
