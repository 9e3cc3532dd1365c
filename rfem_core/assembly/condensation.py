"""Static condensation: the interior coefficients of each cell, eliminated before assembly.

With s the shared and i the interior coefficients, the cell keeps K_ss - K_si K_ii^-1 K_is. Cells in a hole have
a zero matrix, so a zero pivot is replaced by one.
"""

from __future__ import annotations

import itertools
from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from rfem_core.util.arrays import Array


class Condensed(Protocol):
    # The upper triangle of each condensed matrix.
    upper: Float[Array, "cells pairs"]

    def passed_on(self, load: Float[Array, "cells interior"]) -> Float[Array, "cells shared"]:
        """K_si K_ii^-1 f_i."""

    def interior(self, load: Float[Array, "cells interior"], shared: Float[Array, "cells shared"]) -> Array:
        """K_ii^-1 (f_i - K_is u_s)."""


class Dense:
    """Any element matrices."""

    def __init__(self, matrices: Float[Array, "cells local local"], s: int) -> None:
        schur, block = matrices[:, :s, :s], matrices[:, s:, s:]
        if block.shape[1]:
            pivots = jnp.diagonal(block, axis1=1, axis2=2)
            self.lower = jnp.linalg.cholesky(block + (pivots == 0)[..., None] * np.eye(block.shape[1]))
            self.coupling = self._solved(matrices[:, s:, :s])
            schur = schur - jnp.einsum("cia,cib->cab", self.coupling, self.coupling)
        self.upper = schur.reshape(len(schur), -1)[:, np.ravel_multi_index(np.triu_indices(s), (s, s))]

    def _solved(self, columns: Array, trans: int = 0) -> Array:
        return (
            columns / self.lower if columns.shape[1] == 1 else solve_triangular(self.lower, columns, trans, lower=True)
        )

    def passed_on(self, load: Array) -> Array:
        return (self.coupling * self._solved(load[..., None])).sum(1)

    def interior(self, load: Array, shared: Array) -> Array:
        rest = self._solved(load[..., None]) - (self.coupling * shared[:, None]).sum(2, keepdims=True)
        return self._solved(rest, 1)[..., 0]


class Combined:
    """Element matrices sum_t factors[c, t] references[t], whose interior blocks are diagonal.

    They are never formed: the condensed matrices of all cells come from one matrix product.
    """

    def __init__(self, factors: Float[Array, "cells t"], references: Float[Array, "t local local"], s: int) -> None:
        self.factors, self.couplings = factors, references[:, s:, :s]
        pivots = factors @ np.diagonal(references[:, s:, s:], axis1=1, axis2=2)
        self.inverse = 1 / (pivots + (pivots == 0))
        a, b = np.triu_indices(s)
        weights, tables = [factors], [references[:, a, b]]
        for t, r in itertools.combinations_with_replacement(range(len(references)), 2):
            first, second = self.couplings[t], self.couplings[r]
            weights.append((factors[:, t] * factors[:, r])[:, None] * self.inverse)
            tables.append(-(first[:, a] * second[:, b] + second[:, a] * first[:, b]) / (1 + (t == r)))
        self.upper = jnp.concatenate(weights, 1) @ np.concatenate(tables)

    @staticmethod
    def suits(references: Float[Array, "t local local"], s: int) -> bool:
        interior = references[:, s:, s:]
        small = len(references) ** 2 * interior.shape[1] * s**2 < 2e7
        return small and bool((np.abs(interior) * (1 - np.eye(interior.shape[1])) <= 1e-13).all())

    def passed_on(self, load: Array) -> Array:
        return sum(f[:, None] * ((load * self.inverse) @ table) for f, table in zip(self.factors.T, self.couplings))

    def interior(self, load: Array, shared: Array) -> Array:
        return (
            load - sum(f[:, None] * (shared @ table.T) for f, table in zip(self.factors.T, self.couplings))
        ) * self.inverse
