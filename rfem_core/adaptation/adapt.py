"""`adapt`: the best mesh for one parameter value."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

from rfem_core.adaptation.loss import MeshLoss, mesh_loss
from rfem_core.adaptation.optax_search import OptaxSearch
from rfem_core.adaptation.optimizers import paper_optimizer
from rfem_core.adaptation.refinement import Refinement
from rfem_core.adaptation.search import LocalSearch, Search
from rfem_core.adaptation.spaces import Limits, checked_tolerance, first_space
from rfem_core.adaptation.stages import Adaptation
from rfem_core.adaptation.tolerance import by_refining, by_scaling, is_too_large_to_move
from rfem_core.arrays.types import inside_trace, is_traced, to_host
from rfem_core.equations.choice import equation_on
from rfem_core.form.lowering.cache import fitted, weak_form
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.domain import Elements
from rfem_core.mesh_maps.base import DEFAULT_QUALITY, MeshMap, Unmoved, map_class
from rfem_core.objectives.base import Objective
from rfem_core.objectives.choice import goal_names, objective_for
from rfem_core.problem.parameters import as_case
from rfem_core.problem.problem import Problem, as_problem
from rfem_core.solution.solution import Solution
from rfem_core.solver.backend import Backend
from rfem_core.util.errors import RfemError, whole_number
from rfem_core.util.terminal import progress_bar

if TYPE_CHECKING:
    import optax


@runtime_checkable
class MeshPredictor(Protocol):
    """A trained `Model`."""

    degree: int

    def mesh(self, parameters: Mapping[str, Any] | None = None) -> Mesh: ...

    def solve_many(self, parameters: Mapping[str, Any]) -> object: ...


def adapt(
    problem: Problem | str,
    elements: Elements = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    degree: int | None = None,
    backend: str | Backend = "auto",
    tolerance: float | None = None,
    max_dofs: int = 100_000,
    start: Mesh | MeshPredictor | None = None,
    min_quality: float = DEFAULT_QUALITY,
    mesh_map: str | type[MeshMap] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    recipe: str | None = None,
    progress: bool | None = None,
    goal: str | int | Sequence[str | int] | None = None,
) -> Solution:
    """Move the nodes to minimise the error, and solve there. What is minimised is never above that of the start.

    It is the Ritz energy; for a problem with general terms, the residual; and with `modes`, the eigenvalues.

    - `degree`: 1 to 6; by default 1, or whatever `tolerance` needs.
    - `goal`: the name of an output, or a list of them. The mesh is then chosen for their errors. Eigenvalue i is
      `"eigenvalue_i"`, or just i; `"eigenvalues"` stands for all.
    - `tolerance`: raise the number of cells and the degree until the estimated relative error is below this:
      in the energy norm, or of each goal. `elements` then sets the first mesh. Past `max_dofs` unknowns it
      raises `ToleranceError`.
    - `start`: a `Mesh`, or a `Model` whose prediction is the first mesh.
    - `min_quality`: on an unstructured mesh, the lowest cell quality to accept.
    - `mesh_map`: a registered name, or a `MeshMap` class.
    - `optimizer`: an optax optimiser, run for `steps` steps (2,000) in place of the default L-BFGS search.
    - `recipe="paper"`: the softmax-and-sort map of Aballay et al., and Adam.
    - `progress`: whether to show a bar; by default, on a terminal.
    """
    problem = as_problem(problem)
    names = goal_names(problem, goal)
    case = as_case(problem.parameters, parameters)
    if is_traced(case) or inside_trace():
        raise RfemError("adapt cannot run inside jit, grad or vmap. Adapt first, and transform solve(mesh=...).")
    steps = None if steps is None else whole_number("steps", steps, 1)
    if isinstance(start, MeshPredictor):
        if degree is None and tolerance is None:
            degree = start.degree
        start = start.mesh(parameters)
    problem, start_mesh = fitted(problem, start)
    start_mesh = to_host(start_mesh)
    domain = weak_form(problem).domain
    objective_on = partial(objective_on_mesh, problem, [case], names, backend)

    with progress_bar(f"adapt {problem.name}", None, progress) as advance:

        def begin(size: Mesh, degree: int, start: Mesh | None) -> Adaptation:
            """An adaptation on the topology of `size`."""
            objective = objective_on(size, degree)
            if tolerance is not None and is_too_large_to_move(objective):
                loss, start = MeshLoss(objective, Unmoved(problem, size.at_rest(), min_quality)), None
            else:
                loss = mesh_loss(objective, "adapt", mesh_map, recipe, min_quality)
            return Adaptation(_search(loss, advance, steps, optimizer, recipe), case, start)

        if tolerance is not None:
            size = domain.coarse_mesh() if elements is None else domain.initial_mesh(elements)
            limits = Limits(whole_number("max_dofs", max_dofs, 1), degree)
            space, tolerance = first_space(size, limits), checked_tolerance(tolerance)
            if not domain.has_one_size:
                return by_scaling(begin, space, start_mesh, tolerance, limits, bool(names))
            map_class(fitted(problem, size)[0], "adapt", mesh_map, recipe)  # raises before any long work
            refinement = Refinement(objective_on, space, [case], limits)
            return by_refining(begin, refinement, start_mesh, tolerance)
        size = domain.initial_mesh(elements) if elements is not None or start_mesh is None else start_mesh
        adaptation = begin(size, 1 if degree is None else degree, start_mesh)
        adaptation.aim()
        adaptation.descend()
        adaptation.explore()
    result = adaptation.no_worse_than_start(adaptation.result())
    adaptation.report(result)
    return result.solution


def objective_on_mesh(
    problem: Problem, cases: list[Case], goal: tuple[str, ...], backend: str | Backend, mesh: Mesh, degree: int
) -> Objective:
    """Raises unless the problem is well posed in these cases."""
    equation = equation_on(fitted(problem, mesh)[0], mesh, degree, backend)
    for case in cases:
        equation.check(case)
    return objective_for(equation, cases, goal)


def _search(
    loss: MeshLoss,
    advance: Callable[[int], None],
    steps: int | None,
    optimizer: optax.GradientTransformation | None,
    recipe: str | None,
) -> Search:
    if recipe == "paper":
        return OptaxSearch(loss, advance, steps, paper_optimizer() if optimizer is None else optimizer, unit=1.0)
    if optimizer is not None:
        return OptaxSearch(loss, advance, steps, optimizer, unit=loss.minimised.typical_error)
    return LocalSearch(loss, advance, steps)
