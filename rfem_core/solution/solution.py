"""The result of `solve` and `adapt`."""

from __future__ import annotations

import dataclasses
import html
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from rfem_core.arrays.types import Array, inside_trace, is_traced, to_host, user_copy
from rfem_core.estimates.energy import Estimate, energy_estimate
from rfem_core.estimates.indicators import estimate_from_indicators, is_too_large_to_enrich
from rfem_core.estimates.outputs import output_change, output_estimate
from rfem_core.estimates.true_error import true_error
from rfem_core.fem.quadrature import longer
from rfem_core.form.lowering.cache import Remeshed, problem_of
from rfem_core.form.outputs import Kind
from rfem_core.mesh.base import Mesh
from rfem_core.outputs.maxima import maximum
from rfem_core.outputs.sampling import Result, as_points, named_field
from rfem_core.outputs.values import Outputs, Rules, outputs_on_host, unknown_output
from rfem_core.problem.outputs import OutputFunction
from rfem_core.problem.problem import Problem, output_name
from rfem_core.solution.export import draw_result, save_result
from rfem_core.solution.faults import Faults, explanation
from rfem_core.solution.traced import traced_outputs
from rfem_core.util.caching import CacheOwner
from rfem_core.util.errors import RfemError, warn, whole_number
from rfem_core.util.terminal import stage_display

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Solution(CacheOwner):
    """An ordinary finite element solution, and a JAX pytree. Call it with points to get its values there.

    - `energy`: the Ritz energy J(u) = a(u, u) / 2 - l(u) of this very function.
    - `mesh`: the `Mesh` that it lives on.
    - `values`: its values at `mesh.points`, of shape `(n,)`, or `(n, m)` for a vector field.
    - `outputs`: the value of each of the problem's outputs, by name.

    With `modes`, it is the lowest mode that is not rigid, and its estimate is that of the worst.
    """

    energy: float | Array
    mesh: Mesh
    values: Float[Array, "n ..."]
    _result: Result
    outputs: Mapping[str, Any] = field(default_factory=Outputs)
    _faults: Faults = field(default_factory=dict)

    @property
    def problem(self) -> Problem:
        """The problem that was solved."""
        problem = problem_of(self._result.equation.form)
        return problem.shown if isinstance(problem, Remeshed) else problem

    @property
    def parameters(self) -> dict[str, Any]:
        """The value of every parameter, defaults included."""
        case = self._result.given_case
        return dict(case if is_traced(case) else jax.tree.map(lambda value: np.asarray(value).tolist(), case))

    @property
    def degree(self) -> int:
        """The polynomial degree."""
        return self._result.equation.degree

    @property
    def backend(self) -> str:
        """The name of the backend that solved it."""
        return self._result.equation.solver.name

    @property
    def dofs(self) -> int:
        """The number of unknowns: coefficients that no Dirichlet condition fixes."""
        count: Any = self._result.equation.space.free(self._result.mesh).sum()
        return count if is_traced(count) else int(count)

    @property
    def eigenvalues(self) -> Float[Array, " count"]:
        """The eigenvalues of a problem with `modes`, from the lowest up. Each is also an output, as `eigenvalue_0`."""
        if self._result.state.eigenvalues is None:
            raise RfemError(f"{self.problem.name!r} has no eigenvalues. Give it a Mass term, and modes=.")
        return user_copy(self._result.state.eigenvalues)

    def mode(self, i: int) -> Solution:
        """Return the `Solution` of the mode of `eigenvalues[i]`, scaled so that m(u, u) = 1."""
        count, result = self.eigenvalues.shape[-1], self._result
        if result.state.modes is None or np.ndim(self.energy):
            raise RfemError("This is a single mode, or a batch. Ask the solution of one case for its modes.")
        state = result.state.mode(whole_number("the index of a mode", i, -count, count - 1))
        result = dataclasses.replace(result, state=state)
        if is_traced(result) or inside_trace():
            return solution_of(result, *traced_outputs(result, Rules(result.rule, longer(result.rule)), self._faults))
        outputs, messages = outputs_on_host(result.equation, *to_host((result.mesh, result.case, state)), result.rule)
        warn(*messages)
        return solution_of(result, outputs)

    def locate(self, name: str) -> Float[Array, " d"]:
        """Return the point at which the `Maximum` of this name is taken."""
        outputs = self._result.equation.form.outputs
        if name not in outputs:
            raise unknown_output(name, outputs)
        if outputs[name].kind is not Kind.MAXIMUM:
            raise RfemError(f"Only a Maximum has a place to find, and the output {name!r} is none.")
        if is_traced(self._result) or np.ndim(self.energy):
            raise RfemError("locate() cannot run inside jit, grad or vmap, or on a batch of solutions.")
        with np.errstate(all="ignore"):
            return np.array(maximum(outputs[name].place, outputs[name].quantity, to_host(self._result).function).point)

    def why_nan(self) -> str:
        """Return why a solution from `jit`, `grad` or `vmap`, or a derivative, is NaN. The text is empty if none is.

        Return the solution from the transformed function, as with `has_aux=True`, and ask it afterwards.
        """
        if is_traced(self._faults):
            raise RfemError("why_nan() cannot run inside jit or vmap. Return the solution, and ask it afterwards.")
        return explanation(self._faults)

    @cached_property
    def relative_error(self) -> float | None:
        """The true relative error in the energy norm, or None if the problem has no exact energy or solution."""
        return true_error(self._result)

    def estimate_error(self, name: str | int | None = None) -> float:
        """Estimate the relative error of the output `name`, or else that of the solution in the energy norm.

        It solves again at a higher degree, and warns if the estimate cannot be trusted. For an output that grows
        without limit as the mesh is refined, it warns and returns infinity.
        """
        with stage_display(f"estimate the error of {self.problem.name}", None):
            estimate = estimate_of(self, output_name(self.problem, name))
        warn(*estimate.warnings())
        return estimate.value

    @cached_property
    def _estimate(self) -> Estimate:
        if is_too_large_to_enrich(self._result.equation):
            return estimate_from_indicators(self._result)
        return energy_estimate(self._result)

    def _derivatives(self, points: ArrayLike) -> Float[Array, "n ... 1+d"]:
        derivatives = self._result.derivatives(as_points(points, self.problem.dimension))
        return derivatives[:, 0] if derivatives.shape[1] == 1 else derivatives

    def solution(self, points: ArrayLike) -> Float[Array, "n ..."]:
        """Return the values at n points: shape `(n,)`, or `(n, m)` for m components. Outside the domain, NaN."""
        return self._derivatives(points)[..., 0]

    __call__ = solution

    def gradient(self, points: ArrayLike) -> Float[Array, "n ... d"]:
        """Return the gradient at n points: shape `(n, d)`, or `(n, m, d)` for m components. It is NaN outside."""
        return self._derivatives(points)[..., 1:]

    def _field(self, name: str, points: ArrayLike) -> Array:
        quantity = named_field(self._result.equation.form, name)
        return self._result.quantity(quantity, as_points(points, self.problem.dimension))

    def flux(self, points: ArrayLike) -> Float[Array, "n ... d"]:
        """Return -k grad u at n points, with shape `(n, d)`. It is the mean where cells meet, and NaN outside."""
        return self._field("flux", points)

    def stress(self, points: ArrayLike) -> Float[Array, "n 3 3"]:
        """Return the stress at n points, with shape `(n, 3, 3)`. It is the mean where cells meet, and NaN outside.

        In 2D, the last entry is the stress across the plane, or the hoop stress.
        """
        return self._field("stress", points)

    def von_mises(self, points: ArrayLike) -> Float[Array, " n"]:
        """Return the von Mises stress at n points. It is the mean where cells meet, and NaN outside the domain."""
        return self._field("von_mises", points)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        x: float | None = None,
        y: float | None = None,
        z: float | None = None,
        field: str | OutputFunction = "u",
        deformed: bool | float = False,
    ) -> Axes:
        """Draw a field with the mesh. A solid shows its surface and its peak; or the slice at `x`, `y` or `z`.

        `field` is `"u"`, `"flux"` or `"von_mises"`; a component, such as `"x"`, `"flux_y"`, `"stress_xy"` or
        `"strain_zz"`; the name of one of the problem's `fields`; or a function `f(u, x, p)`, as of an output. For a
        vector, the magnitude is drawn.

        `deformed` is the factor by which the displacement moves the body, or True for one that shows the shape.
        `field="deformed"` is short for `deformed=True`.
        For a surface, `ax` must have `projection="3d"`; on flat axes a solid is sliced along z.
        """
        return draw_result(self._result, ax, (x, y, z), field, deformed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the mesh with the field `u`, as VTU (`.vtu`) or Gmsh 4.1 (`.msh`).

        A VTU file has cells of the solution's degree, and the `flux`, or the `stress` and `von_mises`.
        """
        save_result(self._result, path, np.asarray(self.values))

    def __repr__(self) -> str:
        if is_traced(self.energy) or np.ndim(self.energy):
            return f"Solution({self.problem.name!r}, energy={self.energy!r})"
        facts = [
            repr(self.problem.name),
            self._result.given_case.label,
            f"degree {self.degree}",
            f"{self.dofs} unknowns",
            f"energy {self.energy:.10g}",
        ]
        if self.relative_error is not None:
            facts.append(f"relative error {self.relative_error:.4g}")
        facts += [f"{name} = {value:.6g}" for name, value in self.outputs.items()]
        return f"Solution({', '.join(filter(None, facts))})"

    def _repr_html_(self) -> str:
        return f"<code>{html.escape(repr(self))}</code>"


jax.tree_util.register_dataclass(Solution, ["energy", "mesh", "values", "_result", "outputs", "_faults"], [])


def solution_of(result: Result, outputs: Outputs, faults: Faults | None = None) -> Solution:
    state = result.state
    components = result.equation.space.vertex_values(result.mesh, state.u)
    energy = state.energy if is_traced(state.energy) else float(state.energy)
    values = components[0] if len(components) == 1 else components.T
    return Solution(energy, user_copy(result.mesh), user_copy(values), result, outputs, faults or {})


def result_of(solution: Solution) -> Result:
    return solution._result


def estimate_of(solution: Solution, name: str | None = None) -> Estimate:
    """Return the estimate in the energy norm, or of an output. The caller gives its warnings."""
    result = solution._result
    if is_traced(result) or np.ndim(solution.energy):
        raise RfemError(
            "estimate_error() cannot run inside jit, grad or vmap, or on a batch of solutions. "
            "Use model.solve_many(estimate=True)."
        )
    if name is None:
        return solution._estimate
    if not isinstance(name, str):
        raise unknown_output(name, solution.outputs)
    return output_estimate(result, name, float(solution.outputs[name]))


def with_goal(solution: Solution, goal: Sequence[str]) -> Solution:
    """Return the same solution, marked as being on a mesh for these outputs."""
    if not goal:
        return solution
    return dataclasses.replace(solution, _result=dataclasses.replace(solution._result, goal=tuple(goal)))


def largest_change(solution: Solution, names: Sequence[str]) -> float:
    """Return the largest estimated error of some outputs that are known not to be singular."""
    return max(output_change(solution._result, name, solution.outputs[name]) for name in names)
