"""From what users pass as `domain` and `mesh` to a `Domain`, and to a mesh of it."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

from rfem_core.mesh.base import Mesh
from rfem_core.mesh.box import Box
from rfem_core.mesh.domain import Domain
from rfem_core.mesh.tensor import TensorMesh
from rfem_core.mesh.unstructured import MeshDomain, UnstructuredMesh
from rfem_core.util.errors import RfemError

GivenDomain: TypeAlias = Box | UnstructuredMesh


def as_domain(given: object) -> Domain:
    if isinstance(given, Box):
        return given._domain
    if isinstance(given, UnstructuredMesh):
        return MeshDomain(given)
    raise RfemError(f"`domain` must be a Box, or a mesh from read_mesh or make_mesh; got {given!r}.")


class Fit(NamedTuple):
    """A mesh, and the domain that it belongs to."""

    domain: GivenDomain
    mesh: Mesh


def fit(domain: GivenDomain, mesh: Any, name: str) -> Fit:
    """An unstructured mesh of another topology brings its own domain. `name` is the problem's."""
    if isinstance(mesh, UnstructuredMesh):
        if mesh.dimension != domain.dimension:
            raise RfemError(f"The mesh is {mesh.dimension}D, but {name!r} is {domain.dimension}D.")
        if isinstance(domain, UnstructuredMesh) and domain.topology is mesh.topology:
            return Fit(domain, mesh)
        return Fit(UnstructuredMesh(mesh.topology, mesh.topology.points), mesh)
    if isinstance(mesh, TensorMesh):
        if not isinstance(domain, Box):
            raise RfemError(f"A tensor mesh does not suit {name!r}, whose domain is an unstructured mesh.")
        is_of_this_box = mesh.blocks is domain._domain.blocks
        return Fit(domain, mesh if is_of_this_box else domain.mesh(mesh.axes))
    return Fit(domain, as_domain(domain).mesh_at(mesh))
