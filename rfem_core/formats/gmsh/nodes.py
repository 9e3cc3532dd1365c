"""The nodes of a Gmsh file. Elements refer to them by tags, which need be neither consecutive nor in order."""

from __future__ import annotations

import numpy as np

from rfem_core.formats.numbering import ABSENT, Numbers
from rfem_core.formats.raw_mesh import DamagedMeshError


class Nodes:
    """The points, in the order of the file."""

    def __init__(self, tags: np.ndarray, points: np.ndarray) -> None:
        self.points = points
        self.tags = Numbers(tags)
        if self.tags.first_conflict(points) is not None:
            raise DamagedMeshError("two different nodes have the same number")

    def indices(self, tags: np.ndarray) -> np.ndarray:
        """The row of `points` for each tag."""
        indices = self.tags.find(tags)
        if (indices == ABSENT).any():
            raise DamagedMeshError("an element refers to a node that does not exist")
        return indices
