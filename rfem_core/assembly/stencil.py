"""The system of a scalar, degree-1 problem on a tensor grid, built from slices alone."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from rfem_core.arrays import Array
from rfem_core.assembly.base import System
from rfem_core.assembly.reduction import constrained
from rfem_core.solver.pattern import Pattern


class Stencil:
    """The unknowns fill a box of grid nodes, so the matrix has at most 3^d diagonals."""

    def __init__(self, candidates: Bool[Array, "*nodes"]) -> None:
        self.grid, d = candidates.shape, candidates.ndim
        self.window = tuple(slice(index.min(), index.max() + 1) for index in np.nonzero(candidates))
        self.shape = candidates[self.window].shape
        self.corners = list(itertools.product((0, 1), repeat=d))
        strides = np.cumprod([1, *self.shape[:0:-1]])[::-1]
        steps = [s for s in itertools.product((-1, 0, 1), repeat=d) if s >= (0,) * d]
        self.offsets = {s: int(strides @ s) for s in steps if (np.abs(s) < self.shape).all()}
        self.pattern = Pattern._of_diagonals(
            sorted(set(self.offsets.values())), np.indices(self.shape, float).reshape(d, -1).T
        )

    def system(self, entry: Callable[[int, int], Array], load: Array, free: Array) -> System:
        """`entry(a, b)` is the element matrix entry of two corners, for all cells."""
        diagonals = dict.fromkeys(self.pattern._offsets, 0.0)
        for (i, a), (j, b) in itertools.product(enumerate(self.corners), repeat=2):
            step = tuple(y - x for x, y in zip(a, b))
            if step not in self.offsets:
                continue
            # The cells whose corners a and b are both unknowns.
            spans = [
                (max(w.start - min(x, y), 0), min(w.stop - max(x, y), n - 1))
                for w, x, y, n in zip(self.window, a, b, self.grid)
            ]
            padding = [
                (low + x - w.start, w.stop - high - x) for (low, high), x, w in zip(spans, a, self.window)
            ]
            diagonals[self.offsets[step]] += jnp.pad(
                entry(i, j)[tuple(slice(*span) for span in spans)], padding
            )
        values = jnp.concatenate([jnp.ravel(v)[: self.pattern.size - k] for k, v in diagonals.items()])
        rhs, free = (array.reshape(self.grid)[self.window].ravel() for array in (load, free))
        margins = [(w.start, n - w.stop) for w, n in zip(self.window, self.grid)]
        return System(
            *constrained(self.pattern, values, rhs, free),
            lambda x: jnp.pad(x.reshape(self.shape), margins).reshape(1, -1),
        )
