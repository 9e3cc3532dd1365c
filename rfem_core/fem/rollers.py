"""Rollers on faces that need not run along the axes, as constraints at the nodes.

At a node, the components that are held come first. Each roller that adds a direction n then gives the row n . u = g.
What stays free is the range of a projector, which Gram and Schmidt's method builds from the rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float, Int

from rfem_core.arrays import ops
from rfem_core.arrays.elimination import inverse_factor
from rfem_core.arrays.types import Array
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.curved.true_surface import SMOOTH_TURN
from rfem_core.mesh.names import Place
from rfem_core.mesh.reference.geometry import unit
from rfem_core.mesh.topology.normals import CREASE, FLAT, FacePoints, Fans, SmoothNormals, on_faces, pairs_at_nodes
from rfem_core.mesh.unstructured.mesh import UnstructuredMesh

# A normal adds no direction if less than this of it is free.
LEAST_FREE = 1e-6


class RollerNodes(NamedTuple):
    """The nodes of each face of each roller. `weights` are those of the face's corners at the node."""

    node: Int[np.ndarray, " n"]
    roller: Int[np.ndarray, " n"]
    face: Int[np.ndarray, " n"]
    weights: Float[np.ndarray, "n v"]
    # Whether a face with other Dirichlet data continues the roller's smoothly there.
    is_continued: Bool[np.ndarray, " n"]


class _Row(NamedTuple):
    """One constraint a node: its entry, its normal, and r / |r|^2 for the part r of that which is still free."""

    entry: np.ndarray
    normal: Array
    step: Array


class Rollers:
    """The constraints of all rollers. At their nodes, the `free` coefficients weight the columns of `frames`."""

    def __init__(
        self,
        form: WeakForm,
        normals: SmoothNormals,
        entries: RollerNodes,
        free: Bool[np.ndarray, "m nodes"],
        representatives: Int[np.ndarray, " nodes"],
        mesh: UnstructuredMesh,
        sides: Int[np.ndarray, " faces"],
    ) -> None:
        self._sides = sides
        self._topology = mesh.topology
        self._form = form
        self._smooth_normals = normals
        self._entries = entries
        self._fans = None
        if mesh.topology.root.node_offsets.cells or (mesh.is_curved and not normals.is_curved.any()):
            normals_at_nodes = np.asarray(self._on_faces(mesh).normals)
            i, j = pairs_at_nodes(entries.node)
            is_curved = (mesh.topology.root.is_curved[mesh.topology.root_sides] | mesh.curved_by_shape)[
                sides[entries.face]
            ]
            turns = np.where(is_curved[i] | is_curved[j], SMOOTH_TURN, FLAT)
            is_smooth = (normals_at_nodes[i] * normals_at_nodes[j]).sum(1) > np.cos(turns)
            self._fans = Fans(i[is_smooth], j[is_smooth], np.ones(len(entries.node)))
        self._nodes, self._owner = np.unique(representatives[entries.node], return_inverse=True)
        count, m = len(self._nodes), len(free)
        # For each node of the space, its place among the rollers' nodes; one past the end for the others.
        self._place = np.full(len(representatives), count)
        self._place[self._nodes] = np.arange(count)
        self._place = self._place[representatives]
        self.is_at_node = self._place < count
        is_free = free[:, self._nodes].T
        self._first_projector = is_free[:, :, None] * np.eye(m)
        self._chosen: list[np.ndarray] = []
        self._choose_rows(mesh)

        # The free directions take the last of the places that were free.
        projector = np.asarray(self._reduced(mesh)[1])
        rank = np.rint(np.trace(projector, axis1=1, axis2=2))
        later = np.cumsum(is_free[:, ::-1], axis=1)[:, ::-1]
        is_unknown = is_free & (later <= rank[:, None])
        vectors = np.linalg.eigh(projector)[1]
        self._basis = np.take_along_axis(vectors, (m - later).clip(max=m - 1)[:, None], 2) * is_unknown[:, None]
        self.free = np.asarray(self._spread(is_unknown, free.T)).T

    def _choose_rows(self, mesh: Mesh) -> None:
        """Choose the constraints in rounds: each node takes its first entry that adds a new direction."""
        normals = np.asarray(self._normals(mesh))
        is_continued = self._entries.is_continued.copy()
        while True:
            projector = np.asarray(self._reduced(mesh)[1])[self._owner]
            free_share = np.linalg.norm(projector @ normals[..., None], axis=(1, 2))
            candidates = np.flatnonzero(free_share > np.where(is_continued, np.sin(CREASE), LEAST_FREE))
            if not len(candidates):
                return
            chosen = np.full(len(self._nodes), -1)
            chosen[self._owner[candidates[::-1]]] = candidates[::-1]
            self._chosen.append(chosen)
            taken = chosen[self._owner]
            is_continued |= (taken >= 0) & ((normals * normals[taken]).sum(1) > np.cos(FLAT))

    def _normals(self, mesh: Mesh) -> Float[Array, "entries d"]:
        """Return the normal of each entry. Where curved faces meet, theirs differ a little, and are averaged."""
        if self._fans is None:
            at_corners = ops.take(self._smooth_normals(mesh.points), self._entries.face)
            return unit((at_corners * self._entries.weights[..., None]).sum(1))
        return self._fans.means(self._on_faces(mesh).normals)

    def _on_faces(self, mesh: Mesh) -> FacePoints:
        return on_faces(cast(UnstructuredMesh, mesh), self._sides[self._entries.face], self._entries.weights)

    def _reduced(self, mesh: Mesh) -> tuple[list[_Row], Float[Array, "n m m"]]:
        """Return the rows, and the projector that they leave."""
        normals = self._normals(mesh)
        projector: Array = self._first_projector
        rows = []
        for chosen in self._chosen:
            is_used = (chosen >= 0)[:, None]
            normal = ops.take(normals, chosen.clip(0))
            free_part = ops.applied(projector, normal) * is_used
            step = free_part / ((free_part**2).sum(1, keepdims=True) + ~is_used)
            projector = projector - step[:, :, None] * free_part[:, None, :]
            rows.append(_Row(chosen.clip(0), normal, step))
        return rows, projector

    def _spread(self, at_rollers: Array, others: Array) -> Array:
        """Return an array over all nodes, which holds `at_rollers` at the rollers' nodes and `others` elsewhere."""
        is_roller = ops.along(self.is_at_node, 0, at_rollers.ndim)
        return ops.where(is_roller, ops.take(at_rollers, self._place.clip(max=len(self._nodes) - 1)), others)

    def prescribed(self, mesh: Mesh, p: Case, data: Float[Array, "m nodes"]) -> Float[Array, "m nodes"]:
        """Add the rollers' displacements to `data`, which meets the other conditions."""
        entries = self._entries
        positions = self._on_faces(mesh).points
        g = ops.take(data.T, self._nodes)
        for row in self._reduced(mesh)[0]:
            wanted = []
            for i, roller in enumerate(self._form.rollers):
                is_on = entries.roller[row.entry] == i
                x = ops.where(is_on, ops.take(positions, row.entry).T, self._form.anchor(roller)[:, None])
                moved = 0.0 if roller.translation is None else (row.normal * roller.translation).sum(1)
                wanted.append(is_on * (roller.data(x, p) + moved))
            g = g + row.step * (ops.total(wanted) - (row.normal * g).sum(1))[:, None]
        return self._spread(g, data.T).T

    def projected(self, mesh: Mesh, u: Float[Array, "m nodes"]) -> Float[Array, "m nodes"]:
        return self._spread(ops.applied(self._reduced(mesh)[1], ops.take(u.T, self._nodes)), u.T).T

    def frames(self, mesh: Mesh) -> Float[Array, "nodes m m"]:
        """Return the matrices that take the unknowns at each node to its coefficients."""
        return self._spread(self._reduced(mesh)[1] @ self._basis, np.eye(len(self.free)))

    def reaction_weights(
        self, mesh: Mesh, places: Sequence[Place], chosen: Array, every: Array, weights: Array, component: int
    ) -> Float[Array, "m nodes"]:
        """Return `weights` with those at the rollers' nodes that take the share of some supports from a residual.

        They are the rollers in `places`, and the faces that `chosen` counts for each component, as `every` does all.
        With M the sum of d d^T over the directions d that faces hold, the share of the residual is M_own M^+. So the
        shares of all supports add up to it. A component that is only pinned counts once, so that M + P is regular.
        """
        xp = ops.namespace(mesh, chosen)
        m = len(self.free)
        projector = self._reduced(mesh)[1]
        held = ops.applied(np.eye(m) - ops.take(projector, self._owner), self._normals(mesh))
        squares = held[:, :, None] * held[:, None, :]

        def summed(counts: Array, is_counted: Array | bool) -> Array:
            indices = self._owner[:, None] * m * m + np.arange(m * m)
            start = xp.asarray(counts[:, :, None] * np.eye(m)).ravel()
            return ops.add_at(start, indices, squares.reshape(-1, m * m) * is_counted).reshape(-1, m, m)

        is_chosen = np.zeros(len(self._sides), bool)
        for place in places:
            is_chosen |= self._topology.boundary(place)[self._sides]
        chosen, every = ops.take(chosen.T, self._nodes), ops.take(every.T, self._nodes)
        is_held = 1 - np.diagonal(self._first_projector, axis1=1, axis2=2)
        column = summed(chosen, is_chosen[self._entries.face, None])[:, :, component]
        inverse = inverse_factor(summed(ops.at_least(every, 1.0) * is_held, True) + projector)
        return self._spread(ops.applied(inverse.transpose(0, 2, 1), ops.applied(inverse, column)), weights.T).T
