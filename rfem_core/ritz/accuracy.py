"""Relative errors in the energy norm: true ones where the problem knows its answer, and estimates."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.assembly.quadrature import Rule
from rfem_core.mesh.base import Mesh
from rfem_core.problem.problem import Problem
from rfem_core.ritz.discretisation import Discretisation, State, discretise, shape_of
from rfem_core.ritz.guard import DOUBTFUL, guarded_state, search_tolerance, squared_error
from rfem_core.util.arrays import Array, is_traced, to_host
from rfem_core.util.errors import RfemError, warn


@lru_cache(maxsize=64)
def _vectorised(problem: Problem) -> Callable[[Array], Array] | None:
    def energy(values: Array) -> Array:
        given = problem.exact_energy
        return jnp.asarray(given(problem._named(values)) if callable(given) else given, float).reshape(())

    try:
        jax.eval_shape(energy, np.zeros(len(problem.parameters)))
    except Exception:  # written for plain floats
        return None
    return jax.jit(jax.vmap(energy))


def exact_energies(problem: Problem, values: Float[Array, "n p"]) -> Float[Array, " n"]:
    """NaN where the problem has none."""
    if problem.exact_energy is None:
        return np.full(len(values), np.nan)
    if (function := _vectorised(problem)) is not None:
        return function(values) if is_traced(values) else np.asarray(function(values))
    given: Any = problem.exact_energy
    try:
        return np.array([given(problem._named(row.tolist())) for row in values], float).reshape(len(values))
    except Exception as error:
        raise RfemError(f"`exact_energy(p)` of {problem.name!r} failed with {type(error).__name__}: {error}") from error


def from_energies(problem: Problem, energy: Array, stored: Array, exact: Array) -> Array:
    """J(u_h) - J(u) is half the squared error. With zero Dirichlet data, |J(u)| is half the squared norm."""
    xp = jnp if is_traced(energy, exact) else np
    ratio = (energy - exact) / ((xp.abs(exact) if problem._homogeneous else stored) + 1e-300)
    return xp.sqrt(xp.where(ratio < -DOUBTFUL, np.nan, xp.maximum(ratio, 0.0)))


def true_error(d: Discretisation, mesh: Mesh, values: Array, state: State, rule: Rule) -> Array | None:
    problem = d.problem
    if problem.exact_solution is not None and (d.lifts or problem.exact_energy is None):
        error, norm = (squared_error(d, mesh, values, u) for u in (state.u, 0 * state.u))
        return float(np.sqrt(error / (norm + 1e-300)))
    if problem.exact_energy is None:
        return None
    exact = exact_energies(problem, values[None])[0]
    if is_traced(state, values):
        return from_energies(problem, state.energy, state.stored, exact)
    if np.isnan(exact):
        return None
    if d.lifts:
        state = guarded_state(d, mesh, values, rule, lifted=True).state
    error = float(from_energies(problem, state.energy, state.stored, exact))
    if np.isnan(error):
        warn(
            f"The energy {state.energy:.10g} is below the `exact_energy` of {problem.name!r}, {exact:.10g}. Check "
            "that value."
        )
    return error


class Estimator:
    """Solves again in a richer space, and takes that solution for the exact one."""

    def __init__(self, d: Discretisation) -> None:
        self.d, self.refine = d, jax.jit(lambda mesh: d.assembler.enriched(mesh)[0])
        degrees = []

        def shapes(mesh: Mesh) -> Mesh:
            fine, degree = d.assembler.enriched(mesh)
            degrees.append(degree)
            return fine

        shape = shape_of(jax.eval_shape(shapes, d.initial))
        try:
            self.rich = discretise(d.problem, shape, degrees[0], None)
        except RfemError as error:
            raise RfemError(f"The error estimate needs a richer space than fits. {error}") from None
        self._compare = jax.jit(self.compare, static_argnums=0)

    def compare(self, rule: Rule, mesh: Mesh, values: Array, state: State, fine: Mesh, better: State) -> Array:
        gap = state.energy - better.energy
        if self.d.lifts:  # the two take different Dirichlet values, so their energies do not compare
            assembler = self.rich.assembler
            coarse = assembler.interpolate(fine, lambda x: self.d.assembler.evaluate(mesh, state.u, x)[0])
            gap = assembler.energy(fine, self.d.problem._named(values), better.u - coarse, rule, False)[0]
        return jnp.sqrt(jnp.maximum(gap, 0.0) / (better.stored + 1e-300))

    def guarded(self, mesh: Mesh, values: Array, state: State, rule: Rule | None = None) -> tuple[float, Rule]:
        """The estimate, and the quadrature rule that it needed."""
        fine = to_host(self.refine(mesh))
        verdict = guarded_state(self.rich, fine, values, rule, search_tolerance(self.d))
        return float(self._compare(verdict.rule, mesh, values, state, fine, verdict.state)), verdict.rule

    def __call__(self, mesh: Mesh, values: Array, state: State, rule: Rule) -> Array:
        """The estimate as a JAX function."""
        fine = self.d.assembler.enriched(mesh)[0]
        return self.compare(rule, mesh, values, state, fine, self.rich.state(fine, values, rule))


def estimator(d: Discretisation) -> Estimator:
    return d.kept("estimator", lambda: Estimator(d))
