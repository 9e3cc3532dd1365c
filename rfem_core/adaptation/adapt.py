"""`adapt`: the best mesh for one parameter value."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

from rfem_core.adaptation.ladder import (
    ONE_CASE,
    Accuracy,
    Attempt,
    Rung,
    ToleranceLoop,
    checked_tolerance,
    ladder_for,
    objective_on_mesh,
)
from rfem_core.adaptation.loss import MeshLoss, mesh_loss
from rfem_core.adaptation.optimizers import OptaxSearch, paper_optimizer
from rfem_core.adaptation.refinement import GEOMETRY_LIMITS, Limits, SpaceSize
from rfem_core.adaptation.search import LocalSearch, Search
from rfem_core.adaptation.stages import Adaptation, report_unmoved
from rfem_core.arrays.types import inside_trace, is_traced, to_host
from rfem_core.form.lowering.cache import fitted, weak_form
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.domain import Elements
from rfem_core.mesh_maps.base import DEFAULT_QUALITY, MeshMap, map_class, overrides
from rfem_core.objectives.choice import goal_names
from rfem_core.problem.parameters import as_case
from rfem_core.problem.problem import Problem, as_problem
from rfem_core.solution.solution import Solution
from rfem_core.solver.backend import Backend
from rfem_core.util.errors import RfemError, ToleranceError, warn, whole_number
from rfem_core.util.terminal import progress_bar

if TYPE_CHECKING:
    import optax

# Under a tolerance, a descent ends at gains of this share of the squared error that it is expected to reach. That
# saves up to a quarter of the gradients at a boundary layer.
STOPPING_SHARE = 1e-2
# On a box it is expected to reach the target, or else to divide the best error so far by this. That saves up to half.
MAX_EXPECTED_GAIN = 30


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
    """Move the nodes to minimise the error of one case, and return the `Solution` on that mesh.

    It lowers the energy; for a flow or a wave, the residual; and with `modes`, the eigenvalues. That quantity never
    ends above its value on the first mesh.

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
    if isinstance(start, Solution):
        raise RfemError("`start` is a Solution, but must be a Mesh or a Model. Pass `start=solution.mesh`.")
    if isinstance(start, MeshPredictor):
        if degree is None and tolerance is None:
            degree = start.degree
        start = start.mesh(parameters)
    problem, start_mesh = fitted(problem, start)
    start_mesh = to_host(start_mesh)

    with progress_bar(f"adapt {problem.name}", None, progress) as advance:

        def begin(rung: Rung, start: Mesh | None) -> Adaptation:
            objective = objective_on_mesh(problem, [case], names, backend, *rung.space)
            loss = mesh_loss(objective, "adapt", mesh_map, recipe, min_quality)
            return Adaptation(_search(loss, advance, steps, optimizer, recipe), case, start, is_refined=rung.is_refined)

        if tolerance is not None:
            limits = Limits(whole_number("max_dofs", max_dofs, 1), degree)
            accuracy = Accuracy(checked_tolerance(tolerance), names, limits, ONE_CASE, backend)
            ladder = ladder_for(problem, elements, [case], accuracy)
            map_class(fitted(problem, ladder.first_mesh)[0], "adapt", mesh_map, recipe)  # raises before any long work
            loop = _AdaptLoop(ladder, begin, start_mesh)
            return loop.run(loop.attempt(ladder.first()))
        domain = weak_form(problem).domain
        size = domain.initial_mesh(elements) if elements is not None or start_mesh is None else start_mesh
        adaptation = begin(Rung(SpaceSize(size, 1 if degree is None else degree)), start_mesh)
        adaptation.prepare()
        adaptation.descend()
        adaptation.explore()
    result = adaptation.no_worse_than_start(adaptation.result())
    adaptation.report(result)
    return result.solution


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


@dataclass
class _AdaptLoop(ToleranceLoop[Solution]):
    """Adapts in one space after another, and reports on the last solution only."""

    begin: Callable[[Rung, Mesh | None], Adaptation]
    start: Mesh | None
    result_name = "solution"

    def attempt(self, rung: Rung) -> Attempt[Solution]:
        accuracy = self.ladder.accuracy
        if rung.unmoved is None:
            adaptation = self._descended(rung)
            objective, result, report = adaptation.objective, adaptation.result(), adaptation.report
        else:
            (objective, result), report = rung.unmoved(), report_unmoved
        try:
            if accuracy.goal and rung.is_refined and rung.unmoved is None:
                result = adaptation.better_of_both(result)
            estimate = objective.error(result.solution)
        except RfemError as failure:
            message = f"Cannot tell whether {accuracy.tolerance:g} is met. {failure}"
            raise ToleranceError(message, self.best.result if self.best else result.solution) from failure
        self._report, self._estimate, solution = partial(report, result), estimate, result.solution
        if not rung.is_refined:
            self.start = solution.mesh if overrides(adaptation.loss.mesh_map, "variables") else None
        dead_end = f"{estimate.warnings()[0]} A solution was still found." if estimate.is_unbounded else None
        error = rung.underestimate * estimate.cautious
        return Attempt(solution, error, rung.space, solution.dofs, dead_end=dead_end, is_raised=estimate.raised > 0)

    def _descended(self, rung: Rung) -> Adaptation:
        accuracy = self.ladder.accuracy
        if rung.expected_error is None:  # a scaled mesh starts from the one before
            adaptation = self.begin(rung, self.start)
            if self.best is None:
                adaptation.prepare()
            error_before = min(self.best.error, 1.0) if self.best else 1.0
            expected_error = max(accuracy.target, error_before / MAX_EXPECTED_GAIN)
        else:
            can_start = self.start is not None and self.start.topology is rung.space.mesh.topology
            adaptation, expected_error = self.begin(rung, self.start if can_start else None), rung.expected_error
        # The error of a goal is not that of its loss.
        adaptation.descend(STOPPING_SHARE * (adaptation.squared_error() if accuracy.goal else expected_error**2))
        return adaptation

    def describe(self, best: Attempt[Solution]) -> str:
        accuracy = self.ladder.accuracy
        causes = [hidden.message for hidden in self._estimate.hidden_errors if hidden.size > accuracy.target]
        if accuracy.goal and not causes and best.error > accuracy.tolerance:
            causes = ["A goal whose true value is zero has no relative error."]
        summary = f"The best estimated error is {best.error:.3g}, with {best.dofs:,} unknowns."
        return " ".join([summary, *causes, *self._estimate.notes])

    def accept(self, attempt: Attempt[Solution]) -> Solution:
        self._report()
        warn(*self._estimate.warnings(self.ladder.accuracy.tolerance))
        return attempt.result

    def give_up(self, message: str, latest: Attempt[Solution], obstacle: str | None = None) -> Solution:
        """Raise, unless the obstacle is the geometry. A goal then needs no wider margin, and a miss only warns."""
        if obstacle != GEOMETRY_LIMITS:
            self._report()
            return super().give_up(message, latest)
        if latest.error <= ONE_CASE.energy * self.ladder.accuracy.tolerance:
            return self.accept(latest)
        warn(message)
        self._report()
        return (self.best or latest).result
