"""Assembly: from a bilinear form to the sparse matrix for the unknowns.

The coefficients are u = g + P x, with g the Dirichlet data and x the unknowns. The matrix is
P^T K P and the right-hand side is P^T f, where K and f may be condensed; see `fem.condensation`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.bilinear import BilinearForm
from rfem_core.fem.condensation import Condensed, ElementMatrices
from rfem_core.fem.sparsity import NO_UNKNOWN, CellUnknowns, Sparsity
from rfem_core.solver.pattern import Pattern


class Constraints:
    """The map u = g + P x from the unknowns x to the coefficients u, where g holds the Dirichlet data.

    Row i of P is 1 in column `unknown_of[i]`, or zero for `NO_UNKNOWN`. Coefficients are indexed as the
    flattened (m, nodes) array, and those that share an unknown are equal, as periodic ones are.
    """

    def __init__(self, unknown_of: Int[np.ndarray, " coefficients"]) -> None:
        self.unknown_of = unknown_of.astype(np.int32)
        self.count = int(unknown_of.max(initial=NO_UNKNOWN)) + 1
        with_unknown = np.flatnonzero(unknown_of != NO_UNKNOWN)
        # One coefficient for each unknown, and the others that share theirs.
        self.representatives = np.empty(self.count, int)
        self.representatives[unknown_of[with_unknown]] = with_unknown
        self._copies = with_unknown[self.representatives[unknown_of[with_unknown]] != with_unknown]
        self._source = np.where(unknown_of == NO_UNKNOWN, self.count, unknown_of)

    def extend(self, x: Float[Array, " n"]) -> Float[Array, " coefficients"]:
        """Return P x."""
        return ops.take(ops.pad(x, [(0, 1)]), self._source)

    def restrict(self, load: Float[Array, " coefficients"]) -> Float[Array, " n"]:
        """Return P^T load."""
        restricted = self.at_unknowns(load)
        if not len(self._copies):
            return restricted
        return ops.add_at(restricted, self.unknown_of[self._copies], ops.take(load, self._copies))

    def at_unknowns(self, array: Array) -> Array:
        """Return the entry of each unknown, in an array with one for each coefficient."""
        return ops.take(array, self.representatives)


def numbered(is_unknown: Bool[np.ndarray, "m nodes"], representatives: np.ndarray | None = None) -> Constraints:
    """Number an unknown for each of these coefficients. Nodes that are tied share theirs.

    Components alternate, which keeps the band narrow.
    """
    nodes = np.arange(is_unknown.shape[1])
    if representatives is None:
        representatives = nodes
    by_node = np.cumsum((is_unknown & (representatives == nodes)).T).reshape(is_unknown.T.shape) - 1
    return Constraints(np.where(is_unknown, by_node[representatives].T, NO_UNKNOWN).ravel())


class System(NamedTuple):
    """A linear system: the `values` of a matrix with the assembler's `pattern`, and its `rhs`.

    With x its solution, the coefficients are `assembler.prescribed(mesh, p) + expand(x)`.
    """

    values: Float[Array, " k"]
    rhs: Float[Array, " n"]
    expand: Callable[[Float[Array, " n"]], Float[Array, "m nodes"]]


class SparseMatrix(NamedTuple):
    """An assembled matrix. `system(load)` pairs it with a load, which has one entry for each basis function."""

    values: Float[Array, " k"]
    system: Callable[[Float[Array, "m nodes"]], System]
    # The unknowns that lie in a hole of a box. They have the equation x = 0.
    is_idle: Bool[Array, " n"] | None = None


class Unknowns(ABC):
    """The unknowns of a space, and the `pattern` of every matrix on them."""

    pattern: Pattern
    constraints: Constraints

    @abstractmethod
    def assemble(self, form: BilinearForm, free: Bool[Array, "m nodes"]) -> SparseMatrix:
        """Return the matrix of a form that is not restricted. `free` marks the free coefficients on its mesh."""


class CellDofs(NamedTuple):
    """The coefficients of some cells of one kind, as indices into the flattened (m, nodes) array.

    A cell's local order has first those that it shares with other cells, then the interior ones.
    """

    shared: Int[np.ndarray, "cells shared"]
    interior: Int[np.ndarray, "cells interior"]


class Chunk(NamedTuple):
    """The matrices of some `rows` of one `batch` of cells, which is an index into the list of `CellDofs`."""

    batch: int
    rows: slice
    elements: ElementMatrices


def skeleton_constraints(
    cell_dofs: Sequence[CellDofs], is_free: Bool[np.ndarray, "m nodes"], representatives: np.ndarray | None
) -> Constraints:
    """Number the free coefficients that condensation leaves."""
    is_unknown = is_free.copy()
    for dofs in cell_dofs:
        is_unknown.flat[dofs.interior] = False
    return numbered(is_unknown, representatives)


class Scatter:
    """Adds element matrices into a sparse matrix, one chunk at a time. `points` places each node, for the pattern."""

    def __init__(
        self, cell_dofs: Sequence[CellDofs], constraints: Constraints, points: np.ndarray, *, is_symmetric: bool
    ) -> None:
        self._cell_dofs = cell_dofs
        self._constraints = constraints
        self._node_count = len(points)
        nodes = constraints.representatives % len(points)
        batches = [
            CellUnknowns(constraints.unknown_of[shared], np.unique(shared[0] % len(points), return_inverse=True)[1])
            for shared, _ in cell_dofs
        ]
        sparsity = Sparsity(batches, nodes, points[nodes], is_symmetric=is_symmetric)
        self.pattern = sparsity.pattern
        self._positions = [sparsity.positions(batch) for batch in batches]
        self._factors = [_mirror_factors(batch.unknowns) if is_symmetric else None for batch in batches]
        # Where each coefficient stands in the concatenation of P x and the interior coefficients of all cells.
        coefficient_count = len(constraints.unknown_of)
        interiors = np.concatenate([dofs.interior.ravel() for dofs in cell_dofs])
        self._source = np.arange(coefficient_count)
        self._source[interiors] = coefficient_count + np.arange(len(interiors))

    def matrix(self, chunks: Iterable[Chunk], *, is_compiled: bool) -> SparseMatrix:
        """Sum the chunks, which come in the order of the cells. The element matrices of each are then dropped."""
        count = len(self.pattern.rows)
        values: Any = jnp.zeros(count) if is_compiled else np.zeros(count + 1)
        interiors = []
        for batch, rows, (entries, condensed) in chunks:
            positions, factors = self._positions[batch][rows].ravel(), self._factors[batch]
            entries = (entries if factors is None else entries * factors[rows]).ravel()
            if is_compiled:
                values = ops.add_at(values, positions, entries)
            else:
                np.add.at(values, positions, entries)
            if condensed is not None:
                interiors.append((condensed, CellDofs(*(dofs[rows] for dofs in self._cell_dofs[batch]))))
        values = values[:count]
        return SparseMatrix(values, partial(self._system, values, interiors))

    def _system(self, values: Array, interiors: Sequence[tuple[Condensed, CellDofs]], load: Array) -> System:
        load = load.ravel()
        interior_loads = [ops.take(load, dofs.interior) for _, dofs in interiors]
        for (condensed, dofs), interior_load in zip(interiors, interior_loads):
            load = ops.add_at(load, dofs.shared, -condensed.passed_on(interior_load))

        def expand(x: Float[Array, " n"]) -> Float[Array, "m nodes"]:
            u = self._constraints.extend(x)
            inside = [
                condensed.interior(interior_load, ops.take(u, dofs.shared)).ravel()
                for (condensed, dofs), interior_load in zip(interiors, interior_loads)
            ]
            if inside:
                u = ops.take(ops.concatenate([u, *inside]), self._source)
            return u.reshape(-1, self._node_count)

        return System(values, self._constraints.restrict(load), expand)


def _mirror_factors(unknowns: Int[np.ndarray, "cells shared"]) -> Float[np.ndarray, "cells pairs"] | None:
    """Return 2 for each entry off a cell's diagonal that lies on the matrix's, as its mirror image then does too.

    That happens where one cell spans a period. None stands for no such entry.
    """
    ordered = np.sort(unknowns)
    if not ((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] != NO_UNKNOWN)).any():
        return None
    rows, cols = np.triu_indices(unknowns.shape[1])
    return 1.0 + ((unknowns[:, rows] == unknowns[:, cols]) & (rows != cols))
