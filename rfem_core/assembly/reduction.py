"""From element matrices to the system for the unknowns: constraints, static condensation and scatter."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float, Int

from rfem_core.arrays import Array, add_at, is_traced, take
from rfem_core.assembly.base import System
from rfem_core.solver.pattern import Pattern


class Layout(NamedTuple):
    """The coefficients of cells of one kind, as indices into the flattened (m, nodes) array."""

    dofs: Int[Array, "cells local"]
    # The local coefficients come in this order: those shared with other cells, then the interior ones.
    shared: int


def constrained(pattern: Pattern, values: Array, rhs: Array, free: Bool[Array, " n"]) -> tuple[Array, Array]:
    """Replace the equations of coefficients that are not free by x = 0, which keeps the pattern static."""
    if not is_traced(free) and free.all():
        return values, rhs
    identity = jnp.arange(len(values)) < pattern.size
    return jnp.where(jnp.logical_and(*pattern._at_ends(jnp.asarray(free))), values, identity), jnp.where(
        free, rhs, 0.0
    )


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
        pairs = [
            [number[dofs[:, side]].ravel() for side in np.triu_indices(shared)] for dofs, shared in layouts
        ]
        rows, cols = (np.concatenate(side) for side in zip(*pairs))
        self.pattern, positions = Pattern._of_entries(rows, cols, points[self.unknowns % len(points)])
        self.positions = np.split(positions, np.cumsum([len(pair[0]) for pair in pairs])[:-1])
        # Where each coefficient stands in (unknowns, interiors of each layout, one zero).
        solved = np.concatenate([self.unknowns, *(dofs[:, shared:].ravel() for dofs, shared in layouts)])
        self.source = np.full(kept.size, len(solved))
        self.source[solved] = np.arange(len(solved))

    def system(self, matrices: list[Array], load: Array, free: Array, diagonal: bool = False) -> System:
        """`matrices` have shape (cells, local, local). `diagonal` says that their interior blocks are diagonal."""
        load, free = load.ravel(), free.ravel()
        values, interiors = jnp.zeros(len(self.pattern.rows)), []
        for matrix, (dofs, s), positions in zip(matrices, self.layouts, self.positions):
            schur = matrix[:, :s, :s]
            if s < dofs.shape[1]:
                interior = _Interior(matrix, take(load, dofs[:, s:]), s, diagonal)
                schur = schur - jnp.einsum("cia,cib->cab", interior.coupling, interior.coupling)
                load = add_at(load, dofs[:, :s], -(interior.coupling * interior.load[..., None]).sum(1))
                interiors.append((interior, dofs[:, :s]))
            upper = np.ravel_multi_index(np.triu_indices(s), (s, s))
            values = add_at(values, positions, schur.reshape(len(dofs), -1)[:, upper].ravel())
        free = take(free, self.unknowns) if is_traced(free) else free[self.unknowns]
        values, rhs = constrained(self.pattern, values, take(load, self.unknowns), free)

        def expand(x: Float[Array, " n"]) -> Float[Array, "m nodes"]:
            x0 = jnp.append(x, 0.0)
            inner = [part.solve(take(x0, np.minimum(self.source[dofs], len(x)))) for part, dofs in interiors]
            return take(jnp.concatenate([x, *(v.ravel() for v in inner), jnp.zeros(1)]), self.source).reshape(
                self.shape
            )

        return System(values, rhs, expand)


class _Interior:
    """With the interior block L L^T, `coupling` is L^-1 K_is and `load` is L^-1 f_i."""

    def __init__(
        self, matrix: Float[Array, "cells local local"], load: Array, s: int, diagonal: bool
    ) -> None:
        block, self.diagonal = matrix[:, s:, s:], diagonal
        pivots = jnp.diagonal(block, axis1=1, axis2=2)
        both = jnp.concatenate([matrix[:, s:, :s], load[..., None]], axis=2)
        # Cells in a hole have a zero matrix.
        if diagonal:
            self.factor = 1 / jnp.sqrt(pivots + (pivots == 0))
            both = both * self.factor[..., None]
        else:
            self.factor = jnp.linalg.cholesky(block + (pivots == 0)[..., None] * np.eye(block.shape[1]))
            both = solve_triangular(self.factor, both, lower=True)
        self.coupling, self.load = both[..., :-1], both[..., -1]

    def solve(self, shared: Float[Array, "cells shared"]) -> Float[Array, "cells interior"]:
        rest = self.load - (self.coupling * shared[:, None]).sum(2)
        if self.diagonal:
            return rest * self.factor
        return solve_triangular(self.factor, rest[..., None], lower=True, trans=1)[..., 0]
