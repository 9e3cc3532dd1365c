"""A load that is weighted by a bell. That is a product over the axes, so it is integrated one axis at a time."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array, consecutive_slices
from rfem_core.fem.quadrature import Rule, gauss
from rfem_core.fem.space import Piece
from rfem_core.fem.tensor.basis import LineBasis
from rfem_core.fem.tensor.places import acting_blocks
from rfem_core.form.mollifier import REACH
from rfem_core.form.terms import CheckedTerm
from rfem_core.kernels.case import ParameterDict
from rfem_core.mesh.box.blocks import Blocks
from rfem_core.mesh.box.mesh import TensorMesh

# The Gauss points, beyond half the degree, in the part of each cell that the bell reaches.
MOLLIFIER_POINTS = 10


class BellLoad:
    def __init__(self, blocks: Blocks, term: CheckedTerm, basis: LineBasis) -> None:
        self.term = term
        self.basis = basis
        self.piece = Piece(None, (term,), is_exact=True)
        self._is_acting = acting_blocks(term, blocks)[None]
        # The inputs of the term in each block.
        masks = [1.0 * acting_blocks(other, blocks)[None] for other in term.masks]
        self._inputs = np.stack([np.zeros(blocks.solid.shape)] * blocks.dimension + masks)

    def work(self, mesh: TensorMesh, p: ParameterDict, u: Float[Array, "m nodes"], rule: Rule) -> Array:
        assert self.term.mollifier is not None
        centre, radius = self.term.mollifier.shape.constant(p)
        loads = self.term.coefficients(self._inputs, p).loads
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
        """The integral, in each segment, of the bell's factor against each basis function; or if true, its slope.

        The cells of all axes are taken as one list, in which a cell of no segment ends each axis.
        """
        degree, counts = self.basis.degree, [count + 1 for count in mesh.shape]
        axis_of = np.arange(mesh.dimension).repeat(counts)
        starts = (ops.concatenate(mesh.axes) - ops.take(centre, axis_of)) / radius
        widths = ops.concatenate([part for own in mesh.widths for part in (own, np.ones(1))])
        segments = ops.concatenate([part for own in mesh.segments for part in (own, np.full(1, -1))])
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
