"""`solve`: the finite element solution on a given mesh."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rfem_core.assembly.quadrature import Rule
from rfem_core.mesh.base import Mesh
from rfem_core.problem.parameters import parameter_vector
from rfem_core.problem.problem import Problem, as_problem
from rfem_core.ritz.discretisation import Discretisation, State
from rfem_core.ritz.guard import ADAPT_POINTS, DOUBTFUL, finer_rule, first_rule, guarded_state, quadrature_gap, report
from rfem_core.ritz.setting import check, fitted, setting
from rfem_core.ritz.solution import Solution
from rfem_core.solver.backend import Backend
from rfem_core.util.arrays import Array, inside_trace, is_traced, to_host, untraced
from rfem_core.util.errors import RfemError
from rfem_core.util.progress import progress_bar


def solve(
    problem: Problem | str,
    elements: int | Sequence[int] | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    mesh: Mesh | Sequence[Array] | Array | None = None,
    degree: int = 1,
    backend: str | Backend = "auto",
    progress: bool | None = False,
) -> Solution:
    """Solve on the uniform mesh with `elements` cells an axis, on the problem's own mesh, or on `mesh`.

    `mesh` is a `Mesh` or its node positions: one array an axis for a box, and points of shape `(n, d)`
    otherwise. Parameters that are left out take their defaults. The parameters and the positions may be traced,
    so `jax.grad`, `jax.vmap` and `jax.jit` work; a failure there gives NaN, since it cannot raise.
    """
    problem, mesh = fitted(as_problem(problem), mesh)
    prepare, staged = partial(setting, problem, elements, degree, backend, mesh), inside_trace()
    d, mesh = untraced(prepare) if staged else prepare()
    values = parameter_vector(d.problem.parameters, parameters)
    if staged or is_traced(mesh, values):
        known = {name: value for name, value in (parameters or {}).items() if not is_traced(value)}
        rule = untraced(lambda: _rule_in_advance(d, d.initial if is_traced(mesh) else to_host(mesh), known))
        return Solution._of(d, mesh, values, _transformable(d, rule)(mesh, values), rule)
    with progress_bar(f"solve {d.problem.name}", 1, progress) as advance:
        check(d, values)
        solution = solution_on(d, mesh, values)
        advance(1)
    return solution


def solution_on(
    d: Discretisation, mesh: Mesh, values: Array, rule: Rule | None = None, quiet: bool = False
) -> Solution:
    verdict = guarded_state(d, mesh := to_host(mesh), values, rule)
    if not quiet:
        report(d, verdict)
    return Solution._of(d, mesh, values, verdict.state, verdict.rule)


def _rule_in_advance(d: Discretisation, mesh: Mesh, known: dict[str, Any]) -> Rule:
    """The guard cannot see traced values, so it tries the defaults and both ends of their ranges."""
    parameters, rule = d.problem.parameters, first_rule(d)
    ends = [{name: getattr(p, end) for name, p in parameters.items()} for end in ("default", "low", "high")]
    for i, values in enumerate(parameter_vector(parameters, {**end, **known}) for end in ends):
        if i == 0:
            check(d, values)
        if d.assembler.integrands():
            with suppress(RfemError):  # these values are stand-ins; the real ones give NaN if they fail
                rule = guarded_state(d, mesh, values, rule, points=ADAPT_POINTS).rule
    return finer_rule(d, rule) if d.assembler.integrands() else rule


def _transformable(d: Discretisation, rule: Rule) -> Callable[[Mesh, Array], State]:
    def state(mesh: Mesh, values: Array) -> State:
        result = d.state(mesh, values, rule, adjoint=True)
        gap = quadrature_gap(d, *jax.lax.stop_gradient((mesh, values, result)), rule)
        # A factor, so that derivatives become NaN too.
        mark = jnp.where(d.problem._admits(values) & (gap <= DOUBTFUL), 1.0, np.nan)
        return result._replace(u=result.u * mark, energy=result.energy * mark)

    return d.kept(("transformable", rule), lambda: jax.jit(state))
