"""The largest value of a quantity.

It is sampled on a lattice in every cell. The best cells are then searched by a pattern search, which moves to the best
point of a stencil, and shrinks the stencil when that is its centre.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from rfem_core.arrays import ops
from rfem_core.arrays.elimination import inverse_factor
from rfem_core.arrays.tape import Taped
from rfem_core.arrays.types import TINY, Array
from rfem_core.fem.patch import Patch
from rfem_core.fem.pieces import Piece
from rfem_core.fem.quadrature import LineRule
from rfem_core.form.outputs import Quantity
from rfem_core.form.terms import CheckedTerm
from rfem_core.outputs.sampling import Function, further_inputs, quantity_in

LATTICE_POINTS = {0: 1, 1: 13, 2: 11, 3: 7}  # the most along an axis of a cell, by the dimension of the place
SEARCHED_CELLS = {0: 1, 1: 4, 2: 8, 3: 24}  # the fewest: about as many as share a vertex
POINTS_AT_ONCE = 2**16  # on the host, so many points are sampled at once


@dataclass(frozen=True)
class PeakSearch:
    """The tuned numbers of the search. Lengths are shares of a cell."""

    # On the host, a cell is searched too if it lies below the best by less than this share of its own range.
    lattice_miss: float = 0.1
    max_cells: int = 256
    shrinking: float = 4  # the factor that divides the stencil
    least_reach: float = 3e-5  # of the last stencil; the value then misses about its square
    max_rounds: int = 48
    least_gain: float = 1e-14  # of the value: a smaller one is rounding
    difference_step: float = 1e-3  # of the differences that give the slope and the curvature at the peak
    least_curvature: float = 1e-6  # of the largest: a direction with less is flat


SEARCH = PeakSearch()


class Peak(NamedTuple):
    """The largest value and its point. `normal` is zero unless the place is a boundary.

    `inputs` are those of the quantity's function there.
    """

    value: Array
    point: Float[Array, " d"]
    normal: Float[Array, " d"]
    inputs: Float[Array, " inputs"]


def maximum(place: CheckedTerm, quantity: Quantity, function: Function) -> Peak:
    """Return the peak of a quantity. Its value has the right first and second derivatives."""
    peaks = [_in_piece(piece, quantity, function) for piece in function.space.pieces_at(place)]
    columns = [ops.stack(column) for column in zip(*peaks)]
    highest: Any = ops.stop_gradient(columns[0]).argmax()
    return Peak(*(ops.take(column, highest) for column in columns))


def peak_shifts(
    place: CheckedTerm, quantity: Quantity, functions: Sequence[Function], factors: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """Return how far the peak of q moves, at most, if q is off by each factor times |q - r| at every point.

    q and r are the quantity of two functions on one mesh.
    """
    signed, peaks = np.concatenate([[0], factors, -factors]), []
    for pieces in zip(*(function.space.pieces_at(place) for function in functions)):
        k, cells = pieces[0].dimension, pieces[0].possible_cells
        count = min(functions[0].space.degree + 2, LATTICE_POINTS[k])
        lattice = [np.linspace(0, 1, count)[:, None]] * k
        for group in np.array_split(cells, math.ceil(len(cells) * count**k / POINTS_AT_ONCE)):
            with np.errstate(all="ignore"):
                q, r = (
                    values_on_grid(piece, quantity, f, group, lattice).ravel() for piece, f in zip(pieces, functions)
                )
                peaks.append((q + signed[:, None] * np.nan_to_num(np.abs(q - r))).max(1))
    unchanged, *changed = np.max(peaks, axis=0)
    return np.abs(np.reshape(changed, (2, -1)) - unchanged).max(0)


def _patch(piece: Piece, function: Function, cells: Array, t: Sequence[Float[Array, "q _"]]) -> Patch:
    return piece.cell_patch(function.mesh, cells, [LineRule(along, np.ones((len(along), 1))) for along in t])


def values_on_grid(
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


def local_peaks(piece: Piece, quantity: Quantity, function: Function) -> tuple[Array, list[Array], Array]:
    """Return the leading cells of a piece, and in each the coordinates and the value of a local maximum."""
    count = min(2 * function.space.degree + 1, LATTICE_POINTS[piece.dimension])
    cells, starts, values = _leading_cells(piece, quantity, function, count)
    if piece.dimension:
        starts, values = _searched(piece, quantity, function, cells, starts, 1 / (count - 1) / 2)
    return cells, starts, values


def _in_piece(piece: Piece, quantity: Quantity, function: Function) -> Peak:
    held = Function(function.space, *ops.stop_gradient((function.mesh, function.case, function.u)))
    cells, starts, values = local_peaks(piece, quantity, held)
    best = values.argmax()
    cell, t = ops.take(cells, best.reshape(1)), [along[best].reshape(1, 1) for along in starts]

    if ops.on_jax(values):
        value = _differentiable_value(piece, quantity, function, cell, t)
    else:  # the tape gives first derivatives only, and for those the peak may be held in place
        value = values_on_grid(piece, quantity, function, cell, t)[0, 0] if type(function.u) is Taped else values[best]
    patch, d = _patch(piece, held, cell, t), function.space.form.dimension
    normals = patch.normals if piece.terms[0].on is not None else [np.zeros(())] * d
    inputs = ops.stack([*patch.points, *further_inputs(patch, quantity, held)]).ravel()
    return Peak(value, inputs[:d], ops.stack(normals).ravel(), inputs)


def _leading_cells(
    piece: Piece, quantity: Quantity, function: Function, count: int
) -> tuple[Array, list[Array], Array]:
    """Return the cells to search, with the best point and value of a lattice of `count` points an axis in each."""
    xp, k, cells = ops.namespace(function.mesh, function.case, function.u), piece.dimension, piece.possible_cells
    lattice = [np.linspace(0, 1, count)[:, None]] * k
    groups = np.array_split(cells, math.ceil(len(cells) * count**k / POINTS_AT_ONCE) if xp is np else 1)
    samples = (values_on_grid(piece, quantity, function, group, lattice) for group in groups)
    columns = zip(*((values.max(0), values.min(0), values.argmax(0)) for values in samples))
    highest, lowest, best = map(ops.concatenate, columns)

    # A NaN sorts last, and so reaches the result.
    ranked = xp.argsort(highest)
    leading = ranked[-SEARCHED_CELLS[k] :]
    if xp is np:
        with np.errstate(invalid="ignore"):  # a cell outside the place has minus infinity for both
            may_be_higher = highest + SEARCH.lattice_miss * (highest - lowest) > highest.max()
        leading = np.union1d(leading, ranked[may_be_higher[ranked]][-SEARCH.max_cells :])
    return ops.take(cells, leading), _chosen(lattice, ops.take(best, leading)), ops.take(highest, leading)


def _searched(
    piece: Piece, quantity: Quantity, function: Function, cells: Array, starts: list[Array], first_reach: float
) -> tuple[list[Array], Array]:
    """Return the coordinates of a local maximum in each cell, and its value."""
    xp = ops.namespace(starts)

    def following(state: Array) -> Array:
        """Take one round. The state holds the coordinate along each axis, the value, the reach and the round."""
        *centre, _, reach, rounds = state
        stencil, width = [], 1.0
        for t in centre:
            stencil.append(xp.clip(t + reach / xp.maximum(width, reach) * np.array([[0.0], [-1.0], [1.0]]), 0, 1))
            if piece.is_collapsed:  # the later axes shorten towards t = 1, so their steps must lengthen
                width = width * (1 - t)
        values = values_on_grid(piece, quantity, function, cells, stencil)
        has_gained = values.max(0) > values[0] + SEARCH.least_gain * abs(values[0])
        centre = _chosen(stencil, has_gained * values.argmax(0))
        return ops.stack([*centre, values.max(0), xp.where(has_gained, reach, reach / SEARCH.shrinking), rounds + 1])

    def goes_on(state: Array) -> Array:
        return (state[-2].max() > SEARCH.least_reach) & (state[-1, 0] < SEARCH.max_rounds)

    zeros = np.zeros(len(cells))
    *centre, values, _, _ = ops.while_loop(goes_on, following, ops.stack([*starts, zeros, zeros + first_reach, zeros]))
    return centre, values


def _differentiable_value(piece: Piece, quantity: Quantity, function: Function, cell: Array, t: list[Array]) -> Array:
    """Return q(t) + dg . (-H)^-1 dg / 2, for the slope g and the curvature H of the quantity q at its peak t.

    dg is the change of g with the inputs. It is zero, so the second term adds only to the second derivative, which it
    corrects for the motion of the peak. Along an axis where a slope presses the peak against a face, it does not move.
    """
    k = len(t)
    if not k:
        return values_on_grid(piece, quantity, function, cell, t)[0, 0]
    stencils, slope_weights, curvature_weights = zip(*(_differences(along[0, 0]) for along in t))
    values = values_on_grid(piece, quantity, function, cell, stencils).reshape((3,) * k)
    value = values[(0,) * k]

    def combined(weights: dict[int, Array]) -> Array:
        by_axis = (weights.get(axis, np.eye(3)[0]) for axis in range(k))
        return functools.reduce(lambda array, row: jnp.tensordot(row, array, 1), by_axis, values - value)

    def curvature(a: int, b: int) -> Array:
        return combined({a: curvature_weights[a]} if a == b else {a: slope_weights[a], b: slope_weights[b]})

    g = jnp.stack([combined({a: slope_weights[a]}) for a in range(k)])
    held_g, hessian = ops.stop_gradient((g, jnp.array([[curvature(a, b) for b in range(k)] for a in range(k)])))
    can_move = abs(held_g) < -jnp.diagonal(hessian)
    flat = SEARCH.least_curvature * abs(hessian).max() + SEARCH.least_gain * abs(ops.stop_gradient(value)) + TINY
    factor = inverse_factor((flat * np.eye(k) - jnp.where(can_move & can_move[:, None], hessian, 0.0))[None])[0]
    return value + ((jnp.nan_to_num(factor) @ jnp.where(can_move, g - held_g, 0.0)) ** 2).sum() / 2


def _differences(t: Array) -> tuple[Float[Array, "3 1"], Float[Array, " 3"], Float[Array, " 3"]]:
    """Return three points in (0, 1) that start with t, and the weights of the first and second differences at t."""
    inwards = jnp.where(t < 1 / 2, 1.0, -1.0)
    central = np.array([[0, -1, 1], [0, -1 / 2, 1 / 2], [-2, 1, 1]])
    one_sided = jnp.stack([inwards * np.arange(3), inwards * np.array([-3 / 2, 2, -1 / 2]), np.array([1, -2, 1])])
    steps, first, second = jnp.where(jnp.minimum(t, 1 - t) > SEARCH.difference_step, central, one_sided)
    return (t + SEARCH.difference_step * steps)[:, None], first, second
