"""Assembly on an unstructured mesh, one chunk of cells at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.bilinear import BilinearForm
from rfem_core.fem.condensation import condensed_elements
from rfem_core.fem.pieces import cells_per_chunk
from rfem_core.fem.rollers import Rollers
from rfem_core.fem.unknowns import CellDofs, Chunk, Scatter, SparseMatrix, System, Unknowns, skeleton_constraints
from rfem_core.fem.unstructured.numbering import Numbering
from rfem_core.fem.unstructured.pieces import MappedPiece
from rfem_core.mesh.topology.connectivity import CellBatch


class LagrangeUnknowns(Unknowns):
    """At the node of a roller, the unknowns are the components in a frame that turns with its normal."""

    def __init__(
        self,
        numbering: Numbering,
        batches: Sequence[CellBatch],
        is_free: Bool[np.ndarray, "m nodes"],
        representatives: np.ndarray | None,
        rollers: Rollers | None,
        *,
        is_condensed: bool,
        is_symmetric: bool,
    ) -> None:
        self._numbering = numbering
        self._batches = batches
        self._components = m = len(is_free)
        self._rollers = rollers
        self._is_symmetric = is_symmetric
        self._cell_dofs = []
        for batch in batches:
            # The local order is (function, component).
            nodes = numbering.nodes[batch.kind][batch.cells]
            dofs = (nodes[:, :, None] + numbering.count * np.arange(m)).reshape(len(nodes), -1)
            shared = numbering.elements[batch.kind].shared * m if is_condensed else dofs.shape[1]
            self._cell_dofs.append(CellDofs(dofs[:, :shared], dofs[:, shared:]))
        self.constraints = skeleton_constraints(self._cell_dofs, is_free, representatives)
        points = np.asarray(numbering.linear(numbering.topology.points))
        self._scatter = Scatter(self._cell_dofs, self.constraints, points, is_symmetric=is_symmetric)
        self.pattern = self._scatter.pattern

    def assemble(self, form: BilinearForm, free: Array) -> SparseMatrix:
        frames = None if self._rollers is None else self._rollers.frames(form.mesh)
        matrix = self._scatter.matrix(self._chunks(form, frames), is_compiled=form.is_compiled)
        if frames is None:
            return matrix

        def system(load: Array) -> System:
            values, rhs, expand = matrix.system((frames * load.T[:, :, None]).sum(1).T)
            return System(values, rhs, lambda x: (frames * expand(x).T[:, None, :]).sum(2).T)

        return SparseMatrix(matrix.values, system)

    def _chunks(self, form: BilinearForm, frames: Float[Array, "nodes m m"] | None) -> Iterator[Chunk]:
        for index, (batch, dofs) in enumerate(zip(self._batches, self._cell_dofs)):
            nodes = self._numbering.nodes[batch.kind]
            for rows, matrices in element_matrices(form, batch, self._components * nodes.shape[1]):
                if frames is not None:
                    matrices = _in_frames(matrices, ops.take(frames, nodes[batch.cells[rows]]))
                elements = condensed_elements(matrices, dofs.shared.shape[1], is_symmetric=self._is_symmetric)
                yield Chunk(index, rows, elements)


def element_matrices(form: BilinearForm, batch: CellBatch, size: int) -> Iterator[tuple[slice, Array]]:
    """Yield some rows of a batch at a time, with their matrices of order `size`. Those of faces are added in."""
    pieces: list[MappedPiece] = [piece for piece in form.pieces if piece.site.batch is batch]
    points = max((piece.point_count(form.rule) for piece in pieces if not piece.is_exact), default=1)
    step = cells_per_chunk(size * max(size, points), is_compiled=form.is_compiled)
    for start in range(0, len(batch.cells), step):
        rows = slice(start, min(start + step, len(batch.cells)))
        shape = (rows.stop - start, size, size)
        parts = []
        for piece in filter(None, (piece.within(rows) for piece in pieces)):
            patch, blocks = form.blocks_in(piece)
            matrices = patch.matrices(blocks).reshape(-1, size, size)
            parts.append(matrices if piece.site.faces is None else _added(shape, piece.site.rows - start, matrices))
        yield rows, ops.total(parts) if parts else np.zeros(shape)  # a mass need not be everywhere


def _added(shape: tuple[int, ...], rows: Array, matrices: Array) -> Array:
    """Return an array of zeros with each matrix added to its row."""
    if ops.on_jax(matrices):
        return jnp.zeros(shape).at[rows].add(matrices)
    total = np.zeros(shape)
    np.add.at(total, rows, matrices)
    return total


def _in_frames(matrices: Array, frames: Float[Array, "cells functions m m"]) -> Array:
    """T^T K T, for the block diagonal T of the frames at each cell's nodes."""
    cells, functions, m, _ = frames.shape
    for _ in range(2):
        rows = frames.transpose(0, 1, 3, 2) @ matrices.reshape(cells, functions, m, -1)
        matrices = rows.reshape(matrices.shape).transpose(0, 2, 1)
    return matrices
