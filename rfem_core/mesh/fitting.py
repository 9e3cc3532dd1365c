"""From what users pass as `domain` and `mesh` to a `Domain`, and to a mesh of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from rfem_core.arrays.types import is_traced
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.box.blocks import Blocks
from rfem_core.mesh.box.domain import Box, BoxDomain, GridDomain, at_defaults, topology_of, with_periodic_sides
from rfem_core.mesh.box.mesh import TensorMesh
from rfem_core.mesh.data import STRAIGHT
from rfem_core.mesh.domain import Domain
from rfem_core.mesh.names import Place
from rfem_core.mesh.shapes.base import Shape, Values
from rfem_core.mesh.unstructured.domain import MeshDomain
from rfem_core.mesh.unstructured.mesh import UnstructuredMesh
from rfem_core.util.errors import RfemError

GivenDomain: TypeAlias = Box | UnstructuredMesh


def as_domain(given: object) -> Domain:
    """Return the `Domain` that a user's box or mesh stands for."""
    if isinstance(given, Box):
        return given._domain
    if isinstance(given, UnstructuredMesh):
        return MeshDomain(given.topology)
    raise RfemError(f"`domain` must be a Box, or a mesh from read_mesh or make_mesh; got {given!r}.")


def blocks_of(given: GivenDomain) -> Blocks | None:
    """Return the blocks of a box, or of the box that a mesh was made from."""
    if isinstance(given, Box):
        return given._domain.blocks
    box = given.topology.root.box
    return None if box is None else box.blocks


def placed_domain(given: GivenDomain, shape: Shape, p: Values) -> Domain:
    """Return the domain in the shape that it has for the parameters `p`."""
    domain = as_domain(given)
    if isinstance(domain, BoxDomain) and not shape.keeps_axes:
        domain = GridDomain(domain)
    return domain.placed_by(partial(shape.placed, p=p))


def settled(given: GivenDomain, defaults: Mapping[str, float], periodic: Sequence[Place] = ()) -> GivenDomain:
    """Return the domain as it stands: a box at the defaults, or a mesh as if built where its nodes now are."""
    if isinstance(given, Box):
        return with_periodic_sides(at_defaults(given, defaults), periodic)
    if not isinstance(given, UnstructuredMesh):
        return given
    if is_traced(given):
        raise RfemError("A domain cannot be traced. Pass the moved mesh to solve, as `mesh`.")
    if given.placing is None and np.array_equal(given.points, given.topology.points):
        return given
    topology = (given if given.placing else given.moved(given.points)).settled_topology()
    return UnstructuredMesh(topology, topology.points.copy())


def as_first_released(given: GivenDomain) -> GivenDomain:
    """Return the domain with only the groups that release 0.1 read from its file."""
    if not isinstance(given, UnstructuredMesh):
        return given
    groups = [group for group in given.topology.groups if group.origin.is_in_first_release]
    return UnstructuredMesh(given.topology.with_groups(groups, groups, []), given.points)


def straightened(given: GivenDomain) -> GivenDomain:
    """Return the domain with straight cells, as release 0.1 read it from a file of curved ones."""
    if not isinstance(given, UnstructuredMesh) or not given.topology.node_offsets.cells:
        return given
    return UnstructuredMesh(given.topology.with_node_offsets(STRAIGHT), given.points)


def fit(domain: GivenDomain, mesh: Any, name: str, shape: Shape | None) -> tuple[GivenDomain, Mesh]:
    """Return the domain and the mesh for a user's `mesh` or node positions, checked for the problem called `name`.

    An unstructured mesh of another topology brings its own domain. If the problem has a shape, the result is at rest.
    """
    is_placed = isinstance(mesh, Mesh) and mesh.placing is not None
    if is_placed and shape is not None:
        mesh = mesh.at_rest()
    elif is_placed:
        mesh = settled(mesh, {})
    if isinstance(mesh, UnstructuredMesh):
        if mesh.dimension != domain.dimension:
            raise RfemError(f"The mesh is {mesh.dimension}D, but {name!r} is {domain.dimension}D.")
        if shape is not None and not is_placed and not _is_made_from(domain, mesh):
            raise RfemError(
                f"{name!r} has a shape, and a mesh from elsewhere does not tell whether it has that already, as a "
                "saved one does. If it has not, use `problem.replace(domain=mesh)`; if it has, with shape=None."
            )
        if not is_traced(mesh) and not is_placed:  # its owner may have changed its points
            mesh = mesh.moved(mesh.points)
        return _with_domain(domain, mesh)
    if not isinstance(domain, Box):
        if isinstance(mesh, TensorMesh):
            raise RfemError(f"A tensor mesh does not suit {name!r}, whose domain is an unstructured mesh.")
        if shape is not None:
            raise RfemError(
                f"{name!r} has a shape, and bare positions do not tell whether they have it already. Pass a solution's "
                "mesh, or `problem.domain.moved(points)` for positions in the domain as it was given."
            )
    if not isinstance(mesh, TensorMesh):
        mesh = _mesh_at(domain, mesh, shape)
    elif not (mesh.blocks is blocks_of(domain) and mesh.placing is None and is_traced(mesh)):
        mesh = as_domain(domain).mesh_at(mesh.axes)  # its owner may have changed its axes
    if shape is None or shape.keeps_axes:
        return domain, mesh
    if is_traced(mesh):
        raise RfemError(f"The shape of {name!r} makes its meshes unstructured, so their axes cannot be traced.")
    return _with_domain(domain, UnstructuredMesh(topology_of(mesh), mesh.points))


def _mesh_at(domain: GivenDomain, positions: object, shape: Shape | None) -> Mesh:
    try:
        return as_domain(domain).mesh_at(positions)
    except RfemError as error:
        if shape is None:
            raise
        raise RfemError(f"{error} Positions are those before the shape, with named lines at their defaults.") from None


def _is_made_from(domain: GivenDomain, mesh: UnstructuredMesh) -> bool:
    root = mesh.topology.root
    if isinstance(domain, Box):
        return root.box is not None
    return root.source is domain.topology.root.source or np.array_equal(root.points, domain.topology.root.points)


def _with_domain(domain: GivenDomain, mesh: UnstructuredMesh) -> tuple[GivenDomain, Mesh]:
    if isinstance(domain, UnstructuredMesh) and domain.topology is mesh.topology:
        return domain, mesh
    return UnstructuredMesh(mesh.topology, mesh.topology.points.copy()), mesh
