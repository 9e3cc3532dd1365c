"""The space for each kind of mesh."""

from __future__ import annotations

from rfem_core.fem.space import Space
from rfem_core.fem.tensor.space import TensorSpace
from rfem_core.fem.unstructured.space import LagrangeSpace
from rfem_core.form.weak_form import WeakForm
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.box.mesh import TensorMesh
from rfem_core.mesh.unstructured.mesh import UnstructuredMesh

SPACES: dict[type[Mesh], type[Space]] = {TensorMesh: TensorSpace, UnstructuredMesh: LagrangeSpace}


def space_on(form: WeakForm, initial: Mesh, degree: int) -> Space:
    return next(space for kind, space in SPACES.items() if isinstance(initial, kind))(form, initial, degree)
