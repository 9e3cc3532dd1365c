"""Loads that are sums of products, integrated one axis at a time and, where possible, exactly."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.space import Piece
from rfem_core.fem.tensor.basis import tabulated
from rfem_core.fem.tensor.places import position_in_cell
from rfem_core.form.terms import CheckedTerm, Factor
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import ParameterDict
from rfem_core.mesh.box.blocks import Blocks, Face
from rfem_core.mesh.box.mesh import TensorMesh


def is_separable(term: CheckedTerm, blocks: Blocks) -> bool:
    """Whether the term is a sum of products that covers the whole box, or whole faces of it."""
    return bool(term.products) and term.region is None and bool(blocks.solid.all())


class SeparableLoad:
    def __init__(self, form: WeakForm, blocks: Blocks, term: CheckedTerm, face: Face | None, degree: int) -> None:
        self.products = term.products
        self.face = face
        self.degree = degree
        normal = None if face is None else face.axis
        integrated = [factor for product in self.products for axis, factor in enumerate(product) if axis != normal]
        is_exact = all(not f.value.varies or (f.w is not None and degree == 1) for f in integrated)
        self.piece = Piece(face, (term,), is_exact)
        # Ends where the solution is zero take no load, and that load may be infinite.
        self.zero_ends = {(end.axis, end.side) for c in form.conditions if c.is_zero for end in blocks.faces(c.on)}

    def work(self, mesh: TensorMesh, p: ParameterDict, u: Float[Array, "1 nodes"], rule: Rule) -> Array:
        grid = u.reshape([count * self.degree + 1 for count in mesh.shape])
        parts = []
        for product in self.products:
            part = grid
            for axis in reversed(range(mesh.dimension)):
                if self.face is not None and axis == self.face.axis:
                    end = -self.face.side
                    part = part[..., end] * product[axis].value(mesh.lines[axis][None, end], p)
                else:
                    part = (part * self._moments(product[axis], mesh, axis, p, rule)).sum(-1)
            parts.append(part)
        return ops.total(parts)

    def _moments(self, factor: Factor, mesh: TensorMesh, axis: int, p: ParameterDict, rule: Rule) -> Array:
        """The integral of one factor against each basis function of an axis."""
        if self.piece.is_exact and factor.value.varies:
            return self._exact_moments(factor, mesh, axis, p)
        line = tabulated(self.degree, Rule(self.degree + 1) if self.piece.is_exact else rule)
        nodes, widths = mesh.axes[axis], mesh.widths[axis]
        x = position_in_cell(nodes[:-1], nodes[1:], widths, line.nodes[:, None])
        values = ops.broadcast_to(factor.value(x[None], p), x.shape)
        by_cell = ops.contract(line.values.T * line.weights, values, 0) * widths
        # A cell's last function is the first of the next cell.
        lasts = ops.pad(by_cell[-1:], [(self.degree - 1, 0), (0, 0)])
        return ops.pad(by_cell[:-1].T.ravel(), [(0, 1)]) + ops.pad(lasts.T.ravel(), [(1, 0)])

    def _exact_moments(self, factor: Factor, mesh: TensorMesh, axis: int, p: ParameterDict) -> Array:
        """By parts, twice: w'' against a hat function is the jump in the slope of the interpolant of w."""
        assert factor.w is not None and factor.slope is not None
        w = factor.w(mesh.axes[axis][None], p)
        slopes = [(w[1:] - w[:-1]) / mesh.widths[axis]]
        for side in (0, 1):
            is_held = (axis, side) in self.zero_ends
            at_end = np.zeros(1) if is_held else factor.slope(mesh.lines[axis][None, None, -side], p)
            slopes.insert(2 * side, at_end)
        all_slopes = ops.concatenate(slopes)
        return all_slopes[1:] - all_slopes[:-1]
