"""Loads that are products over the axes, integrated one axis at a time and, where possible, exactly."""

from __future__ import annotations

import dataclasses

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array, consecutive_slices
from rfem_core.fem.quadrature import Rule, gauss
from rfem_core.fem.tensor.basis import tabulated
from rfem_core.fem.tensor.cell_patch import acting_blocks, position_in_cell
from rfem_core.fem.tensor.pieces import TensorPiece
from rfem_core.form.terms import REACH, CheckedTerm, Factor, Mollifier
from rfem_core.kernels.case import Case
from rfem_core.mesh.box.blocks import Blocks
from rfem_core.mesh.box.mesh import TensorMesh


def is_separable(term: CheckedTerm, blocks: Blocks) -> bool:
    """Return whether the term is a sum of products that covers the whole box, or whole faces of it."""
    return bool(term.products) and term.region is None and bool(blocks.solid.all())


class SeparableLoad:
    """A `Separable` source, or such Neumann data."""

    def __init__(self, piece: TensorPiece, blocks: Blocks) -> None:
        form, [term] = piece.form, piece.terms
        self.products = term.products
        self.face = face = piece.site
        self.degree = degree = piece.basis.degree
        normal = None if face is None else face.axis
        integrated = [factor for product in self.products for axis, factor in enumerate(product) if axis != normal]
        is_exact = all(not f.value.varies or (f.w is not None and degree == 1) for f in integrated)
        self.piece = dataclasses.replace(piece, is_exact=is_exact)
        # Ends where the solution is zero take no load, and that load may be infinite.
        self.zero_ends = {(end.axis, end.side) for c in form.conditions if c.is_zero for end in blocks.faces(c.on)}

    def work(self, mesh: TensorMesh, case: Case, u: Float[Array, "1 nodes"], rule: Rule) -> Array:
        grid = u.reshape([count * self.degree + 1 for count in mesh.shape])
        parts = []
        for product in self.products:
            part = grid
            for axis in reversed(range(mesh.dimension)):
                if self.face is not None and axis == self.face.axis:
                    end = -self.face.side
                    part = part[..., end] * product[axis].value(mesh.lines[axis][None, end], case)
                else:
                    part = (part * self._moments(product[axis], mesh, axis, case, rule)).sum(-1)
            parts.append(part)
        return ops.total(parts)

    def _moments(self, factor: Factor, mesh: TensorMesh, axis: int, case: Case, rule: Rule) -> Array:
        """Return the integral of one factor against each basis function of an axis."""
        if self.piece.is_exact and factor.value.varies:
            return self._exact_moments(factor, mesh, axis, case)
        line = tabulated(self.degree, Rule(self.degree + 1) if self.piece.is_exact else rule)
        nodes, widths = mesh.axes[axis], mesh.widths[axis]
        x = position_in_cell(nodes[:-1], nodes[1:], widths, line.nodes[:, None])
        values = ops.broadcast_to(factor.value(x[None], case), x.shape)
        by_cell = ops.contract(line.values.T * line.weights, values, 0) * widths
        # A cell's last function is the first of the next cell.
        lasts = ops.pad(by_cell[-1:], [(self.degree - 1, 0), (0, 0)])
        return ops.pad(by_cell[:-1].T.ravel(), [(0, 1)]) + ops.pad(lasts.T.ravel(), [(1, 0)])

    def _exact_moments(self, factor: Factor, mesh: TensorMesh, axis: int, case: Case) -> Array:
        """Integrate by parts twice: w'' against a hat function is the jump in the slope of the interpolant of w."""
        assert factor.w is not None and factor.slope is not None
        w = factor.w(mesh.axes[axis][None], case)
        slopes = [(w[1:] - w[:-1]) / mesh.widths[axis]]
        for side in (0, 1):
            is_held = (axis, side) in self.zero_ends
            at_end = np.zeros(1) if is_held else factor.slope(mesh.lines[axis][None, None, -side], case)
            slopes.insert(2 * side, at_end)
        all_slopes = ops.concatenate(slopes)
        return all_slopes[1:] - all_slopes[:-1]


# The Gauss points, beyond half the degree, in the part of each cell that a mollifier reaches.
MOLLIFIER_POINTS = 10


class MollifiedLoad:
    """A load that is weighted by a mollifier, which is a product of one Gaussian for each axis."""

    def __init__(self, piece: TensorPiece, blocks: Blocks, mollifier: Mollifier) -> None:
        [term] = piece.terms
        self.mollifier = mollifier
        self.basis = piece.basis
        self.piece = dataclasses.replace(piece, is_exact=True)
        self._is_acting = acting_blocks(term, blocks)[None]
        # The inputs of the term in each block.
        masks = [1.0 * acting_blocks(other, blocks)[None] for other in term.masks]
        self._inputs = np.stack([np.zeros(blocks.solid.shape)] * blocks.dimension + masks)

    def work(self, mesh: TensorMesh, case: Case, u: Float[Array, "m nodes"], rule: Rule) -> Array:
        centre, radius = self.mollifier.shape.constant(case)
        loads = self.mollifier.amplitude(self._inputs, case).loads
        moments = self._moments(mesh, centre, radius, {a > 0 for a in loads} | {False})
        parts = []
        for a, load in loads.items():
            by_block = u.reshape(len(u), *(count * self.basis.degree + 1 for count in mesh.shape))
            for axis in range(mesh.dimension):  # each takes the first axis of nodes, and adds a last one of segments
                by_block = (ops.moveaxis(by_block, 1, -1)[..., None, :] * moments[a == axis + 1][axis]).sum(-1)
            parts.append((ops.where(self._is_acting, load, 0.0) * by_block).sum())
        return ops.total(parts)

    def _moments(
        self, mesh: TensorMesh, centre: Array, radius: Array, kinds: set[bool]
    ) -> dict[bool, list[Float[Array, "segments nodes"]]]:
        """Integrate the Gaussian in each segment against each basis function; under the key True, against its slope.

        The cells of all axes are taken as one list, in which a cell of no segment ends each axis.
        """
        degree, counts = self.basis.degree, [count + 1 for count in mesh.shape]
        axis_of = np.arange(mesh.dimension).repeat(counts)
        starts = (ops.concatenate(mesh.axes) - ops.take(centre, axis_of)) / radius
        widths = ops.concatenate([part for of_axis in mesh.widths for part in (of_axis, np.ones(1))])
        segments = ops.concatenate([part for of_axis in mesh.segments for part in (of_axis, np.full(1, -1))])
        scaled = widths / radius
        ends = ops.at_most(ops.at_least((np.array([[-REACH], [REACH]]) - starts) / scaled, 0.0), 1.0)
        line = gauss(MOLLIFIER_POINTS + degree // 2)
        t = ops.contract(np.column_stack([1 - line.nodes, line.nodes]), ends, 0)
        weights = ops.contract(np.outer(line.weights, (-1, 1)), ends, 0) * ops.exp(-((starts + scaled * t) ** 2))
        is_member = segments == np.arange(max(self._is_acting.shape))[:, None]
        spans = consecutive_slices([count * degree for count in counts])
        moments = {}
        for is_slope in kinds:
            table = self.basis.slopes(t) if is_slope else self.basis.values(t) * widths[:, None]
            by_cell = (weights[..., None] * table).sum(0) * is_member[..., None]
            # A cell's last function is the first of the next cell.
            by_node = by_cell[..., :-1] + ops.pad(by_cell[:, :-1, -1:], [(0, 0), (1, 0), (0, degree - 1)])
            by_node = by_node.reshape(len(is_member), -1)
            moments[is_slope] = [
                by_node[:count, span.start : span.stop - degree + 1]
                for count, span in zip(self._is_acting.shape, spans)
            ]
        return moments
