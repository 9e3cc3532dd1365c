"""The domain that an unstructured mesh stands for."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from rfem_core.arrays.types import Array
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.domain import OFF_CENTRE, Domain, Elements, Placer, Samples, Separated, at_rest, node_at
from rfem_core.mesh.names import LowerGroup, NodeAt, OnAxis, Place, Without, as_list
from rfem_core.mesh.topology.connectivity import AXIS_SLACK
from rfem_core.mesh.topology.normals import FLAT, SmoothNormals, on_each_face
from rfem_core.mesh.topology.periodic import translation
from rfem_core.mesh.topology.topology import FILE_ROUNDING, Topology
from rfem_core.mesh.unstructured.mesh import UnstructuredMesh
from rfem_core.util.errors import RfemError, warn

# A set of up to this many nodes counts as single points.
FEW_POINTS = 8


class MeshDomain(Domain):
    """A domain that is given by an unstructured mesh, which is also its only initial mesh."""

    initial_mesh_name = "input mesh"
    interface_advice = "mesh that interface and name the regions"
    has_one_size = True

    def __init__(self, topology: Topology, place: Placer = at_rest) -> None:
        self.topology = topology
        self._place = place
        self.mesh = place(UnstructuredMesh(topology, topology.points))
        self.dimension = topology.dimension

    def placed_by(self, place: Placer) -> MeshDomain:
        return MeshDomain(self.topology, place)

    def check_place(self, region: Place = None, on: Place = None) -> None:
        if on is None:
            self.topology.region(region)
        else:
            self.topology.check_near_misses(on)
            self.topology.boundary(on)

    def check_movable(self, on: Place) -> None:
        for name in as_list(on):
            if not self.topology.thin_groups(name):
                self.topology.surface(name)

    def separated(self, on: Place) -> Separated:
        """Split the place. Whole numbers name groups, so a tuple is a point only if it holds a float."""
        if (
            isinstance(on, tuple)
            and (any(isinstance(x, float) for x in on) or self.topology.root.box is not None)
            and all(isinstance(x, numbers.Real) for x in on)
        ):
            slack = FILE_ROUNDING * np.ptp(self.topology.points, axis=0).max()
            return Separated(None, [node_at(on, self, slack, "Mesh the point: in Gmsh, embed it.")])
        thin = [name for name in as_list(on) if self.topology.is_pin(name)]
        faces = on if not thin else tuple(name for name in as_list(on) if name not in thin) or None
        if faces is not None:
            self.check_place(on=faces)
        return Separated(faces, [LowerGroup(name) for name in thin])

    def fixed_points(self) -> np.ndarray:
        return self.topology.points

    def placed_points(self) -> Float[Array, "n d"]:
        return self.mesh.points

    def axis(self) -> OnAxis:
        if self._place is at_rest:
            return OnAxis()
        radii = self.mesh.points[:, 0]
        is_on_axis = (np.abs(radii[self.topology.side_vertices]) <= AXIS_SLACK * np.ptp(radii)).all(1)
        # Tiny faces beside the axis lie within any slack of it, but they do not run along it.
        sides = np.flatnonzero(is_on_axis & self.topology.is_outer)
        normals = on_each_face(self.mesh, sides, np.full((1, 2), 1 / 2)).normals
        return OnAxis(np.isin(np.arange(len(is_on_axis)), sides[normals[:, 0] < -np.cos(FLAT)]))

    def translation(self, first: Place, second: Place) -> np.ndarray:
        return translation(self.topology, first, second)

    @property
    def is_declared_axisymmetric(self) -> bool:
        return self.topology.is_axisymmetric

    def is_few_points(self, place: NodeAt | LowerGroup) -> bool:
        if isinstance(place, NodeAt):
            return True
        is_curve = any(group.dimension for group in self.topology.thin_groups(place.name))
        return not is_curve and len(self.topology.vertices_at(place)) <= FEW_POINTS

    def has_nodes(self, place: NodeAt | LowerGroup, degree: int) -> bool:
        """Each degree has nodes at the vertices, and each even one in the middle of edges and quadrilaterals."""
        steps = [(2 - degree % 2) * nodes.xi for _, nodes in self.topology.inner_nodes(place, lone=True)]
        return all(np.allclose(step, np.rint(step)) for step in steps)

    def check_point(self, at: Place | np.ndarray, owner: str) -> None:
        super().check_point(at, owner)
        if not isinstance(at, np.ndarray) and (missing := sum(s.missing for s in self.topology.sets_named(at))):
            warn(f"{owner} leaves out {missing} of the nodes of {at!r}, which belong to no cell that is read.")

    def is_outer(self, on: Place) -> bool:
        return bool(self.topology.is_outer[self.topology.boundary(on)].all())

    def roller_samples(self, boundaries: Sequence[Place]) -> Samples:
        topology = self.topology
        sides = np.any([topology.boundary(on) for on in boundaries], axis=0)
        faces = topology.side_vertices[sides]
        if self.mesh.is_curved and not topology.root.node_offsets.cells:
            normals = np.asarray(on_each_face(self.mesh, np.flatnonzero(sides), np.eye(faces.shape[1])).normals)
        else:
            normals = np.asarray(SmoothNormals(topology.points, faces)(self.mesh.points)).reshape(faces.size, -1)
        return Samples(self.mesh.points[faces.ravel()], topology.side_cell[sides].repeat(faces.shape[1]), normals)

    def has_faces(self, on: Without) -> bool:
        return bool(self.topology.boundary(on).any())

    def sample(self, region: Place = None, on: Place = None) -> Samples:
        """Return the centre of each cell, or a point towards each corner of each face."""
        topology, points = self.topology, self.mesh.points
        if on is None:
            cells = np.flatnonzero(topology.region(region))
            return Samples(self.mesh.centres()[cells], cells)
        if isinstance(on, NodeAt | LowerGroup):
            vertices = topology.held_vertices(on)
            cell_at = np.empty(len(points), int)
            cell_at[topology.side_vertices] = topology.side_cell[:, None]
            lone = list(topology.inner_nodes(on, lone=True))
            positions = [points[vertices], *(self.mesh.inner_points(*part) for part in lone)]
            owners = [cell_at[vertices], *(topology.ranges[kind].start + nodes.cells for kind, nodes in lone)]
            return Samples(np.concatenate(positions), np.concatenate(owners))
        sides = topology.boundary(on)
        width = topology.side_vertices.shape[1]
        weights = OFF_CENTRE * np.eye(width) + (1 - OFF_CENTRE) / width
        inward: Any = on_each_face(self.mesh, np.flatnonzero(sides), weights)
        return Samples(inward.points, topology.side_cell[sides].repeat(width), inward.normals)

    def components(self) -> np.ndarray:
        return self.topology.components

    def unused_periodic_point(self, boundaries: Sequence[Place]) -> np.ndarray | None:
        topology = self.topology
        if not topology.periodic:
            return None
        is_bare = topology.is_outer & ~np.any([topology.boundary(on) for on in boundaries], axis=0)
        faces = topology.side_vertices[is_bare]
        for link in topology.periodic:
            for face in faces[np.isin(faces, link).all(1)][:1]:
                return topology.points[face].mean(0)
        return None

    def arrays(self) -> dict[str, np.ndarray]:
        node_offsets = {f"bends/{kind}": offsets for kind, offsets in self.topology.node_offsets.offsets.items()}
        return {"points": self.topology.points, **self.topology.blocks, **node_offsets}

    def initial_mesh(self, elements: Elements) -> UnstructuredMesh:
        grid_shape = self.mesh.elements
        if elements is not None and (grid_shape is None or np.any(np.not_equal(elements, grid_shape))):
            raise RfemError("This problem has its own mesh, so `elements` does not apply; leave it out.")
        return self.mesh

    def mesh_of(self, topology: Topology) -> UnstructuredMesh:
        return self.mesh if topology is self.topology else self._place(UnstructuredMesh(topology, topology.points))

    def mesh_at(self, positions: ArrayLike) -> UnstructuredMesh:
        return self.mesh.moved(positions)

    def coarse_mesh(self) -> UnstructuredMesh:
        return self.mesh

    def scaled_mesh(self, mesh: Mesh, factor: float) -> Mesh:
        return mesh
