"""Extends displacements of some vertices to all: it minimises the integral of k |grad u|^2, for a weight k.

With an even weight the cells beside a moving boundary would take all the strain, and soon invert. So the weight is
raised wherever cells are squeezed, again and again, which spreads the squeeze evenly (after Lawson's algorithm for
minimax problems). Saved models depend on all of this.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.linalg import splu

from rfem_core.mesh.reference.cells import CELLS
from rfem_core.mesh.reference.tables import EDGES
from rfem_core.mesh.shapes.vertex_constraints import Freedom, free_frames, projectors
from rfem_core.mesh.topology.groups import Topology

ROUNDS = 12
# A round multiplies the weight by exp(squeeze), where 1 flattens a cell. No squeeze counts for more than this.
MOST_SQUEEZE = 1.5
# There is no further round if every squeeze is below this.
MILD_SQUEEZE = 0.25


class Simplices:
    """The cells, of which each quadrilateral or hexahedron counts as the simplices at its corners."""

    def __init__(self, topology: Topology) -> None:
        self.count, self.dimension = topology.points.shape
        self.vertices = np.concatenate(
            [block[:, _corners(kind)].reshape(-1, self.dimension + 1) for kind, block in topology.blocks.items()]
        )
        edges = topology.points[self.vertices[:, 1:]] - topology.points[self.vertices[:, :1]]
        self.volumes = np.abs(np.linalg.det(edges))
        inverses = np.linalg.inv(edges)
        # Entry [s, b, v] is the derivative along x_b of the hat function of vertex v.
        self._slopes = np.concatenate([-inverses.sum(2, keepdims=True), inverses], 2)

    def gradients(self, field: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "simplices d d"]:
        """Entry [s, b, a] is du_a / dx_b."""
        return self._slopes @ field[self.vertices]

    def mean_gradients(
        self, field: Float[np.ndarray, "n d"], tied: Int[np.ndarray, " n"]
    ) -> Float[np.ndarray, "n d d"]:
        """Over the simplices around each vertex and its periodic partners."""
        owners = tied[self.vertices]
        sums, volumes = np.zeros((self.count, self.dimension, self.dimension)), np.zeros(self.count)
        np.add.at(sums, owners, (self.volumes[:, None, None] * self.gradients(field))[:, None])
        np.add.at(volumes, owners, self.volumes[:, None])
        return sums[tied] / volumes[tied, None, None]

    def laplacian(self, weights: Float[np.ndarray, " simplices"]) -> sparse.csr_array:
        """For a vector field, by vertex and then by component."""
        entries = (weights * self.volumes)[:, None, None] * self._slopes.transpose(0, 2, 1) @ self._slopes
        rows, columns = np.broadcast_arrays(self.vertices[:, :, None], self.vertices[:, None, :])
        scalar = sparse.coo_array((entries.ravel(), (rows.ravel(), columns.ravel())), (self.count,) * 2)
        return sparse.csr_array(sparse.kron(scalar.tocsr(), sparse.eye_array(self.dimension)))

    def squeezes(self, field: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " simplices"]:
        """The largest eigenvalue of minus the strain, or in 3D a close bound on it."""
        d, gradients = self.dimension, self.gradients(field)
        strains = (gradients + gradients.transpose(0, 2, 1)) / 2
        means = np.trace(strains, axis1=1, axis2=2) / d
        deviators = strains - means[:, None, None] * np.eye(d)
        return np.sqrt((d - 1) / d * (deviators**2).sum((1, 2))) - means


def _corners(kind: str) -> list[list[int]]:
    vertices = range(len(CELLS[kind].vertices))
    if CELLS[kind].is_simplex:
        return [list(vertices)]
    return [[v, *(sum(edge) - v for edge in EDGES[kind] if v in edge)] for v in vertices]


def extended(
    simplices: Simplices,
    freedom: Freedom,
    is_given: Bool[np.ndarray, " n"],
    modes: Float[np.ndarray, "k n d"],
    cases: Float[np.ndarray, "cases k"],
) -> Float[np.ndarray, "k n d"]:
    """The modes are zero but where they are given. Each case is a combination of them that should leave cells valid."""
    directions, modes = _unknowns(freedom, is_given, modes)
    if not len(modes) or not directions.shape[1]:
        return modes
    given = modes.reshape(len(modes), -1).T
    # Small cells start stiffer, since they lie where the solution needs them.
    weights = simplices.volumes ** (-1 / simplices.dimension)
    for _ in range(ROUNDS):
        rows = directions.T @ simplices.laplacian(weights / weights.max())
        factors = splu(sparse.csc_array(rows @ directions), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        modes = (given - directions @ factors.solve(rows @ given)).T.reshape(modes.shape)
        squeezes = np.max([simplices.squeezes(np.tensordot(case, modes, 1)) for case in cases], axis=0)
        if squeezes.max() < MILD_SQUEEZE:
            break
        weights = weights * np.exp(squeezes.clip(0, MOST_SQUEEZE))
    return modes


def _unknowns(freedom: Freedom, is_given: np.ndarray, modes: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """The matrix from the unknowns to the displacements; and the modes, given at periodic partners too."""
    _, own, tied = freedom
    count, d, _ = own.shape
    leader = np.full(count, -1)
    leader[tied[is_given]] = np.flatnonzero(is_given)
    is_led = (leader[tied] >= 0) & ~is_given
    modes = modes.copy()
    modes[:, is_led] = np.einsum("nab,knb->kna", projectors(own[is_led]), modes[:, leader[tied[is_led]]])

    shared = np.zeros(own.shape)
    np.add.at(shared, tied, own)
    frames = free_frames(shared)[tied] * (leader[tied] < 0)[:, None, None]
    vertex, axis, direction = np.nonzero(frames)
    labels, unknown = np.unique(tied[vertex] * d + direction, return_inverse=True)
    entries = (frames[vertex, axis, direction], (vertex * d + axis, unknown))
    return sparse.csr_array(entries, (count * d, len(labels))), modes
