"""A load that is weighted by a bell whose centre may lie in many places. Each case has its own few cells."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.assembly import coefficients_at
from rfem_core.fem.patch import Patch
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.space import Piece
from rfem_core.form.mollifier import REACH, Mollifier
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import ParameterDict
from rfem_core.mesh.unstructured.mesh import UnstructuredMesh

# A bell is integrated in the cells that it reaches on the initial mesh, and in so many more layers, which may move in.
BELL_CELLS = 1.2
# About so many of its possible centres show how many cells that is.
TRIED_CENTRES = 64


def reach_in_cells(bell: Mollifier) -> float:
    return BELL_CELLS + REACH * bell.share


class BellLoad:
    """`cells` are the mesh's numbers for those of the piece, and `patch_on` gives the points in some of them."""

    def __init__(
        self,
        form: WeakForm,
        piece: Piece,
        initial: UnstructuredMesh,
        cells: Int[np.ndarray, " n"],
        patch_on: Callable[[UnstructuredMesh, Array], Patch],
    ) -> None:
        [self._term] = piece.terms
        assert self._term.mollifier is not None
        self.piece = piece
        self._bell = self._term.mollifier
        self._form = form
        self._initial = initial
        self._cells = cells
        self._patch_on = patch_on
        self._centres, self._sizes = self._centres_and_sizes(initial)
        possible = self._centres if self._bell.near is None else self._bell.near
        tried = possible[:: math.ceil(len(possible) / TRIED_CENTRES)]
        reached = (_gaps(self._centres, self._sizes, centre) < reach_in_cells(self._bell) for centre in tried)
        self.count = max(1, *(int(is_reached.sum()) for is_reached in reached))

    def _centres_and_sizes(self, mesh: UnstructuredMesh) -> tuple[Array, Array]:
        return ops.take(mesh.centres(), self._cells), ops.take(mesh.sizes(), self._cells)

    def work(self, mesh: UnstructuredMesh, p: ParameterDict, u: Float[Array, "m nodes"], rule: Rule) -> Array:
        """The cells are chosen on the initial mesh, so that they stay the same while the nodes move."""
        centres, sizes = self._centres, self._sizes
        if self._form.shape is not None:
            centres, sizes = self._centres_and_sizes(ops.stop_gradient(mesh).placed_alike(self._initial))
        gaps = _gaps(centres, sizes, ops.stop_gradient(self._bell.shape.constant(p)[0]))
        patch = self._patch_on(mesh, ops.namespace(gaps).argsort(gaps)[: self.count])
        return patch.energy(coefficients_at(self._form, [self._term], patch, p), u).work


def _gaps(centres: Float[Array, "n d"], sizes: Float[Array, " n"], point: Float[Array, " d"]) -> Array:
    """From a point to each cell, in units of its size."""
    return ((centres - point) ** 2).sum(1) ** 0.5 / sizes
