"""The error of a solution cell by cell, from small problems in a space of higher degree.

The residual r is solved for inside each cell, and then on each edge and each face with the cells around it. The sum
of r . A^-1 r over these is about a(e, e) for the error e. It takes no global solve, and little memory.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from rfem_core.arrays import ops
from rfem_core.fem.assembly import Part, coefficients_at, prescribed, product, rayleigh_quotient
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.space import Piece
from rfem_core.fem.unstructured.lagrange import Lagrange
from rfem_core.kernels.case import ParameterDict
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.topology.connectivity import CellBatch

# So many entries of element matrices are formed at once.
ENTRIES_AT_ONCE = 2**21


def _local_entities(element: Lagrange) -> list[Int[np.ndarray, "entities k"]]:
    """The nodes inside each edge, and in 3D inside each face."""
    supports, owners = np.unique(element.lattice_weights[: element.shared] > 0, axis=0, return_inverse=True)
    sizes = supports.sum(1)
    return [
        np.array([np.flatnonzero(owners.ravel() == entity) for entity in np.flatnonzero(sizes == size)])
        for size in np.unique(sizes[sizes > 1])
    ]


class _Blocks:
    """The diagonal blocks of the condensed matrix for all edges, or all faces. `nodes` has a row for each."""

    def __init__(self, nodes: Int[np.ndarray, "n k"], node_count: int, components: int) -> None:
        nodes = np.sort(nodes, axis=1)
        self.nodes = nodes[np.unique(nodes[:, 0], return_index=True)[1]]
        self._owner, self._slot = np.zeros((2, node_count), np.int32)
        self._owner[self.nodes], self._slot[self.nodes] = np.indices(self.nodes.shape)
        self.cell_counts = np.bincount(self._owner[nodes[:, 0]])
        self._components = components
        self.matrices = np.zeros((len(self.nodes), *[nodes.shape[1] * components] * 2))

    def owners(self, nodes: Int[np.ndarray, "... k"]) -> np.ndarray:
        return self._owner[nodes[..., 0]]

    def _dofs(self, nodes: np.ndarray) -> np.ndarray:
        return (self._components * nodes[..., None] + np.arange(self._components)).reshape(*nodes.shape[:-1], -1)

    def add(self, local: np.ndarray, nodes: np.ndarray, condensed: Float[np.ndarray, "cells shared shared"]) -> None:
        own, slots = self._dofs(local), self._dofs(self._slot[nodes])
        places = self.owners(nodes)[..., None, None], slots[..., :, None], slots[..., None, :]
        entries = condensed[:, own[:, :, None], own[:, None, :]]
        np.add.at(self.matrices.ravel(), np.ravel_multi_index(places, self.matrices.shape).ravel(), entries.ravel())

    def energies(self, residual: Float[np.ndarray, "nodes m"], is_free: np.ndarray) -> Float[np.ndarray, " n"]:
        """r . A^-1 r for each, over the cells that share it."""
        r, is_free = (array[self.nodes].reshape(len(self.nodes), -1, 1) for array in (residual * is_free, is_free))
        matrices = np.where(is_free & is_free.transpose(0, 2, 1), self.matrices, np.eye(r.shape[1]))
        return (r * np.linalg.solve(matrices, r)).sum((1, 2)) / self.cell_counts


def _element_systems(
    space: Any, mesh: Mesh, p: ParameterDict, rule: Rule, loads: np.ndarray
) -> Iterator[tuple[CellBatch, np.ndarray, np.ndarray]]:
    """Some cells at a time, with their matrices. Their loads are added to `loads` first."""
    m = space.form.components
    for batch in space.batches:
        size = m * len(space.numbering.elements[batch.kind].nodes)
        points = 1 if all(piece.is_exact for piece in space.pieces) else rule.size**mesh.dimension
        step = max(1, ENTRIES_AT_ONCE // (size * max(size, points)))
        for start in range(0, len(batch.cells), step):
            cells = batch.cells[start : start + step]
            matrices = np.zeros((len(cells), size, size))
            for piece in (piece for piece in space.pieces if piece.site.batch is batch):
                site = piece.site.part(np.flatnonzero((start <= piece.site.rows) & (piece.site.rows < start + step)))
                if not len(site.rows):
                    continue
                patch = space.patch(Piece(site, piece.terms, piece.is_exact), mesh, rule)
                blocks, own_loads = coefficients_at(space.form, piece.terms, patch, p)
                if own_loads:
                    np.add.at(loads, patch.nodes, patch.vectors(own_loads))
                if blocks and site.faces is None:
                    matrices[site.rows - start] += patch.matrices(blocks).reshape(-1, size, size)
                elif blocks:
                    np.add.at(matrices, site.rows - start, patch.matrices(blocks).reshape(-1, size, size))
            yield batch, cells, matrices


def error_energies(space: Any, mesh: Mesh, p: ParameterDict, u: np.ndarray, rule: Rule) -> Float[np.ndarray, " cells"]:
    """a(e, e) / 2 in each cell, for the coefficients u of a solution in this space of higher degree."""
    topology, numbering, m = space.topology, space.numbering, space.form.components
    tied = np.arange(space.node_count) if space.representatives is None else space.representatives
    entities = {kind: _local_entities(element) for kind, element in numbering.elements.items()}
    nodes = {kind: [tied[numbering.nodes[kind][:, local]] for local in own] for kind, own in entities.items()}
    blocks = [
        _Blocks(np.concatenate([own.reshape(-1, own.shape[2]) for own in by_kind]), space.node_count, m)
        for by_kind in zip(*nodes.values())
    ]
    # What the interpolation of the Dirichlet data misses.
    is_free = ~space.is_held
    missed = ~is_free * -u
    if not space.form.is_homogeneous:
        missed += ~is_free * prescribed(space, mesh, p, is_free)

    energies, residual = np.zeros(topology.cell_count), np.zeros((space.node_count, m))
    if space.form.modes:
        inertia = ops.gradient(lambda v: product(space, mesh, p, u, v, rule, Part.MASS), u)
        residual += rayleigh_quotient(space, mesh, p, u, rule) * inertia.T
    for batch, cells, matrices in _element_systems(space, mesh, p, rule, residual):
        own, shared = numbering.nodes[batch.kind][cells], m * numbering.elements[batch.kind].shared
        forces = (matrices @ u.T[own].reshape(len(own), -1, 1))[..., 0]
        interior_loads = residual[own].reshape(forces.shape)[:, shared:] - forces[:, shared:]
        coupling = matrices[:, :shared, shared:]
        columns = np.concatenate([coupling.transpose(0, 2, 1), interior_loads[..., None]], 2)
        solved = np.linalg.solve(matrices[:, shared:, shared:], columns)
        passed_on = coupling @ solved
        condensed = matrices[:, :shared, :shared] - passed_on[..., :-1]
        on_faces = (forces[:, :shared] + passed_on[..., -1]).reshape(len(own), -1, m)
        np.subtract.at(residual, own[:, : shared // m], on_faces)
        for block, local, by_cell in zip(blocks, entities[batch.kind], nodes[batch.kind]):
            block.add(local, by_cell[cells], condensed)
        w = missed.T[own].reshape(len(own), -1, 1)[:, :shared]
        own_energies = (interior_loads * solved[..., -1]).sum(1) + (w * (condensed @ w)).sum((1, 2))
        energies[topology.ranges[batch.kind].start + cells] = own_energies

    residual = np.column_stack([np.bincount(tied, column, space.node_count) for column in residual.T])
    if space.rollers is not None:
        residual = space.rollers.projected(mesh, residual.T).T
    for i, block in enumerate(blocks):
        by_entity = block.energies(residual, is_free.T)
        energies += np.concatenate([by_entity[block.owners(own[i])].sum(1) for own in nodes.values()])
    return np.maximum(energies, 0.0) / 2


# The indicators look so many degrees higher, by dimension.
INDICATOR_DEGREES = {2: 2, 3: 1}


def hierarchical_energies(space: Any, mesh: Mesh, p: ParameterDict, u: Any, rule: Rule) -> np.ndarray:
    extra = INDICATOR_DEGREES[mesh.dimension]
    rich = type(space)(space.form, mesh, space.degree + extra)
    return error_energies(rich, mesh, p, np.asarray(rich.raised(space, u)), rule._replace(size=rule.size + extra))
