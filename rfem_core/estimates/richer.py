"""The solution u_rich in a richer space, and its distance from a given solution u.

The estimates rest on the saturation assumption (Bank and Smith, 1993): that u_rich has far less error than u.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array, to_host
from rfem_core.equations.base import Equation
from rfem_core.equations.choice import equation_of
from rfem_core.equations.guard import (
    ESTIMATING,
    QUADRATURE_TOLERANCE,
    CheckedState,
    auxiliary_demand,
    checked_solve,
    rule_for_cases,
)
from rfem_core.equations.norm import Norm, norm_of
from rfem_core.equations.state import State
from rfem_core.estimates.point_forces import excluded_balls, stored_outside
from rfem_core.fem.integrands import cell_energies
from rfem_core.fem.quadrature import Rule
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.outputs.sampling import Result
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import RfemError, SolverError

OFFSET_ROUNDING = 1e-12  # of the offset of a solution: a smaller difference of coefficients is rounding
HIDDEN_SHARE = 0.3  # of the squared estimate: the energy of the data that quadrature may miss
HARMLESS_SHARE = 0.1  # of the squared estimate: a smaller miss of the quadrature needs no warning
MIN_HIDDEN = 10 * QUADRATURE_TOLERANCE  # a smaller miss of the quadrature never matters


class Comparison(NamedTuple):
    """The relative error of u, the coefficients of u_rich - u in the richer space, and the norm of u_rich."""

    error: Array
    difference: Array
    norm: Norm


class Richer(NamedTuple):
    """The solution in the richer space."""

    mesh: Mesh
    better: CheckedState
    comparison: Comparison


class OnTrueSurface(NamedTuple):
    """The richer solution on the surface that curved cells stand for, and its change there, at fixed points."""

    mesh: Mesh
    state: State
    difference: np.ndarray
    point: np.ndarray  # where the two surfaces lie farthest apart


class Estimator:
    """Estimates the errors of one equation. `rich` is its equation in the richer space, without the offset.

    `enriched(mesh)` gives the mesh and the degree of that space.
    """

    def __init__(self, equation: Equation, enriched: Callable[[Mesh], tuple[Mesh, int]]) -> None:
        self.equation = equation
        # Found now, since a compiled program may be the first to ask.
        excluded_balls(equation, equation.form.defaults)
        self._enriched = equation.on_host(enriched)
        self._demand = auxiliary_demand(equation, ESTIMATING)
        fine, degree = self._enriched(equation.initial)
        try:
            self.rich = equation_of(equation.reference_form, fine.topology, int(degree), None)
        except RfemError as error:
            raise RfemError(f"The error estimate needs a richer space than fits. {error}") from None

    def _embedded(self, mesh: Mesh, case: Case, u: Array, fine: Mesh) -> tuple[Array, Array]:
        """Return u in the richer space, which may leave out an offset; and the least size of each component of u."""
        space, form, rich = self.equation.space, self.equation.form, self.rich
        ones = space.constant(mesh, np.ones(form.components))
        offset = ops.where(ones > 1 / 2, ops.absolute(u), np.inf).min(1, keepdims=True)
        if rich.form.offset not in (None, form.offset):
            u = u - rich.form.offset.constant(case)[:, None] * ones
        return rich.space.embedded(fine, space, mesh, u), offset

    def _compare(
        self, rule: Rule, mesh: Mesh, case: Case, state: State, fine: Mesh, better: State
    ) -> tuple[State, Comparison]:
        """Return the counterpart u_rich of u among the richer solutions, and |u_rich - u| / |u_rich|.

        The difference is integrated itself, since a difference of energies would cancel.
        """
        rich, (embedded, offset) = self.rich, self._embedded(mesh, case, state.u, fine)
        case = rich.case_at(fine, case, better)
        better = rich.counterpart(fine, case, rule, better, state._replace(u=embedded))
        difference = better.u - embedded
        difference = ops.where(ops.absolute(difference) <= OFFSET_ROUNDING * offset, 0.0, difference)
        gap = rich.operator(fine, case, rule).stored(difference)
        norm = norm_of(rich, rule, fine, case, better)
        if (balls := excluded_balls(self.equation, case)) is not None:
            varying = better.u - rich.space.constant(fine, norm.offset)
            gap, size = (stored_outside(rich.space, fine, case, v, balls) for v in (difference, varying))
            norm = norm._replace(size=ops.where(size > 2 * norm.savings, size - norm.savings, size))
        square = ops.at_least(gap, 0.0) / (ops.at_least(norm.size, 0.0) + TINY)
        return better, Comparison(self.equation.squared_error(square, state, better) ** 0.5, difference, norm)

    def solved(self, result: Result) -> Richer:
        """Solve in the richer space. The quadrature is tightened if its miss could hide more than the estimate."""
        mesh, case, state = to_host((result.mesh, result.case, result.state))
        fine, _ = self._enriched(mesh)
        rule, near = None, None
        if self.rich.solver.backend.iterative and not self.rich.form.is_nonlinear:  # the case holds u already
            near, _ = self.equation.on_host(self._embedded)(mesh, case, state.u, fine)
        for demand in (self._demand, self._demand._replace(tolerance=QUADRATURE_TOLERANCE)):
            better = checked_solve(self.rich, fine, case, rule, demand, near)
            rule = better.rule
            matched, comparison = self.equation.on_host(self._compare, rule)(mesh, case, state, fine, better.state)
            better = better._replace(state=matched)
            if hidden_error(better, comparison) <= comparison.error or better.miss.size > demand.tolerance:
                break
        return Richer(fine, better, comparison)

    def by_cell(self, result: Result) -> np.ndarray:
        """Return the share of each cell in the square of the estimate."""
        fine, better, comparison = richer_of(result)
        mesh = to_host(result.mesh)
        difference = np.asarray(comparison.difference)
        energies = cell_energies(self.rich.space, fine, richer_case(result), difference, better.rule.points())
        if fine.cell_count != mesh.cell_count:
            parents = np.asarray(mesh.locate(fine.centres()))
            is_in_domain = parents >= 0
            energies = np.bincount(parents[is_in_domain], energies[is_in_domain], mesh.cell_count)
        return energies / (comparison.norm.size + TINY)

    def rule_for_cases(self, cases: Iterable[tuple[Mesh, Case]]) -> Rule:
        """Return the rule for `in_program` that these meshes and cases need."""
        enriched = ((self._enriched(mesh)[0], case) for mesh, case in cases)
        return rule_for_cases(self.rich, enriched, self._demand).rule

    def in_program(self, mesh: Mesh, case: Case, state: State, rule: Rule) -> tuple[Array, Mesh, State]:
        """Return the estimate, the richer mesh and the richer solution, with no check. It can be traced."""
        fine, _ = self.equation.space.enriched(mesh)
        better, comparison = self._compare(rule, mesh, case, state, fine, self.rich.solve(fine, case, rule))
        return comparison.error, fine, better


def harmless_quadrature_error(result: Result) -> float:
    """Return the share of the energy that quadrature may miss, since the error of the mesh is far larger."""
    return HARMLESS_SHARE * min(float(richer_of(result).comparison.error), 1.0) ** 2


def hidden_error(better: CheckedState, comparison: Comparison) -> float:
    """Return the estimate below which the miss of the quadrature matters: sqrt(miss / HIDDEN_SHARE)."""
    if better.miss.size <= MIN_HIDDEN or not comparison.norm.size > 0:
        return 0.0
    return float(np.sqrt(better.miss.size / HIDDEN_SHARE))


@cached_on_owner
def estimator_of(equation: Equation) -> Estimator:
    return Estimator(equation, equation.space.enriched)


@cached_on_owner
def rough_estimator_of(equation: Equation) -> Estimator:
    """Return the estimator that only raises the degree by one. On a 3D box it has a tenth of the unknowns."""
    return Estimator(equation, lambda mesh: (mesh, equation.degree + 1))


@cached_on_owner
def richer_of(result: Result) -> Richer:
    """Return the solution in the richer space. The result keeps it, for the estimates of its outputs."""
    try:
        return estimator_of(result.equation).solved(result)
    except SolverError as error:
        raise SolverError(f"An estimate of the error solves again at a higher degree, which failed. {error}") from error


def richer_case(result: Result) -> Case:
    """Return the case with the fields of the richer solution."""
    fine, better, _ = richer_of(result)
    return estimator_of(result.equation).rich.case_at(fine, result.given_case, better.state)


@cached_on_owner
def true_surface_solution(result: Result) -> OnTrueSurface | None:
    """Solve in the richer space again, on the estimated true surface. Return None unless some cells are curved."""
    (mesh, (given, rule, _), _), rich = richer_of(result), estimator_of(result.equation).rich
    space, case = rich.space, richer_case(result)
    true_mesh = mesh.on_true_surface() if space.is_readable else None
    if true_mesh is None:
        return None
    state = rich.counterpart(true_mesh, case, rule, rich.solve_from(given.u, true_mesh, case, rule), given)
    positions = np.asarray(space.node_positions(mesh)).T
    gaps = np.asarray(space.node_positions(true_mesh)).T - positions
    # A node that moves by a gap changes its value by grad u . gap, which is no error.
    slopes = np.nan_to_num(space.node_gradients(mesh, np.asarray(given.u)), posinf=0.0, neginf=0.0)
    difference = np.asarray(state.u - given.u) - np.einsum("amn,na->mn", slopes, gaps)
    return OnTrueSurface(true_mesh, state, difference, positions[np.abs(gaps).max(1).argmax()])
