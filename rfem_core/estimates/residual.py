"""The residual r(v) = l(v) - a(u, v) of a general problem, in the dual of the norm g of `form.norms`.

That dual norm is |phi|, where g(phi, v) = r(v) for all v of a higher degree. It bounds the error of u wherever the form
is coercive, as it is for a flow.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from operator import methodcaller
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array
from rfem_core.equations.base import Equation
from rfem_core.equations.choice import equation_of
from rfem_core.equations.state import worst_status
from rfem_core.fem.bilinear import coefficients_at
from rfem_core.fem.operator import Operator
from rfem_core.fem.patch import Patch
from rfem_core.fem.pieces import Piece
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.space import Space
from rfem_core.fem.spaces import space_on
from rfem_core.form.norms import diffusion_of, may_resonate, reaction_of, residual_form
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import STATE, Case
from rfem_core.mesh.base import Mesh
from rfem_core.util.caching import cached_on_owner

EXTRA_POINTS = 2  # the least quadrature points along an axis, beyond the degree, for the oscillation
MOLLIFIER_POINTS = 8  # the least points along an axis for a mollified load, which the guard does not see
SMOOTH_SHARE = 1e-30  # of the largest squared oscillation in any cell: below this, a load counts as smooth


class Residual(NamedTuple):
    """Half the squared residual, with all that the space misses of the data; and the solution that it belongs to."""

    size: Array
    u: Float[Array, "m nodes"]
    status: Array


def _extra_degrees(form: WeakForm) -> int:
    """Return by how many degrees the test functions exceed u.

    Where u is even about the middle of a cell, so is its residual, which one more odd function would not see. One
    degree is enough only for a plain flow, whose residual has a lower degree along the flow than u has.
    """
    in_cells = [term for term in form.terms if term.on is None and term.has_blocks]
    is_plain = not any(term.acts_on_value or term.varies for term in in_cells)
    return 1 if is_plain and form.dimension > 1 else 2


class ResidualNorm:
    """Measures the residual of `form`, which has the pattern of the equation, and so can use its solver."""

    def __init__(self, equation: Equation, form: WeakForm) -> None:
        self.form = form
        self.extra = _extra_degrees(form)
        self._unknowns, self._solver = equation.unknowns, equation.solver
        initial, degree = equation.initial, equation.degree
        self.space, self.rich_space = (space_on(form, initial, degree + k) for k in (0, self.extra))
        self._tests = equation_of(residual_form(form), initial.topology, degree + self.extra, equation.backend)

    def rich_operator(self, mesh: Mesh, case: Case, rule: Rule) -> Operator:
        return Operator(self.rich_space, mesh, case, self._rich_rule(rule))

    def _rich_rule(self, rule: Rule) -> Rule:
        return rule._replace(size=rule.size + self.extra)

    def represented(self, mesh: Mesh, case: Case, rule: Rule, r: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Return the Riesz representative phi of a linear function r on the rich space, and the solver's status."""
        load = ops.gradient(r, np.zeros((self.form.components, self.rich_space.node_count)), mesh, case)
        g = self._tests.operator(mesh, case, self._rich_rule(rule))
        system = self._tests.unknowns.assemble(g.jacobian(), g.free()).system(load)
        x, status = self._tests.solver(system.values, system.rhs)
        return system.expand(x), status

    def _with_data(self, rich: Operator, u: Array) -> tuple[Array, Array]:
        """Return u in the rich space, and what the richer interpolant of the Dirichlet data adds to it."""
        raised = self.rich_space.raised(self.space, u)
        if not self.form.needs_lifting or self.form.rollers:
            return raised, np.zeros(raised.shape)
        return raised, ops.where(rich.free(), 0.0, rich.prescribed() - raised)

    def __call__(self, mesh: Mesh, case: Case, rule: Rule) -> Residual:
        """Solve on a mesh, and return the residual with its derivative in the mesh.

        |phi|^2 / 2 = r(phi) - g(phi, phi) / 2 is stationary in phi. Take off the residual of Galerkin's equations for
        the adjoint z, which has a(w, z) = a(w, phi) for all w, and it is stationary in u too. So u, phi and z are
        solved for on a mesh that is held constant. The fields of the case come with their derivatives; and so does the
        solution of a nonlinear form, which is one of them.
        """
        case = ops.stop_gradient(case.without_fields) | case.fields
        held_mesh, held_case = ops.stop_gradient((mesh, case))
        operator, held = (Operator(self.space, *either, rule) for either in ((mesh, case), (held_mesh, held_case)))
        rich, held_rich = self.rich_operator(mesh, case, rule), self.rich_operator(held_mesh, held_case, rule)

        if self.form.is_nonlinear:
            u = case[STATE].u
        else:
            matrix = self._unknowns.assemble(held.jacobian(), held.free())
            system = matrix.system(held.load())
            x, status = self._solver(system.values, system.rhs)
            u = operator.completed(system.expand(x))

        raised, missed = self._with_data(rich, u)
        held_u = ops.stop_gradient(raised + missed)
        phi, rich_status = self.represented(held_mesh, held_case, rule, lambda v: -held_rich.tested(held_u, v))
        phi = rich.admissible(phi)
        stored = self._tests.operator(mesh, case, rich.rule).stored(phi)
        # Its value is g(phi, phi) / 2 itself, in which nothing cancels.
        size = ops.with_value(stored, -rich.tested(raised + missed, phi) - stored)
        size = size + self._hidden(mesh, case, missed, rule)
        if self.form.is_nonlinear:
            return Residual(size, ops.stop_gradient(u), rich_status)
        # Near a resonance, a mesh could lower the residual by detuning the solution. So the gradient is that of the
        # residual over the size of u.
        share = None
        if may_resonate(self.form):
            size_of_u = operator.stored(u)
            share = ops.stop_gradient(size) / (ops.stop_gradient(size_of_u) + TINY)
            size = ops.with_value(size, size - share * size_of_u)

        held_phi = ops.stop_gradient(phi)

        def adjoint_work(w: Array) -> Array:
            by_phi = held_rich.jacobian().product(self.rich_space.raised(self.space, w), held_phi)
            return by_phi if share is None else by_phi + share * held.stored(w)

        adjoint = matrix.system(ops.gradient(adjoint_work, ops.stop_gradient(u), held_mesh, held_phi))
        z, adjoint_status = self._solver(adjoint.values, adjoint.rhs, transposed=True)
        galerkin = operator.tested(u, operator.admissible(adjoint.expand(z)))
        status = worst_status(ops.stack([status, adjoint_status]).max(), [rich_status])
        return Residual(ops.with_value(size, size + galerkin), ops.stop_gradient(u), status)

    def _hidden(self, mesh: Mesh, case: Case, missed: Array, rule: Rule) -> Array:
        """Return half the square of what the rich space misses of the loads, and of the Dirichlet data."""
        size = oscillation(self.space, self._tests.form, mesh, case, rule) / 2
        if not self.form.needs_lifting:
            return size
        plain, lifted = (self._tests.operator(mesh, case, self._rich_rule(rule), lifted=flag) for flag in (False, True))
        return size + plain.stored(missed) + lifted.stored(np.zeros(missed.shape)) / 2


@cached_on_owner
def _varying_loads(space: Space) -> list[Piece]:
    pieces = []
    for piece in space.all_pieces:
        terms = tuple(
            term
            for term in piece.terms
            if term.has_loads and ((term.varies and not term.varies_by_fields_alone) or term.mollifier is not None)
        )
        if terms and piece.dimension:
            pieces.append(piece.with_terms(terms))
    return pieces


@lru_cache(maxsize=64)
def _remainder(degree: int, rule: Rule) -> Float[np.ndarray, "q q"]:
    """Return the matrix that takes values at the points to their difference from the nearest polynomial."""
    nodes, weights = map(np.asarray, rule.points())
    basis = np.polynomial.legendre.legvander(2 * nodes - 1, degree)
    return np.eye(len(nodes)) - basis @ np.linalg.solve(basis.T * weights @ basis, basis.T * weights)


@lru_cache(maxsize=64)
def _integrated(degree: int, rule: Rule) -> Float[np.ndarray, "q-1 q"]:
    """Return the matrix M for which |M f|^2 is the variance of the running integral of the `_remainder` of f."""
    nodes, weights = map(np.asarray, rule.points())
    running, gaps = np.cumsum(weights[:, None] * _remainder(degree, rule), axis=0)[:-1], np.diff(nodes)
    return np.sqrt(gaps)[:, None] * (running - gaps @ running)


def oscillation(space: Space, norm: WeakForm, mesh: Mesh, case: Case, rule: Rule) -> Array:
    """Return the squared data oscillation: the part of the loads that no polynomial in a cell can show.

    Without it, an optimiser would hide a narrow source in a large cell. Along each line of points in a cell, the
    squared remainder of a load has the weight 1 / (k w^2 + c), for the diffusion k and the reaction c of `norm`.
    The wave number w is the size of the remainder over that of its integral, which is exact in 1D without c.
    """
    parts: list[Array] = [np.zeros(())]
    for piece in _varying_loads(space):
        least = MOLLIFIER_POINTS if any(term.mollifier for term in piece.terms) else 0
        piece_rule = rule._replace(size=max(rule.size, space.degree + EXTRA_POINTS, least))
        parts += _in_piece(space, norm, piece, piece.patch(mesh, piece_rule), case, piece_rule)
    return ops.total(parts)


def _in_piece(space: Space, norm: WeakForm, piece: Piece, patch: Patch, case: Case, rule: Rule) -> list[Array]:
    axes = piece.dimension

    def on_grid(array: Array) -> Array:
        """Reshape to an axis of points for each axis of the cell, and then an axis of cells."""
        return ops.broadcast_to(array, patch.weights.shape).reshape(*[rule.size] * axes, -1)

    blocks = coefficients_at(norm, [term for term in norm.terms if term.on is None], patch, case).blocks
    diffusion, reaction = on_grid(diffusion_of(blocks, norm.dimension)), on_grid(reaction_of(blocks))
    diffusion = diffusion + ~(diffusion > 0)  # in a hole
    loads = coefficients_at(space.form, piece.terms, patch, case).loads
    weights, points = on_grid(patch.weights), [on_grid(x) for x in patch.points]
    parts = []
    for axis in range(axes):
        along = methodcaller("sum", axis, keepdims=True)
        ends = [ops.sliced(x, axis, rule.size - 1, None) - ops.sliced(x, axis, 0, 1) for x in points]
        measure, squared_length = along(weights), ops.total(end**2 for end in ends)
        # The graded rule has points so near the tip of a simplex that they round to one.
        squared_length = squared_length + ~(squared_length > 0)
        k, c = along(diffusion) / rule.size, along(reaction) / rule.size
        for a, load in loads.items():
            values = [on_grid(component) for component in load]
            unseen = _squares(_remainder(space.degree, rule), values, axis)
            unseen = along(weights * unseen) / (measure + ~(measure > 0))
            if a:
                parts.append((measure * unseen / k).sum())
                continue
            integral = along(_squares(_integrated(space.degree - 1, rule), values, axis))
            floor = SMOOTH_SHARE * ops.stop_gradient(unseen).max() + TINY**0.25
            stiffness = k * (unseen + floor) / (integral + floor) / squared_length + c
            if axes < norm.dimension:  # on a face it reaches into the domain for 1 / w
                stiffness = (k * stiffness) ** 0.5
            parts.append((measure * unseen / stiffness).sum())
    return parts


def _squares(matrix: np.ndarray, components: Sequence[Array], axis: int) -> Array:
    return ops.total(ops.contract(matrix, component, axis) ** 2 for component in components)
