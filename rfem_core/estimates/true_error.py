"""True relative errors in the energy norm, where the problem knows its answer."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array, is_traced, padded, to_host
from rfem_core.equations.guard import MAX_QUADRATURE_ERROR, Demand, checked_solve
from rfem_core.equations.norm import Norm, norm_of
from rfem_core.fem.adaptive import integrate
from rfem_core.fem.integrands import ENERGY
from rfem_core.form.lowering.cache import problem_of
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case
from rfem_core.outputs.sampling import Result
from rfem_core.problem.parameters import as_case
from rfem_core.problem.problem import Problem
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import RfemError, warn

CASES_AT_ONCE = 64  # exact energies are computed in groups of this size, so that one program serves any number
ERROR_ACCURACY = 1e-7  # the relative accuracy to which a true error is integrated
EXTRA_POINTS = 4  # the Gauss points of that integral, beyond the degree
BISECTION_POINTS = 2**21  # the most points in that integral
NEGLIGIBLE_SAVINGS = 1e-6  # of the squared norm: smaller savings of Robin terms are ignored


@cached_on_owner
def _compiled_energy(problem: Problem) -> Callable[[Case], Array] | None:
    """Return `exact_energy` as a function of a batch of cases; None if it is written for plain floats."""
    given: Any = problem.exact_energy

    def energy(case: Case) -> Array:
        return jnp.asarray(given(case), float).reshape(())

    try:
        jax.eval_shape(energy, as_case(problem.parameters))
    except Exception:
        return None
    return jax.jit(jax.vmap(energy))


def exact_energies(problem: Problem, cases: Case, count: int) -> Float[Array, " n"]:
    """Return the problem's `exact_energy` for a batch of `count` cases; NaN where it has none."""
    given = problem.exact_energy
    if not callable(given):
        return np.full(count, np.nan if given is None else given, float)
    function = _compiled_energy(problem) if cases else None
    if function is not None and is_traced(cases):
        return function(cases)
    if function is not None:
        rows = np.arange(count)
        groups = [cases.rows(padded(rows[i : i + CASES_AT_ONCE], CASES_AT_ONCE)) for i in rows[::CASES_AT_ONCE]]
        energies = [function(group) for group in groups]
        return ops.concatenate(energies if is_traced(energies) else to_host(energies))[:count]
    try:
        energies = [given(jax.tree.map(float, cases.rows(i))) for i in range(count)]
        return ops.namespace(energies).array(energies, float).reshape(count)
    except Exception as error:
        raise RfemError(f"`exact_energy(p)` of {problem.name!r} failed with {type(error).__name__}: {error}") from error


def error_from_energies(form: WeakForm, energy: Array, exact: Array, size: Array, is_homogeneous: Array) -> Array:
    """Return the relative error sqrt((J(u_h) - J(u)) / size of u), or NaN if J(u_h) is below J(u).

    `size` and `is_homogeneous` are those of the `Norm` of u_h.
    """
    xp = jnp if is_traced(energy, exact) else np
    gap = energy - exact
    exact_size = ops.absolute(exact) if form.has_zero_boundary_data else xp.where(is_homogeneous, size + gap, size)
    is_below = gap < -MAX_QUADRATURE_ERROR * xp.maximum(ops.absolute(exact), size)
    return xp.sqrt(xp.where(is_below, np.nan, xp.maximum(gap, 0.0) / (ops.absolute(exact_size) + TINY)))


def result_norm(result: Result) -> Norm:
    if is_traced(result):
        return norm_of(result.equation, result.rule, result.mesh, result.case, result.state)
    on_host = result.equation.on_host(norm_of, result.equation, result.rule)
    return on_host(*to_host((result.mesh, result.case, result.state)))


def true_error(result: Result) -> Any:
    """Return the true relative error, which is an array if it is traced; None if there are no exact data."""
    form, state = result.equation.form, result.state
    problem = problem_of(form)
    if form.exact_solution is not None and (form.needs_lifting or problem.exact_energy is None):
        return _error_from_solution(result)
    if problem.exact_energy is None:
        return None
    exact = exact_energies(problem, jax.tree.map(lambda value: value[None], result.given_case), 1)[0]
    if not is_traced(result) and np.isnan(exact):
        return None
    norm = result_norm(result)
    if is_traced(result):
        return error_from_energies(form, state.energy, exact, norm.size, norm.is_homogeneous)
    if form.needs_lifting:
        mesh, case = to_host((result.mesh, result.case))
        state = checked_solve(result.equation, mesh, case, result.rule, Demand(lifted=True)).state
    error = float(error_from_energies(form, state.energy, exact, norm.size, norm.is_homogeneous))
    if np.isnan(error):
        warn(
            f"The energy {state.energy:.10g} is below the `exact_energy` of {problem.name!r}, {exact:.10g}. Check "
            "that value."
        )
    return error


def _error_from_solution(result: Result) -> float:
    """Return |u - u_h| / |u|. Where Robin terms have ambient values, the norm is that of u_h."""
    norm = result_norm(result)
    size = norm.size
    if norm.savings <= NEGLIGIBLE_SAVINGS * size:
        offset = result.equation.space.constant(to_host(result.mesh), norm.offset)
        size = np.asarray(_squared_distance(result, np.asarray(offset)))
    return float(np.sqrt(_squared_distance(result, np.asarray(result.state.u)) / (size + TINY)))


def _squared_distance(result: Result, u: np.ndarray) -> float:
    """Return a(e, e) / 2 for the difference e between u and the problem's exact solution."""
    equation = result.equation
    mesh, case = to_host((result.mesh, result.case))
    total = 0.0
    for integrand in equation.error_integrands():
        with np.errstate(all="ignore"):
            integral = integrate(
                integrand.density(mesh, case, u),
                integrand.cells(mesh),
                integrand.dimension,
                equation.degree + EXTRA_POINTS,
                lambda sizes: ERROR_ACCURACY * sizes + TINY,
                BISECTION_POINTS,
            )
        total += integral.by_cell[ENERGY].sum()
    return total
