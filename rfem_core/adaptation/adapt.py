"""`adapt`: the best mesh for one parameter value."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import optax

from rfem_core.adaptation.objective import compiled_mesh, energy_scale, mesh_map_for
from rfem_core.adaptation.search import OptaxSearch, Search
from rfem_core.adaptation.starts import equidistributed
from rfem_core.adaptation.tolerance import to_tolerance
from rfem_core.assembly.quadrature import Rule
from rfem_core.mesh.base import Mesh
from rfem_core.mesh_maps.base import MeshMap
from rfem_core.problem.parameters import parameter_vector
from rfem_core.problem.problem import Problem, as_problem
from rfem_core.ritz.discretisation import Discretisation, shape_of
from rfem_core.ritz.guard import ADAPT_POINTS, Verdict, guarded_state, report, search_tolerance
from rfem_core.ritz.setting import check, fitted, setting
from rfem_core.ritz.solution import Solution
from rfem_core.ritz.solve import solution_on
from rfem_core.solver.backend import Backend
from rfem_core.util.arrays import Array, inside_trace, is_traced, to_host
from rfem_core.util.errors import RfemError, whole_number
from rfem_core.util.progress import progress_bar

PAPER_OPTIMIZER = optax.adam(1e-2)


def adapt(
    problem: Problem | str,
    elements: int | Sequence[int] | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    degree: int | None = None,
    backend: str | Backend = "auto",
    tolerance: float | None = None,
    max_dofs: int = 100_000,
    start: Any = None,
    min_quality: float = 0.1,
    mesh_map: str | type[MeshMap] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    recipe: str | None = None,
    progress: bool | None = None,
) -> Solution:
    """Move the nodes to minimise the Ritz energy, and solve there. The result is never worse than the start.

    - `degree`: 1 to 6; by default 1, or whatever `tolerance` needs.
    - `tolerance`: raise the number of cells and the degree until the estimated relative error is below this.
      `elements` then sets the first mesh. Past `max_dofs` unknowns it raises `ToleranceError`.
    - `start`: a `Mesh`, or a `Model` whose prediction is the first mesh.
    - `min_quality`: on an unstructured mesh, the lowest cell quality to accept.
    - `optimizer`: an optax optimiser, run for `steps` steps (2,000) in place of the default L-BFGS search.
    - `recipe="paper"`: the softmax-and-sort map of Aballay et al., and Adam.
    - `progress`: whether to show a bar; by default, on a terminal.
    """
    problem = as_problem(problem)
    values = parameter_vector(problem.parameters, parameters)
    if is_traced(values) or inside_trace():
        raise RfemError("adapt cannot run inside jit, grad or vmap. Adapt first, and transform solve(mesh=...).")
    steps = None if steps is None else whole_number("steps", steps, 1)
    if hasattr(start, "solve_many"):
        start, degree = (start.mesh(parameters), start.degree if degree is None and tolerance is None else degree)
    problem, start = fitted(problem, start)

    def run(elements: Any, degree: int, start: Mesh | None) -> Solution:
        d, _ = setting(
            problem, shape_of(start) if elements is None and start is not None else elements, degree, backend
        )
        chosen = mesh_map_for(d, "adapt", mesh_map, recipe, min_quality)
        check(d, values)
        with progress_bar(f"adapt {problem.name}", None, progress) as advance:
            search: Search | OptaxSearch = Search(d, chosen, steps, advance)
            if optimizer is not None or recipe == "paper":
                unit = 1.0 if recipe == "paper" else d.typical_error
                search = OptaxSearch(
                    d, chosen, PAPER_OPTIMIZER if optimizer is None else optimizer, steps or 2000, unit, advance
                )
            return _adapted(d, chosen, search, values, start)

    if tolerance is None:
        return run(elements, 1 if degree is None else degree, start)
    return to_tolerance(run, problem, tolerance, whole_number("max_dofs", max_dofs, 1), elements, degree, start)


def _adapted(
    d: Discretisation, mesh_map: MeshMap, search: Search | OptaxSearch, values: Array, start: Mesh | None
) -> Solution:
    def mesh_of(x: Array) -> Mesh:
        return to_host(compiled_mesh(d, mesh_map)(x))

    def judge(mesh: Mesh, rule: Rule | None) -> Verdict:
        return guarded_state(d, mesh, values, rule, search_tolerance(d), ADAPT_POINTS, lifted=True)

    x = np.zeros(mesh_map.size) if start is None else mesh_map.variables(start)
    mesh = d.initial if start is None else start if shape_of(start) == shape_of(d.initial) else mesh_of(x)
    best = latest = judge(mesh, None)
    x_best = x
    # Each stage begins at its origin, or at the best point so far.
    stages: list[tuple[Any, Array]] = [(search.descend, None), (search.explore, None)] if mesh_map.size else []
    if start is None and isinstance(search, Search) and (guess := equidistributed(d, values, best.state.u, best.rule)):
        with suppress(RfemError):  # not every map can start from a mesh
            stages[:1] = [(search.descend, mesh_map.variables(guess)), (search.descend, x)]
    for stage, origin in stages:
        while True:
            rule, scale = latest.rule, energy_scale(max(best.state.stored, latest.state.stored))
            if origin is None:
                x = stage(x_best, rule, values, scale, np.inf)
            else:
                x = stage(origin, rule, values, scale, best.state.energy / scale)
            if x is x_best:
                break
            candidate = mesh_of(x)
            latest = judge(candidate, rule)
            if latest.state.energy < best.state.energy - 1e-14 * scale:
                best, mesh, x_best, origin = latest, candidate, x, None
            elif stage == search.explore:  # it found only a flaw of the rule, and would find one of the next
                latest = best
                break
            if latest.rule == rule:
                break
    # Cells that are too coarse for a peak may shrink around it, so only the final mesh is reported on.
    report(d, best)
    return solution_on(d, mesh, values, best.rule, quiet=True)
