"""A load that is weighted by a bell. That is a product over the axes, so it is integrated one axis at a time."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from rfem_core.fem.quadrature import Rule, gauss
from rfem_core.fem.space import Piece
from rfem_core.fem.tensor.basis import LineBasis
from rfem_core.fem.tensor.places import acting_blocks
from rfem_core.mesh.blocks import Blocks
from rfem_core.mesh.tensor import TensorMesh
from rfem_core.problem.bells import REACH
from rfem_core.problem.checked_terms import CheckedTerm
from rfem_core.problem.parameters import ParameterDict
from rfem_core.util import ops
from rfem_core.util.arrays import Array

# The Gauss points, beyond half the degree, in the part of each cell that the bell reaches.
BELL_POINTS = 10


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
        assert self.term.bell is not None
        centre, radius = self.term.bell.shape.constant(p)
        loads = self.term.coefficients(self._inputs, p).loads
        axes = range(mesh.dimension)
        moments = [self._moments(mesh, axis, centre[axis], radius, {a == axis + 1 for a in loads}) for axis in axes]
        parts = []
        for a, load in loads.items():
            by_block = u.reshape(len(u), *(count * self.basis.degree + 1 for count in mesh.shape))
            for axis in axes:  # each round takes the first axis of nodes, and adds a last one of segments
                by_block = (ops.moveaxis(by_block, 1, -1)[..., None, :] * moments[axis][a == axis + 1]).sum(-1)
            parts.append((ops.where(self._is_acting, load, 0.0) * by_block).sum())
        return ops.total(parts)

    def _moments(
        self, mesh: TensorMesh, axis: int, centre: Array, radius: Array, kinds: set[bool]
    ) -> dict[bool, Float[Array, "segments nodes"]]:
        """The integral, in each segment, of the bell's factor against each basis function; or if true, its slope."""
        starts, widths = mesh.axes[axis][:-1], mesh.widths[axis]
        low, high = (
            ops.at_most(ops.at_least((centre + side * radius - starts) / widths, 0.0), 1.0) for side in (-REACH, REACH)
        )
        line = gauss(BELL_POINTS + self.basis.degree // 2).for_all_cells()
        t = low + (high - low) * line.nodes
        weights = (high - low) * line.weights * ops.exp(-(((starts + widths * t - centre) / radius) ** 2))
        is_member = mesh.segments[axis] == np.arange(self._is_acting.shape[axis])[:, None]
        moments = {}
        for is_slope in kinds:
            table = self.basis.slopes(t) if is_slope else self.basis.values(t) * widths[:, None]
            by_cell = (weights[..., None] * table).sum(0) * is_member[..., None]
            # A cell's last function is the first of the next cell.
            lasts = ops.pad(by_cell[..., -1:], [(0, 0), (0, 0), (self.basis.degree - 1, 0)])
            firsts, lasts = (part.reshape(len(is_member), -1) for part in (by_cell[..., :-1], lasts))
            moments[is_slope] = ops.pad(firsts, [(0, 0), (0, 1)]) + ops.pad(lasts, [(0, 0), (1, 0)])
        return moments
