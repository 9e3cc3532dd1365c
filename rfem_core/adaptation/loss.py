"""An objective as a function of the variables of a mesh map."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from rfem_core.adaptation.lbfgs import Iterate, Stopping, minimise
from rfem_core.arrays import ops, tape
from rfem_core.arrays.compiler import runs_on_host
from rfem_core.arrays.types import Array, Scalar, to_host
from rfem_core.equations.state import State
from rfem_core.fem.quadrature import Rule
from rfem_core.form.lowering.cache import problem_of
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.mesh_maps.base import DEFAULT_QUALITY, LOWEST_QUALITY, MeshMap, checked_quality, map_class, overrides
from rfem_core.mesh_maps.nodes import NodeMap
from rfem_core.objectives.base import Objective
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import RfemError


class Slope(NamedTuple):
    """The loss, its gradient, and the solution and the mesh that it was measured on."""

    loss: float
    gradient: Float[np.ndarray, " size"]
    state: State
    mesh: Mesh

    @property
    def status(self) -> float:
        return float(self.state.status)


class MeshLoss:
    """The composition that `adapt` and `train` differentiate: variables -> mesh -> solution -> loss."""

    def __init__(self, objective: Objective, mesh_map: MeshMap) -> None:
        self.objective = objective
        self.mesh_map = mesh_map
        self.minimised = objective.minimised
        self.runs_on_host = runs_on_host(mesh_map) and self.minimised.runs_on_host

    def map_at(self, case: Case) -> MeshMap:
        """Return the mesh map for a case. Its meshes are at rest, but a `NodeMap` judges them in the case's shape."""
        if not self.minimised.form.shape.moves or not isinstance(self.mesh_map, NodeMap):
            return self.mesh_map
        return self.mesh_map.judged_as(self.minimised.form.placed(self.mesh_map.initial, ops.stop_gradient(case)))

    def mesh_at(self, variables: Array, case: Case) -> Mesh:
        return self._placed(self.map_at(case).mesh(variables), case)

    def _placed(self, rest: Mesh, case: Case) -> Mesh:
        if not isinstance(rest, Mesh):
            raise RfemError(f"The mesh map {self.mesh_map.name!r} gave no Mesh. Return `self.initial.moved(...)`.")
        return self.minimised.form.placed(rest, case)

    def __call__(
        self, rule: Rule, variables: Array, case: Case, scale: Scalar, choices: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the objective's loss in units of `scale`, plus the map's penalty; and the solver's status."""
        loss, (state, _) = self._measured(rule, variables, case, scale, choices)
        return loss, state.status

    def _measured(
        self, rule: Rule, variables: Array, case: Case, scale: Scalar, choices: Array | None = None
    ) -> tuple[Array, tuple[State, Mesh]]:
        mesh_map = self.map_at(case)
        rest = mesh_map.mesh(variables) if choices is None else mesh_map.rounded(variables, choices)
        mesh = self._placed(rest, case)
        measurement = self.objective.measure(mesh, case, rule)
        loss = measurement.loss / scale
        if overrides(self.mesh_map, "penalty"):
            mesh, case, state = ops.stop_gradient((mesh, case, measurement.state))
            weight = self.objective.penalty_weight(mesh, case, rule, state, scale)
            loss = loss + weight * mesh_map.penalty(variables)
        return loss, ops.stop_gradient((measurement.state, mesh))

    def slope(self, rule: Rule, variables: np.ndarray, case: Case, scale: float) -> Slope:
        """Return the loss and its gradient on the host. They are compiled only for a plugin that needs that."""
        if not self.runs_on_host:
            (loss, solved), gradient = to_host(self._compiled_slope(rule)(variables, case, np.float64(scale)))
            return Slope(float(loss), gradient, *solved)
        with np.errstate(all="ignore"):
            loss, solved, gradient = tape.value_and_gradient(lambda x: self._measured(rule, x, case, scale), variables)
        return Slope(loss, gradient, *solved)

    def value(self, rule: Rule, variables: np.ndarray, case: Case, scale: float) -> Slope:
        """Return the same as `slope`, but with an empty gradient where that saves work."""
        if not self.runs_on_host:
            return self.slope(rule, variables, case, scale)
        with np.errstate(all="ignore"):
            loss, solved = self._measured(rule, variables, case, scale)
        return Slope(float(loss), np.zeros(0), *solved)

    @cached_on_owner
    def _compiled_slope(self, rule: Rule) -> Callable[..., tuple[tuple[float, tuple[State, Mesh]], np.ndarray]]:
        return self.minimised.compiled(jax.value_and_grad(partial(self._measured, rule), has_aux=True))

    def mesh(self, variables: np.ndarray, case: Case) -> Mesh:
        """Return `mesh_at` as NumPy arrays."""
        with np.errstate(all="ignore"):
            return to_host(self._mesh(variables, case))

    @cached_property
    def _mesh(self) -> Callable[[np.ndarray, Case], Mesh]:
        return self.mesh_at if runs_on_host(self.mesh_map) else jax.jit(self.mesh_at)


def mesh_loss(
    objective: Objective, task: str, mesh_map: str | type[MeshMap] | None, recipe: str | None, min_quality: float
) -> MeshLoss:
    """Return the loss for the arguments of `adapt` or `train`, which is the `task`."""
    kind = map_class(problem_of(objective.equation.form), task, mesh_map, recipe)
    return _mesh_loss(objective, kind, checked_quality(min_quality), task)


@cached_on_owner
def _mesh_loss(objective: Objective, kind: type[MeshMap], min_quality: float, task: str) -> MeshLoss:
    """A model's meshes must follow from the input mesh alone, so only `adapt` starts from a better one."""
    equation = objective.equation
    mesh_map = kind(problem_of(equation.form), equation.initial.at_rest(), min_quality)
    if not hasattr(mesh_map, "size"):
        raise RfemError(f"The mesh map {kind.name!r} has no `size`. Set it to the number of variables in `__init__`.")
    return MeshLoss(objective, with_raised_quality(mesh_map) if task == "adapt" else mesh_map)


# Poor cells are raised this share of the way from the floor to a regular cell, which leaves the search room to move.
HEADROOM = 0.1
MAX_RAISING_ITERATIONS = 300


def with_raised_quality(mesh_map: MeshMap) -> MeshMap:
    """Return the same map, from a mesh whose cells meet `min_quality` if the user has raised that."""
    floor = mesh_map.min_quality
    if type(mesh_map) is not NodeMap or floor <= DEFAULT_QUALITY or mesh_map.initial.quality.min() > floor:
        return mesh_map
    free = NodeMap(mesh_map.problem, mesh_map.initial, LOWEST_QUALITY)
    wanted = floor + HEADROOM * (1 - floor)

    def shortfall(variables: Array) -> tuple[Array, Array]:
        """Return the sum of (wanted / q - 1)^3 over the qualities q below `wanted`, and all qualities."""
        qualities = ops.concatenate([checks.ravel() for checks in free.moved(variables).quality_checks()])
        return (ops.at_least(wanted / qualities - 1, 0.0) ** 3).sum(), ops.stop_gradient(qualities)

    def function(variables: np.ndarray) -> Iterate:
        value, qualities, gradient = tape.value_and_gradient(shortfall, variables)
        return Iterate(variables, value if qualities.min() > 0 else np.inf, gradient)

    if free.size:
        stopping = Stopping(MAX_RAISING_ITERATIONS, tolerance=0.0)
        best = free.moved(minimise(function, np.zeros(free.size), free.preconditioner, stopping).x)
        if best.quality.min() > mesh_map.initial.quality.min():
            return NodeMap(mesh_map.problem, best, floor)
    return mesh_map
