"""The conformance suite for plugin authors. rfem's own backends, problems and mesh maps pass it.

Each check raises `AssertionError` with the reason, so it works under any test runner.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import rfem_core.api as rfem
from rfem_core.adaptation.objective import mesh_map_for
from rfem_core.problem.problem import as_problem
from rfem_core.ritz.setting import setting
from rfem_core.solver.linear import LinearSolver
from rfem_core.solver.selection import as_backend
from rfem_core.util.arrays import Array, to_host

__all__ = ["check_backend", "check_mesh_map", "check_problem"]


def _close(found: Array, expected: Array, tolerance: float, what: str) -> None:
    miss = np.abs(np.asarray(found) - expected).max() / np.abs(expected).max()
    if not miss <= tolerance:
        raise AssertionError(f"{what}: off by {miss:.1e}, where {tolerance:g} is allowed.")


def _slope(function: Callable[[Array], Array], x: Array, direction: Array, step: float = 1e-4) -> Array:
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


def _two_materials(dimension: int) -> rfem.Problem:
    return rfem.Problem(
        domain=rfem.Box(*[(0.0, 0.5, 1.0)] * dimension),  # type: ignore[arg-type]
        parameters={"k": rfem.Parameter(0.1, 10, default=3.0)},
        terms=[rfem.Diffusion(1.0), rfem.Diffusion(lambda x, p: p["k"], region={"x": (0.5, 1.0)}), rfem.Source(1.0)],
        dirichlet={"xmin": 0.0},
    )


def check_backend(backend: rfem.Backend | str, dimension: int = 2) -> None:
    """Check a backend against dense solves and finite differences.

    It covers uniform and graded meshes, `jit`, `vmap`, `scan` and `grad`, two threads, and a singular matrix.
    Give `dimension=1` for a backend that takes tridiagonal matrices only.
    """
    d, uniform = setting(_two_materials(dimension), (24, 10, 4)[dimension - 1], 1, backend)
    pattern, solver, rule = (d.assembler.pattern, d.solver, rfem.solve(d.problem, mesh=uniform, backend=backend)._rule)
    assemble = jax.jit(lambda mesh, k: d.assembler.system(mesh, {"k": k}, rule, False)[:2])
    graded = uniform.moved([0.5 + 0.5 * (2 * x - 1) ** 5 for x in uniform.axes])  # type: ignore[attr-defined]
    systems = [to_host(assemble(mesh, k)) for mesh, k in ((uniform, 3.0), (graded, 100.0), (uniform, 0.5))]
    values, rhs = map(np.stack, zip(*systems))
    exact = np.array([np.linalg.solve(pattern.matrix(a).toarray(), b) for a, b in systems])

    single = jax.jit(solver)
    for i in (0, 1, 0, 2):
        x, status = single(values[i], rhs[i])
        solver.raise_for(status)
        _close(x, exact[i], 1e-6, f"The solution of system {i} (1 is strongly graded)")
    _close(jax.jit(jax.vmap(solver))(values, rhs)[0], exact, 1e-6, "The solutions under vmap")
    _close(jax.lax.map(lambda system: solver(*system)[0], (values, rhs)), exact, 1e-6, "The solutions under scan")
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(lambda i: np.asarray(single(values[i % 3], rhs[i % 3])[0]), range(12)))
    _close(np.array(together), np.tile(exact, (4, 1)), 1e-6, "The solutions from two threads")

    weights = np.random.default_rng(0).random((3, pattern.size))

    def measured(a: Array, b: Array) -> Array:
        return (jnp.sin(jax.vmap(solver)(a, b)[0]) * weights).sum()

    def dense(t: Array) -> Array:
        pairs = zip(values + t * change, rhs * (1 - t))
        return (np.sin([np.linalg.solve(pattern.matrix(a).toarray(), b) for a, b in pairs]) * weights).sum()

    change = np.tile(values[0] - 0.5 * values[2], (3, 1))
    by_values, by_rhs = jax.jit(jax.grad(measured, (0, 1)))(values, rhs)
    _close((by_values * change).sum() - (by_rhs * rhs).sum(), _slope(dense, 0.0, 1.0), 1e-4, "The adjoint gradient")

    # Rows that sum to zero: the pure Neumann problem.
    singular = values[0].copy()
    singular[: pattern.size] -= pattern.matrix(singular) @ np.ones(pattern.size)
    x, status = jax.jit(LinearSolver(as_backend(backend) or solver.backend, pattern))(singular, rhs[0])
    if not status or not np.isnan(x).all():
        raise AssertionError("A singular matrix gave a solution that passed for right.")


def check_problem(problem: rfem.Problem | str, elements: Any = None) -> None:
    """Check that a problem is well posed at its defaults and at both ends of its ranges.

    A higher degree must lower the energy towards the exact one, where that is given, and never below it.
    """
    problem = as_problem(problem)
    if elements is None and isinstance(problem.domain, rfem.Box):
        elements = [max((16, 6, 4)[problem.dimension - 1], 2 * (len(lines) - 1)) for lines in problem.domain.lines]
    for end in ("default", "low", "high"):
        parameters = {name: getattr(parameter, end) for name, parameter in problem.parameters.items()}
        coarse, fine = (rfem.solve(problem, elements, degree=degree, parameters=parameters) for degree in (1, 2))
        if problem._homogeneous and not fine.energy <= coarse.energy + 1e-9 * abs(coarse.energy):
            raise AssertionError(f"Degree 2 has a higher energy than degree 1 at {parameters}.")
        if coarse.relative_error is not None and not fine.relative_error <= coarse.relative_error + 1e-6:  # type: ignore[operator]
            raise AssertionError(f"The error does not fall with the degree at {parameters}: check the exact data.")


def check_mesh_map(
    mesh_map: type[rfem.MeshMap] | str, problem: rfem.Problem | str = "lshape", elements: Any = 7
) -> None:
    """Check that a mesh map gives valid meshes for small and for wild variables, and has the right gradient."""
    problem = as_problem(problem)
    d, initial = setting(problem, elements if isinstance(problem.domain, rfem.Box) else None, 1, "auto")
    chosen, rng = mesh_map_for(d, "adapt", mesh_map, None, 0.1), np.random.default_rng(0)
    compiled = jax.jit(chosen.mesh)
    for size in (0.0, 0.1, 3.0, 100.0):
        mesh: Any = to_host(compiled(size * rng.normal(size=chosen.size)))
        try:
            initial.moved(getattr(mesh, "axes", None) or mesh.points)
        except rfem.RfemError as error:
            raise AssertionError(f"Variables of size {size:g} give an invalid mesh: {error}") from error
    energy = jax.jit(jax.value_and_grad(lambda x: rfem.solve(problem, mesh=chosen.mesh(x)).energy))
    x, direction = 0.03 * rng.normal(size=(2, chosen.size))
    _close(energy(x)[1] @ direction, _slope(lambda y: energy(y)[0], x, direction), 1e-4, "The gradient of the energy")
