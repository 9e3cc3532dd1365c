"""The checks that equations with a symmetric, coercive form share."""

from __future__ import annotations

from abc import ABC
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np
from scipy.sparse.linalg import splu

from rfem_core.equations.base import Equation
from rfem_core.equations.consistency import check_consistent, is_consistent
from rfem_core.equations.discretisation import executable
from rfem_core.fem.quadrature import Rule
from rfem_core.mesh.base import Mesh
from rfem_core.problem.admissibility import check_admissible, has_semidefinite_blocks, is_admissible
from rfem_core.problem.parameters import ParameterVector
from rfem_core.util.arrays import Array
from rfem_core.util.errors import RfemError

# A pivot below this share of its diagonal entry is zero but for rounding.
LEAST_PIVOT = 1e-11


class CoerciveEquation(Equation, ABC):
    def is_admissible(self, parameters: ParameterVector) -> Array:
        form = self.discretisation.form
        passed = is_admissible(form, parameters) & is_consistent(self.discretisation, parameters)
        if not form.may_be_indefinite or form.rigid_modes:
            return passed
        # The matrix is factorised on the host, and only if the blocks are negative at some point.
        values = self._initial_matrix(form.placed(jax.device_put(self.discretisation.initial), parameters), parameters)
        is_surely_definite = has_semidefinite_blocks(form, parameters)

        def is_definite(values: Array, is_sure: Array) -> np.ndarray:
            return np.array(bool(np.asarray(is_sure)) or self._is_definite(np.asarray(values)))

        result = jax.ShapeDtypeStruct((), bool)
        return passed & jax.pure_callback(is_definite, result, values, is_surely_definite, vmap_method="sequential")

    def check(self, parameters: np.ndarray) -> None:
        form = self.discretisation.form
        check_admissible(form, parameters)
        check_consistent(self.discretisation, parameters)
        # A form that is written out may be negative at points and still coercive, so only the matrix can tell.
        if (
            form.may_be_indefinite
            and not form.rigid_modes
            and not self._is_definite(self._matrix_on_host(self.discretisation.initial_at(parameters), parameters))
        ):
            other_cure = "" if form.modes else " If it is meant to be indefinite, give those terms general=True."
            raise RfemError(
                f"The bilinear form of {form.name!r} is not coercive{form.at_label(parameters)}: its matrix is not "
                "positive definite, so the Ritz energy has no minimum. Weaken its negative terms, or add a support."
                + other_cure
            )

    def _initial_matrix(self, mesh: Mesh, parameters: ParameterVector) -> Array:
        p = self.discretisation.form.named(parameters)
        return self.discretisation.assembler.system(mesh, p, Rule(self.discretisation.degree + 2), False)[0]

    @cached_property
    def _matrix_on_host(self) -> Callable[[Mesh, np.ndarray], Any]:
        return executable(self.discretisation, self._initial_matrix)

    def _is_definite(self, values: np.ndarray) -> bool:
        """Whether elimination without pivoting meets only positive pivots."""
        pattern = self.discretisation.assembler.pattern
        if not pattern.size or not np.isfinite(values).all():
            return not pattern.size
        matrix = pattern.matrix(values).tocsc()
        try:
            factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError:
            return False
        return bool((factors.U.diagonal()[factors.perm_c] > LEAST_PIVOT * np.abs(matrix.diagonal())).all())
