"""Integrals and means of a quantity: by a fixed rule, and adaptively on the host."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array
from rfem_core.fem.adaptive import apply_rule, integrate
from rfem_core.fem.patch import Patch, true_weights
from rfem_core.fem.pieces import Piece
from rfem_core.fem.quadrature import LineRule, Rule, gauss
from rfem_core.form.outputs import CheckedOutput, Kind
from rfem_core.outputs.sampling import Function, quantity_in

# The adaptive integral aims at this share of the integral of the quantity's size, within this budget of points, and
# with these Gauss points beyond the degree. Beyond the last share the user is told.
ACCURACY = 1e-8
BISECTION_POINTS = 2**19
EXTRA_POINTS = 3
MAX_INTEGRAL_ERROR = 1e-3
# Two rules that agree to this share are exact.
EXACT = 1e-13


class Sums(NamedTuple):
    """The integrals of the quantity, of 1, and of the size of the quantity."""

    total: Array
    measure: Array
    size: Array

    def value(self, output: CheckedOutput) -> Array:
        return self.total / self.measure if output.kind is Kind.MEAN else self.total

    def gap_to(self, other: Sums) -> Array:
        return ops.absolute(self.total - other.total) / (other.size + TINY)


def _densities(piece: Piece, patch: Patch, output: CheckedOutput, function: Function) -> list[Array]:
    weights = true_weights(function.space.form, patch, output.place)
    values = quantity_in(piece, patch, output.quantity, function)
    return [weights * values, weights, weights * ops.absolute(values)]


def by_rule(output: CheckedOutput, function: Function, rule: Rule) -> Sums:
    space = function.space
    parts = [
        _densities(piece, piece.patch(function.mesh, rule), output, function) for piece in space.pieces_at(output.place)
    ]
    return Sums(*(ops.total(density.sum() for density in densities) for densities in zip(*parts)))


def _density(
    piece: Piece, output: CheckedOutput, function: Function, cells: np.ndarray, rules: Sequence[LineRule]
) -> np.ndarray:
    densities = _densities(piece, piece.cell_patch(function.mesh, cells, rules), output, function)
    return np.reshape(ops.stack(densities), (len(densities), -1, len(cells)))


class Adaptive(NamedTuple):
    """`uncertainty` is a share of the size."""

    sums: Sums
    uncertainty: float


def adaptively(output: CheckedOutput, function: Function) -> Adaptive:
    space, mesh = function.space, function.mesh
    pieces = [(piece, piece.cells(mesh)) for piece in space.pieces_at(output.place)]
    if not output.quantity.function.depends_on(slice(space.form.dimension)):  # so no narrow peak can hide from both

        def by_gauss(size: int) -> Sums:
            line = gauss(size).for_all_cells()
            parts = [
                apply_rule(partial(_density, piece, output, function), cells, [line] * piece.dimension)
                for piece, cells in pieces
            ]
            return Sums(*np.hstack(parts).sum(1))

        short, long = by_gauss(space.degree + 2), by_gauss(space.degree + 3)
        if long.size > 0 and short.gap_to(long) <= EXACT and not output.quantity.function.is_rough:
            return Adaptive(long, 0.0)

    def allowed(sizes: np.ndarray) -> np.ndarray:
        return np.array([ACCURACY * sizes[0], np.inf, np.inf])

    integrals = [
        integrate(
            partial(_density, piece, output, function),
            cells,
            piece.dimension,
            space.degree + EXTRA_POINTS,
            allowed,
            BISECTION_POINTS,
        )
        for piece, cells in pieces
    ]
    sums = Sums(*np.hstack([integral.by_cell for integral in integrals]).sum(1))
    return Adaptive(sums, float(sum(integral.uncertainty[0] for integral in integrals) / (sums.size + TINY)))
