"""The residual r(v) = l(v) - a(u, v) of a general problem, in the dual of the norm g of `problem.general`.

That is |phi|, with g(phi, v) = r(v) for all v of a higher degree. The error of u is at most that wherever the form
is coercive, as it is for a flow.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array
from rfem_core.equations.discretisation import Discretisation, discretise
from rfem_core.estimates.oscillation import oscillation
from rfem_core.fem import assembly
from rfem_core.fem.assembler import completed, space_of, systems, systems_for
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.space import Space
from rfem_core.form.general import may_resonate, residual_form
from rfem_core.form.lowering.snapshots import with_form
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import ParameterDict
from rfem_core.mesh.base import Mesh
from rfem_core.problem.parameters import ParameterVector
from rfem_core.solver.status import INACCURATE


class Residual(NamedTuple):
    """Half its square, with all that the space misses of the data; and the solution that it belongs to."""

    size: Array
    u: Float[Array, "m nodes"]
    status: Array


def _extra_degrees(form: WeakForm) -> int:
    """On a cell about whose middle u is even, so is its residual, and an odd function alone would not see that.

    One more degree will do only for a plain flow, whose residual has a lower degree along the flow than u has.
    """
    in_cells = [term for term in form.terms if term.on is None and term.has_blocks]
    is_plain = not any(term.acts_on_value or term.varies for term in in_cells)
    return 1 if is_plain and form.dimension > 1 else 2


def _allowed(space: Space, mesh: Mesh, v: Array) -> Array:
    """A test function that follows its rollers as the mesh moves."""
    return v if space.rollers is None else space.rollers.projected(mesh, v)


class ResidualNorm:
    """For `form`, which has the pattern of the discretisation, and so can use its solver."""

    def __init__(self, discretisation: Discretisation, form: WeakForm) -> None:
        self.form = form
        self.extra = extra = _extra_degrees(form)
        self.solver = discretisation.solver
        problem = with_form(discretisation.problem, form)
        initial, degree = discretisation.initial, discretisation.degree
        self.assembler, self._rich = (type(discretisation.assembler)(problem, initial, degree + k) for k in (0, extra))
        self.space, self.rich_space = space_of(self.assembler), space_of(self._rich)
        self.tests = discretise(
            with_form(problem, residual_form(form)), initial.topology, degree + extra, discretisation.backend
        )

    def rich_rule(self, rule: Rule) -> Rule:
        return rule._replace(size=rule.size + self.extra)

    def represented(self, mesh: Mesh, p: ParameterDict, rule: Rule, r: Callable[[Array], Array]) -> tuple[Array, Array]:
        """phi for a function r of the rich coefficients, and the status."""
        load = ops.gradient(r, np.zeros((self.form.components, self.rich_space.node_count)), mesh, dict(p))
        [system] = systems_for(space_of(self.tests.assembler), mesh, p, self.rich_rule(rule), [load])
        x, status = self.tests.solver(system.values, system.rhs)
        # Only the solution's own solver knows what its backend raised.
        return system.expand(x), ops.namespace(status).minimum(status, INACCURATE)

    def _with_data(self, mesh: Mesh, p: ParameterDict, u: Array) -> tuple[Array, Array]:
        """u in the rich space, and what the richer interpolant of the Dirichlet data adds to it."""
        raised = self.rich_space.raised(self.space, u)
        if not self.form.needs_lifting or self.form.rollers:
            return raised, np.zeros(raised.shape)
        return raised, ops.where(self.rich_space.free(mesh), 0.0, self._rich.prescribed(mesh, p) - raised)

    def __call__(self, mesh: Mesh, parameters: ParameterVector, rule: Rule) -> Residual:
        """|phi|^2 / 2 = r(phi) - g(phi, phi) / 2 is stationary in phi. Less the residual of Galerkin's equations for
        the adjoint z, with a(w, z) = a(w, phi) for all w, it is stationary in u too. So all three are constants here.
        """
        space, rich, rich_rule = self.space, self.rich_space, self.rich_rule(rule)
        held_mesh, p = ops.stop_gradient(mesh), self.form.named(ops.stop_gradient(parameters))
        [system] = systems(self.assembler, held_mesh, p, rule, False, [])
        x, status = self.solver(system.values, system.rhs)
        u = completed(self.assembler, mesh, p, system.expand(x))
        raised, missed = self._with_data(mesh, p, u)

        held_u = ops.stop_gradient(raised + missed)
        phi, rich_status = self.represented(
            held_mesh, p, rule, lambda v: -assembly.defect(rich, held_mesh, p, held_u, v, rich_rule)
        )

        phi = _allowed(rich, mesh, phi)
        stored, _ = self.tests.assembler.energy(mesh, p, phi, rich_rule, False)
        # Its value is g(phi, phi) / 2 itself, in which nothing cancels.
        size = ops.with_value(stored, -assembly.defect(rich, mesh, p, raised + missed, phi, rich_rule) - stored)
        size = size + self._hidden(mesh, p, missed, rule)

        # Near a resonance, a mesh could lower the residual by detuning the solution. So the gradient is that of the
        # residual over the size of u.
        share = None
        if may_resonate(self.form):
            own_size, _ = self.assembler.energy(mesh, p, u, rule, False)
            share = ops.stop_gradient(size) / (ops.stop_gradient(own_size) + TINY)
            size = ops.with_value(size, size - share * own_size)

        held_phi = ops.stop_gradient(phi)

        def pulled(w: Array) -> Array:
            by_phi = assembly.product(rich, held_mesh, p, rich.raised(space, w), held_phi, rich_rule)
            return by_phi if share is None else by_phi + share * self.assembler.energy(held_mesh, p, w, rule, False)[0]

        pull = ops.gradient(pulled, ops.stop_gradient(u), held_mesh, held_phi)
        z, adjoint_status = self.solver(system.values, space.restricted(held_mesh, pull), transposed=True)
        galerkin = assembly.defect(space, mesh, p, u, _allowed(space, mesh, system.expand(z)), rule)
        statuses = ops.stack([status, rich_status, adjoint_status])
        return Residual(ops.with_value(size, size + galerkin), ops.stop_gradient(u), statuses.max())

    def _hidden(self, mesh: Mesh, p: ParameterDict, missed: Array, rule: Rule) -> Array:
        """Half the square of what the rich space does not see of the loads, and of the error in the Dirichlet data."""
        size = oscillation(self.space, self.tests.form, mesh, p, rule) / 2
        if not self.form.needs_lifting:
            return size
        energy, rich_rule = self.tests.assembler.energy, self.rich_rule(rule)
        return (
            size
            + energy(mesh, p, missed, rich_rule, False)[0]
            + energy(mesh, p, np.zeros(missed.shape), rich_rule, True)[0] / 2
        )
