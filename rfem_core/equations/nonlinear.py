"""The nonlinear equation r(u) = 0: for the minimum of an energy, and for a general residual."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.elimination import inverse_factor
from rfem_core.arrays.types import Array
from rfem_core.equations.base import Equation
from rfem_core.equations.implicit import tangent_system, with_derivatives
from rfem_core.equations.linear import stationary
from rfem_core.equations.newton import Newton, Progress
from rfem_core.equations.state import START, State
from rfem_core.fem.operator import Operator
from rfem_core.fem.quadrature import Rule
from rfem_core.kernels.case import STATE, Case
from rfem_core.mesh.base import Mesh
from rfem_core.solver.status import NOT_CONVERGED, SOLVED
from rfem_core.util.errors import SolverError

KRYLOV_SIZE = 6  # on the host, the tangent is tested for a negative direction in a space of this dimension


class NonlinearEquation(Equation):
    """Newton's method for a residual that has no energy. Its derivatives are those of the converged equation."""

    is_symmetric = False

    def _solve(self, mesh: Mesh, case: Case, rule: Rule, *, lifted: bool, adjoint: bool) -> State:
        lifted &= self.minimises_energy
        held = self.operator(*ops.stop_gradient((mesh, case)), rule, lifted=lifted)
        newton = Newton(held, self.unknowns, self.solver, self._start(held))
        u, status, progress = newton.solve(self._near(held))
        unknowns, case = u - held.prescribed(), case.without(STATE, START)

        def energy_of(mesh: Mesh, case: Case, unknowns: Array) -> Array:
            operator = self.operator(mesh, case, rule, lifted=lifted)
            return operator.energy(operator.completed(unknowns))

        u = held.completed(unknowns)
        stored = self.operator(held.mesh, held.case, rule).at(u).stored(u)
        if not adjoint:
            energy = energy_of(mesh, case, unknowns) if self.minimises_energy else held.energy(u)
        else:
            u = with_derivatives(self, mesh, case, rule, u)
            operator = self.operator(mesh, case, rule)
            energy = (
                stationary(energy_of, mesh, case, u - operator.prescribed())
                if self.minimises_energy
                else operator.energy(u)
            )
        return State(u, energy, stored, status, progress=progress)

    def _start(self, operator: Operator) -> Float[Array, "m nodes"]:
        """Return the problem's `initial`; or else the undeformed body, or the mean of the boundary data."""
        form, space, mesh, case = self.form, self.space, operator.mesh, operator.case
        if form.initial is not None:
            initial = form.initial
            start = space.interpolate(mesh, lambda points: initial(points.T, case))
            return start if space.representatives is None else start[:, space.representatives]
        if any(term.law is not None and term.law.is_finite_strain for term in form.terms):
            return space.constant(mesh, np.zeros(form.components))
        means = []
        for i in range(form.components):
            values = [d.data(form.anchor(d)[:, None], case).sum() for d in form.boundary_data if d.component == i]
            means.append(ops.total(values) / max(len(values), 1))
        xp = ops.namespace(means)
        return space.constant(mesh, xp.nan_to_num(xp.asarray(means), posinf=0.0, neginf=0.0))

    def _near(self, operator: Operator) -> Float[Array, "m nodes"] | None:
        """Return what the case knows of the solution. One with a zero mean would have another value in its pins."""
        case = operator.case
        if self.form.motions is not None or not (STATE in case or START in case):
            return None
        if STATE in case:
            return case[STATE].u
        state, mesh = case[START]
        return state.u if mesh is None else self.space.carried(mesh, state.u, operator.mesh)

    def solve_from(self, near: Float[Array, "m nodes"], mesh: Mesh, case: Case, rule: Rule) -> State:
        return self.solve_on_host(mesh, self.operator(mesh, case, rule).at(near).case, rule)

    def solve_with_boundary_values(self, mesh: Mesh, case: Case, rule: Rule, w: Array) -> Float[Array, "m nodes"]:
        operator = _WithBoundaryValues(self.space, mesh, case, rule)
        operator.boundary_values = w
        start = self._near(operator)
        with np.errstate(all="ignore"):
            return Newton(operator, self.unknowns, self.solver, w if start is None else start).solve(None)[0]

    def raise_for(self, mesh: Mesh, case: Case, state: State) -> None:
        if state.status == NOT_CONVERGED and all(source.status == SOLVED for source in state.sources):
            self._raise_for_fields(mesh, case, state)
            assert state.progress is not None
            raise SolverError(self._failure(mesh, self.case_at(mesh, case, state), Progress(*state.progress)))
        super().raise_for(mesh, case, state)

    def _failure(self, mesh: Mesh, case: Case, progress: Progress) -> str:
        """Return how far Newton's method got, with the likely cause and its cure."""
        laws = [term.law for term in self.form.terms if term.law is not None]
        operator = self.operator(mesh, case, Rule(self.degree + 2))
        if not np.isfinite(operator.residual(self._start(operator))[operator.free()]).all():
            cause = (
                "A term gives NaN or infinity at the start, which by default is a constant. Look for a root, "
                "logarithm or division outside its range, or start elsewhere with `initial`."
            )
        elif any(law.is_finite_strain for law in laws) and (progress.met_nan or progress.reached > 0):
            cause = (
                "Beyond that, the deformation inverts the material, or the body buckles or snaps through at a fold. "
                "Lower the load, or check the material's law."
            )
        elif progress.reached > 0:
            cause = (
                "Just beyond that lies a fold (a limit point), or a term leaves its range, so the full load may have "
                "no solution. The share counts from the start of the method, so it need not be that of your parameter. "
                "Lower the load; or if there is a solution far from here, start near it with `initial`."
            )
        else:
            cause = (
                "The load may be far past a fold, so that there is no solution. Check too that the solution is held in "
                "place, and that the terms have the right signs. If so, start nearer to the solution with `initial`."
            )
        return (
            f"Newton's method did not converge for {self.form.case_label(case)}: in {int(progress.steps)} steps, it "
            f"reached {np.floor(1000 * progress.reached) / 10:g}% of the load. {cause}"
        )


class _WithBoundaryValues(Operator):
    boundary_values: Array

    def prescribed(self) -> Float[Array, "m nodes"]:
        return super().prescribed() + self.boundary_values


class EnergyEquation(NonlinearEquation):
    """The minimum of an energy J. That is stationary there, so its gradient needs no adjoint solve."""

    is_condensed = True
    is_symmetric = True
    minimises_energy = True

    def is_minimum(self, mesh: Mesh, case: Case, rule: Rule, u: Array) -> Array:
        """Return whether the tangent seems positive definite.

        Cholesky's method fails if it is not. For other solvers, the tangent is projected on a Krylov space of its
        inverse, which holds the directions of least stiffness.
        """
        if not self.pattern.size or all(
            term.law.is_convex if term.law else not term.may_be_indefinite for term in self.form.terms
        ):
            return np.ones((), bool)
        operator = self.operator(mesh, case, rule)
        if not (tangent := operator.jacobian(u)).is_compiled and tangent.is_nowhere_negative():
            return np.ones((), bool)
        system = tangent_system(operator, self.unknowns, u, np.zeros(u.shape))
        xp, scales = ops.namespace(system.values), ops.absolute(system.values[: self.pattern.size]) ** 0.5
        directions, responses = list[Array](), list[Array]()
        response: Array = np.random.default_rng(0).normal(0.3, 1.0, (self.pattern.size,))
        for _ in range(min(KRYLOV_SIZE if xp is np else 1, self.pattern.size)):
            for direction in 2 * directions:  # twice, since rounding undoes once
                response = response - (response @ direction) * direction
            directions.append(response / xp.linalg.norm(response))
            response = scales * self.solver(system.values, scales * directions[-1]).x
            responses.append(response)
        projected = ops.stack(directions) @ ops.stack(responses).T
        return xp.isfinite(inverse_factor((projected + projected.T)[None])).all()
