"""Quadrature on cells that are images of a reference cell."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.assembly.cellwise import Patch
from rfem_core.assembly.lagrange import Lagrange
from rfem_core.mesh.cells import CELLS, Cell, cofactors, determinant, jacobian
from rfem_core.problem.terms import Term
from rfem_core.util.arrays import Array, is_traced, take


def from_cube(cell: Cell, t: Float[Array, "k ..."]) -> tuple[list[Array], Array]:
    """Reference points from points of the unit cube, and the density of that map. A simplex is a collapsed cube."""
    xi, rest, density = [], 1 + 0 * t[0], 1 + 0 * t[0]
    for coordinate in t:
        xi.append(coordinate * rest)
        density, rest = density * rest, rest * (1 - coordinate) if cell.simplex else rest
    return xi, density


class MappedPatch(Patch):
    """Arrays end in an axis of points and an axis of cells.

    `t` holds points of the unit cube, with a last axis of length 1 if all cells share them. With `faces`, they
    lie on that face of each cell. With `reference`, they are reference points already.
    """

    def __init__(
        self,
        element: Lagrange,
        corners: Float[Array, "vertices d cells"],
        nodes: Array,
        t: Float[Array, "k q _"],
        weights: Array = 1.0,
        faces: Array | None = None,
        mask: Callable[[Term], Array | None] = lambda term: None,
        reference: bool = False,
    ) -> None:
        cell = element.cell
        self.element, self.corners, self.nodes, self._mask = element, corners, nodes, mask
        self.xi, density = (
            (list(t), 1.0) if reference else from_cube(cell if faces is None else CELLS[cell.face_kind], t)
        )
        if faces is not None:
            ends = cell.vertices[np.array(cell.faces)]
            ends = (jnp.asarray(ends) if is_traced(faces) else ends)[faces].transpose(1, 2, 0)
            tangents = [ends[1] - ends[0], ends[-1] - ends[0]][: cell.dimension - 1]
            self.xi = [
                ends[0, r] + sum(s * tangent[r] for s, tangent in zip(self.xi, tangents)) for r in range(cell.dimension)
            ]
        slopes = cell.shape_functions(np.zeros((cell.dimension, 1, 1)) if cell.simplex else self.xi)[1]
        matrix = jacobian(corners, slopes)
        self.measure = volume = determinant(matrix)
        # inverse[a][r] = dxi_r / dx_a
        self.inverse = [[entry / volume for entry in row] for row in cofactors(matrix)]
        if faces is not None:
            edges = [[sum(j * t for j, t in zip(row, tangent)) for row in matrix] for tangent in tangents]
            normal = edges[0] if cell.dimension == 2 else cofactors([edges[0], *edges])[0]
            self.measure = jnp.sqrt(sum(component**2 for component in normal))
        self.rule = weights * density
        self.weights = self.rule * self.measure

    @cached_property
    def points(self) -> Float[Array, "d q cells"]:
        values, origin = self.element.cell.shape_functions(self.xi)[0], self.corners[0][:, None]
        return origin + sum(value * (corner[:, None] - origin) for value, corner in zip(values[1:], self.corners[1:]))

    @cached_property
    def tables(self) -> Float[Array, "1+d functions q _"]:
        return self.element.tables(self.xi)

    def mask(self, term: Term) -> Array | None:
        return self._mask(term)

    def jets(self, u: Float[Array, "m nodes"]) -> list[Array]:
        traced = is_traced(self.nodes)
        local = jnp.stack([jnp.asarray(row)[self.nodes.T] if traced else take(row, self.nodes.T) for row in u])
        # Derivatives come from differences of coefficients, so that a large mean value costs no digits.
        change, slopes = local[:, 1:] - local[:, :1], self.tables[1:, 1:]
        if self.element.degree == 1 and self.element.cell.simplex:
            slopes = slopes[:, :, :1]
        reference = [_combine(table, change) for table in slopes]
        return [_combine(self.tables[0], local), *(sum(g * r for g, r in zip(row, reference)) for row in self.inverse)]

    def matrices(self, blocks: dict[Any, Array]) -> Float[Array, "cells local m local m"]:
        rows = [{0: 1.0}, *({r + 1: entry for r, entry in enumerate(row)} for row in self.inverse)]
        pulled: dict[tuple[int, int], Array] = {}
        for (a, b), block in blocks.items():
            for (r, left), (s, right) in itertools.product(rows[a].items(), rows[b].items()):
                pulled[r, s] = pulled.get((r, s), 0.0) + block * (left * right * self.measure)
        factors = jnp.stack(jnp.broadcast_arrays(*pulled.values()))
        left, right = (self.tables[list(side)] for side in zip(*pulled))
        left = left * self.rule
        if left.shape[-1] > 1:
            return jnp.einsum("taqc,tijqc,tbqc->caibj", left, factors, right)
        left, right = left[..., 0], right[..., 0]
        if factors.shape[-2] == 1:
            return jnp.einsum("tijc,tab->caibj", factors[..., 0, :], np.einsum("taq,tbq->tab", left, right))
        if math.prod(left.shape) * left.shape[1] <= 2**20:
            return jnp.einsum("tijqc,tqab->caibj", factors, np.einsum("taq,tbq->tqab", left, right))
        return sum(jnp.einsum("aq,ijqc,bq->caibj", *operands) for operands in zip(left, factors, right))


def _combine(
    table: Float[Array, "functions q _"], local: Float[Array, "m functions cells"]
) -> Float[Array, "m q cells"]:
    if table.shape[-1] == 1 and len(table) > 4:
        return jnp.einsum("aq,mac->mqc", table[..., 0], local)
    if len(table) > 8:
        return (table * local[:, :, None]).sum(1)
    return sum(row * local[:, a, None] for a, row in enumerate(table))
