"""The sparsity pattern of a matrix. It is symmetric, even if the values are not."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array, consecutive_slices
from rfem_core.solver.layout import CoarseSpace, Layout

# A grid whose band is within this factor of one layer of its nodes gains nothing from reordering.
MAX_NATURAL_BAND_RATIO = 1.5

# From so many values on, SciPy's product repays the time to set it up. It needs no temporary arrays either.
MIN_VALUES_FOR_SCIPY = 20_000


class NodeGraph(NamedTuple):
    matrix: sparse.csr_array
    starts: Int[np.ndarray, " nodes+1"]


class Pattern:
    """The positions `rows[k] <= cols[k]` of the upper triangle of a symmetric matrix of order `size`.

    A matrix is a pattern and one value for each position. No position repeats, and the first `size` are
    the diagonal, in order. `points` places each unknown in a space of the mesh's `dimension`, with
    neighbours close together, for solvers that order by geometry. `nodes` has the node of each unknown, by default one
    for each. The unknowns of a node follow each other, and two nodes are coupled in all their unknowns or in none.

    If it is `general`, the matrix need be neither symmetric nor definite. The positions of the upper triangle are
    then followed by their mirror images, in the same order.

    `load_count` is about how many loads are solved with each matrix. An eigensolver has many, which repay a
    factorisation.
    """

    general = False
    load_count = 1
    # rfem's own elements call `set_layout`. Without it, the unknowns count as the values of a scalar.
    _layout: Layout | None = None

    def __init__(
        self,
        rows: Int[np.ndarray, " k"],
        cols: Int[np.ndarray, " k"],
        points: Float[np.ndarray, "n d"],
        nodes: Int[np.ndarray, " n"] | None = None,
    ) -> None:
        self.size, self.dimension = points.shape
        self.nodes = np.arange(self.size) if nodes is None else nodes
        self.points = points
        self.rows = rows.astype(np.int32)
        self.cols = cols.astype(np.int32)
        # Set where the positions are whole diagonals, one after another, so that slices replace indexing.
        self._offsets: tuple[int, ...] = ()

    @cached_property
    def _csr(self) -> sparse.csr_array:
        """The full matrix whose entries are the indices of their values."""
        n = self.size
        # Counted from one while it is built, since SciPy may drop a zero.
        index = np.arange(1, len(self.rows) + 1, dtype=np.int32)
        mirrored = slice(len(index) if self.general else n, None)
        positions = (np.append(self.rows, self.cols[mirrored]), np.append(self.cols, self.rows[mirrored]))
        table = sparse.csr_array((np.append(index, index[mirrored]), positions), shape=(n, n))
        table.sort_indices()
        table.data -= 1
        return table

    def matrix(self, values: Float[np.ndarray, " k"]) -> sparse.csr_array:
        """Return the full matrix, in new arrays that a solver may overwrite."""
        table = self._csr
        return sparse.csr_array((values.take(table.data), table.indices.copy(), table.indptr.copy()), table.shape)

    @cached_property
    def band(self) -> tuple[int, Int[np.ndarray, " n"] | None]:
        """A small bandwidth, and the new index of each unknown that gives it (None for the present order)."""
        natural = int((self.cols - self.rows).max(initial=0))
        layer = self.size ** (1 - 1 / self.dimension)
        if natural <= 1 or (self._offsets and natural <= MAX_NATURAL_BAND_RATIO * layer + 2):
            return natural, None
        graph, starts = self.node_graph
        counts, points = np.diff(starts), self.points[starts[:-1]]
        # Cuthill and McKee's order starts from a corner. A sweep along a slender body has a shorter front.
        orders = [
            sparse.csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True),
            np.lexsort(points.T[np.argsort(np.ptp(points, axis=0))]),
        ]
        ends = [np.cumsum(counts[order])[np.argsort(order)] for order in orders]
        widths = [
            int((np.maximum.reduceat(end[graph.indices], graph.indptr[:-1]) - end + counts).max()) - 1 for end in ends
        ]
        if min(widths) >= natural:
            return natural, None
        return min(widths), np.arange(self.size) + (ends[np.argmin(widths)] - starts[1:]).repeat(counts)

    @cached_property
    def node_graph(self) -> NodeGraph:
        """The pairs of nodes that are coupled, as a pair: their symmetric sparse `matrix`, and the `starts` of nodes.

        Node i has the unknowns from `starts[i]` up to `starts[i + 1]`. It is coupled to itself.
        """
        is_first = np.diff(self.nodes, prepend=-1) != 0
        node, count = np.cumsum(is_first, dtype=np.int32) - 1, np.count_nonzero(is_first)
        entries = np.flatnonzero(is_first[self.rows] & is_first[self.cols])
        half = (np.ones(len(entries), bool), (node[self.rows[entries]], node[self.cols[entries]]))
        matrix = sparse.csr_array(half, (count, count))
        return NodeGraph(matrix + matrix.T, np.append(np.flatnonzero(is_first), self.size))

    @property
    def block_size(self) -> int:
        """The number of unknowns that every node has; 1 if some have fewer, as on a plane of symmetry."""
        counts = np.unique(np.unique(self.nodes, return_counts=True)[1])
        return int(counts[0]) if len(counts) == 1 else 1

    @property
    def rigid_motions(self) -> Float[np.ndarray, "n k"]:
        """The near null space for algebraic multigrid, in columns: a constant for each component, and the rotations.

        They are those of the mesh before any node has moved.
        """
        return np.ones((self.size, 1)) if self._layout is None else self._layout.rigid_motions()

    @property
    def coarse_space(self) -> CoarseSpace | None:
        """The functions of degree 1, as a pair; None if there are no others, or if they are not known.

        The columns of the sparse `prolongation` are the functions, and `unknowns` names the one at which each is 1.
        """
        return None if self._layout is None else self._layout.coarse_space()

    def multiply(self, values: Float[Array, " k"], x: Float[Array, " n"]) -> Float[jax.Array, " n"]:
        """Return the product of the matrix and a vector, in JAX."""
        return jnp.asarray(matrix_product(self, jnp.asarray(values), jnp.asarray(x)))


def diagonal_pattern(offsets: list[int], points: np.ndarray) -> Pattern:
    """Return the pattern of the whole diagonals at these offsets, of which the first is 0."""
    rows = [np.arange(len(points) - offset) for offset in offsets]
    cols = [row + offset for row, offset in zip(rows, offsets)]
    pattern = Pattern(np.concatenate(rows), np.concatenate(cols), points)
    pattern._offsets = tuple(offsets)
    return pattern


class Scatter(NamedTuple):
    """A pattern, and the position in it to which each given entry is added."""

    pattern: Pattern
    positions: Int[np.ndarray, " k"]


def pattern_of(rows: Int[np.ndarray, " k"], cols: Int[np.ndarray, " k"], points: Float[np.ndarray, "n d"]) -> Scatter:
    """Return the `pattern` that holds these entries of a symmetric matrix, and the `positions` of the entries in it.

    Entries may repeat, and (i, j) is the same as (j, i). One with a negative index is left out: its position is one
    past the end.
    """
    size = len(points)
    low = np.minimum(rows, cols).astype(np.int64)
    high = np.maximum(rows, cols)
    is_off_diagonal = (low >= 0) & (low < high)
    keys, key_index = np.unique((low * size + high)[is_off_diagonal], return_inverse=True)
    positions = np.where(low >= 0, low, size + len(keys))
    positions[is_off_diagonal] = size + key_index
    diagonal = np.arange(size)
    key_rows, key_cols = np.divmod(keys, max(size, 1))
    pattern = Pattern(np.append(diagonal, key_rows), np.append(diagonal, key_cols), points)
    return Scatter(pattern, positions.astype(np.int32))


def with_lower_triangle(upper: Pattern) -> Pattern:
    """Return the `general` pattern that holds the positions of a symmetric one, and then their mirror images."""
    n = upper.size
    rows, cols = np.append(upper.rows, upper.cols[n:]), np.append(upper.cols, upper.rows[n:])
    pattern = Pattern(rows, cols, upper.points, upper.nodes)
    pattern.general = True
    return pattern


def set_layout(pattern: Pattern, layout: Layout) -> None:
    """Tell a pattern what its unknowns stand for, from which its rigid motions and its coarse space follow."""
    pattern._layout = layout


def upper_triangle(general: Pattern) -> Pattern:
    """Return the symmetric pattern from which `with_lower_triangle` made this one."""
    count = (general.size + len(general.rows)) // 2
    upper = Pattern(general.rows[:count], general.cols[:count], general.points, general.nodes)
    upper._layout, upper.load_count = general._layout, general.load_count
    return upper


def transposed_values(pattern: Pattern, values: Float[Array, " k"]) -> Float[Array, " k"]:
    """Return the values of the transposed matrix, on the same pattern."""
    if not pattern.general:
        return values
    n, middle = pattern.size, (pattern.size + len(values)) // 2
    return ops.concatenate([values[:n], values[middle:], values[n:middle]])


def matrix_product(pattern: Pattern, values: Float[Array, " k"], x: Float[Array, " n"]) -> Float[Array, " n"]:
    """Return A x, for any kind of array."""
    n = pattern.size
    result = values[:n] * x
    if not pattern._offsets:
        rows, cols, upper = pattern.rows[n:], pattern.cols[n:], values[n:]
        if type(upper) is type(x) is np.ndarray and len(upper) >= MIN_VALUES_FOR_SCIPY:
            part = sparse.coo_array((upper, (rows, cols)), (n, n))
            return result + part @ x + (0.0 if pattern.general else part.T @ x)
        result = ops.add_at(result, rows, upper * ops.take(x, cols))
        return result if pattern.general else ops.add_at(result, cols, upper * ops.take(x, rows))
    spans = consecutive_slices([n - offset for offset in pattern._offsets])
    for offset, span in zip(pattern._offsets[1:], spans[1:]):
        from_upper = ops.pad(values[span] * x[offset:], [(0, offset)])
        from_lower = ops.pad(values[span] * x[:-offset], [(offset, 0)])
        result = result + (from_upper + from_lower)
    return result


def with_identity_rows(pattern: Pattern, values: Float[Array, " k"], is_kept: Array) -> Float[Array, " k"]:
    """Return the values of the matrix with the identity in the rows and columns that are not kept."""
    n = pattern.size
    parts = [ops.where(is_kept, values[:n], 1.0)]
    if pattern._offsets:
        spans = consecutive_slices([n - offset for offset in pattern._offsets])
        for offset, span in zip(pattern._offsets[1:], spans[1:]):
            parts.append(ops.where(is_kept[:-offset] & is_kept[offset:], values[span], 0.0))
    else:
        both_kept = ops.take(is_kept, pattern.rows[n:]) & ops.take(is_kept, pattern.cols[n:])
        parts.append(ops.where(both_kept, values[n:], 0.0))
    return ops.concatenate(parts)
