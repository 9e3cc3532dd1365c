"""True relative errors in the energy norm, where the problem knows its answer."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.equations.guard import DOUBTFUL, Demand, checked_solve
from rfem_core.fem.adaptive import integrate
from rfem_core.fem.integrands import ENERGY
from rfem_core.problem.problem import Problem
from rfem_core.problem.weak_form import WeakForm, weak_form
from rfem_core.solution.result import Result
from rfem_core.util import ops
from rfem_core.util.arrays import TINY, Array, is_traced, padded
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import RfemError, warn

# Exact energies are computed for this many cases at once, so that one program serves any number.
CASES_AT_ONCE = 64
# A true error is integrated to this relative accuracy, with these Gauss points beyond the degree, within this budget.
ERROR_ACCURACY = 1e-7
EXTRA_POINTS = 4
BISECTION_POINTS = 2**21


@cached_on_owner
def _compiled_energy(problem: Problem) -> Callable[[Array], Array] | None:
    """`exact_energy` for many cases; None if it is written for plain floats."""
    given: Any = problem.exact_energy

    def energy(parameters: Array) -> Array:
        return jnp.asarray(given(weak_form(problem).named(parameters)), float).reshape(())

    try:
        jax.eval_shape(energy, np.zeros(len(problem.parameters)))
    except Exception:
        return None
    return jax.jit(jax.vmap(energy))


def exact_energies(problem: Problem, cases: Float[Array, "n p"]) -> Float[Array, " n"]:
    """NaN where the problem has none."""
    given = problem.exact_energy
    if not callable(given):
        return np.full(len(cases), np.nan if given is None else given, float)
    function = _compiled_energy(problem)
    if function is not None and is_traced(cases):
        return function(cases)
    if function is not None:
        groups = [np.asarray(cases[i : i + CASES_AT_ONCE]) for i in range(0, len(cases), CASES_AT_ONCE)]
        return ops.concatenate([_concrete(function(padded(group, CASES_AT_ONCE))) for group in groups])[: len(cases)]
    try:
        energies = [given(weak_form(problem).named(case.tolist())) for case in cases]
        return np.array(energies, float).reshape(len(cases))
    except Exception as error:
        raise RfemError(f"`exact_energy(p)` of {problem.name!r} failed with {type(error).__name__}: {error}") from error


def _concrete(array: Array) -> Array:
    return array if is_traced(array) else np.asarray(array)


def error_from_energies(form: WeakForm, energy: Array, stored: Array, exact: Array) -> Array:
    """J(u_h) - J(u) is half the squared error. With zero Dirichlet data, |J(u)| is half the squared norm."""
    xp = jnp if is_traced(energy, exact) else np
    squared = (energy - exact) / ((ops.absolute(exact) if form.is_homogeneous else stored) + TINY)
    return xp.sqrt(xp.where(squared < -DOUBTFUL, np.nan, xp.maximum(squared, 0.0)))


def true_error(result: Result) -> Any:
    """A float, or under a transformation an array; None if the problem has no exact data for this case."""
    problem, form, state = result.discretisation.problem, result.discretisation.form, result.state
    if form.exact_solution is not None and (form.needs_lifting or problem.exact_energy is None):
        u = np.asarray(state.u)
        return float(np.sqrt(_squared_distance(result, u) / (_squared_distance(result, 0 * u) + TINY)))
    if problem.exact_energy is None:
        return None
    exact = exact_energies(problem, result.parameters[None])[0]
    if is_traced(result):
        return error_from_energies(form, state.energy, state.stored, exact)
    if np.isnan(exact):
        return None
    if form.needs_lifting:
        mesh, parameters = jax.tree.map(np.asarray, (result.mesh, result.parameters))
        state = checked_solve(result.equation, mesh, parameters, result.rule, Demand(lifted=True)).state
    error = float(error_from_energies(form, state.energy, state.stored, exact))
    if np.isnan(error):
        warn(
            f"The energy {state.energy:.10g} is below the `exact_energy` of {problem.name!r}, {exact:.10g}. Check "
            "that value."
        )
    return error


def _squared_distance(result: Result, u: np.ndarray) -> float:
    """a(e, e) / 2 for the difference e between u and the problem's exact solution."""
    discretisation = result.discretisation
    mesh, parameters = jax.tree.map(np.asarray, (result.mesh, result.parameters))
    total = 0.0
    for integrand in discretisation.assembler.error_integrands():
        with np.errstate(all="ignore"):
            integral = integrate(
                integrand.density(mesh, discretisation.form.named(parameters), u),
                integrand.cells(mesh),
                integrand.dimension,
                discretisation.degree + EXTRA_POINTS,
                lambda sizes: ERROR_ACCURACY * sizes + TINY,
                BISECTION_POINTS,
            )
        total += integral.by_cell[ENERGY].sum()
    return total
