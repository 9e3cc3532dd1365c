"""The matrices and the load of a form on all coefficients, those of the supports included."""

from __future__ import annotations

import dataclasses

import numpy as np
from jaxtyping import Float
from scipy import sparse

from rfem_core.equations.base import Equation
from rfem_core.fem.bilinear import BilinearForm, Part
from rfem_core.fem.operator import Operator
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.spaces import space_on
from rfem_core.fem.sparsity import NO_UNKNOWN
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh


class Unconstrained:
    """Assembles the terms of an equation with no supports. Coefficients are flattened, and point loads left out."""

    def __init__(self, equation: Equation, rule: Rule) -> None:
        form = dataclasses.replace(
            equation.form, conditions=(), pins=(), rollers=(), links=(), gauge=(), motions=None, point_loads=()
        )
        self._space = space_on(form, equation.initial, equation.degree)
        self._unknowns = self._space.unknowns(is_condensed=False, is_symmetric=equation.is_symmetric)
        self._rule = rule
        self._size = form.components * self._space.node_count

    def matrix(self, part: Part, mesh: Mesh, case: Case) -> sparse.csr_array:
        form = BilinearForm(self._space.pieces, mesh, case, self._rule, part)
        values = np.asarray(self._unknowns.assemble(form, self._space.free(mesh)).values)
        matrix, constraints = self._unknowns.pattern.matrix(values), self._unknowns.constraints
        # A coefficient that always lies in a hole has no unknown. It takes a last row, which is empty.
        entries = matrix.data, constraints.representatives[matrix.indices], np.append(matrix.indptr, matrix.nnz)
        rows = np.where(constraints.unknown_of == NO_UNKNOWN, constraints.count, constraints.unknown_of)
        return sparse.csr_array(entries, (constraints.count + 1, self._size))[rows]

    def load(self, mesh: Mesh, case: Case) -> Float[np.ndarray, " size"]:
        return np.broadcast_to(np.ravel(Operator(self._space, mesh, case, self._rule).load()), self._size)
