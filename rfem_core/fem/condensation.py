"""Static condensation: the interior coefficients of each cell, eliminated before assembly.

With s the shared and i the interior coefficients, the cell keeps K_ss - K_si K_ii^-1 K_is. Cells in a hole have
a zero matrix, so a zero pivot is replaced by one.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.elimination import inverse_factor
from rfem_core.arrays.types import Array

# Entries of a reference matrix this small are zero but for rounding.
REFERENCE_ROUNDING = 1e-13
# The most entries in the tables that stand in for the element matrices.
MAX_TABLE_ENTRIES = 2e7


class Condensed(Protocol):
    """What is kept of the element matrices of some cells, to condense a load and to recover the interior."""

    def passed_on(self, load: Float[Array, "cells interior"]) -> Float[Array, "cells shared"]:
        """Return K_si K_ii^-1 f_i."""

    def interior(self, load: Float[Array, "cells interior"], shared: Float[Array, "cells shared"]) -> Array:
        """Return K_ii^-1 (f_i - K_is u_s)."""


class CondensedMatrices:
    """Condenses by Cholesky's method: with K_ii = L L^T and C = L^-1 K_is, a matrix becomes K_ss - C^T C."""

    def __init__(self, matrices: Float[Array, "cells local local"], shared: int) -> None:
        interior = matrices[:, shared:, shared:]
        is_in_hole = interior.diagonal(0, 1, 2) == 0
        self._inverse = inverse_factor(interior + is_in_hole[..., None] * np.eye(interior.shape[1]))
        self._coupling = self._inverse @ matrices[:, shared:, :shared]

    def correction(self) -> Float[Array, "cells shared shared"]:
        return self._coupling.transpose(0, 2, 1) @ self._coupling

    def passed_on(self, load: Array) -> Array:
        return (self._coupling * ops.applied(self._inverse, load)[..., None]).sum(1)

    def interior(self, load: Array, shared: Array) -> Array:
        rest = ops.applied(self._inverse, load) - ops.applied(self._coupling, shared)
        return (self._inverse * rest[..., None]).sum(1)


class ElementMatrices(NamedTuple):
    """The condensed matrices of some cells. `entries` holds the upper triangle of each, or all if unsymmetric."""

    entries: Float[Array, "cells pairs"]
    # None if the cells have no interior.
    condensed: Condensed | None


def condensed_elements(
    matrices: Float[Array, "cells local local"], shared: int, *, is_symmetric: bool
) -> ElementMatrices:
    """Eliminate all but the first `shared` coefficients of each cell."""
    condensed, schur_complement = None, matrices[:, :shared, :shared]
    if shared < matrices.shape[1]:
        condensed = CondensedMatrices(matrices, shared)
        schur_complement = schur_complement - condensed.correction()
    entries = schur_complement.reshape(len(matrices), -1)
    if is_symmetric:
        entries = entries[:, np.ravel_multi_index(np.triu_indices(shared), (shared, shared))]
    return ElementMatrices(entries, condensed)


class CondensationTables:
    """Tables that condense matrices sum_t c_t R_t without forming them, if each interior block is diagonal.

    The condensed matrix is sum_t c_t R_t,ss - sum_tr c_t c_r R_t,si D^-1 R_r,is, with D = sum_t c_t R_t,ii. So
    those of all cells come from one matrix product with `upper`.
    """

    def __init__(self, references: Float[np.ndarray, "t local local"], shared: int) -> None:
        self.couplings = references[:, shared:, :shared]
        self.pivots = np.diagonal(references[:, shared:, shared:], axis1=1, axis2=2)
        self.pairs = list(itertools.combinations_with_replacement(range(len(references)), 2))
        rows, cols = np.triu_indices(shared)
        tables = [references[:, rows, cols]]
        for t, r in self.pairs:
            first, second = self.couplings[t], self.couplings[r]
            both_orders = first[:, rows] * second[:, cols] + second[:, rows] * first[:, cols]
            tables.append(-both_orders / (2 if t == r else 1))
        self.upper = np.concatenate(tables)

    @staticmethod
    def suit(references: Float[np.ndarray, "t local local"], shared: int) -> bool:
        interior = references[:, shared:, shared:]
        off_diagonal = interior * (1 - np.eye(interior.shape[1]))
        entries = len(references) ** 2 * interior.shape[1] * shared**2
        return entries < MAX_TABLE_ENTRIES and bool((np.abs(off_diagonal) <= REFERENCE_ROUNDING).all())


class CondensedCombination:
    """The element matrices of `CondensationTables`, with the factors c_t of each cell."""

    def __init__(self, tables: CondensationTables, factors: Float[Array, "cells t"]) -> None:
        self._tables = tables
        self._couplings = tables.couplings
        self._factors = factors
        pivots = factors @ tables.pivots
        self._inverse_pivots = 1 / ops.where(pivots < 0, np.nan, pivots + (pivots == 0))

    def elements(self) -> ElementMatrices:
        factors, tables = self._factors, self._tables
        products = [(factors[:, t] * factors[:, r])[:, None] * self._inverse_pivots for t, r in tables.pairs]
        return ElementMatrices(
            ops.concatenate([factors, *products], 1) @ tables.upper, self if tables.pivots.size else None
        )

    def passed_on(self, load: Array) -> Array:
        scaled = load * self._inverse_pivots
        return ops.total(c[:, None] * (scaled @ coupling) for c, coupling in zip(self._factors.T, self._couplings))

    def interior(self, load: Array, shared: Array) -> Array:
        pull = ops.total(c[:, None] * (shared @ coupling.T) for c, coupling in zip(self._factors.T, self._couplings))
        return (load - pull) * self._inverse_pivots
