"""What only the authors of plugins need. The interfaces to derive from are in `rfem_core` itself, but for `Term`."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Int

from rfem_core.fem.quadrature import Rule
from rfem_core.fem.unknowns import System
from rfem_core.form.lowering.cache import weak_form
from rfem_core.form.supports import Condition
from rfem_core.form.terms import CheckedTerm
from rfem_core.form.weak_form import WeakForm
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.names import Place
from rfem_core.mesh_maps.sliding import free_directions
from rfem_core.problem.coefficients import coefficient_value
from rfem_core.problem.terms import Term
from rfem_core.solver.pattern import pattern_of

__all__ = [
    "CheckedTerm",
    "Condition",
    "Rule",
    "System",
    "Term",
    "WeakForm",
    "cells_in",
    "coefficient_value",
    "faces_on",
    "free_directions",
    "pattern_of",
    "weak_form",
]


def cells_in(mesh: Mesh, region: Place) -> Bool[np.ndarray, " cells"]:
    """Return which rows of `mesh.cells` lie in a term's `region`; all of them for None."""
    return mesh.region_cells(region)


def faces_on(mesh: Mesh, on: Place) -> Int[np.ndarray, "faces vertices"]:
    """Return the vertices of each face of a boundary, in the order that points its normal out of its cell."""
    return mesh.boundary_faces(on)
