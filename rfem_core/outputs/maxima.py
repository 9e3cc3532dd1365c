"""The largest value of a quantity.

It is sampled on a lattice in every cell, and the best cells are searched on ever finer stencils. The point that is
found is a constant to any derivative, since at a maximum its change has no effect.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.patch import Patch
from rfem_core.fem.pieces import Piece
from rfem_core.fem.quadrature import LineRule
from rfem_core.form.outputs import CheckedOutput, Quantity
from rfem_core.outputs.sampling import Function, quantity_in

LATTICE_POINTS = {0: 1, 1: 13, 2: 11, 3: 7}  # the most along an axis of a cell, by the dimension of the place
SEARCHED_CELLS = {0: 1, 1: 4, 2: 8, 3: 24}  # about as many as share a vertex
ROUNDS = 10  # each halves the stencil, and so divides what the value misses by four
POINTS_AT_ONCE = 2**16  # on the host, so many points are sampled at once


class Peak(NamedTuple):
    """The largest value and its point. `normal` is zero unless the place is a boundary."""

    value: Array
    point: Float[Array, " d"]
    normal: Float[Array, " d"]


def maximum(output: CheckedOutput, function: Function) -> Peak:
    peaks = [_in_piece(piece, output.quantity, function) for piece in function.space.pieces_at(output.place)]
    values, points, normals = (ops.stack(column) for column in zip(*peaks))
    return Peak(values[values.argmax()], points[values.argmax()], normals[values.argmax()])


def _patch(piece: Piece, function: Function, cells: Array, t: Sequence[Float[Array, "q _"]]) -> Patch:
    return piece.cell_patch(function.mesh, cells, [LineRule(along, np.ones((len(along), 1))) for along in t])


def _values(
    piece: Piece, quantity: Quantity, function: Function, cells: Array, t: Sequence[Array]
) -> Float[Array, "points cells"]:
    """Return the quantity on the grid with the coordinates `t` along each axis; minus infinity outside the place."""
    patch = _patch(piece, function, cells, t)
    mask = patch.mask(piece.terms[0])
    values = quantity_in(piece, patch, quantity, function) + 0 * patch.weights
    return (values if mask is None else ops.where(mask, values, -np.inf)).reshape(-1, len(cells))


def _chosen(t: Sequence[Array], best: Int[Array, " cells"]) -> list[Array]:
    """Return the coordinates, along each axis, of the point of the grid that `best` picks in each cell."""
    xp = ops.namespace(best)
    indices = xp.unravel_index(best, [len(along) for along in t]) if t else ()
    return [(along * (np.arange(len(along))[:, None] == index)).sum(0) for along, index in zip(t, indices)]


def _in_piece(piece: Piece, quantity: Quantity, function: Function) -> Peak:
    space = function.space
    held = Function(space, *ops.stop_gradient((function.mesh, function.case, function.u)))
    xp = ops.namespace(held.mesh, held.case, held.u)
    k = piece.dimension
    count = min(2 * space.degree + 1, LATTICE_POINTS[k])
    lattice = [np.linspace(0, 1, count)[:, None]] * k
    cells = piece.possible_cells
    groups = np.array_split(cells, math.ceil(len(cells) * count**k / POINTS_AT_ONCE) if xp is np else 1)
    samples = (_values(piece, quantity, held, group, lattice) for group in groups)
    highest, best = map(ops.concatenate, zip(*((values.max(0), values.argmax(0)) for values in samples)))
    # A NaN sorts last, and so reaches the result.
    leading = xp.argsort(highest)[-SEARCHED_CELLS[k] :]
    leading_cells = ops.take(cells, leading)

    def halved(state: Array) -> Array:
        """Take one round. The state holds the coordinate along each axis, and then the reach of the stencil."""
        stencil = [xp.clip(t + state[k] * np.array([[0.0], [-1.0], [1.0]]), 0, 1) for t in state[:k]]
        best = _values(piece, quantity, held, leading_cells, stencil).argmax(0)
        return ops.stack([*_chosen(stencil, best), state[k] / 2])

    places: Array = np.zeros((0, len(leading)))
    if k:
        reach = 1 / (count - 1) / 2
        start = ops.stack([*_chosen(lattice, ops.take(best, leading)), np.full(len(leading), reach)])
        places = ops.while_loop(lambda state: state[k, 0] > reach / 2**ROUNDS, halved, start)[:k]
    t = [along[None] for along in places]
    values = _values(piece, quantity, function, leading_cells, t)[0]
    patch = _patch(piece, held, leading_cells, t)
    normals = patch.normals if piece.terms[0].on is not None else [np.zeros(())] * space.form.dimension
    rows = ops.stack([*patch.points, *normals]).reshape(2, space.form.dimension, -1)
    return Peak(values[values.argmax()], *rows[:, :, values.argmax()])
