"""The map for unstructured meshes: each node moves in its free directions."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.linalg import eigsh, splu

from rfem_core.mesh.unstructured import UnstructuredMesh
from rfem_core.mesh_maps.base import MeshMap
from rfem_core.mesh_maps.sliding import directions
from rfem_core.problem.problem import Problem
from rfem_core.util.arrays import Array, take
from rfem_core.util.errors import RfemError

# Below this share of a cell's initial margin of quality, the barrier goes on as a parabola, so it stays finite.
_KNEE = 1e-5
_WEIGHT = 0.5
_MODES = 768


class NodeMap(MeshMap):
    """The variables are displacements, in units of the mean cell size.

    A displacement that takes any cell below its quality floor is scaled back, towards the input mesh, until
    none is. So every mesh is valid, whatever the variables.
    """

    name = "nodes"
    default_for = ("adapt", "train")

    @classmethod
    def supports(cls, problem: Problem) -> bool:
        return isinstance(problem.domain, UnstructuredMesh)

    def __init__(self, problem: Problem, initial: UnstructuredMesh, min_quality: float) -> None:
        super().__init__(problem, initial, min_quality)
        self.origin, d = np.asarray(initial.points), initial.dimension
        frames, free = directions(problem, initial)
        self.size = int(free.sum())
        edges = self._edges()
        self.unit = np.linalg.norm(self.origin[edges[0]] - self.origin[edges[1]], axis=1).mean()
        # In the global frame wherever possible, so that a stored model does not depend on an eigensolver's signs.
        self.frames = _canonical(frames, free)
        self.free = np.arange(d) < free.sum(1)[:, None]
        self.source = np.where(self.free, np.cumsum(self.free).reshape(free.shape) - 1, self.size)
        self.first = initial._qualities()
        # A cell that starts below the floor may lose a tenth of its quality, and no more.
        self.floors = [np.where(q.min(0) > min_quality, min_quality, 0.9 * q.min(0)) for q in self.first]

    def _edges(self) -> Array:
        blocks = self.initial._blocks.values()
        return np.hstack([b[:, pair].T for b in blocks for pair in itertools.combinations(range(b.shape[1]), 2)])

    def _moved(self, variables: Array) -> UnstructuredMesh:
        steps = take(jnp.append(variables, 0.0), self.source)
        shift = sum(steps[:, k, None] * (self.unit * self.frames[:, k]) for k in range(steps.shape[1]))
        return UnstructuredMesh(self.initial.topology, jnp.where(self.free[:, :1], self.origin + shift, self.origin))

    def _margins(self, variables: Array) -> Array:
        """How much of its initial distance from the floor each quality has left."""
        parts = zip(self._moved(variables)._qualities(), self.first, self.floors)
        return jnp.concatenate([((q - floor) / (first - floor)).ravel() for q, first, floor in parts])

    def mesh(self, variables: Float[Array, " size"]) -> UnstructuredMesh:
        variables = jnp.where(jnp.isfinite(variables).all(), variables, 0.0)
        fixed = jax.lax.stop_gradient(variables)
        scale = jax.lax.while_loop(
            lambda t: (t > 0) & ~(self._margins(t * fixed).min() > 1e-6),
            lambda t: jnp.where(t > 0.5, t - 1 / 32, jnp.where(t > 1e-3, t / 2, 0.0)),
            1.0 + 0 * fixed.sum(),
        )
        return self._moved(scale * variables)

    def penalty(self, variables: Array) -> Array:
        margin = jnp.minimum(self._margins(variables), 1.0)
        above, below = jnp.maximum(margin, _KNEE), jnp.minimum(margin - _KNEE, 0.0) / _KNEE
        return _WEIGHT * (above - 1 - jnp.log(above) - (1 - _KNEE) * below + below**2).mean()

    def variables(self, mesh: UnstructuredMesh) -> Float[Array, " size"]:
        shift = (np.asarray(mesh.points) - self.origin) / self.unit
        steps = np.einsum("nkd,nd->nk", self.frames, shift) * self.free
        if np.abs(np.einsum("nkd,nk->nd", self.frames, steps) - shift).max() > 1e-6:
            raise RfemError(
                "The starting mesh has moved nodes off their boundaries; start from a mesh of this problem."
            )
        return steps[self.free]

    def _stiffness(self, variables: Array) -> sparse.csc_array:
        """Springs along the edges, stiffer as they shorten, so that small cells take small steps."""
        n, d = self.origin.shape
        node, k = np.nonzero(self.free)
        where = ((node[:, None] * d + np.arange(d)).ravel(), np.repeat(np.arange(self.size), d))
        moves = sparse.csr_array((self.frames[node, k].ravel(), where), shape=(n * d, self.size))
        points = self.origin + self.unit * (moves @ variables).reshape(n, d)
        i, j = self._edges()
        lengths = np.linalg.norm(points[i] - points[j], axis=1) / self.unit
        springs = sparse.coo_array((1 / np.maximum(lengths, 1e-6) ** 2, (i, j)), shape=(n, n)).tocsr()
        laplacian = sparse.csgraph.laplacian(springs + springs.T)
        stiffness = moves.T @ sparse.kron(laplacian, sparse.eye_array(d)) @ moves
        return sparse.csc_array(stiffness + 1e-6 * sparse.diags_array(stiffness.diagonal()))

    def preconditioner(self, variables: Array) -> Callable[[Array], Array]:
        options = {"SymmetricMode": True}
        return splu(self._stiffness(variables), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve

    def basis(self, variables: Array) -> Float[Array, "size k"]:
        """The softest modes of the springs, each with unit strain energy."""
        stiffness = self._stiffness(variables)
        scale = sparse.diags_array(1 / np.sqrt(stiffness.diagonal()))
        scaled = scale @ stiffness @ scale
        if self.size <= 3000:
            energies, modes = eigh(scaled.toarray(), subset_by_index=(0, min(self.size, _MODES) - 1))
        else:
            energies, modes = eigsh(scaled, int(np.clip(2e7 // self.size, 16, _MODES)), sigma=0, v0=np.ones(self.size))
        return scale @ modes / np.sqrt(energies)


def _canonical(frames: Array, free: Array) -> Float[Array, "nodes d d"]:
    """Frames with the same free span, in the first rows: Gram-Schmidt on the projections of the coordinate axes."""
    projector = np.einsum("nk,nka,nkb->nab", free, frames, frames)
    result, nodes = np.zeros_like(frames), np.arange(len(frames))
    for k in range(frames.shape[1]):
        weights = np.einsum("naa->na", projector)
        axis = (weights > 0.2871).argmax(1)
        row = projector[nodes, axis] / np.sqrt(np.maximum(weights[nodes, axis], 0.1))[:, None]
        result[:, k] = row * (free.sum(1) > k)[:, None]
        projector = projector - result[:, k, :, None] * result[:, k, None, :]
    return result
