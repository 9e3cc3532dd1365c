"""The check of a solver backend."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

from rfem_core.arrays.types import Array, to_host
from rfem_core.equations.choice import equation_for
from rfem_core.equations.guard import first_rule
from rfem_core.equations.linear import linear_systems
from rfem_core.kernels.case import Case
from rfem_core.mesh.box.domain import Box
from rfem_core.problem.parameters import Parameter
from rfem_core.problem.problem import Problem
from rfem_core.problem.terms import Advection, Diffusion, Helmholtz, Mass, Source
from rfem_core.solution.solve import solve
from rfem_core.solver.backend import Backend, as_backend
from rfem_core.solver.linear import LinearSolver
from rfem_core.solver.pattern import Pattern
from rfem_core.solver.status import RELATIVE_RESIDUAL
from rfem_core.testing.comparison import DERIVATIVE_TOLERANCE, central_difference, require_close

ELEMENTS = {1: 24, 2: 10, 3: 4}


def _two_materials(dimension: int) -> Problem:
    return Problem(
        domain=Box(*[(0.0, 0.5, 1.0)] * dimension),  # type: ignore[arg-type]
        parameters={"k": Parameter(0.1, 10, default=3.0)},
        terms=[Diffusion(1.0), Diffusion(lambda x, p: p["k"], region={"x": (0.5, 1.0)}), Source(1.0)],
        dirichlet={"xmin": 0.0},
    )


def _dense_solutions(pattern: Pattern, values: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    return np.array([np.linalg.solve(pattern.matrix(a).toarray(), b) for a, b in zip(values, rhs)])


def check_backend(backend: Backend | str, dimension: int = 2) -> None:
    """Check a backend against dense solves and finite differences.

    It covers uniform and graded meshes, several loads, `jit`, `vmap`, `scan`, derivatives, two threads, and a
    singular matrix; modes; and for one that is `general`, a fast flow and a wave. Give `dimension=1` for a
    backend that takes tridiagonal matrices only.
    """
    problem = _two_materials(dimension)
    solver = _check_systems(problem, backend)
    _check_modes(problem, backend)
    if vars(type(solver.backend)).get("general"):
        flow_and_wave = [Advection(np.linspace(300.0, 100.0, dimension)), Helmholtz(lambda x, p: 30 * x[0])]
        _check_systems(problem.replace(terms=[*problem.terms, *flow_and_wave]), backend)


def _check_modes(problem: Problem, backend: Backend | str) -> None:
    vibrating = problem.replace(terms=[*problem.terms[:-1], Mass(1.0)], modes=3)
    found, dense = (solve(vibrating, ELEMENTS[problem.dimension], backend=each) for each in (backend, "auto"))
    require_close(found.eigenvalues, dense.eigenvalues, RELATIVE_RESIDUAL, "The eigenvalues")


def _check_systems(problem: Problem, backend: Backend | str) -> LinearSolver:
    equation = equation_for(problem, ELEMENTS[problem.dimension], 1, backend)
    uniform, solver = equation.initial, equation.solver
    graded = uniform.moved([0.5 + 0.5 * (2 * x - 1) ** 5 for x in uniform.positions])
    systems = [
        linear_systems(equation.operator(mesh, Case(k=np.array(k)), first_rule(equation)), equation.unknowns)[0]
        for mesh, k in ((uniform, 3.0), (graded, 100.0), (uniform, 0.5))
    ]
    values = np.stack([system.values for system in systems])
    rhs = np.stack([system.rhs for system in systems])
    _check_solutions(solver, values, rhs)
    _check_adjoint(solver, values, rhs)
    _check_singular(LinearSolver(as_backend(backend) or solver.backend, solver.pattern), values[0], rhs[0])
    return solver


def _check_solutions(solver: LinearSolver, values: np.ndarray, rhs: np.ndarray) -> None:
    exact = _dense_solutions(solver.pattern, values, rhs)
    compiled = jax.jit(solver)
    for i in (0, 1, 0, 2):
        for function in (solver, compiled):
            x, status = function(values[i], rhs[i])
            solver.raise_for(status)
            require_close(x, exact[i], RELATIVE_RESIDUAL, f"The solution of system {i} (1 is strongly graded)")
    adjoint = np.linalg.solve(solver.pattern.matrix(values[0]).toarray().T, rhs[1])
    require_close(
        solver(values[0], rhs[1], transposed=True).x, adjoint, RELATIVE_RESIDUAL, "The solution for the transpose"
    )
    for_all_loads = _dense_solutions(solver.pattern, values[[0, 0, 0]], rhs)
    require_close(solver(values[0], rhs).x, for_all_loads, RELATIVE_RESIDUAL, "The solutions for several loads")
    require_close(jax.jit(jax.vmap(solver))(values, rhs).x, exact, RELATIVE_RESIDUAL, "The solutions under vmap")
    scanned = jax.lax.map(lambda system: solver(*system).x, (values, rhs))
    require_close(scanned, exact, RELATIVE_RESIDUAL, "The solutions under scan")
    order = np.tile(np.arange(len(values)), 4)
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(lambda i: np.asarray(compiled(values[i], rhs[i]).x), order))
    require_close(np.array(together), exact[order], RELATIVE_RESIDUAL, "The solutions from two threads")


def _check_adjoint(solver: LinearSolver, values: np.ndarray, rhs: np.ndarray) -> None:
    weights = np.random.default_rng(0).random(rhs.shape)
    change = np.tile(values[0] - 0.5 * values[2], (len(values), 1))

    def measured(t: Array) -> Array:
        return (jnp.sin(jax.vmap(solver)(values + t * change, rhs * (1 - t)).x) * weights).sum()

    def dense(t: float) -> float:
        return (np.sin(_dense_solutions(solver.pattern, values + t * change, rhs * (1 - t))) * weights).sum()

    slope = jax.jit(jax.grad(measured))(0.0)
    require_close(slope, central_difference(dense), DERIVATIVE_TOLERANCE, "The adjoint gradient")
    require_close(jax.jit(jax.jacfwd(measured))(0.0), slope, DERIVATIVE_TOLERANCE, "The derivative by forward mode")


def _check_singular(solver: LinearSolver, values: np.ndarray, rhs: np.ndarray) -> None:
    """Check that a pure Neumann matrix, whose rows sum to zero, is reported as a failure."""
    singular = values.copy()
    singular[: len(rhs)] -= solver.pattern.matrix(values) @ np.ones(len(rhs))
    x, status = to_host(jax.jit(solver)(singular, rhs))
    if not status or not np.isnan(x).all():
        raise AssertionError("A singular matrix gave a solution that passed for right.")
