"""The result of `solve` and `adapt`."""

from __future__ import annotations

import html
import os
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from rfem_core.files.mesh_writer import write_mesh
from rfem_core.mesh.base import Mesh
from rfem_core.plots.fields import draw_field
from rfem_core.problem.problem import Problem
from rfem_core.solution.accuracy import true_error
from rfem_core.solution.estimate import Estimate, estimator_of
from rfem_core.solution.result import Result, as_points
from rfem_core.util.arrays import Array, is_traced, owned
from rfem_core.util.errors import RfemError, warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """An ordinary finite element solution, and a JAX pytree. Call it with points to get its values there.

    - `energy`: the Ritz energy J(u) = a(u, u) / 2 - l(u) of this very function.
    - `mesh`: the `Mesh` that it lives on.
    - `values`: its values at `mesh.points`, of shape `(n,)`, or `(n, m)` for a vector field.
    """

    energy: float | Array
    mesh: Mesh
    values: Float[Array, "n ..."]
    _result: Result

    @property
    def problem(self) -> Problem:
        """The problem that was solved."""
        return self._result.discretisation.problem

    @property
    def parameters(self) -> dict[str, Any]:
        """The value of every parameter, defaults included."""
        columns = self._result.parameters.T
        return dict(
            zip(self._result.discretisation.form.parameters, columns if is_traced(columns) else columns.tolist())
        )

    @property
    def degree(self) -> int:
        """The polynomial degree."""
        return self._result.discretisation.degree

    @property
    def backend(self) -> str:
        """The name of the backend that solved it."""
        return self._result.discretisation.solver.name

    @property
    def dofs(self) -> int:
        """The number of unknowns: coefficients that no Dirichlet condition fixes."""
        count: Any = self._result.discretisation.assembler.free(self._result.mesh).sum()
        return count if is_traced(count) else int(count)

    @cached_property
    def relative_error(self) -> float | None:
        """The true relative error in the energy norm, or None if the problem has no exact energy or solution."""
        return true_error(self._result)

    def estimate_error(self) -> float:
        """An estimate of the relative error in the energy norm, from a second solve in a richer space.

        It warns if a larger error may be hidden from it.
        """
        for message in self._estimate.warnings():
            warn(message)
        return self._estimate.value

    @cached_property
    def _estimate(self) -> Estimate:
        if is_traced(self._result):
            raise RfemError(
                "estimate_error() cannot run inside jit, grad or vmap. Use model.solve_many(estimate=True)."
            )
        return estimator_of(self._result.equation).estimate(self._result)

    def _derivatives(self, points: ArrayLike) -> Float[Array, "n ... 1+d"]:
        derivatives = self._result.derivatives(as_points(points, self.problem.dimension))
        return derivatives[:, 0] if derivatives.shape[1] == 1 else derivatives

    def solution(self, points: ArrayLike) -> Float[Array, "n ..."]:
        """The values at points: shape `(n,)`, or `(n, m)` for a vector field. NaN outside the domain."""
        return self._derivatives(points)[..., 0]

    __call__ = solution

    def gradient(self, points: ArrayLike) -> Float[Array, "n ... d"]:
        """The gradient at points: shape `(n, d)`, or `(n, m, d)` for a vector field. NaN outside the domain."""
        return self._derivatives(points)[..., 1:]

    def plot(self, ax: Axes | None = None, *, z: float | None = None) -> Axes:
        """Draw the solution with its mesh: the magnitude of a vector field, and in 3D the slice at `z`."""
        return draw_field(self._result.mesh.data(), lambda points: np.asarray(self(points)), ax, z)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the mesh with `values` as the field `u`, as VTU (`.vtu`) or Gmsh 4.1 (`.msh`)."""
        write_mesh(path, self.mesh.data(), np.asarray(self.values))

    def __repr__(self) -> str:
        if is_traced(self.energy) or np.ndim(self.energy):
            return f"Solution({self.problem.name!r}, energy={self.energy!r})"
        facts = [
            repr(self.problem.name),
            self._result.discretisation.form.label(self._result.parameters),
            f"degree {self.degree}",
            f"{self.dofs} unknowns",
            f"energy {self.energy:.10g}",
        ]
        if self.relative_error is not None:
            facts.append(f"relative error {self.relative_error:.4g}")
        return f"Solution({', '.join(filter(None, facts))})"

    def _repr_html_(self) -> str:
        return f"<code>{html.escape(repr(self))}</code>"


jax.tree_util.register_dataclass(Solution, ["energy", "mesh", "values", "_result"], [])


def solution_of(result: Result) -> Solution:
    state = result.state
    components = result.discretisation.assembler.vertex_values(result.mesh, state.u)
    energy = state.energy if is_traced(state.energy) else float(state.energy)
    values = components[0] if len(components) == 1 else components.T
    return Solution(energy, owned(result.mesh), owned(values), result)


def result_of(solution: Solution) -> Result:
    return solution._result


def estimate_of(solution: Solution) -> Estimate:
    """With its doubts, which are left to the caller to tell."""
    return solution._estimate
