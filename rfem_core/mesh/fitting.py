"""From what users pass as `domain` and `mesh` to a `Domain`, and to a mesh of it."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rfem_core.files.mesh_data import STRAIGHT
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.box import Box
from rfem_core.mesh.domain import Domain
from rfem_core.mesh.mesh_domain import MeshDomain
from rfem_core.mesh.tensor import TensorMesh
from rfem_core.mesh.unstructured import UnstructuredMesh
from rfem_core.util.arrays import is_traced
from rfem_core.util.errors import RfemError

GivenDomain: TypeAlias = Box | UnstructuredMesh


def as_domain(given: object) -> Domain:
    if isinstance(given, Box):
        return given._domain
    if isinstance(given, UnstructuredMesh):
        return MeshDomain(given.topology)
    raise RfemError(f"`domain` must be a Box, or a mesh from read_mesh or make_mesh; got {given!r}.")


def settled(given: GivenDomain) -> GivenDomain:
    """The domain as it now stands. A mesh whose nodes have moved becomes one that was built where they are."""
    if not isinstance(given, UnstructuredMesh):
        return given
    if is_traced(given):
        raise RfemError("A domain cannot be traced. Pass the moved mesh to solve, as `mesh`.")
    if np.array_equal(given.points, given.topology.points):
        return given
    topology = given.moved(given.points).settled_topology()
    return UnstructuredMesh(topology, topology.points.copy())


def as_first_released(given: GivenDomain) -> GivenDomain:
    """The domain with only the groups that release 0.1 read from its file."""
    if not isinstance(given, UnstructuredMesh):
        return given
    groups = [group for group in given.topology.groups if group.origin.is_in_first_release]
    return UnstructuredMesh(given.topology.with_groups(groups), given.points)


def straightened(given: GivenDomain) -> GivenDomain:
    """The domain as release 0.1 read it from a file of curved cells."""
    if not isinstance(given, UnstructuredMesh) or not given.topology.bends.cells:
        return given
    return UnstructuredMesh(given.topology.with_bends(STRAIGHT), given.points)


class Fit(NamedTuple):
    """A mesh, and the domain that it belongs to."""

    domain: GivenDomain
    mesh: Mesh


def fit(domain: GivenDomain, mesh: Any, name: str) -> Fit:
    """An unstructured mesh of another topology brings its own domain. `name` is the problem's."""
    if isinstance(mesh, UnstructuredMesh):
        if mesh.dimension != domain.dimension:
            raise RfemError(f"The mesh is {mesh.dimension}D, but {name!r} is {domain.dimension}D.")
        if not is_traced(mesh):  # its owner may have changed its points
            mesh = mesh.moved(mesh.points)
        if isinstance(domain, UnstructuredMesh) and domain.topology is mesh.topology:
            return Fit(domain, mesh)
        return Fit(UnstructuredMesh(mesh.topology, mesh.topology.points.copy()), mesh)
    if isinstance(mesh, TensorMesh):
        if not isinstance(domain, Box):
            raise RfemError(f"A tensor mesh does not suit {name!r}, whose domain is an unstructured mesh.")
        # Built anew where possible, since its owner may have changed its axes.
        is_sound = mesh.blocks is domain._domain.blocks and is_traced(mesh)
        return Fit(domain, mesh if is_sound else domain.mesh(mesh.axes))
    return Fit(domain, as_domain(domain).mesh_at(mesh))
