"""The directions in which each node of an unstructured mesh may move without changing the problem."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float

from rfem_core.mesh.unstructured import UnstructuredMesh
from rfem_core.problem.problem import Problem
from rfem_core.util.arrays import EPSILON, Array

# Faces that meet at less than this angle are facets of one curved surface, not the two sides of an edge.
_CREASE = np.radians(35)


def directions(problem: Problem, mesh: UnstructuredMesh) -> tuple[Float[Array, "nodes d d"], Bool[Array, "nodes d"]]:
    """An orthonormal frame at each node, one direction a row, and which of these directions are free."""
    top, points, d = mesh.topology, np.asarray(mesh.points), mesh.dimension
    regions = [top.members(g) for g in top.groups if g.dimension == d] + [top.region(t.region) for t in problem.terms]
    material = _labels(regions, len(top.cell_keys))[top.side_cell]
    outer = top.opposite < 0
    beyond = np.where(outer, -1, material[top.opposite])
    used = [top.boundary(on) for on in [*problem.dirichlet, *(t.on for t in problem.terms if t.on is not None)]]
    named = [top.members(g) for g in top.groups if g.dimension == d - 1]
    features = np.flatnonzero(
        np.any([material != beyond, *used, *named], axis=0) & (top.opposite < np.arange(len(outer)))
    )
    group = _labels([np.minimum(material, beyond), np.maximum(material, beyond), *used, *named], len(outer))[features]

    # One entry for each corner of each feature face.
    vertices = top.side_vertices[features]
    corners, width = points[vertices], vertices.shape[1]
    edges = np.roll(corners, -1, axis=1) - corners
    normals = edges[..., ::-1] * [1, -1] if d == 2 else np.cross(edges, np.roll(edges, 1, axis=1))
    size = np.linalg.norm(normals, axis=2)
    normals = normals / size[..., None]
    # Rounding of the coordinates tilts a face by about this much.
    tilt = 1e-13 + 16 * EPSILON * np.abs(points).max() * np.linalg.norm(edges, axis=2).max(1) ** (d - 2) / size.min(1)
    warped = _sine(normals, normals[:, :1]).max(1) > tilt
    node, normal = vertices.ravel(), normals.reshape(-1, d)
    tilt, group, warped, is_outer = (np.repeat(a, width) for a in (tilt, group, warped, outer[features]))
    condition = np.repeat(_conditions(problem, used, len(outer))[features], width)

    i, j = _pairs(node)
    sine = _sine(normal[i], normal[j])
    parallel = sine <= tilt[i] + tilt[j]
    pinned = np.zeros(len(points), bool)
    pinned[node[warped]] = True
    pinned[node[i[parallel & (group[i] != group[j])]]] = True
    pinned[node[i[is_outer[i] & is_outer[j] & (condition[i] != condition[j])]]] = True
    pinned[node[i[~parallel & ((d == 2) | (sine < np.sin(_CREASE)))]]] = True
    for g in top.groups:
        if g.dimension < d - 1:
            pinned[np.concatenate([cells.ravel() for cells in g.members.values()])] = True

    spread = np.zeros((len(points), d, d))
    np.add.at(spread, node, normal[:, :, None] * normal[:, None, :])
    weights, frames = np.linalg.eigh(spread)
    frames, free = frames.transpose(0, 2, 1), weights < 1e-3
    # Three planes that nearly share a line leave a direction that is almost free, but not quite.
    crossing = np.abs(np.einsum("nkd,nd->nk", frames[node], normal)) > 4 * tilt[:, None]
    pinned[node[(crossing & free[node]).any(1)]] = True
    return frames, free & ~pinned[:, None]


def _conditions(problem: Problem, used: list[Array], sides: int) -> Array:
    """A label for each side, which differs where the boundary conditions do. Equal Dirichlet data count as one."""
    masks: dict[object, Array] = {}
    keys = [data if isinstance(data, int | float) else id(data) for data in problem.dirichlet.values()]
    for k, mask in enumerate(used):
        key = ("dirichlet", keys[k]) if k < len(keys) else k
        masks[key] = masks.get(key, False) | mask
    return _labels(list(masks.values()), sides)


def _labels(columns: list[Array], rows: int) -> Array:
    """Equal numbers for the rows that agree in every column."""
    labels = np.zeros(rows, np.int64)
    for column in columns:
        labels = np.unique(labels * (int(column.max()) + 2) + column + 1, return_inverse=True)[1]
    return labels


def _pairs(node: Array) -> tuple[Array, Array]:
    """All pairs of entries that belong to the same node."""
    order = np.argsort(node, kind="stable")
    first, second = [np.zeros(0, int)], [np.zeros(0, int)]
    for gap in range(1, np.bincount(node).max()):
        same = node[order[gap:]] == node[order[:-gap]]
        first.append(order[gap:][same])
        second.append(order[:-gap][same])
    return np.concatenate(first), np.concatenate(second)


def _sine(a: Array, b: Array) -> Array:
    """The sine of the angle between unit vectors, accurate when it is small."""
    return np.linalg.norm(a - (a * b).sum(-1, keepdims=True) * b, axis=-1)
