"""The space for each kind of mesh."""

from __future__ import annotations

from rfem_core.fem.space import Space
from rfem_core.fem.tensor.space import TensorSpace
from rfem_core.fem.unstructured.space import LagrangeSpace
from rfem_core.form.weak_form import WeakForm
from rfem_core.mesh.base import Mesh

SPACES: tuple[type[Space], ...] = (TensorSpace, LagrangeSpace)


def space_on(form: WeakForm, initial: Mesh, degree: int) -> Space:
    return next(kind for kind in SPACES if kind.supports(initial))(form, initial, degree)
