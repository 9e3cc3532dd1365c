"""The error estimate: solve again in a richer space, and take that solution for the exact one."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial

import jax
import numpy as np

from rfem_core.equations.arguments import equation_of
from rfem_core.equations.base import Equation, State
from rfem_core.equations.discretisation import discretise, executable
from rfem_core.equations.guard import ESTIMATING, checked_solve, rule_for_cases, search_demand
from rfem_core.fem.assembler import stored_by_cell
from rfem_core.fem.quadrature import Rule
from rfem_core.mesh.base import Mesh
from rfem_core.problem.parameters import ParameterVector
from rfem_core.solution.result import Result
from rfem_core.util import ops
from rfem_core.util.arrays import TINY, Array, to_host
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import RfemError


class Estimator:
    """`rich` is the equation in the richer space."""

    def __init__(self, equation: Equation) -> None:
        self.discretisation = discretisation = equation.discretisation
        self._enriched = executable(discretisation, discretisation.assembler.enriched)
        self._demand = search_demand(discretisation, ESTIMATING, lifted=False)
        fine, degree = self._enriched(discretisation.initial)
        try:
            self.rich = equation_of(discretise(discretisation.problem, fine.topology, int(degree), None))
        except RfemError as error:
            raise RfemError(f"The error estimate needs a richer space than fits. {error}") from None

    def _difference(self, mesh: Mesh, u: Array, fine: Mesh, better: Array) -> Array:
        """The rich coefficients of the better solution less u."""
        evaluate = self.discretisation.assembler.evaluate
        return better - self.rich.discretisation.assembler.interpolate(fine, lambda x: evaluate(mesh, u, x)[0])

    def _compare(
        self, rule: Rule, mesh: Mesh, parameters: ParameterVector, state: State, fine: Mesh, better: State
    ) -> Array:
        """|u_rich - u| / |u_rich|. In nested spaces, J(u) - J(u_rich) is half the square of the former."""
        form = self.discretisation.form
        gap = state.energy - better.energy
        if form.needs_lifting:  # the two take different Dirichlet values, so their energies do not compare
            difference = self._difference(mesh, state.u, fine, better.u)
            gap, _ = self.rich.discretisation.assembler.energy(fine, form.named(parameters), difference, rule, False)
        return (ops.at_least(gap, 0.0) / (better.stored + TINY)) ** 0.5

    @cached_on_owner
    def _comparison(self, rule: Rule) -> Callable[..., Array]:
        return executable(self.discretisation, partial(self._compare, rule))

    def estimate(self, result: Result) -> float:
        mesh, parameters, state = to_host((result.mesh, result.parameters, result.state))
        fine, _ = self._enriched(mesh)
        better = checked_solve(self.rich, fine, np.asarray(parameters), demand=self._demand)
        return float(self._comparison(better.rule)(mesh, parameters, state, fine, better.state))

    def by_cell(self, result: Result) -> np.ndarray:
        """The share of each cell in the square of the estimate."""
        mesh, parameters, state = to_host((result.mesh, result.parameters, result.state))
        fine, _ = self._enriched(mesh)
        better = checked_solve(self.rich, fine, np.asarray(parameters), demand=self._demand)
        difference = executable(self.discretisation, self._difference)(mesh, state.u, fine, better.state.u)
        p = self.discretisation.form.named(parameters)
        energies = stored_by_cell(self.rich.discretisation.assembler, fine, p, np.asarray(difference), better.rule)
        parents = np.asarray(mesh.locate(fine.centres()))
        is_in_domain = parents >= 0
        by_parent = np.bincount(parents[is_in_domain], energies[is_in_domain], mesh.cell_count)
        return by_parent / (better.state.stored + TINY)

    def rule_for_cases(self, cases: Iterable[tuple[Mesh, np.ndarray]]) -> Rule:
        """The rule for `in_program` that these meshes and parameters need."""
        enriched = ((self._enriched(mesh)[0], parameters) for mesh, parameters in cases)
        return rule_for_cases(self.rich, enriched, self._demand).rule

    def in_program(self, mesh: Mesh, parameters: ParameterVector, state: State, rule: Rule) -> jax.Array:
        """The estimate as a JAX function."""
        fine, _ = self.discretisation.assembler.enriched(mesh)
        better = self.rich.solve(fine, parameters, rule)
        return jax.numpy.asarray(self._compare(rule, mesh, parameters, state, fine, better))


@cached_on_owner
def estimator_of(equation: Equation) -> Estimator:
    return Estimator(equation)
