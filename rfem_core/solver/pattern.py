"""The sparsity pattern of a symmetric matrix."""

from __future__ import annotations

from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from rfem_core.util.arrays import Array, add_at, take


class Pattern:
    """The positions `rows[k] <= cols[k]` of the upper triangle of a symmetric matrix of order `size`.

    A matrix is a pattern and one value for each position. No position repeats, and the first `size` are
    the diagonal, in order. `points` places each unknown in a space of the mesh's `dimension`, with
    neighbours close together, for solvers that order by geometry.
    """

    def __init__(self, rows: Int[Array, " k"], cols: Int[Array, " k"], points: Float[Array, "n d"]) -> None:
        (self.size, self.dimension), self.points = points.shape, points
        self.rows, self.cols = rows.astype(np.int32), cols.astype(np.int32)
        # Set where the positions are whole diagonals, one after another, so that slices replace indexing.
        self._offsets: tuple[int, ...] = ()

    @classmethod
    def _of_diagonals(cls, offsets: list[int], points: Array) -> Pattern:
        rows = [np.arange(len(points) - offset) for offset in offsets]
        pattern = cls(np.concatenate(rows), np.concatenate([r + k for r, k in zip(rows, offsets)]), points)
        pattern._offsets = tuple(offsets)
        return pattern

    @classmethod
    def _of_entries(cls, rows: Array, cols: Array, points: Array) -> tuple[Pattern, Int[Array, " k"]]:
        """The pattern of these entries, and the position of each; one past the end if an index is negative."""
        size = len(points)
        low, high = np.minimum(rows, cols).astype(np.int64), np.maximum(rows, cols)
        off = (low >= 0) & (low < high)
        keys, inverse = np.unique((low * size + high)[off], return_inverse=True)
        positions = np.where(low >= 0, low, size + len(keys))
        positions[off] = size + inverse
        diagonal, order = np.arange(size), max(size, 1)
        pattern = cls(np.append(diagonal, keys // order), np.append(diagonal, keys % order), points)
        return pattern, positions.astype(np.int32)

    @cached_property
    def _csr(self) -> sparse.csr_array:
        """The full matrix whose entries are the indices, plus one, of their values."""
        index, n = np.arange(1, len(self.rows) + 1, dtype=np.int32), self.size
        where = (np.append(self.rows, self.cols[n:]), np.append(self.cols, self.rows[n:]))
        table = sparse.csr_array((np.append(index, index[n:]), where), shape=(n, n))
        table.sort_indices()
        table.data -= 1
        return table

    def matrix(self, values: Float[Array, " k"]) -> sparse.csr_array:
        """The full symmetric matrix, in arrays of its own that a solver may overwrite."""
        table = self._csr
        return sparse.csr_array((values.take(table.data), table.indices.copy(), table.indptr.copy()), table.shape)

    @cached_property
    def band(self) -> tuple[int, Int[Array, " n"] | None]:
        """A small bandwidth, and the new index of each unknown that gives it (None for the present order)."""
        natural = int((self.cols - self.rows).max(initial=0))
        if natural <= 1 or (self._offsets and natural <= 1.5 * self.size ** (1 - 1 / self.dimension) + 2):
            return natural, None
        position = np.argsort(sparse.csgraph.reverse_cuthill_mckee(self._csr, symmetric_mode=True))
        width = int(np.abs(position[self.cols] - position[self.rows]).max())
        return (width, position) if width < natural else (natural, None)

    def _at_ends(self, x: Float[Array, " n"]) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
        """`x[rows]` and `x[cols]`."""
        if not self._offsets:
            return take(x, self.rows), take(x, self.cols)
        return (
            jnp.concatenate([x[: self.size - k] for k in self._offsets]),
            jnp.concatenate([x[k:] for k in self._offsets]),
        )

    def multiply(self, values: Float[Array, " k"], x: Float[Array, " n"]) -> Float[Array, " n"]:
        """The product of the matrix and a vector, in JAX."""
        n = self.size
        result = values[:n] * x
        if not self._offsets:
            rows, cols, off = self.rows[n:], self.cols[n:], values[n:]
            return add_at(add_at(result, rows, off * take(x, cols)), cols, off * take(x, rows))
        start = n
        for k in self._offsets[1:]:
            off, start = values[start : start + n - k], start + n - k
            result += jnp.pad(off * x[k:], (0, k)) + jnp.pad(off * x[:-k], (k, 0))
        return result
