"""The cases of the pool and their snapshots, in the one inner product in which they are compared."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from rfem_core.arrays.types import TINY
from rfem_core.equations.linear import linear_systems
from rfem_core.fem.bilinear import Part
from rfem_core.fem.operator import Operator
from rfem_core.form.outputs import Kind
from rfem_core.outputs.sampling import Function
from rfem_core.outputs.values import Rules
from rfem_core.problem.parameters import as_table
from rfem_core.reduction.offline.basis.matrices import Unconstrained
from rfem_core.reduction.offline.basis.snapshots import Snapshots
from rfem_core.reduction.offline.inputs import Inputs
from rfem_core.reduction.offline.request import Request

CANCELLED_SHARE = 0.03  # a goal nearly cancels if it has less than this share of its median, beside the solution's norm
MAX_IMPORTANCE = 1e4


class Family:
    """`table` holds the inputs of each row of the pool, and `matrices` assembles without supports."""

    def __init__(self, inputs: Inputs, request: Request, rules: Rules, snapshots: Snapshots) -> None:
        self.inputs = inputs
        self.table = inputs.of(request.pool)
        self.matrices = Unconstrained(inputs.full.equation, rules.solution)
        self._full = inputs.full
        self._form = inputs.full.equation.form
        self._request = request
        self._rules = rules
        self._snapshots = snapshots

    def solution(self, row: int) -> Function:
        return self.inputs.function(self.table[row], self._snapshots.of([row])[0].functions[-1])

    @cached_property
    def typical(self) -> Function:
        """The case of the energy product: the defaults, or if that needs a solution, a row that is no corner."""
        if self._form.has_fields:
            return self.solution(int(np.setdiff1d(range(len(self.table)), self._request.corners)[0]))
        return self.inputs.function(
            as_table(jax.tree.map(lambda value: np.asarray(value)[None], self._form.defaults))[0]
        )

    @cached_property
    def shift(self) -> float:
        """What makes the stiffness of a free body definite: a multiple of its mass like its eigenvalues."""
        if not self._form.rigid_modes:
            return 0.0
        is_eigenvalue = [output.kind is Kind.EIGENVALUE for output in self._form.outputs.values()]
        return float(self._snapshots.of([0])[0].outputs[is_eigenvalue].max()) or 1.0

    @cached_property
    def product(self) -> Any:
        """The matrix of the energy product in the typical case."""
        arguments = self.typical.mesh, self.typical.case
        product = self.matrices.matrix(Part.NORM, *arguments)
        return product + self.shift * self.matrices.matrix(Part.MASS, *arguments) if self.shift else product

    def operator(self, function: Function) -> Operator:
        return Operator(function.space, function.mesh, function.case, self._rules.solution)

    def extended(self, data: Float[np.ndarray, "count size"]) -> Float[np.ndarray, "count size"]:
        """Return the functions that take these Dirichlet data and solve the typical linear equation, with no load."""
        equation, operator = self._full.equation, self.operator(self.typical)
        if not len(data):
            return data
        forces = (self.matrices.matrix(Part.FORM, operator.mesh, operator.case) @ data.T).T
        _, *systems = linear_systems(
            operator, equation.unknowns, list(forces.reshape(len(data), self._form.components, -1))
        )
        x, status = equation.solver(systems[0].values, np.array([system.rhs for system in systems]))
        equation.solver.raise_for(status, self._form.at_label(operator.case))
        return data - np.reshape([system.expand(each) for system, each in zip(systems, x)], data.shape)

    def without_lifts(self, functions: Float[np.ndarray, "count size"]) -> Float[np.ndarray, "count size"]:
        if self._form.is_homogeneous:
            return functions
        operator, shape = self.operator(self.typical), self.typical.u.shape
        return functions - self.extended(
            np.array([u - np.ravel(operator.homogeneous_part(u.reshape(shape))) for u in functions])
        )

    def importance(self, rows: Sequence[int]) -> Float[np.ndarray, " count"]:
        """Return how many times more accurate each solution must be than most, since a goal nearly cancels in it."""
        is_goal = np.isin(list(self._form.outputs), self._request.goal)
        if self._form.modes or not is_goal.any():
            return np.ones(len(rows))
        shares = np.abs([each.outputs[is_goal] / np.sqrt(abs(each.size) + TINY) for each in self._snapshots.of(rows)])
        factors = CANCELLED_SHARE * np.median(shares, axis=0) / (shares + TINY)
        return np.clip(factors.max(1), 1.0, MAX_IMPORTANCE)

    def normalised(self, rows: Sequence[int]) -> Float[np.ndarray, "count size"]:
        """Return the snapshots less the lifts of their Dirichlet data, each over the norm of its relative error."""
        snapshots = self._snapshots.of(rows)
        functions = np.concatenate([each.functions.reshape(len(each.functions), -1) for each in snapshots])
        norms = np.sqrt(np.abs(((self.product @ functions.T).T * functions).sum(1)))
        if not self._form.modes:
            norms *= np.sqrt([each.varying_share for each in snapshots])
        return self.without_lifts(functions) / np.where(norms > 0, norms, 1.0)[:, None]
