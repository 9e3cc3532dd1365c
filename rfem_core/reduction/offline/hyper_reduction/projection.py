"""The Galerkin projections of the matrices and loads of the chosen cases, from which those of all others follow."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array, consecutive_slices
from rfem_core.equations.modes import sign_function
from rfem_core.fem.bilinear import Part
from rfem_core.form.outputs import CheckedOutput, Kind
from rfem_core.form.terms import CheckedTerm
from rfem_core.form.weak_form import WeakForm
from rfem_core.outputs.reactions import reaction, reaction_function
from rfem_core.outputs.sampling import Function
from rfem_core.programs.program import Program
from rfem_core.reduction.full_order import FullOrder
from rfem_core.reduction.offline.basis.matrices import Unconstrained
from rfem_core.reduction.offline.hyper_reduction.points import Finder
from rfem_core.reduction.offline.hyper_reduction.samples import LOAD, Group
from rfem_core.reduction.offline.inputs import Inputs


class Functions(NamedTuple):
    """All functions that the forms are tested with, by their coefficients, and the numbers of each kind among them.

    A solution is a combination of the `lifts`, which take the Dirichlet data, and of the `basis`. The others give the
    `reactions`, the `constants` that a norm disregards, and the `sign` of a mode.
    """

    coefficients: Float[np.ndarray, "count m nodes"]
    lifts: np.ndarray
    basis: np.ndarray
    reactions: np.ndarray
    constants: np.ndarray
    sign: np.ndarray

    def trial(self, size: int) -> np.ndarray:
        return np.append(self.lifts, self.basis[:size])

    def turn_towards(self, weights: Float[np.ndarray, "solutions trial"]) -> Float[np.ndarray, "count count"]:
        """Return the matrix that turns the basis into the POD of solutions with these weights, and keeps the others."""
        of_basis = weights[:, self.basis] / (np.linalg.norm(weights, axis=1)[:, None] + TINY)
        turn = np.eye(len(self.coefficients))
        turn[np.ix_(self.basis, self.basis)] = np.linalg.eigh(of_basis.T @ of_basis)[1].T[::-1]
        return turn


def reactions_of(form: WeakForm) -> list[CheckedOutput]:
    return [output for output in form.outputs.values() if output.kind is Kind.REACTION]


def functions_for(full: FullOrder, lifts: np.ndarray, basis: np.ndarray) -> Functions:
    form, space = full.equation.form, full.equation.space
    mesh = full.mesh_at(form.defaults)
    has_offset = form.allows_offset and not form.has_zero_boundary_data and any(t.acts_on_value for t in form.terms)
    kinds: list[Any] = [
        lifts,
        basis,
        [reaction_function(output, space, mesh) for output in reactions_of(form)],
        [space.constant(mesh, unit) for unit in np.eye(form.components) if has_offset and not form.modes],
        [sign_function(space, mesh)] if form.modes else [],
    ]
    arrays = [np.reshape(kind, (len(kind), form.components, space.node_count)) for kind in kinds]
    numbers = (np.arange(span.start, span.stop) for span in consecutive_slices(list(map(len, arrays))))
    return Functions(np.concatenate(arrays), *numbers)


def projections(matrices: Unconstrained, functions: Functions, group: Group, cases: Sequence[Function]) -> np.ndarray:
    """Return for each case the load on each function; or the matrix, with a row for each as a test function.

    Each case is given as its zero function.
    """
    flat = functions.coefficients.reshape(len(functions.coefficients), -1)
    columns = np.ascontiguousarray(flat.T)
    tables = np.zeros((len(cases), *[len(flat)] * (1 if group == LOAD else 2)))
    for table, zero in zip(tables, cases):
        space, mesh, case, _ = zero
        table[:] = flat @ (
            matrices.matrix(group, mesh, case) @ columns if isinstance(group, Part) else matrices.load(mesh, case)
        )
        for row, output in zip(functions.reactions, reactions_of(space.form) if group in (LOAD, Part.LINEAR) else ()):
            correction = partial(reaction_correction, output, zero)
            table[row] += -correction(zero.u) if group == LOAD else flat @ np.ravel(ops.gradient(correction, zero.u))
    return tables


def reaction_correction(output: CheckedOutput, function: Function, u: Array) -> Array:
    """Return what a reaction has beyond the residual, where supports meet. That of the linear terms is affine in u."""
    return reaction(output, function._replace(u=u), lambda v: np.zeros(()))


def point_load_program(inputs: Inputs, functions: Functions, finders: Mapping[CheckedTerm, Finder]) -> Program:
    """Return the program that gives the work of the point loads on each function."""
    count, m, _ = functions.coefficients.shape

    def work(function: Function) -> Array:
        (space, mesh, case, _), total = function, jax.numpy.zeros(count)
        for load, find in finders.items():
            with jax.named_scope(load.label):
                cells, points, shares = find(mesh, case)
                forces = load.coefficients(points.T, case).loads[0] * shares
                for patch, is_here in space.patches_at(mesh, cells, points):
                    values = patch.derivatives(functions.coefficients.reshape(count * m, -1), [0])[0].reshape(
                        count, m, -1
                    )
                    total += ops.where(is_here & ~(shares == 0), values * forces, 0.0).sum((1, 2))
        return total

    return inputs.program_of(work)
