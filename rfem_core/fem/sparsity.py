"""The sparsity pattern of a finite element matrix, and the place in it of each entry of each element matrix.

All unknowns of two nodes are coupled if the nodes share a cell. So the search is made among the nodes, which have
nine times fewer pairs in 3D elasticity, and the places of the unknowns follow by arithmetic.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from rfem_core.solver.pattern import Pattern, with_lower_triangle

NO_UNKNOWN = -1
ENTRIES_AT_ONCE = 2**17  # few enough to stay in the cache


class CellUnknowns(NamedTuple):
    """The unknown of each local coefficient of some cells, and the local node that the coefficient belongs to."""

    unknowns: Int[np.ndarray, "cells local"]
    local_nodes: Int[np.ndarray, " local"]


class Sparsity:
    """The `pattern` of some cells. `nodes` has the node of each unknown, and those of one node follow each other.

    The strict upper triangle is stored row by row. The rows of one node I are the tails of one list: the unknowns of
    I and of its later neighbours J. So the entry (r, c), with r < c, has the place

        row_base[r] + shift[I, J] + c.
    """

    def __init__(
        self,
        batches: Sequence[CellUnknowns],
        nodes: Int[np.ndarray, " n"],
        points: Float[np.ndarray, "n d"],
        *,
        is_symmetric: bool,
    ) -> None:
        n = len(nodes)
        self._is_symmetric = is_symmetric
        is_first = np.diff(nodes, prepend=-1) != 0
        first = np.flatnonzero(is_first).astype(np.int32)
        counts = np.diff(first, append=np.int32(n))
        # From here on, only nodes with unknowns are counted.
        node = np.cumsum(is_first, dtype=np.int32) - 1
        self._node_of = np.append(node, np.int32(NO_UNKNOWN))
        graph = _coupled_pairs([self._cell_nodes(batch) for batch in batches], len(first))

        lists = _ranges(first[graph.indices], counts[graph.indices])
        pair_starts = np.append(0, np.cumsum(counts[graph.indices]))
        list_starts = pair_starts[graph.indptr]
        shifts = pair_starts[:-1] - list_starts[:-1].repeat(np.diff(graph.indptr)) - first[graph.indices]
        self._shift = sparse.csr_array((shifts.astype(np.int32), graph.indices, graph.indptr), graph.shape)

        diagonal = np.arange(n, dtype=np.int32)
        skipped = diagonal - first[node] + 1
        lengths = np.diff(list_starts)[node] - skipped
        self._row_base = (n + np.cumsum(lengths) - lengths - skipped).astype(np.int32)
        self._upper_count = int(lengths.sum())
        rows = np.append(diagonal, diagonal.repeat(lengths))
        cols = np.append(diagonal, lists[_ranges(list_starts[node] + skipped, lengths)])
        upper = Pattern(rows, cols, points, nodes)
        self.pattern = upper if is_symmetric else with_lower_triangle(upper)

    def _cell_nodes(self, batch: CellUnknowns) -> Int[np.ndarray, "cells nodes"]:
        """Return the nodes of each cell, with `NO_UNKNOWN` for one that has none."""
        nodes = np.full((batch.local_nodes.max() + 1, len(batch.unknowns)), NO_UNKNOWN, np.int32)
        for local_node, unknowns in zip(batch.local_nodes, batch.unknowns.T):
            np.maximum(nodes[local_node], self._node_of[unknowns], out=nodes[local_node])
        return nodes.T

    def positions(self, batch: CellUnknowns) -> Int[np.ndarray, "cells pairs"]:
        """Return the place of each entry among the matrix's values; one past the end if it joins no two unknowns."""
        size = len(batch.local_nodes)
        local_rows, local_cols = np.triu_indices(size) if self._is_symmetric else np.divmod(np.arange(size**2), size)
        positions = np.zeros((len(batch.unknowns), len(local_rows)), np.int32)
        if not self.pattern.size:
            return positions
        # With the cells last, each choice of local pairs copies whole rows.
        unknowns, nodes = batch.unknowns.T.copy(), self._cell_nodes(batch).T
        ends = np.sort([batch.local_nodes[local_rows], batch.local_nodes[local_cols]], axis=0)
        node_pairs, node_pair = np.unique(np.ravel_multi_index(ends, (len(nodes),) * 2), return_inverse=True)
        first, second = np.divmod(node_pairs, len(nodes))
        step = max(1, ENTRIES_AT_ONCE // len(local_rows))
        for start in range(0, len(positions), step):
            cells = slice(start, start + step)
            shifts = self._shifts(nodes[first, cells], nodes[second, cells])
            rows, cols = unknowns[local_rows, cells], unknowns[local_cols, cells]
            low, high = np.minimum(rows, cols), np.maximum(rows, cols)
            places = self._row_base.take(low) + shifts[node_pair] + high
            if not self._is_symmetric:  # the mirror images follow the upper triangle
                places[rows > cols] += self._upper_count
            np.copyto(places, low, where=low == high)
            np.copyto(places, len(self.pattern.rows), where=low == NO_UNKNOWN)
            positions[cells] = places.T
        return positions

    def _shifts(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        low, high = np.minimum(first, second).clip(0), np.maximum(first, second).clip(0)
        return self._shift[low.ravel(), high.ravel()].reshape(low.shape)


def _ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return range(start, start + length) for each pair, one after another."""
    offsets = (starts - (np.cumsum(lengths) - lengths)).astype(np.int32).repeat(lengths)
    return offsets + np.arange(len(offsets), dtype=np.int32)


def _coupled_pairs(cell_nodes: Sequence[Int[np.ndarray, "cells nodes"]], count: int) -> sparse.csr_array:
    """Return the pairs I <= J of nodes that share a cell.

    They are the entries of B^T B, where B marks the nodes of each cell. That takes no list of all element entries.
    """
    incidences = []
    for nodes in cell_nodes:
        is_there = nodes != NO_UNKNOWN
        starts = np.append(0, np.cumsum(is_there.sum(1))).astype(np.int32)
        marks = np.ones(starts[-1], bool)
        incidences.append(sparse.csr_array((marks, nodes[is_there], starts), shape=(len(nodes), count)))
    incidence = sparse.vstack(incidences, format="csr")
    # The lower triangle is transposed, which sorts each row.
    return sparse.csr_array(sparse.tril(incidence.T.tocsr() @ incidence, format="coo").T)
