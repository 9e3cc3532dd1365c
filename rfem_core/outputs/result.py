"""A solution as the core holds it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Float

from rfem_core.arrays.types import Array, inside_trace, is_traced, padded, to_host
from rfem_core.equations.base import Equation, State
from rfem_core.equations.jumps import Jumps, jumps_of
from rfem_core.fem.quadrature import Rule
from rfem_core.form.outputs import Quantity
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.outputs.sampling import Function, quantity_at
from rfem_core.util.caching import CacheOwner, cached_on_owner
from rfem_core.util.errors import RfemError

# Points are evaluated in groups with about this many local coefficients, which bounds the memory.
COEFFICIENTS_AT_ONCE = 2**18
# A plugin's assembler is compiled for groups of this many points.
COMPILED_POINTS = 1024


@dataclass(frozen=True, eq=False)
class Result(CacheOwner):
    mesh: Mesh
    case: Case
    state: State
    equation: Equation
    rule: Rule
    goal: tuple[str, ...] = ()  # the outputs that its mesh was chosen for

    @property
    def function(self) -> Function:
        return Function(self.equation.space, self.mesh, self.case, self.state.u)

    @cached_property
    def jumps(self) -> Jumps:
        """The jumps in its Dirichlet data that matter."""
        return jumps_of(self.equation, self.case, to_host((self.mesh, self.state.u)))

    def derivatives(self, points: Float[Array, "n d"]) -> Float[Array, "n m 1+d"]:
        """Return the value and the derivatives at points."""
        equation = self.equation
        if is_traced(self, points) or inside_trace():
            return _traced_evaluation(equation)(self.mesh, self.state.u, points).transpose(2, 1, 0)
        self._require_single()
        form = equation.form
        is_compiled = not equation.runs_on_host
        size = COMPILED_POINTS if is_compiled else COEFFICIENTS_AT_ONCE // (equation.degree + 1) ** form.dimension
        mesh, u = to_host((self.mesh, self.state.u))
        evaluate = equation.on_host(equation.space.evaluate)
        parts: list[Array] = [np.zeros((0, form.components, 1 + form.dimension))]
        for start in range(0, len(points), size):
            group = np.asarray(points[start : start + size])
            parts.append(evaluate(mesh, u, padded(group, size) if is_compiled else group).T)
        return np.concatenate(parts)[: len(points)]

    def quantity(self, quantity: Quantity, points: Float[Array, "n d"]) -> Float[Array, "n ..."]:
        """Return a quantity at points, as the mean over the cells that hold each."""
        equation = self.equation
        if is_traced(self, points) or inside_trace():
            mesh, case, u, points = jax.device_put((self.mesh, self.case, self.state.u, points))
            return quantity_at(points, quantity, Function(equation.space, mesh, case, u))
        self._require_single()
        function = to_host(self).function
        size = COEFFICIENTS_AT_ONCE // (equation.degree + 1) ** equation.form.dimension
        groups = np.array_split(np.asarray(points), 1 + len(points) // size)
        with np.errstate(all="ignore"):
            return np.concatenate([quantity_at(group, quantity, function) for group in groups])

    def _require_single(self) -> None:
        if np.ndim(self.state.energy):
            raise RfemError("This holds a batch of solutions. Evaluate it inside the function that jax.vmap maps.")


jax.tree_util.register_dataclass(Result, ["mesh", "case", "state"], ["equation", "rule", "goal"])


@cached_on_owner
def _traced_evaluation(equation: Equation) -> Callable[[Mesh, Array, Array], Array]:
    return jax.jit(equation.space.evaluate)


def as_points(points: object, dimension: int) -> Float[Array, "n d"]:
    """Return the user's points as an array. A flat one lists the points of an interval, or is one point."""
    try:
        array = (jax.numpy if is_traced(points) else np).asarray(points, float)
    except (TypeError, ValueError) as error:
        raise RfemError(f"Points must be numbers of shape (n, {dimension}): {error}") from None
    if array.ndim < 2 and (dimension == 1 or array.size in (0, dimension)):
        array = array.reshape(-1, dimension)
    if array.ndim != 2 or array.shape[1] != dimension:
        raise RfemError(f"Points must have shape (n, {dimension}); got {array.shape}.")
    return array
