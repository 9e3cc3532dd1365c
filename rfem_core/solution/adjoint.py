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
from rfem_core.arrays.types import Array, consecutive_slices, is_traced, to_host
from rfem_core.equations.base import Equation, State
from rfem_core.equations.linear import LinearSystemEquation
from rfem_core.fem.operator import Operator
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.outputs.values import Outputs, Rules, output_on_tape, outputs_in_program
from rfem_core.solver.status import SOLVED
from rfem_core.util.caching import cached_on_owner


def has_host_adjoint(equation: Equation) -> bool:
    """Return whether `with_adjoint` serves this equation. On the tape, a zero mean takes the domain to be fixed."""
    return isinstance(equation, LinearSystemEquation) and equation.runs_on_host and equation.form.motions is None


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
        [state.u, state.energy, *outputs.values()],
        [leaves[i] for i in varied],
        lambda inputs: _program(equation, rules)(*arguments(inputs)),
        partial(_pulled_back, equation, rules, arguments, [held[i] for i in varied], state.u),
    )
    return state._replace(u=u, energy=energy), Outputs(zip(outputs, values))


@cached_on_owner
def _program(equation: Equation, rules: Rules) -> Callable[[Mesh, Case], list[Array]]:
    def results(mesh: Mesh, case: Case) -> list[Array]:
        state = equation.solve(mesh, case, rules.solution, adjoint=True)
        return [state.u, state.energy, *outputs_in_program(equation, mesh, case, state, rules)[0].values()]

    return jax.jit(results)


def _pulled_back(
    equation: Any, rules: Rules, arguments: Callable[[Arrays], Any], inputs: Arrays, u: Array, cotangents: Arrays
) -> Arrays | None:
    """Return the gradient in the inputs of F, the sum of u, the energy and the outputs times their cotangents."""
    of_u, of_energy, *of_outputs = cotangents

    def operator_at(inputs: Arrays) -> Operator:
        return equation.operator(*arguments(inputs), rules.solution)

    held = operator_at(inputs)
    unknowns = u - held.prescribed()

    def weighted_results(unknowns: Array, *inputs: Array) -> Array:
        operator = operator_at(inputs)
        u, outputs = operator.completed(unknowns), zip(of_outputs, equation.form.outputs.values())
        parts = [weight * output_on_tape(output, operator, u, rules.integrals) for weight, output in outputs if weight]
        return ops.total([(of_u * u).sum(), *parts, of_energy * operator.energy(u) if of_energy else 0.0])

    def tested_residual(z: Array, *inputs: Array) -> Array:
        operator = operator_at(inputs)
        return operator.tested(operator.completed(unknowns), operator.admissible(z))

    with np.errstate(all="ignore"):
        try:
            load, *direct = _gradients(weighted_results, [unknowns, *inputs])
            if equation.minimises_energy and not (np.any(of_u) or np.any(of_outputs)):
                return direct  # the energy is stationary in the unknowns, so z = 0
            system = equation.systems(held, [load])[1]
            x, status = equation.solver(system.values, system.rhs, transposed=True)
            indirect = _gradients(partial(tested_residual, system.expand(x)), inputs)
        except tape.NotTapedError:
            return None
    return [first - second for first, second in zip(direct, indirect)] if status == SOLVED else None


def _gradients(function: Callable[..., Array], arrays: Arrays) -> list[np.ndarray]:
    """Return the gradient of a scalar function in each of its arguments."""
    spans = consecutive_slices([array.size for array in arrays])

    def parts(vector: Any) -> list[Any]:
        return [vector[span].reshape(array.shape) for span, array in zip(spans, arrays)]

    return parts(np.asarray(ops.gradient(lambda x: function(*parts(x)), np.concatenate(arrays, axis=None))))
