"""From the nodes that a file gives past the corners of its cells to their bends."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
from jaxtyping import Float

from rfem_core.formats.common.raw_mesh import CellBlock, FormatError, RawMesh
from rfem_core.mesh.data import NodeOffsets
from rfem_core.mesh.reference.lattice import lattice_weights, order_of
from rfem_core.mesh.reference.tables import DIMENSIONS, EDGES, VERTICES

# By dimension. Past these, rounding hides whether a cell is valid.
HIGHEST_CURVED_ORDER = {2: 6, 3: 4}
# A node that is off by less than this share of its cell lies where a straight cell has it. So does one that is off
# by the rounding of its file, up to the last share.
STRAIGHTNESS = 1e-6
LARGEST_ROUNDING = 1e-3
# The numbers of digits that text formats keep.
DIGITS = range(6, 13)
# Cells with a node in each edge, and others that leave their shape as it is or that are not read.
_QUADRATIC = {"triangle7", "quad8", "tetra11", "tetra14", "tetra15", "hexahedron20"}


def _rounding(points: np.ndarray) -> float:
    """What the file's digits, or its single precision, may have changed a coordinate by."""
    largest = np.abs(points).max()
    if np.array_equal(points, points.astype(np.float32)):
        return 4 * float(np.finfo(np.float32).eps) * largest
    mantissas = points[points != 0] / 10 ** np.floor(np.log10(np.abs(points[points != 0])))
    for digits in DIGITS:
        if np.abs(mantissas - mantissas.round(digits - 1)).max() < 1e-14:
            return 10.0 ** (2 - digits) * largest
    return 0.0


def _offsets(block: CellBlock, points: np.ndarray) -> Float[np.ndarray, "cells nodes 3"]:
    """A cell with nodes on its edges alone is one of the second order whose other nodes follow from those."""
    kind = block.kind
    order = 2 if block.cell_type in _QUADRATIC else order_of(kind, block.nodes.shape[1])
    if not order:
        raise FormatError(f"it has {block.cell_type} cells, which are of no one order. Export it at one order.")
    weights = lattice_weights(kind, order)
    given = VERTICES[kind] + len(EDGES[kind]) if block.cell_type in _QUADRATIC else len(weights)
    nodes = points[block.nodes[:, :given]] - points[block.nodes[:, :1]]
    offsets = nodes - weights[:given] @ nodes[:, : VERTICES[kind]]
    if given == len(weights):
        return offsets
    # An edge's bend falls linearly across a face or a cell: to twice the weight of its ends in their middle.
    ends = weights[given:][:, EDGES[kind]]
    return np.hstack([offsets, 2 * ends.min(2) @ offsets[:, VERTICES[kind] :]])


def node_offsets_of(mesh: RawMesh) -> NodeOffsets:
    """For the cells of the highest dimension, which are counted through the blocks of each kind."""
    dimension = max((DIMENSIONS[block.kind] for block in mesh.blocks if len(block.nodes)), default=0)
    points = np.asarray(mesh.points, float)
    rounding = None
    counts: dict[str, int] = defaultdict(int)
    parts: dict[str, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
    for block in (block for block in mesh.blocks if DIMENSIONS[block.kind] == dimension > 1):
        if block.cell_type != block.kind and len(block.nodes) and np.isfinite(points).all():
            rounding = _rounding(points) if rounding is None else rounding
            offsets = _offsets(block, points)
            sizes = np.ptp(points[block.corners], axis=1).max(1, keepdims=True)
            slack = np.minimum(STRAIGHTNESS * sizes + rounding, LARGEST_ROUNDING * sizes)
            offsets[np.linalg.norm(offsets, axis=2) <= slack] = 0
            curved = np.flatnonzero(offsets.any((1, 2)))
            parts[block.kind] += [(counts[block.kind] + curved, offsets[curved])] if len(curved) else []
        counts[block.kind] += len(block.nodes)

    orders = sorted({order_of(kind, offsets.shape[1]) or 1 for kind, own in parts.items() for _, offsets in own})
    if len(orders) > 1 or (orders and orders[0] > HIGHEST_CURVED_ORDER[dimension]):
        raise FormatError(
            f"it has curved cells of order {' and '.join(map(str, orders))}. Mesh it at one order, up to "
            f"{HIGHEST_CURVED_ORDER[dimension]}: in Gmsh, with Mesh.ElementOrder."
        )
    cells, offsets_by_kind = (
        {kind: np.concatenate([part[i] for part in own]) for kind, own in parts.items() if own} for i in (0, 1)
    )
    return NodeOffsets(max(orders, default=1), cells, offsets_by_kind)
