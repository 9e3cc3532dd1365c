"""The gradient of a solution's results by the adjoint method, on the host.

Let x be the mesh and the case, and r(u, x; v) = a(u, v) - l(v). For a function F(u, x) of the solution,

    dF/dx = d/dx [F(u, x) - r(u, x; z)],    where a(v, z) = F_u(u, x) v for all test functions v.

On the right, the unknowns of u and of z are held. So it takes one more solve, and two passes of the tape.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from rfem_core.arrays import ops, tape
from rfem_core.arrays.host_derivative import Arrays, with_derivative
from rfem_core.arrays.types import Array, is_traced, to_host
from rfem_core.equations.base import Equation
from rfem_core.equations.implicit import gradients
from rfem_core.equations.state import State
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.outputs.values import Outputs, Rules, output_on_tape, outputs_in_program
from rfem_core.util.caching import cached_on_owner


def has_host_adjoint(equation: Equation) -> bool:
    """Return whether `with_adjoint` serves this equation. On the tape, a zero mean takes the domain to be fixed."""
    form = equation.form
    is_served = not form.modes and equation.runs_on_host and form.motions is None
    # The shape of a source on a mesh of its own is not taped.
    return is_served and all(
        has_host_adjoint(each.equation) and (each.shares_mesh or not each.equation.form.shape.moves)
        for each in equation.sources
    )


def with_adjoint(
    equation: Equation, rules: Rules, mesh: Mesh, case: Case, state: State, outputs: Outputs
) -> tuple[State, Outputs]:
    """Return a solution from the host, with its first derivatives in the traced leaves of the mesh and the case."""
    leaves, structure = jax.tree.flatten((mesh, case))
    held = to_host(ops.stop_gradient(leaves))
    varied = [i for i, leaf in enumerate(leaves) if is_traced(leaf) and leaf.dtype.kind == "f"]

    def arguments(inputs: Arrays) -> Any:
        return jax.tree.unflatten(structure, (dict(enumerate(held)) | dict(zip(varied, inputs))).values())

    u, energy, *values = with_derivative(
        [state.u, state.energy, *state.fields, *outputs.values()],
        [leaves[i] for i in varied],
        lambda inputs: _program(equation, rules)(*arguments(inputs)),
        partial(_pulled_back, equation, rules, arguments, [held[i] for i in varied], state),
    )
    fields, values = values[: len(state.fields)], values[len(state.fields) :]
    return state._replace(u=u, energy=energy, fields=tuple(fields)), Outputs(zip(outputs, values))


@cached_on_owner
def _program(equation: Equation, rules: Rules) -> Callable[[Mesh, Case], list[Array]]:
    def results(mesh: Mesh, case: Case) -> list[Array]:
        state = equation.solve(mesh, case, rules.solution, adjoint=True)
        return [
            state.u,
            state.energy,
            *state.fields,
            *outputs_in_program(equation, mesh, case, state, rules)[0].values(),
        ]

    return jax.jit(results)


def _pulled_back(
    equation: Equation,
    rules: Rules,
    arguments: Callable[[Arrays], Any],
    inputs: Arrays,
    state: State,
    cotangents: Arrays,
) -> Arrays | None:
    """Return the gradient in the inputs of F: u, the energy, the fields and the outputs, times their cotangents."""
    of_u, of_energy, *others = cotangents
    of_fields, of_outputs = others[: len(state.fields)], others[len(state.fields) :]

    def weighted_results(*inputs: Array) -> Array:
        mesh, case = arguments(inputs)
        solved = equation.with_derivatives(mesh, case, rules.solution, state)
        operator = equation.operator(mesh, equation.case_at(mesh, case, solved), rules.solution)
        outputs = zip(of_outputs, equation.form.outputs.values())
        parts = [
            weight * output_on_tape(output, operator, solved.u, rules.integrals) for weight, output in outputs if weight
        ]
        if np.any(of_u) or any(map(np.any, of_fields)):
            parts += [(weights * each).sum() for weights, each in zip([of_u, *of_fields], [solved.u, *solved.fields])]
        if of_energy:  # where the energy is stationary in the unknowns, those are held, which saves the adjoint solve
            held = state.u - ops.stop_gradient(operator.prescribed())
            parts.append(
                of_energy * operator.energy(operator.completed(held) if equation.minimises_energy else solved.u)
            )
        return ops.total(parts)

    with np.errstate(all="ignore"):
        try:
            found = gradients(weighted_results, inputs)
        except tape.NotTapedError:
            return None
    return list(found) if all(np.isfinite(each).all() for each in found) else None
