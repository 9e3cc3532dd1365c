"""From element matrices to the system for the unknowns: numbering, scatter and constraints."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from rfem_core.assembly.base import System
from rfem_core.assembly.condensation import Condensed
from rfem_core.solver.pattern import Pattern
from rfem_core.util.arrays import Array, add_at, is_traced, take


class Layout(NamedTuple):
    """The coefficients of cells of one kind, as indices into the flattened (m, nodes) array."""

    dofs: Int[Array, "cells local"]
    # The local coefficients come in this order: those shared with other cells, then the interior ones.
    shared: int


class Reduction:
    """`candidates` are the coefficients, of shape (m, nodes), that are free on at least one mesh."""

    def __init__(
        self, layouts: list[Layout], candidates: Bool[Array, "m nodes"], points: Float[Array, "nodes d"]
    ) -> None:
        self.layouts, self.shape = layouts, candidates.shape
        kept = candidates.ravel().copy()
        for dofs, shared in layouts:
            kept[dofs[:, shared:]] = False
        # Components alternate, which keeps the band narrow.
        interleaved = np.arange(kept.size).reshape(self.shape).T.ravel()
        self.unknowns = interleaved[kept[interleaved]]
        number = np.full(kept.size, -1, np.int32)
        number[self.unknowns] = np.arange(len(self.unknowns))
        pairs = [[number[dofs[:, side]].ravel() for side in np.triu_indices(shared)] for dofs, shared in layouts]
        rows, cols = (np.concatenate(side) for side in zip(*pairs))
        self.pattern, positions = Pattern._of_entries(rows, cols, points[self.unknowns % len(points)])
        self.positions = np.split(positions, np.cumsum([len(pair[0]) for pair in pairs])[:-1])
        # Where each coefficient stands in (unknowns, interiors of each layout, one zero).
        solved = np.concatenate([self.unknowns, *(dofs[:, shared:].ravel() for dofs, shared in layouts)])
        self.source = np.full(kept.size, len(solved))
        self.source[solved] = np.arange(len(solved))

    def system(self, blocks: list[Condensed], load: Array, free: Array) -> System:
        """`blocks` holds the condensed element matrices of each layout."""
        load, free = load.ravel(), free.ravel()
        values, interiors = jnp.zeros(len(self.pattern.rows)), []
        for block, (dofs, s), positions in zip(blocks, self.layouts, self.positions):
            values = add_at(values, positions, block.upper.ravel())
            if s < dofs.shape[1]:
                interiors.append((block, inner := take(load, dofs[:, s:]), dofs[:, :s]))
                load = add_at(load, dofs[:, :s], -block.passed_on(inner))
        free = take(free, self.unknowns) if is_traced(free) else free[self.unknowns]
        rhs = take(load, self.unknowns)
        if is_traced(free) or not free.all():  # those that are not free get the equation x = 0
            identity = jnp.arange(len(values)) < self.pattern.size
            values = jnp.where(jnp.logical_and(*self.pattern._at_ends(jnp.asarray(free))), values, identity)
            rhs = jnp.where(free, rhs, 0.0)

        def expand(x: Float[Array, " n"]) -> Float[Array, "m nodes"]:
            x0 = jnp.append(x, 0.0)
            inner = [block.interior(f, take(x0, np.minimum(self.source[dofs], len(x)))) for block, f, dofs in interiors]
            return take(jnp.concatenate([x, *(v.ravel() for v in inner), jnp.zeros(1)]), self.source).reshape(
                self.shape
            )

        return System(values, rhs, expand)
