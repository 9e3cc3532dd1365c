"""Refinement of an unstructured mesh towards some vertices, as a singular corner needs.

Each cell at such a vertex becomes a small copy of itself, and a layer between that and its far faces. Only the copy is
cut again, so the quality is bounded however often that is done.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rfem_core.mesh.cells import CELLS
from rfem_core.mesh.halving import rebuilt
from rfem_core.mesh.unstructured import UnstructuredMesh

# The size of the copy, by dimension. A smaller one would leave needles between tetrahedra.
SHRINKAGE = {2: 0.25, 3: 0.5}
# The corners of the simplices between two layers, as (vertex of the far face, 0 for the outer layer or 1).
BETWEEN_LAYERS = {
    1: [[(0, 0), (0, 1)]],
    2: [[(0, 0), (1, 0), (1, 1)], [(0, 0), (0, 1), (1, 1)]],
    3: [[(0, 0), (1, 0), (2, 0), (2, 1)], [(0, 0), (1, 0), (1, 1), (2, 1)], [(0, 0), (0, 1), (1, 1), (2, 1)]],
}


def graded(mesh: UnstructuredMesh, vertices: Sequence[int]) -> UnstructuredMesh:
    """No cell may hold two of the vertices. All keep their numbers, and the groups their shapes."""
    topology, points = mesh.topology, np.asarray(mesh.points)
    # The node on the way from a chosen vertex to each other one of its cells.
    numbers: dict[tuple[int, int], int] = {}
    positions = list(points)
    parents: list[list[int]] = []

    def cut(kind: str, cell: np.ndarray) -> list[list[int]]:
        reference = CELLS[kind]
        [tip] = np.flatnonzero(np.isin(cell, vertices))
        xi = reference.vertices[tip] + SHRINKAGE[mesh.dimension] * (reference.vertices - reference.vertices[tip])
        inner = {cell[tip]: cell[tip]}
        for vertex, weights in zip(cell, np.transpose(reference.shape_functions(list(xi.T)))):
            if vertex != cell[tip] and (cell[tip], vertex) not in numbers:
                numbers[cell[tip], vertex] = len(positions)
                positions.append(weights @ points[cell])
                parents.append(cell[weights > 0].tolist())
            inner[vertex] = numbers.get((cell[tip], vertex), vertex)
        children = [[inner[vertex] for vertex in cell]]
        for far in (cell[face] for face in reference.faces if tip not in face):
            near = [inner[vertex] for vertex in far]
            if reference.is_simplex:
                # Neighbours must agree on this order.
                ordered = sorted(far, key=lambda vertex: (np.linalg.norm(points[vertex] - points[cell[tip]]), vertex))
                layers = [(vertex, inner[vertex]) for vertex in ordered]
                children += [[layers[k][layer] for k, layer in own] for own in BETWEEN_LAYERS[reference.dimension]]
            else:
                children.append([*far, *near[::-1]] if kind == "quad" else [*near, *far])
        return children

    def refined(blocks: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        result = {}
        for kind, block in blocks.items():
            is_cut = np.isin(block, vertices).any(1)
            result[kind] = np.vstack([block[~is_cut], *(cut(kind, cell) for cell in block[is_cut])])
        return result

    blocks = refined(topology.blocks)
    nodes = np.array(positions)

    def with_nodes_between(members: np.ndarray) -> np.ndarray:
        return np.append(members, len(points) + np.flatnonzero([np.isin(own, members).all() for own in parents]))

    return rebuilt(topology, nodes, blocks, refined, with_nodes_between)
