"""Where the terms of a form act on a tensor mesh, and where points lie in its cells."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool

from rfem_core.arrays import ops
from rfem_core.arrays.types import EPSILON, Array
from rfem_core.form.terms import CheckedTerm
from rfem_core.mesh.box.blocks import Blocks, Face
from rfem_core.mesh.box.mesh import TensorMesh
from rfem_core.util.caching import cached_on_owner


@cached_on_owner
def acting_blocks(term: CheckedTerm, blocks: Blocks) -> dict[Face | None, Bool[np.ndarray, "*blocks"]]:
    """The blocks in which a term acts, under the key None; or for each face, those on which it does."""
    if term.on is None:
        return {None: blocks.region(term.region)}
    return {face: chosen for face, chosen in blocks.faces(term.on).items()}  # noqa: C416 (widens the key's type)


def acting_cells(mesh: TensorMesh, face: Face | None, term: CheckedTerm) -> Bool[Array, "*cells"] | None:
    """The cells in which, or on whose face, a term acts; None if that is all of them."""
    if term.on is None:
        face = None
    blocks = acting_blocks(term, mesh.blocks)[face]
    if face is not None:
        return mesh.cells_at(face, blocks)
    return None if blocks.all() else mesh.cells_in(blocks)


def position_in_cell(low: Array, high: Array, width: Array, t: Array) -> Array:
    """The point at fraction t of a cell, kept off its ends, where the data may jump or be infinite."""
    x = ops.where(t < 0.5, low + width * t, high - width * (1 - t))
    value, low, high = (ops.stop_gradient(array) for array in (x, low, high))
    inside = ops.namespace(value).clip(value, low + EPSILON * ops.absolute(low), high - EPSILON * ops.absolute(high))
    return ops.with_value(inside, x)
