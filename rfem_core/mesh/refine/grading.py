"""Refinement of an unstructured mesh towards some vertices, as a singular corner needs.

Each cell at such a vertex becomes a small copy of itself, and a layer between that and its far faces. Only the copy is
cut again, so the quality is bounded however often that is done.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rfem_core.mesh.reference.cells import CELLS
from rfem_core.mesh.refine.subdivision import Children, positive, subdivided
from rfem_core.mesh.topology.groups import Topology

# The size of the copy, by dimension. A smaller one would leave needles between tetrahedra.
SHRINKAGE = {2: 0.25, 3: 0.5}
# The corners of the simplices between two layers, as (vertex of the far face, 0 for the outer layer or 1).
BETWEEN_LAYERS = {
    1: [[(0, 0), (0, 1)]],
    2: [[(0, 0), (1, 0), (1, 1)], [(0, 0), (0, 1), (1, 1)]],
    3: [[(0, 0), (1, 0), (2, 0), (2, 1)], [(0, 0), (1, 0), (1, 1), (2, 1)], [(0, 0), (0, 1), (1, 1), (2, 1)]],
}


def graded(coarse: Topology, vertices: Sequence[int]) -> Topology:
    """No cell may hold two of the vertices, nor be a curved hexahedron, whose map its children could not keep."""
    points = coarse.points
    # The node on the way from a chosen vertex to each other one of its cells.
    numbers: dict[tuple[int, int], int] = {}

    def cut(kind: str, parent: int) -> Children:
        reference, cell = CELLS[kind], coarse.blocks[kind][parent]
        [tip] = np.flatnonzero(np.isin(cell, vertices))
        xi = reference.vertices[tip] + SHRINKAGE[coarse.dimension] * (reference.vertices - reference.vertices[tip])
        inner = [v if v == cell[tip] else numbers.setdefault((cell[tip], v), len(points) + len(numbers)) for v in cell]
        # The vertices of the children, among those of the cell followed by the inner ones.
        count = len(cell)
        children = [list(range(count, 2 * count))]
        for far in (face for face in reference.faces if tip not in face):
            near = [count + vertex for vertex in far]
            if reference.is_simplex:
                # Neighbours must agree on this order.
                ordered = sorted(far, key=lambda v: (np.linalg.norm(points[cell[v]] - points[cell[tip]]), cell[v]))
                children += [
                    [ordered[k] + count * layer for k, layer in own] for own in BETWEEN_LAYERS[coarse.dimension]
                ]
            else:
                children.append([*far, *near[::-1]] if kind == "quad" else [*near, *far])
        weights = np.vstack([np.eye(count), reference.weights_at(xi)])
        return Children(np.append(cell, inner)[children], np.full(len(children), parent), weights[children])

    children = {}
    for kind, block in coarse.blocks.items():
        is_cut, width = np.isin(block, vertices).any(1), block.shape[1]
        whole = np.flatnonzero(~is_cut)
        parts = [Children(block[whole], whole, np.tile(np.eye(width), (len(whole), 1, 1)))]
        parts += [cut(kind, parent) for parent in np.flatnonzero(is_cut).tolist()]
        children[kind] = positive(kind, Children(*map(np.concatenate, zip(*parts))))
    return subdivided(coarse, children)
