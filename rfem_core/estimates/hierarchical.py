"""The error of a solution cell by cell, from small problems in a space of higher degree.

The residual r is solved for inside each cell, and then on each edge and each face with the cells around it. The sum
of r . A^-1 r over these is about a(e, e) for the error e. It takes no global solve, and little memory.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from rfem_core.arrays.types import Array
from rfem_core.fem.bilinear import coefficients_at
from rfem_core.fem.lifting import prescribed
from rfem_core.fem.operator import Operator
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.space import Space
from rfem_core.fem.unstructured.lagrange import Lagrange
from rfem_core.fem.unstructured.space import LagrangeSpace
from rfem_core.fem.unstructured.unknowns import element_matrices
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.topology.connectivity import CellBatch

# The space of the small problems is so many degrees higher, by dimension.
EXTRA_DEGREES = {2: 2, 3: 1}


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


def _loads(operator: Operator, u: np.ndarray) -> Float[np.ndarray, "nodes m"]:
    """Return l(v) for each basis function v. The load of a mode u is lambda m(u, v)."""
    form = operator.form
    if form.modes:
        return np.array(operator.rayleigh_quotient(u) * operator.mass.apply(u).T)
    loads = np.zeros(u.T.shape)
    for piece in (piece for piece in operator.space.pieces if piece.has_loads):
        for chunk in piece.chunks(operator.rule, False):
            patch: Any = chunk.patch(operator.mesh, operator.rule)
            terms = [term for term in chunk.terms if term.has_loads]
            np.add.at(loads, patch.nodes, patch.vectors(coefficients_at(form, terms, patch, operator.case).loads))
    return loads


def _element_matrices(operator: Operator, space: LagrangeSpace) -> Iterator[tuple[CellBatch, np.ndarray, Any]]:
    """Yield some cells of a batch at a time, with their matrices."""
    for batch in space.batches:
        size = space.form.components * len(space.numbering.elements[batch.kind].nodes)
        for rows, matrices in element_matrices(operator.jacobian(), batch, size):
            yield batch, batch.cells[rows], matrices


def error_energies(coarse: Space, mesh: Mesh, case: Case, solution: Array, rule: Rule) -> Float[np.ndarray, " cells"]:
    """Return an estimate of a(e, e) / 2 in each cell, for the error e of a solution in the space `coarse`."""
    extra = EXTRA_DEGREES[mesh.dimension]
    space = LagrangeSpace(coarse.form, coarse.initial, coarse.degree + extra)
    u = np.asarray(space.embedded(mesh, coarse, mesh, solution))
    operator = Operator(space, mesh, case, rule._replace(size=rule.size + extra))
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
        missed += ~is_free * prescribed(space, mesh, case, is_free)

    energies, residual = np.zeros(topology.cell_count), _loads(operator, u)
    for batch, cells, matrices in _element_matrices(operator, space):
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
        residual = np.asarray(space.rollers.projected(mesh, residual.T)).T
    for i, block in enumerate(blocks):
        by_entity = block.energies(residual, is_free.T)
        energies += np.concatenate([by_entity[block.owners(own[i])].sum(1) for own in nodes.values()])
    return np.maximum(energies, 0.0) / 2
