"""The system of a scalar, degree-1 problem on a tensor grid, built from slices alone."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from rfem_core.assembly.base import System
from rfem_core.solver.pattern import Pattern
from rfem_core.util.arrays import Array, is_traced


class Stencil:
    """The unknowns fill a box of grid nodes, so the matrix has at most 3^d diagonals."""

    def __init__(self, candidates: Bool[Array, "*nodes"]) -> None:
        self.grid, d = candidates.shape, candidates.ndim
        self.window = tuple(slice(index.min(), index.max() + 1) for index in np.nonzero(candidates))
        self.shape = candidates[self.window].shape
        self.pairs = list(itertools.product(enumerate(itertools.product((0, 1), repeat=d)), repeat=2))
        strides = np.cumprod([1, *self.shape[:0:-1]])[::-1]
        steps = [s for s in itertools.product((-1, 0, 1), repeat=d) if s >= (0,) * d]
        self.offsets = {s: int(strides @ s) for s in steps if (np.abs(s) < self.shape).all()}
        self.pattern = Pattern._of_diagonals(
            sorted(set(self.offsets.values())), np.indices(self.shape, float).reshape(d, -1).T
        )

    def system(self, entry: Callable[[int, int], Array], load: Array, free: Array) -> System:
        """`entry(a, b)` is the element matrix entry of two corners, for all cells."""
        rhs, free = (array.reshape(self.grid)[self.window] for array in (load, free))
        masked = is_traced(free) or not free.all()
        bordered = (jnp if is_traced(free) else np).pad(free, 1)
        diagonals = dict.fromkeys(self.pattern._offsets, 0.0)
        for step, offset in self.offsets.items():
            coupling = sum(
                self._padded(entry(i, j), a, b)
                for (i, a), (j, b) in self.pairs
                if np.array_equal(np.subtract(b, a), step)
            )
            if masked:  # an unknown that is not free gets the equation x = 0, which keeps the pattern static
                neighbour = bordered[tuple(slice(1 + s, 1 + s + n) for s, n in zip(step, self.shape))]
                coupling = jnp.where(free & neighbour, coupling, float(offset == 0))
            diagonals[offset] += coupling
        # Stacked before they are flattened: XLA would otherwise divide to find the cell of every entry.
        flat, n = jnp.stack(list(diagonals.values())).ravel(), self.pattern.size
        values = jnp.concatenate([flat[i * n : (i + 1) * n - offset] for i, offset in enumerate(diagonals)])
        margins = [(w.start, count - w.stop) for w, count in zip(self.window, self.grid)]
        return System(
            values, jnp.where(free, rhs, 0.0).ravel(), lambda x: jnp.pad(x.reshape(self.shape), margins).reshape(1, -1)
        )

    def _padded(self, entries: Array, a: tuple[int, ...], b: tuple[int, ...]) -> Array:
        """The entries of the cells whose corners a and b are both unknowns, each at the unknown of its corner a."""
        spans = [
            (max(w.start - min(x, y), 0), min(w.stop - max(x, y), n - 1))
            for w, x, y, n in zip(self.window, a, b, self.grid)
        ]
        padding = [(low + x - w.start, w.stop - high - x) for (low, high), x, w in zip(spans, a, self.window)]
        return jnp.pad(entries[tuple(slice(*span) for span in spans)], padding)
