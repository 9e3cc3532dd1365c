"""The result of `solve` and `adapt`."""

from __future__ import annotations

import html
import os
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.assembly.quadrature import Rule
from rfem_core.mesh.base import Mesh
from rfem_core.problem.problem import Problem
from rfem_core.ritz.accuracy import estimator, true_error
from rfem_core.ritz.discretisation import Discretisation, State
from rfem_core.util.arrays import Array, inside_trace, is_traced, padded
from rfem_core.util.errors import RfemError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CHUNK = 2**14


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """An ordinary finite element solution, and a JAX pytree. Call it with points to get its values there.

    - `energy`: the Ritz energy J(u) = a(u, u) / 2 - l(u) of this very function.
    - `mesh`: the `Mesh` that it lives on.
    - `values`: its values at `mesh.points`, of shape `(n,)`, or `(n, m)` for a vector field.
    """

    energy: Any
    mesh: Mesh
    values: Float[Array, "n ..."]
    _parameters: Float[Array, " p"]
    _state: State
    _discretisation: Discretisation
    _rule: Rule

    @staticmethod
    def _of(d: Discretisation, mesh: Mesh, parameters: Array, state: State, rule: Rule) -> Solution:
        values = d.assembler.vertex_values(mesh, state.u)
        energy = state.energy if is_traced(state.energy) else float(state.energy)
        return Solution(energy, mesh, values[0] if len(values) == 1 else values.T, parameters, state, d, rule)

    @property
    def problem(self) -> Problem:
        """The problem that was solved."""
        return self._discretisation.problem

    @property
    def parameters(self) -> dict[str, Any]:
        """The value of every parameter, defaults included."""
        values = self._parameters
        return dict(zip(self.problem.parameters, values.T if is_traced(values) else values.T.tolist()))

    @property
    def degree(self) -> int:
        """The polynomial degree."""
        return self._discretisation.degree

    @property
    def backend(self) -> str:
        """The name of the backend that solved it."""
        return self._discretisation.solver.name

    @property
    def dofs(self) -> int:
        """The number of unknowns: coefficients that no Dirichlet condition fixes."""
        count = self._discretisation.assembler.free(self.mesh).sum()
        return count if is_traced(count) else int(count)

    @cached_property
    def relative_error(self) -> float | None:
        """The true relative error in the energy norm, or None if the problem has no exact energy or solution."""
        return true_error(self._discretisation, self.mesh, self._parameters, self._state, self._rule)

    def estimate_error(self) -> float:
        """An estimate of the relative error in the energy norm, from a second solve in a richer space."""
        return self._estimate

    @cached_property
    def _estimate(self) -> float:
        if is_traced(self._state):
            raise RfemError(
                "estimate_error() cannot run inside jit, grad or vmap. Use model.solve_many(estimate=True)."
            )
        return estimator(self._discretisation).guarded(self.mesh, self._parameters, self._state)[0]

    def _jets(self, points: Any) -> Float[Array, "n m 1+d"]:
        d = self._discretisation
        points = as_points(points, d.problem.dimension)
        evaluate = d.kept("evaluate", lambda: jax.jit(lambda *a: d.assembler.evaluate(*a).transpose(2, 1, 0)))
        if is_traced(self.mesh, self._state, points) or inside_trace():
            return evaluate(self.mesh, self._state.u, points)
        if np.ndim(self.energy):
            raise RfemError("This holds a batch of solutions. Evaluate it inside the function that jax.vmap maps.")
        parts = [np.zeros((0, d.problem.components, 1 + d.problem.dimension))]
        # A few sizes only, so that a new number of points rarely compiles.
        size = 256 if len(points) <= 1024 else _CHUNK // d.degree**d.problem.dimension + 256
        for start in range(0, len(points), size):
            parts.append(evaluate(self.mesh, self._state.u, padded(points[start : start + size], size)))
        return np.concatenate(parts)[: len(points)]

    def solution(self, points: Float[Array, "n d"]) -> Float[Array, "n ..."]:
        """The values at points: shape `(n,)`, or `(n, m)` for a vector field. NaN outside the domain."""
        values = self._jets(points)[..., 0]
        return values[:, 0] if self.problem.components == 1 else values

    __call__ = solution

    def gradient(self, points: Float[Array, "n d"]) -> Float[Array, "n ... d"]:
        """The gradient at points: shape `(n, d)`, or `(n, m, d)` for a vector field. NaN outside the domain."""
        slopes = self._jets(points)[..., 1:]
        return slopes[:, 0] if self.problem.components == 1 else slopes

    def plot(self, ax: Axes | None = None, *, z: float | None = None) -> Axes:
        """Draw the solution with its mesh: the magnitude of a vector field, and in 3D the slice at `z`."""
        from rfem_core.plots.fields import draw_solution

        return draw_solution(self, ax, z)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the mesh with `values` as the field `u`, as VTU (`.vtu`) or Gmsh 4.1 (`.msh`)."""
        from rfem_core.files.mesh_writer import write_mesh

        write_mesh(path, self.mesh._data(), np.asarray(self.values))

    def __repr__(self) -> str:
        if is_traced(self.energy) or np.ndim(self.energy):
            return f"Solution({self.problem.name!r}, energy={self.energy!r})"
        facts = [f"{self.problem.name!r}", self.problem._label(self._parameters), f"degree {self.degree}"]
        facts += [f"{self.dofs} unknowns", f"energy {self.energy:.10g}"]
        if self.relative_error is not None:
            facts.append(f"relative error {self.relative_error:.4g}")
        return f"Solution({', '.join(filter(None, facts))})"

    def _repr_html_(self) -> str:
        return f"<code>{html.escape(repr(self))}</code>"


jax.tree_util.register_dataclass(
    Solution, ["energy", "mesh", "values", "_parameters", "_state"], ["_discretisation", "_rule"]
)


def as_points(points: Any, dimension: int) -> Float[Array, "n d"]:
    """A flat array lists the points of an interval, or is one point."""
    try:
        array = (jnp if is_traced(points) else np).asarray(points, float)
    except (TypeError, ValueError) as error:
        raise RfemError(f"Points must be numbers of shape (n, {dimension}): {error}") from None
    if array.ndim < 2 and (dimension == 1 or array.size in (0, dimension)):
        array = array.reshape(-1, dimension)
    if array.ndim != 2 or array.shape[1] != dimension:
        raise RfemError(f"Points must have shape (n, {dimension}); got {array.shape}.")
    return array
