"""Points that move with the shape of the domain."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case
from rfem_core.mesh.topology.periodic import nearest


class Positions(NamedTuple):
    """Where the points lie, and by what factor the cells there have grown."""

    points: Float[Array, "n d"]
    growth: Float[Array, " n"]


class MaterialPoints:
    """The points are given for the default parameters. Each that `follows` moves as the nearest vertex does."""

    def __init__(
        self, form: WeakForm, points: Float[np.ndarray, "n d"], follows: Bool[np.ndarray, " n"] | bool
    ) -> None:
        self._form = form
        self._points = points
        self._follows = np.reshape(follows, (-1, 1))
        # As a `Mollifier` takes it.
        self.near = points if not form.shape.moves or np.all(follows) else None
        if form.shape.moves:
            self._mesh = mesh = form.domain.coarse_mesh()
            self._vertices = nearest(points, np.asarray(mesh.points))[1]
            self._cells = mesh.stored_cells[nearest(points, mesh.centres()[mesh.stored_cells])[1]]

    def __call__(self, p: Case) -> Positions:
        if not self._form.shape.moves:
            return Positions(self._points, np.ones(len(self._points)))
        mesh = self._form.shape.placed(self._mesh, p)
        steps = ops.take(mesh.points - self._mesh.points, self._vertices)
        return Positions(self._points + self._follows * steps, ops.take(mesh.sizes() / self._mesh.sizes(), self._cells))
