"""More cells for an unstructured mesh, where moving its nodes and raising the degree do not meet a tolerance."""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Float

from rfem_core.mesh.base import Mesh
from rfem_core.mesh.grading import graded
from rfem_core.mesh.periodic import nearest
from rfem_core.problem.weak_form import WeakForm
from rfem_core.util.arrays import TINY

# The mesh is graded at each corner whose cells hold this share of the squared error, if all hold the last.
LEAST_CORNER_SHARE = 0.08
LEAST_SHARE_OF_ALL = 0.2


def graded_at_corners(form: WeakForm, mesh: Any, indicators: Float[np.ndarray, " cells"]) -> Mesh | None:
    """None unless the error lies at a few corners. Periodic partners would no longer match."""
    if form.links:
        return None
    cells = mesh.cells
    stars = {int(vertex): (cells == vertex).any(1) for vertex in nearest(form.corners(mesh), mesh.points)[1]}
    shares = indicators / (indicators.sum() + TINY)
    chosen = []
    is_taken = np.zeros(len(cells), bool)
    for vertex, star in sorted(stars.items(), key=lambda item: -shares[item[1]].sum()):
        if shares[star].sum() >= LEAST_CORNER_SHARE and not is_taken[star].any():
            chosen.append(vertex)
            is_taken |= star
    return graded(mesh, chosen) if shares[is_taken].sum() >= LEAST_SHARE_OF_ALL else None
