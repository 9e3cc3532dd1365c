"""The backend "cholesky": the multifrontal method with LAPACK, one front at a time."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.linalg import blas, lapack

import rfem_core as rfem
from rfem_backends.multifrontal.dissection import dissection
from rfem_backends.patterns import PatternBackend

LEAF_SIZE = 128  # unknowns: a smaller front costs more in Python than it saves in fill
IMBALANCE = 0.1
ROWS_AT_ONCE = 64  # of an update matrix, when it is added into its parent's front

# Nominal seconds and bytes, by which `auto` ranks the backends.
SECONDS_PER_CALL = 1e-2
SECONDS_PER_VALUE = 2.5e-7
SECONDS_2D = 1e-8  # times n^1.5, the operations of nested dissection in 2D
SECONDS_3D = 5e-10  # times n^2, the same in 3D
BYTES_3D = 200  # times n^(4/3), the fill in 3D
BYTES_2D = 100  # times n log2 n, the fill in 2D


class Front(NamedTuple):
    """The dense matrix over some `pivots` and their `border`. Unknowns are counted in the order of elimination."""

    pivots: slice
    border: Int[np.ndarray, " border"]
    # The matrix's values in the columns of the pivots, and their places in the flat lower triangle.
    value_indices: Int[np.ndarray, " k"]
    places: Int[np.ndarray, " k"]
    # For each child, its number and the row here of each unknown of its border.
    children: list[tuple[int, np.ndarray]]


def nominal_seconds(pattern: rfem.Pattern) -> float:
    n = pattern.size
    operations = SECONDS_3D * n**2 if pattern.dimension == 3 else SECONDS_2D * n**1.5
    return SECONDS_PER_CALL + SECONDS_PER_VALUE * len(pattern.rows) + operations


class Cholesky(PatternBackend):
    """Sparse Cholesky with nested dissection, which needs only SciPy. It is made for solids of medium size."""

    name = "cholesky"
    _order: Int[np.ndarray, " n"]
    _fronts: list[Front]

    def cost(self, pattern: rfem.Pattern) -> float | None:
        return nominal_seconds(pattern) if pattern.dimension == 3 else None

    def bytes_needed(self, pattern: rfem.Pattern) -> float:
        n = pattern.size
        return BYTES_3D * n ** (4 / 3) if pattern.dimension == 3 else BYTES_2D * n * math.log2(n + 1)

    def for_pattern(self, pattern: rfem.Pattern) -> Cholesky:
        prepared = self.with_options()
        front_of = _front_of_unknowns(pattern)
        prepared._order = np.argsort(front_of, kind="stable")
        prepared._fronts = _fronts(pattern, front_of, np.argsort(prepared._order).astype(np.int32))
        return prepared

    def solver(self, values: Float[np.ndarray, " k"]) -> Callable[[np.ndarray], np.ndarray]:
        """Factorise. A matrix that is not positive definite gives solutions of NaN."""
        factors = []
        updates: dict[int, np.ndarray] = {}
        for number, front in enumerate(self._fronts):
            count = front.pivots.stop - front.pivots.start
            matrix = np.zeros((count + len(front.border),) * 2)
            matrix.ravel()[front.places] = values[front.value_indices]
            for child, rows in front.children:
                _extend_add(matrix, rows, updates.pop(child))
            # LAPACK stores by columns, so it is given the transposes, and works in their upper triangles.
            upper, info = lapack.dpotrf(matrix[:count, :count].T)
            if info:
                return lambda b: np.full(len(b), np.nan)
            coupling = np.zeros((count, 0))
            if len(front.border):
                coupling = blas.dtrsm(1.0, upper, matrix[count:, :count].T, trans_a=True)
                updates[number] = blas.dsyrk(-1.0, coupling, 1.0, matrix[count:, count:].T, trans=True).T
            factors.append((front.pivots, front.border, upper, coupling))
        return functools.partial(_substituted, self._order, factors)


def _substituted(order: np.ndarray, factors: list[tuple], b: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Substitute forwards from the leaves to the root, and then backwards."""
    x = b[order]
    for pivots, border, upper, coupling in factors:
        x[pivots] = y = blas.dtrsv(upper, x[pivots], trans=True)
        x[border] -= y @ coupling
    for pivots, border, upper, coupling in reversed(factors):
        x[pivots] = blas.dtrsv(upper, x[pivots] - coupling @ x[border])
    solution = np.empty(len(b))
    solution[order] = x
    return solution


def _extend_add(matrix: np.ndarray, rows: np.ndarray, update: np.ndarray) -> None:
    """Add the lower triangle of a child's update matrix into these rows and columns of its parent's front."""
    for start in range(0, len(rows), ROWS_AT_ONCE):
        stop = start + ROWS_AT_ONCE
        places = len(matrix) * rows[start:stop, None] + rows[:stop]
        np.add.at(matrix.ravel(), places.ravel(), update[start:stop, :stop].ravel())


def _front_of_unknowns(pattern: rfem.Pattern) -> Int[np.ndarray, " n"]:
    """Number the fronts so that each follows its two subtrees at once. Few update matrices then wait at any time."""
    starts = pattern.node_graph.starts
    depth, end = np.zeros((2, len(starts) - 1))
    for level, (part, is_pivot) in enumerate(dissection(pattern, LEAF_SIZE, IMBALANCE)):
        # Part k of a level is the interval from k / 2^level to (k + 1) / 2^level, whose halves are its children.
        depth[is_pivot], end[is_pivot] = level, (part[is_pivot] + 1) / 2**level
    return np.unique(np.column_stack([end, -depth]), axis=0, return_inverse=True)[1].ravel().repeat(np.diff(starts))


def _fronts(pattern: rfem.Pattern, front_of: np.ndarray, rank: np.ndarray) -> list[Front]:
    """Find the border of each front: the later unknowns that are coupled to its pivots, or lie in a child's border.

    `rank` is the place of each unknown in the order of elimination.
    """
    n, starts = pattern.size, np.append(0, np.cumsum(np.bincount(front_of)))
    early, late = np.minimum(rank[pattern.rows], rank[pattern.cols]), np.maximum(rank[pattern.rows], rank[pattern.cols])
    # Row i lists the values of unknown i with itself and with later ones.
    values_of = sparse.csr_array((np.ones(len(early), bool), (early, np.arange(len(early), dtype=np.int32))))
    fronts: list[Front] = []
    children: list[list[int]] = [[] for _ in starts]
    row_of = np.zeros(n, int)
    for number, (start, stop) in enumerate(zip(starts, starts[1:])):
        indices = values_of.indices[values_of.indptr[start] : values_of.indptr[stop]]
        coupled = np.concatenate([late[indices], *(fronts[child].border for child in children[number])])
        border = stop + np.flatnonzero(np.bincount(coupled[coupled >= stop] - stop))
        size = stop - start + len(border)
        row_of[start:stop], row_of[border] = np.arange(stop - start), np.arange(stop - start, size)
        places = size * row_of[late[indices]] + row_of[early[indices]]
        child_rows = [(child, row_of[fronts[child].border]) for child in children[number]]
        fronts.append(Front(slice(start, stop), border, indices, places, child_rows))
        if len(border):  # its parent is the front that eliminates the first of them
            children[np.searchsorted(starts, border[0], "right") - 1].append(number)
    return fronts
