"""Local refinement: the bisection of chosen simplices, and the grading of any cells towards a singular corner."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from rfem_core.mesh.reference.cells import CELLS
from rfem_core.mesh.reference.tables import EDGES
from rfem_core.mesh.refine.subdivision import Children, oriented_like_parents, subdivided
from rfem_core.mesh.topology.topology import Topology

# Bisection measures lengths after this slight stretch, so that no two edges of a cell tie, and translates agree.
STRETCH = np.eye(3) + 1e-4 * np.sqrt([[2, 3, 5], [0, 7, 11], [0, 0, 13]])
NO_PARTNER = -1
_KEY_BASE = 2**32
# The size of the copy that grading makes of a cell, by dimension. A smaller one would leave needles in 3D.
COPY_SIZE = {2: 0.25, 3: 0.5}
# The corners of the simplices between two layers, as (vertex of the far face, 0 for the outer layer or 1).
BETWEEN_LAYERS = {
    1: [[(0, 0), (0, 1)]],
    2: [[(0, 0), (1, 0), (1, 1)], [(0, 0), (0, 1), (1, 1)]],
    3: [[(0, 0), (1, 0), (2, 0), (2, 1)], [(0, 0), (1, 0), (1, 1), (2, 1)], [(0, 0), (0, 1), (1, 1), (2, 1)]],
}


def bisected(
    coarse: Topology, cuts: Int[np.ndarray, " cells"], pairs: Sequence[Int[np.ndarray, "2 n"]] = ()
) -> Topology:
    """Bisect each cell at least `cuts` times over, by Rivara's method. `pairs` holds each periodic link's vertices.

    A cell with an edge to be cut is first cut at its longest one, which is then to be cut in its other cells too. So
    the mesh stays conforming, and no angle of a triangle falls below half the least one.
    """
    [(kind, block)] = coarse.blocks.items()
    edges, d = np.array(EDGES[kind]), coarse.dimension
    midpoints = _Midpoints(coarse.points, pairs)
    cells = Children(block, np.arange(len(block)), np.tile(np.eye(d + 1), (len(block), 1, 1)))
    is_cut = cuts > 0
    while is_cut.any():
        parents = Children(*(array[is_cut] for array in cells))
        ends = parents.block[:, edges]
        vectors = (midpoints.points[ends[..., 1]] - midpoints.points[ends[..., 0]]) @ STRETCH[:d, :d]
        longest = edges[(vectors**2).sum(2).argmax(1)]
        keys = _edge_keys(np.take_along_axis(parents.block, longest, 1))
        midpoints.add(keys)
        halves = [_half(parents, longest, end, midpoints.find(keys)) for end in (0, 1)]
        cells = Children(*(np.concatenate([old[~is_cut], *new]) for old, *new in zip(cells, *halves)))
        cuts = np.concatenate([cuts[~is_cut], *[cuts[is_cut] - 1] * 2])
        is_cut = (cuts > 0) | (midpoints.find(_edge_keys(cells.block[:, edges])) >= 0).any(1)

    # The image of an edge inside the domain need not be an edge, and its vertex is then unused.
    numbers = np.unique(cells.block, return_inverse=True)[1].reshape(cells.block.shape)
    order = np.argsort(cells.parents, kind="stable")
    return subdivided(coarse, {kind: Children(numbers[order], cells.parents[order], cells.weights[order])})


def _half(cells: Children, longest: Int[np.ndarray, "n 2"], end: int, vertices: np.ndarray) -> Children:
    """Return one half of each cell. The midpoint takes the place of one end, which keeps the orientation."""
    rows, block, weights = np.arange(len(vertices)), cells.block.copy(), cells.weights.copy()
    block[rows, longest[:, end]] = vertices
    weights[rows, longest[:, end]] = cells.weights[rows[:, None], longest].mean(1)
    return Children(block, cells.parents, weights)


def _edge_keys(ends: Int[np.ndarray, "... 2"]) -> np.ndarray:
    return ends.min(-1) * _KEY_BASE + ends.max(-1)


class _Midpoints:
    """The edges that are to be cut, each with its new vertex. Periodic partners are cut together."""

    def __init__(self, points: np.ndarray, pairs: Sequence[Int[np.ndarray, "2 n"]]) -> None:
        self.points = points.copy()
        self._keys = np.zeros(0, int)
        self._vertices = np.zeros(0, int)
        self._partners = np.full((2 * len(pairs), len(points)), NO_PARTNER)
        for i, (first, second) in enumerate(pairs):
            self._partners[2 * i, first], self._partners[2 * i + 1, second] = second, first
            self.points[second] = self.points[first] + (points[second] - points[first]).mean(0)

    def find(self, keys: np.ndarray) -> np.ndarray:
        """Return the new vertex of each edge, or -1."""
        places = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        return np.where(self._keys[places] == keys, self._vertices[places], -1)

    def _images(self, keys: np.ndarray) -> Int[np.ndarray, "links n"]:
        """Return the key of each edge's image under each link; a negative one where it has none."""
        return _edge_keys(self._partners[:, np.column_stack(np.divmod(keys, _KEY_BASE))])

    def add(self, keys: np.ndarray) -> None:
        for _ in self._partners[::2]:  # an edge where two periodic sides meet has three images
            images = self._images(keys)
            keys = np.append(keys, images[images >= 0])
        new = np.setdiff1d(keys, self._keys)
        vertices = np.append(self._vertices, len(self.points) + np.arange(len(new)))
        order = np.argsort(np.append(self._keys, new))
        self._keys, self._vertices = np.append(self._keys, new)[order], vertices[order]
        self.points = np.vstack([self.points, self.points[np.column_stack(np.divmod(new, _KEY_BASE))].mean(1)])
        self._partners = np.hstack([self._partners, self.find(self._images(new))])


def graded(coarse: Topology, vertices: Sequence[int]) -> Topology:
    """Cut each cell at these vertices into a small copy of itself, and a layer between that and its far faces.

    Only the copy is cut again, so the quality stays bounded. No cell may hold two of the vertices, nor be a curved
    hexahedron, whose map its children could not keep.
    """
    points = coarse.points
    # The node on the way from a chosen vertex to each other one of its cells.
    numbers: dict[tuple[int, int], int] = {}

    def cut(kind: str, parent: int) -> Children:
        reference, cell = CELLS[kind], coarse.blocks[kind][parent]
        [tip] = np.flatnonzero(np.isin(cell, vertices))
        xi = reference.vertices[tip] + COPY_SIZE[coarse.dimension] * (reference.vertices - reference.vertices[tip])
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
                    [ordered[k] + count * layer for k, layer in simplex] for simplex in BETWEEN_LAYERS[coarse.dimension]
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
        children[kind] = oriented_like_parents(kind, Children(*map(np.concatenate, zip(*parts))))
    return subdivided(coarse, children)
