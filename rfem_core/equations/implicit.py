"""The derivatives of a solution, by the implicit function theorem.

Let x be the mesh and the case, and r(u, x) = 0 the equation, with the tangent K. Then

    du = -K^-1 (dr/dx) dx,

which takes one linear solve, in forward or in reverse mode. How u was found does not matter.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Float

from rfem_core.arrays import ops, tape
from rfem_core.arrays.types import Array, consecutive_slices, is_traced
from rfem_core.fem.mean import balanced
from rfem_core.fem.operator import Operator
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.unknowns import System, Unknowns
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.solver.linear import LinearSolver

Coefficients = Float[Array, "m nodes"]


class Equation(Protocol):
    """What is needed of an equation. Its own module imports this one."""

    solver: LinearSolver

    @property
    def unknowns(self) -> Unknowns: ...

    def operator(self, mesh: Mesh, case: Case, rule: Rule) -> Operator: ...


def tangent_system(operator: Operator, unknowns: Unknowns, u: Coefficients, load: Coefficients) -> System:
    """Return the system of the tangent at u, for a load."""
    if operator.form.motions is not None:
        load = balanced(operator.space, operator.mesh, load)
    return unknowns.assemble(operator.jacobian(u), operator.free()).system(load)


def with_derivatives(equation: Equation, mesh: Mesh, case: Case, rule: Rule, u: Coefficients) -> Coefficients:
    """Return the solution u with its derivatives in the mesh and the case, which may be traced or taped."""
    if is_traced(mesh, case):
        return _in_jax(equation, rule, (mesh, case), u)
    is_taped = any(type(leaf) is tape.Taped for leaf in jax.tree.leaves((mesh, case)))
    return _on_tape(equation, rule, (mesh, case), u) if is_taped else u


def _flattened(
    equation: Equation, rule: Rule, inputs: tuple[Mesh, Case]
) -> tuple[list[Array], Callable[[Iterable[Array]], Operator]]:
    """Return the arrays of a mesh and a case, and the function that gives the operator for other such arrays."""
    leaves, structure = jax.tree.flatten(inputs)

    def operator_for(others: Iterable[Array]) -> Operator:
        mesh, case = jax.tree.unflatten(structure, others)
        return equation.operator(mesh, case, rule)

    return leaves, operator_for


def _in_jax(equation: Equation, rule: Rule, inputs: tuple[Mesh, Case], u: Coefficients) -> Coefficients:
    """The derivative is that of one step of Newton's method. Its rule calls itself, so all orders are exact.

    The rule holds a traced program, and not the equation, which JAX's caches would keep alive.
    """
    leaves, operator_for = _flattened(equation, rule, inputs)

    def step(of_tangent: list[Array], of_residual: list[Array], u: Array) -> Array:
        held, operator = (operator_for(x) for x in (of_tangent, of_residual))
        unknowns = u - held.prescribed()
        residual = operator.admissible(operator.residual(operator.completed(unknowns)))
        system = tangent_system(held, equation.unknowns, u, -residual)
        return operator.completed(unknowns + system.expand(equation.solver(system.values, system.rhs).x))

    program = jaxpr_as_fun(jax.make_jaxpr(step)(leaves, leaves, u))
    solution: Any = jax.custom_jvp(lambda leaves, u: u)

    def derivative(primals: tuple[list[Array], Array], tangents: tuple[list[Any], Any]) -> tuple[Array, Array]:
        x, u = primals[0], solution(*primals)
        varied = {i: dx for i, dx in enumerate(tangents[0]) if not isinstance(dx, jax.custom_derivatives.SymbolicZero)}

        def of_varied(new: dict[int, Array]) -> Array:
            return program(*x, *(dict(enumerate(x)) | new).values(), u)[0]

        return u, jax.jvp(of_varied, ({i: x[i] for i in varied},), (varied,))[1]

    solution.defjvp(derivative, symbolic_zeros=True)
    return solution(leaves, u)


def _on_tape(equation: Equation, rule: Rule, inputs: tuple[Mesh, Case], u: Coefficients) -> Coefficients:
    """The pullback of a cotangent g is -d/dx r(u, x; z), for the adjoint z with K^T z = g."""
    leaves, operator_for = _flattened(equation, rule, inputs)
    taped: dict[int, Any] = {i: leaf for i, leaf in enumerate(leaves) if type(leaf) is tape.Taped}
    held = equation.operator(*ops.stop_gradient(inputs), rule)
    unknowns = u - held.prescribed()

    def pullback(cotangent: np.ndarray) -> np.ndarray:
        system = tangent_system(held, equation.unknowns, u, cotangent)
        z = system.expand(equation.solver(system.values, system.rhs, transposed=True).x)

        def tested_residual(*varied: Array) -> Array:
            operator = operator_for((dict(enumerate(leaves)) | dict(zip(taped, varied))).values())
            return operator.tested(operator.completed(unknowns), operator.admissible(z))

        return -np.concatenate(gradients(tested_residual, [leaf.value for leaf in taped.values()]), axis=None)

    vector = ops.concatenate([leaf.ravel() for leaf in taped.values()])
    return equation.operator(*inputs, rule).completed(tape.record(np.asarray(unknowns), (vector, pullback)))


def gradients(function: Callable[..., Array], arrays: Sequence[Array]) -> list[np.ndarray]:
    """Return the gradient of a scalar function in each of its arguments."""
    spans = consecutive_slices([array.size for array in arrays])

    def parts(vector: Any) -> list[Any]:
        return [vector[span].reshape(array.shape) for span, array in zip(spans, arrays)]

    return parts(np.asarray(ops.gradient(lambda x: function(*parts(x)), np.concatenate(arrays, axis=None))))
