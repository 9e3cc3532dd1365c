"""The pieces of a weak form on a tensor mesh."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.patch import Patch
from rfem_core.fem.pieces import Piece
from rfem_core.fem.quadrature import LineRule, Rule
from rfem_core.fem.tensor.basis import LineBasis, tabulated
from rfem_core.fem.tensor.cell_patch import CellPatch, acting_cells
from rfem_core.fem.tensor.grid_patch import GridPatch
from rfem_core.mesh.box.blocks import Face
from rfem_core.mesh.box.mesh import TensorMesh


@dataclass(frozen=True, eq=False)
class TensorPiece(Piece[TensorMesh]):
    """Terms on all cells of the grid if `site` is None, and otherwise on that face of every cell.

    Which cells lie in a region changes as the nodes move, so a patch covers them all, and masks the terms.
    """

    site: Face | None
    basis: LineBasis
    # The number of cells along each axis, and the layers along the first that the piece covers.
    shape: tuple[int, ...]
    slab: slice
    # Marks the cells of a mesh that touch a boundary with varying Dirichlet data.
    layer: Callable[[TensorMesh], Bool[Array, "*cells"]]

    @property
    def dimension(self) -> int:
        return len(self.shape) - (self.site is not None)

    @cached_property
    def possible_cells(self) -> np.ndarray:
        cells, face = np.arange(math.prod(self.shape)).reshape(self.shape)[self.slab], self.site
        return (cells.take(-face.side, face.axis) if face is not None and face.is_outer else cells).ravel()

    def cells(self, mesh: TensorMesh) -> np.ndarray:
        return np.flatnonzero(self._acting(mesh))

    def _acting(self, mesh: TensorMesh) -> Bool[np.ndarray, "*cells"]:
        is_acting = np.zeros(self.shape, bool)
        for term in self.terms:
            cells = acting_cells(mesh, self.site, term)
            is_acting |= True if cells is None else np.asarray(cells)
        return is_acting

    def _rule(self, rule: Rule) -> Rule:
        degree = self.basis.degree
        return Rule(degree + 1 if self.has_blocks else degree // 2 + 1) if self.is_exact else self.limited(rule)

    def line_rules(self, rule: Rule) -> list[LineRule]:
        return [self._rule(rule).points().for_all_cells()] * self.dimension

    def patch(self, mesh: TensorMesh, rule: Rule) -> GridPatch:
        return GridPatch(self.basis.degree, mesh, self.site, self._rule(rule), self.slab)

    def cell_patch(self, mesh: TensorMesh, cells: Array, rules: Sequence[LineRule]) -> Patch:
        return CellPatch(self.basis, mesh, self.site, cells, rules)

    def layer_cells(self, mesh: TensorMesh) -> np.ndarray:
        return np.flatnonzero(self.layer(mesh) & self._acting(mesh))

    def layer_patch(self, mesh: TensorMesh, rule: Rule) -> Patch:
        if self.site is not None:
            return self.patch(mesh, rule)
        is_in_layer = self.layer(mesh).ravel()
        rules, shared = self.line_rules(rule), tabulated(self.basis.degree, rule)
        if not ops.on_jax(is_in_layer):
            return CellPatch(self.basis, mesh, None, np.flatnonzero(is_in_layer), rules, shared=shared)
        # The layer changes as cells pass between the segments of an axis, but each segment has at most two slabs in it.
        slabs = [2 * segments * mesh.cell_count // n for segments, n in zip(mesh.blocks.solid.shape, self.shape)]
        length = min(sum(slabs), mesh.cell_count)
        cells = jnp.flatnonzero(is_in_layer, size=length, fill_value=jnp.argmax(is_in_layer))
        is_used = np.arange(length) < is_in_layer.sum()
        return CellPatch(self.basis, mesh, None, cells, rules, is_used=is_used, shared=shared)

    def within(self, slab: slice) -> TensorPiece | None:
        """Return the part of the piece in a slab; None for an end of the first axis that lies outside it."""
        face = self.site
        is_end = face is not None and face.is_outer and face.axis == 0
        if face is not None and is_end and not slab.start <= face.side * (self.shape[0] - 1) < slab.stop:
            return None
        return self if slab == self.slab else dataclasses.replace(self, slab=slab)

    def split(self, cell_count: int) -> list[TensorPiece]:
        if self.slab.stop - self.slab.start < self.shape[0]:  # it is a chunk already
            return [self]
        return [part for slab in slabs_of(self.shape, cell_count) if (part := self.within(slab)) is not None]


def slabs_of(shape: tuple[int, ...], cell_count: int) -> list[slice]:
    """Cut the first axis of a grid into slabs of about so many cells, and of at least one layer."""
    step = max(1, cell_count // math.prod(shape[1:]))
    return [slice(start, min(start + step, shape[0])) for start in range(0, shape[0], step)]
