"""The equation that decides the coefficients of a solution."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, Self, TypeVar

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import compiler, ops
from rfem_core.arrays.types import Array, to_host
from rfem_core.equations.chain import SourceEquation
from rfem_core.equations.consistency import check_consistent, is_consistent
from rfem_core.equations.implicit import with_derivatives
from rfem_core.equations.state import START, State, worst_status
from rfem_core.fem.fields import FieldFunction, fields_in, requirements_of_fields, with_state
from rfem_core.fem.integrands import Integrand, energy_integrands, error_integrands
from rfem_core.fem.operator import Operator
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.space import Space
from rfem_core.fem.unknowns import Unknowns
from rfem_core.form.admissibility import check_admissible, is_admissible
from rfem_core.form.offset import without_offset
from rfem_core.form.terms import all_true
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import STATE, Case
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.names import written
from rfem_core.solver.backend import Backend, fastest_backend
from rfem_core.solver.linear import LinearSolver
from rfem_core.solver.pattern import Pattern
from rfem_core.solver.status import NOT_FINITE, SOLVED
from rfem_core.solver.symmetric_part import backend_for_tangents
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import RfemError
from rfem_core.util.terminal import show_stage

Returned = TypeVar("Returned")


class Equation(ABC):
    """One weak form on one space, with the solver for its matrices.

    Its `solve` is the pure function behind `solve`, `adapt` and `train`: a mesh and a case in, a `State` out.
    Each kind of equation is a subclass. `backend` is the one that was asked for, and None for `auto`.
    """

    # Whether the unknowns inside each cell are eliminated before the solve. That is safe for a definite matrix only.
    is_condensed = False
    is_symmetric = True
    # Whether the solution minimises its energy. It is then the best in its space, and no mesh makes it unstable.
    minimises_energy = False

    sources: tuple[SourceEquation[Equation], ...] = ()  # those of its fields, which `equation_of` adds

    def __init__(self, space: Space, backend: Backend | None) -> None:
        self.space = space
        self.form = space.form
        # The mesh before any node has moved, in the shape of the default parameters.
        self.initial: Mesh = space.initial
        self.degree = space.degree
        self.runs_on_host = space.runs_on_host
        self.backend = backend
        show_stage("numbering the unknowns")
        self.solver = LinearSolver(self._backend_for(self.pattern), self.pattern)

    def _backend_for(self, pattern: Pattern) -> Backend:
        if STATE in self.form.defaults:  # it is nonlinear, or the dual of a nonlinear one
            return backend_for_tangents(self.backend, pattern)
        return self.backend or fastest_backend(pattern)

    @cached_property
    def unknowns(self) -> Unknowns:
        return self.space.unknowns(is_condensed=self.is_condensed, is_symmetric=self.is_symmetric)

    @cached_property
    def pattern(self) -> Pattern:
        return self.unknowns.pattern

    def for_loads(self, count: int) -> Self:
        """Return the equation with the backend that `auto` picks for so many loads on each matrix."""
        pattern = copy.copy(self.pattern)
        pattern.load_count = max(count, pattern.load_count)
        if self.backend or (backend := self._backend_for(pattern)).name == self.solver.name:
            return self
        other = object.__new__(type(self))  # `copy` would look this very equation up again
        vars(other).update(vars(self), solver=LinearSolver(backend, pattern))
        return other

    def initial_at(self, case: Case) -> Mesh:
        return self.form.placed(self.initial, case)

    @property
    def typical_error(self) -> float:
        """The squared relative error that a smooth solution would have, within an order of magnitude or two."""
        return self.initial.cell_count ** (-2 * self.degree / self.form.dimension)

    # The operator

    def operator(self, mesh: Mesh, case: Case, rule: Rule, *, lifted: bool = False) -> Operator:
        return Operator(self.space, mesh, case, rule, lifted=lifted)

    def energy(self, operator: Operator, u: Float[Array, "m nodes"]) -> Array:
        """Return the energy that a solution reports."""
        return operator.energy(u)

    def support_forces(self, operator: Operator, u: Float[Array, "m nodes"]) -> Float[Array, "m nodes"]:
        """Return the force on each coefficient that a support holds. The other entries mean nothing."""
        return operator.near_supports().residual(u) - self.inertia(operator, u)

    def inertia(self, operator: Operator, u: Float[Array, "m nodes"]) -> Float[Array, "m nodes"]:
        """Return the load that u puts on itself, for each basis function. Only a mode has one."""
        return np.zeros(u.shape)

    def integrands(self, lifted: bool = False) -> list[Integrand]:
        """Return the parts of the energy that depend on the quadrature rule."""
        return energy_integrands(self.space, lifted)

    def error_integrands(self) -> list[Integrand]:
        """Return the parts of a(e, e) / 2, for the difference e from the exact solution."""
        return error_integrands(self.space)

    @property
    def depends_on_rule(self) -> bool:
        """Whether some part of what the optimisers minimise has no exact integral."""
        return bool(self.integrands(self.form.needs_lifting)) or any(s.equation.depends_on_rule for s in self.sources)

    @property
    def form_without_offset(self) -> WeakForm:
        """The form for u less a constant; see `form.offset`. A plugin may hold terms that this would change."""
        return without_offset(self.form) if self.runs_on_host else self.form

    @property
    def reference_form(self) -> WeakForm:
        """The form that an error estimate solves in a richer space."""
        return self.form_without_offset

    # Solving

    def solve(self, mesh: Mesh, case: Case, rule: Rule, *, lifted: bool = False, adjoint: bool = False) -> State:
        """Return the solution on a mesh.

        Its energy is differentiable in the mesh and the case. Its coefficients are so only with `adjoint`.
        With `lifted`, it takes the Dirichlet data exactly; see `fem.lifting`.
        """
        if not (self.sources or self.form.is_nonlinear):
            return self._solve(mesh, case, rule, lifted=lifted, adjoint=adjoint)
        sources, fields = self.solved_fields(mesh, case, rule)
        state = self._solve(mesh, self._with_fields(mesh, case, fields), rule, lifted=lifted, adjoint=adjoint)
        state = state._replace(sources=sources, fields=fields)
        held = ops.stop_gradient((mesh, self.case_at(mesh, case, state)))
        failures = [fails.any() for *_, fails in requirements_of_fields(self.space, *held)]
        failures += [~ops.namespace(field).isfinite(field).all() for field in ops.stop_gradient(fields)]
        has_failed = ~all_true([~failure for failure in failures])
        status = worst_status(
            state.status, [*(each.status for each in sources), ops.where(has_failed, NOT_FINITE, 0.0)]
        )
        return state._replace(status=status, energy=state.energy + ops.where(has_failed, np.nan, 0.0))

    @abstractmethod
    def _solve(self, mesh: Mesh, case: Case, rule: Rule, *, lifted: bool, adjoint: bool) -> State:
        """Return `solve`, for a case that holds the solutions of the sources."""

    @abstractmethod
    def solve_with_boundary_values(self, mesh: Mesh, case: Case, rule: Rule, w: Array) -> Float[Array, "m nodes"]:
        """Return the solution of a(u, v) = l(v) whose Dirichlet data are raised by w. Submodels are solved so."""

    def check(self, case: Case) -> None:
        """Raise an `RfemError` unless the problem is well posed for this case."""
        check_admissible(self.form, case)
        for source in self.sources:
            source.equation.check(case.parameters)
            source.check_cover(self.initial_at(case), case)
        if self.form.links or self.form.motions is not None:
            check_consistent(self.space, self.case_for_checks(case))

    def is_admissible(self, case: Case) -> Array:
        """Return what `check` finds, in a compiled program. What passes this and is ill posed makes the solve fail."""
        passed = is_admissible(self.form, case)
        for source in self.sources:
            passed = passed & source.equation.is_admissible(case.parameters)
        is_checked = self.form.links or self.form.motions is not None
        return passed & is_consistent(self.space, self.case_for_checks(case)) if is_checked else passed

    def is_minimum(self, mesh: Mesh, case: Case, rule: Rule, u: Array) -> Array:
        """Return whether a solution is no saddle of its energy. Only that of a nonlinear equation can be one."""
        return np.ones((), bool)

    def counterpart(self, mesh: Mesh, case: Case, rule: Rule, state: State, other: State) -> State:
        """Return the solution in `state` that stands for `other`, whose u is in the same space. Only modes differ."""
        return state

    def squared_error(self, of_u: Array, state: State, better: State) -> Array:
        """Return the squared relative error of a whole state, given that of its u and a better solution."""
        return of_u

    def solve_on_host(self, mesh: Mesh, case: Case, rule: Rule, *, lifted: bool = False) -> State:
        """Return `solve` as NumPy arrays. Raises a `SolverError` if it fails."""
        state = self.on_host(self._solve_with, rule, lifted)(mesh, case)
        if state.status != SOLVED:
            with np.errstate(all="ignore"):
                self.raise_for(mesh, case, state)
        return state

    def raise_for(self, mesh: Mesh, case: Case, state: State) -> None:
        """Raise an `RfemError` that says why a solve has failed."""
        self._raise_for_fields(mesh, case, state)
        self.solver.raise_for(state.status, self.form.at_label(case))

    def _raise_for_fields(self, mesh: Mesh, case: Case, state: State) -> None:
        for source, solved in zip(self.sources, state.sources):
            if solved.status != SOLVED:
                source.equation.raise_for(source.mesh_for(mesh, case), case.parameters, solved)
            source.check_cover(mesh, case)
        for term, message, points, fails in requirements_of_fields(self.space, mesh, self.case_at(mesh, case, state)):
            for point in np.asarray(points + 0 * fails)[:, np.asarray(fails + 0 * points[0]) > 0].T[:1]:
                raise RfemError(
                    f"In {self.form.case_label(case)}, {term.label} fails at x = {written(point)}: {message}."
                )

    def solve_from(self, near: Float[Array, "m nodes"], mesh: Mesh, case: Case, rule: Rule) -> State:
        """Return `solve_on_host`; or where that saves time, a state whose error is a tiny share of that of `near`."""
        return self.solve_on_host(mesh, case, rule)

    def _solve_with(self, rule: Rule, lifted: bool, mesh: Mesh, case: Case) -> State:
        return self.solve(mesh, case, rule, lifted=lifted)

    # Fields

    @property
    def is_iterated(self) -> bool:
        """Whether a solve runs Newton's method, for this equation or for a field."""
        return self.form.is_nonlinear or any(source.equation.is_iterated for source in self.sources)

    def case_at(self, mesh: Mesh, case: Case, state: State) -> Case:
        """Return the case with all that the coefficients read of a solution: its fields, and the solution itself."""
        if not self.form.has_fields:
            return case
        case = self._with_fields(mesh, case.without(STATE) if self.form.is_nonlinear else case, state.fields)
        return with_state(self.space, mesh, fields_in(self.space, mesh, case), state.u)

    def case_for_checks(self, case: Case) -> Case:
        """Return the case with the fields that the initial mesh gives."""
        mesh, rule = self.initial_at(case), Rule(self.degree + 2)
        with np.errstate(all="ignore"):
            return self._with_fields(mesh, case, self.solved_fields(mesh, case, rule)[1])

    def with_derivatives(self, mesh: Mesh, case: Case, rule: Rule, state: State) -> State:
        """Return a solution whose u and fields have their derivatives in the mesh and the case."""
        sources, fields = self._fields(mesh, case, rule, state.sources)
        case = self._with_fields(mesh, case.without(STATE, START), fields)
        return state._replace(u=with_derivatives(self, mesh, case, rule, state.u), sources=sources, fields=fields)

    def stages(self, mesh: Mesh, case: Case, state: State) -> Iterator[tuple[Equation, Mesh, Case, State]]:
        """Yield this equation and all that it reads, each with its mesh, its `case_at` and its solution."""
        yield self, mesh, self.case_at(mesh, case, state), state
        for source, solved in zip(self.sources, state.sources):
            yield from source.equation.stages(source.mesh_for(mesh, case), case.parameters, solved)

    def solved_fields(self, mesh: Mesh, case: Case, rule: Rule) -> tuple[tuple[State, ...], tuple[Array, ...]]:
        """Solve the sources, and return the `sources` and the `fields` of a state."""
        held_mesh, held = ops.stop_gradient((mesh, case))
        solved = [
            source.equation.solve(source.mesh_for(held_mesh, held), source.case_for(held, i), rule)
            for i, source in enumerate(self.sources)
        ]
        return self._fields(mesh, case, rule, solved)

    def _fields(
        self, mesh: Mesh, case: Case, rule: Rule, solved: Sequence[State]
    ) -> tuple[tuple[State, ...], tuple[Array, ...]]:
        """Return the `sources` and the `fields` of a state, with their derivatives."""
        states = tuple(
            source.equation.with_derivatives(source.mesh_for(mesh, case), case.parameters, rule, state)
            for source, state in zip(self.sources, solved)
        )
        return states, tuple(source.field(mesh, case, state.u) for source, state in zip(self.sources, states))

    def _with_fields(self, mesh: Mesh, case: Case, fields: Sequence[Array]) -> Case:
        return case | {source.key: FieldFunction(self.space, mesh, u) for source, u in zip(self.sources, fields)}

    # Running

    def compiled(self, function: Callable[..., Any], *, is_sweep: bool = False) -> Any:
        """Compile a whole program for this equation, as training and sweeps do."""
        older_generator = self.form.dimension > 1 and not is_sweep
        return compiler.jit(function, pointwise=self.depends_on_rule, older_generator=older_generator)

    def on_host(self, function: Callable[..., Returned], *settings: Hashable) -> Callable[..., Returned]:
        """Return `function(*settings, ...)` as a function of NumPy arrays. It is compiled only for a plugin's space."""
        runnable = partial(function, *settings) if self.runs_on_host else self._program(function, settings)

        def run(*arguments: Any) -> Returned:
            with np.errstate(all="ignore"):  # a failure shows as a status or as NaN, as it does in JAX
                return to_host(runnable(*arguments))

        return run

    @cached_on_owner
    def _program(self, function: Callable[..., Any], settings: tuple[Hashable, ...]) -> Any:
        return self.compiled(partial(function, *settings))
