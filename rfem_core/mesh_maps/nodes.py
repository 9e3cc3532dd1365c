"""The map for unstructured meshes, and the checks on any other map for them. Saved models depend on `NodeMap.mesh`."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.linalg import eigsh, splu

from rfem_core.arrays import ops
from rfem_core.arrays.compiler import host_capable
from rfem_core.arrays.types import Array
from rfem_core.form.lowering.cache import weak_form
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.names import written
from rfem_core.mesh.unstructured.mesh import UnstructuredMesh
from rfem_core.mesh_maps.base import DEFAULT_QUALITY, MeshMap
from rfem_core.mesh_maps.sliding import crack_tips, directions_along_faces, free_directions, tied_vertices
from rfem_core.problem.problem import Problem
from rfem_core.util.errors import RfemError, warn

# A cell that starts below the floor keeps this share of its quality.
KEPT_QUALITY = 0.9
# A mesh is valid while every cell has this share of its initial margin over the floor.
LEAST_MARGIN = 1e-6
# An invalid displacement is scaled back in steps of this size to a half,
SCALE_STEP = 1 / 32
# then by halves to this scale, and then to 0.
LAST_SCALE = 1e-3
# Below this share of the margin the barrier goes on as a parabola, so that it stays finite.
BARRIER_KNEE = 1e-5
BARRIER_WEIGHT = 0.5
# A starting mesh may be this far off the free directions, in mean edges.
STRAY = 1e-6
# No spring is shorter than this, in mean edges.
SHORTEST_SPRING = 1e-60
# Each node is tied to its place by this share of its springs.
GROUNDING = 1e-6
# The network combines as many modes as have this many entries in all, within the two bounds.
MODE_ENTRIES = 2e7
FEWEST_MODES, MOST_MODES = 16, 768
# Up to this many variables, a dense eigensolver is the faster.
DENSE_SIZE = 3000


def quality_floors(initial: Array, min_quality: float) -> Array:
    """Return the quality that each cell must keep, given its initial one."""
    return ops.where(initial > min_quality, min_quality, KEPT_QUALITY * initial)


@host_capable
class NodeMap(MeshMap):
    """Moves each node in its free directions. The variables are displacements, in units of the mean edge.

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
        self._origin = np.asarray(initial.points)
        self._directions = directions_along_faces(problem, initial)
        tied = tied_vertices(problem, initial.topology)
        can_move = np.abs(self._directions).sum(2) > 0
        # Periodic partners share the variables of the first.
        self._is_free = can_move & (tied == np.arange(len(tied)))[:, None]
        self.size = int(self._is_free.sum())
        # The tip of a crack has variables in saved models, so it keeps them, with no effect.
        self._moves = can_move[:, :1] & ~np.isin(tied, tied[crack_tips(initial)])[:, None]
        # The variable of each direction; one past the end for none.
        numbers = np.cumsum(self._is_free).reshape(self._origin.shape) - 1
        self._variable = np.where(can_move, numbers[tied], self.size)
        # Every pair of vertices of every cell.
        self._edges = np.hstack(
            [
                block[:, pair].T
                for block in initial.cells_by_kind.values()
                for pair in itertools.combinations(range(block.shape[1]), 2)
            ]
        )
        self._unit = self._edge_lengths(self._origin).mean()
        self._judge_as(initial)

    def _judge_as(self, placed: UnstructuredMesh) -> None:
        self._placed = placed
        self._initial_qualities = placed.quality_checks()
        self._floors = [quality_floors(checks.min(0), self.min_quality) for checks in self._initial_qualities]

    def judged_as(self, placed: UnstructuredMesh) -> NodeMap:
        """Return the same map, with the quality measured in the shape that its initial mesh has here."""
        other = copy.copy(self)
        other._judge_as(placed)
        return other

    def _edge_lengths(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.norm(points[self._edges[0]] - points[self._edges[1]], axis=1)

    def moved(self, variables: Array) -> UnstructuredMesh:
        """Return the displaced mesh, with no regard to its quality."""
        steps = ops.take(ops.pad(variables, [(0, 1)]), self._variable)
        shift = ops.total(steps[:, k, None] * (self._unit * self._directions[:, k]) for k in range(steps.shape[1]))
        # A pinned node takes no part in the gradient, where a singular point would put NaN.
        points = ops.where(self._moves, self._origin + shift, self._origin)
        return UnstructuredMesh(self.initial.topology, points, self.initial.offsets)

    def _margins(self, variables: Array) -> Array:
        """Return the share of its initial distance from the floor that each quality has left."""
        mesh = self._placed.placed_alike(self.moved(variables))
        parts = zip(mesh.quality_checks(), self._initial_qualities, self._floors)
        return ops.concatenate([((quality - floor) / (initial - floor)).ravel() for quality, initial, floor in parts])

    def mesh(self, variables: Float[Array, " size"]) -> UnstructuredMesh:
        return self.moved(self._scaled_back(variables))

    def _scaled_back(self, variables: Array) -> Array:
        xp = ops.namespace(variables, self._initial_qualities)
        variables = ops.where(xp.isfinite(ops.stop_gradient(variables)).all(), variables, 0.0)
        held = ops.stop_gradient(variables)

        def is_invalid(scale: Array) -> Array:
            return (scale > 0) & ~(self._margins(scale * held).min() > LEAST_MARGIN)

        def smaller(scale: Array) -> Array:
            return xp.where(scale > 0.5, scale - SCALE_STEP, xp.where(scale > LAST_SCALE, scale / 2, 0.0))

        return ops.while_loop(is_invalid, smaller, 1.0 + 0 * xp.sum(held)) * variables

    def penalty(self, variables: Array) -> Array:
        """Return the mean of the barrier s - 1 - log s over the margins s that are below 1."""
        margin = ops.at_most(self._margins(variables), 1.0)
        above = ops.at_least(margin, BARRIER_KNEE)
        below = ops.at_most(margin - BARRIER_KNEE, 0.0) / BARRIER_KNEE
        barrier = above - 1 - ops.log(above)
        parabola = below**2 - (1 - BARRIER_KNEE) * below
        return BARRIER_WEIGHT * (barrier + parabola).mean()

    def variables(self, mesh: UnstructuredMesh) -> Float[np.ndarray, " size"]:
        shift = (np.asarray(mesh.points) - self._origin) / self._unit
        steps = np.einsum("nkd,nd->nk", self._directions, shift) * self._moves
        if np.abs(np.einsum("nkd,nk->nd", self._directions, steps) - shift).max() > STRAY:
            raise RfemError(
                "The starting mesh has moved nodes off their boundaries; start from a mesh of this problem."
            )
        with np.errstate(all="ignore"):
            return np.asarray(self._scaled_back(steps[self._is_free]))

    def _stiffness(self, variables: np.ndarray) -> sparse.csc_array:
        """Return the matrix of springs along the edges, of stiffness 1 / length^2, so small cells take small steps."""
        n, d = self._origin.shape
        can_move = self._variable < self.size
        nodes, _ = np.nonzero(can_move)
        coordinates = (nodes[:, None] * d + np.arange(d)).ravel()
        entries = self._directions[can_move].ravel()
        displacement = sparse.csr_array(
            (entries, (coordinates, self._variable[can_move].repeat(d))), (n * d, self.size)
        )
        lengths = self._edge_lengths(np.asarray(self.moved(variables).points)) / self._unit
        springs = sparse.coo_array((np.maximum(lengths, SHORTEST_SPRING) ** -2, tuple(self._edges)), (n, n)).tocsr()
        laplacian = sparse.csgraph.laplacian(springs + springs.T)
        stiffness = displacement.T @ sparse.kron(laplacian, sparse.eye_array(d)) @ displacement
        return sparse.csc_array(stiffness + GROUNDING * sparse.diags_array(stiffness.diagonal()))

    def preconditioner(self, variables: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Solve with the springs' matrix. That saves 60 % of the gradients on an L-shape of triangles."""
        options = {"SymmetricMode": True}
        return splu(self._stiffness(variables), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve

    def basis(self, variables: np.ndarray) -> Float[np.ndarray, "size k"]:
        """Return the softest modes of the springs, each with unit strain energy."""
        stiffness = self._stiffness(variables)
        scaling = sparse.diags_array(1 / np.sqrt(stiffness.diagonal()))
        scaled = scaling @ stiffness @ scaling
        if self.size <= DENSE_SIZE:
            energies, modes = eigh(scaled.toarray(), subset_by_index=(0, min(self.size, MOST_MODES) - 1))
        else:
            count = int(np.clip(MODE_ENTRIES // self.size, FEWEST_MODES, MOST_MODES))
            energies, modes = eigsh(scaled, count, sigma=0, v0=np.ones(self.size))
        return scaling @ modes / np.sqrt(energies)


# A node may leave its free directions by this share of the size of the domain, which allows for rounding in a file.
STRAY_SHARE = 1e-6


def domain_breach(mesh_map: MeshMap, mesh: Mesh) -> str | None:
    """Return how a mesh of this map changes the domain, if it does. One of a box, or of a `NodeMap`, cannot."""
    if not NodeMap.supports(mesh_map.problem) or type(mesh_map) is NodeMap:
        return None
    mesh = mesh.at_rest()
    if not weak_form(mesh_map.problem).is_periodic_on(mesh):
        return f"The mesh map {mesh_map.name!r} moves periodic partners apart. Let it move them alike."
    points = np.asarray(mesh_map.initial.points)
    directions = free_directions(mesh_map.problem, mesh_map.initial)
    shift = np.asarray(mesh.points) - points
    stray = np.linalg.norm(shift - np.einsum("nka,nkb,nb->na", directions, directions, shift), axis=1)
    if stray.max() <= STRAY_SHARE * np.ptp(points, axis=0).max():
        return None
    return (
        f"The mesh map {mesh_map.name!r} changes the domain: it moves node {stray.argmax()} off its boundary or "
        f"interface by {stray.max():.2g}. Let it move each node along `extend.free_directions` only."
    )


def keeps_floor(mesh_map: MeshMap, mesh: Any) -> bool:
    if not NodeMap.supports(mesh_map.problem):
        return True
    return bool(
        (mesh.quality >= quality_floors(mesh.placed_alike(mesh_map.initial).quality, mesh_map.min_quality)).all()
    )


def _quality_breach(mesh_map: MeshMap, mesh: Any) -> str | None:
    if not NodeMap.supports(mesh_map.problem):
        return None
    quality, floor = mesh.quality, mesh_map.min_quality
    worst = f"a cell of quality {quality.min():.2g} near {written(mesh.centres()[quality.argmin()])}"
    if not keeps_floor(mesh_map, mesh):
        return (
            f"The mesh map {mesh_map.name!r} gave {worst}, below `min_quality` = {floor:g}. Limit its moves, or give "
            "it a `penalty`."
        )
    if floor > DEFAULT_QUALITY and quality.min() < floor:
        return (
            f"The mesh has {worst}, below `min_quality` = {floor:g}, since the input mesh is as poor there. Mesh that "
            "place again, or ask for less."
        )
    return None


def warn_of_breaches(mesh_map: MeshMap, mesh: Mesh) -> None:
    warn(*filter(None, (domain_breach(mesh_map, mesh), _quality_breach(mesh_map, mesh))))
