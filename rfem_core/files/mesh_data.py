"""A mesh as files hold it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "tetra": 3, "hexahedron": 3}
VERTICES = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4, "hexahedron": 8}


class Group(NamedTuple):
    """A physical group: for each kind of cell, the vertices of its members."""

    name: str | None
    number: int | None
    dimension: int
    members: dict[str, np.ndarray]


class MeshData(NamedTuple):
    points: np.ndarray
    blocks: dict[str, np.ndarray]
    groups: list[Group]


def vertex_sets(cells: np.ndarray) -> np.ndarray:
    """One 64-bit key for each row, equal for rows with the same vertices in any order."""
    return scrambled(cells).sum(axis=-1, dtype=np.uint64)


def scrambled(indices: np.ndarray) -> np.ndarray:
    """Well-mixed 64-bit labels (the SplitMix64 finaliser), so that sums of different ones do not collide."""
    z = (indices.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))
