"""Error indicators: the share of each cell in the error, at a fraction of the cost of the estimate.

They are hierarchical (Bank and Smith, 1993). In a space of higher degree, the residual r is solved for inside each
cell, and then on each edge and each face. The sum of r . A^-1 r over these local problems is about a(e, e).
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from rfem_core.arrays.devices import one_blas_thread
from rfem_core.arrays.types import TINY, to_host
from rfem_core.equations.base import Equation
from rfem_core.estimates.energy import Estimate, jump_errors
from rfem_core.estimates.point_forces import excluded_balls, exclusion_notes
from rfem_core.estimates.richer import estimator_of, richer_of, rough_estimator_of
from rfem_core.estimates.true_error import result_norm
from rfem_core.fem.bilinear import coefficients_at
from rfem_core.fem.lifting import prescribed
from rfem_core.fem.operator import Operator
from rfem_core.fem.unstructured.lagrange import Lagrange
from rfem_core.fem.unstructured.space import LagrangeSpace
from rfem_core.fem.unstructured.unknowns import element_matrices
from rfem_core.mesh.topology.connectivity import CellBatch
from rfem_core.mesh.topology.periodic import nearest
from rfem_core.outputs.sampling import Result
from rfem_core.util.caching import cached_on_owner

# By dimension. A larger richer space would take gigabytes, so the indicators stand in for the estimate.
MAX_RICH_UNKNOWNS = {1: np.inf, 2: 1_000_000, 3: 400_000}
EXTRA_DEGREES = {2: 2, 3: 1}  # of the local problems, by dimension


def _has_local_problems(equation: Equation) -> bool:
    """Return whether `error_energies` serves: for a form with an energy, in rfem's elements on a user's mesh."""
    return equation.minimises_energy and equation.runs_on_host and equation.form.domain.has_one_size


def is_too_large_to_enrich(equation: Equation) -> bool:
    if not _has_local_problems(equation):
        return False
    space, d = equation.space, equation.form.dimension
    _, degree = space.enriched(equation.initial)
    return bool(space.form.components * space.node_count * (degree / space.degree) ** d > MAX_RICH_UNKNOWNS[d])


@cached_on_owner
def cell_errors(result: Result) -> Float[np.ndarray, " cells"]:
    """Return the share of each cell in the squared relative error. Of several modes, it is the largest share."""
    if result.state.modes is not None:
        return mode_errors(result, range(len(result.state.modes)))
    if result.equation.sources:
        return _chain_errors(result)
    return _own_errors(result)


def source_errors(result: Result) -> Float[np.ndarray, " cells"]:
    """Return the sum of the `cell_errors` of the fields. Those from a mesh of its own are spread over all cells."""
    mesh, case, squares = result.mesh, result.given_case.parameters, np.zeros(result.mesh.cell_count)
    for source, state in zip(result.equation.sources, result.state.sources):
        errors = cell_errors(Result(source.mesh_for(mesh, case), case, state, source.equation, result.rule))
        squares += errors if source.shares_mesh else errors.sum() / len(squares)
    return squares


def _chain_errors(result: Result) -> Float[np.ndarray, " cells"]:
    """Return the errors for the given fields, and where the estimate shows more, lay that to the errors of the fields.

    If the estimate is too costly, a relative error in a field is taken to cause as large a one.
    """
    own, of_sources = _own_errors(result), source_errors(result)
    if is_too_large_to_enrich(result.equation):
        return own + of_sources
    unexplained = float(richer_of(result).comparison.error) ** 2 - own.sum() * _has_local_problems(result.equation)
    return own + of_sources * np.clip(unexplained / (of_sources.sum() + TINY), 0.0, 1.0)


def _own_errors(result: Result) -> Float[np.ndarray, " cells"]:
    if not _has_local_problems(result.equation):
        return estimator_of(result.equation).by_cell(result)
    with np.errstate(all="ignore"), one_blas_thread():
        energies = error_energies(to_host(result))
    return energies / (float(result_norm(result).size) + TINY)


def error_and_size(result: Result) -> tuple[float, float]:
    """Return a cheap estimate of the relative error, and the halved squared norm that it is relative to."""
    if result.equation.form.domain.has_one_size:
        return float(np.sqrt(cell_errors(result).sum())), float(result_norm(result).size)
    is_costly = result.mesh.dimension == 3
    comparison = (rough_estimator_of(result.equation).solved(result) if is_costly else richer_of(result)).comparison
    return float(comparison.error), float(comparison.norm.size)


def mode_errors(result: Result, indices: Iterable[int]) -> Float[np.ndarray, " cells"]:
    """Return the largest `cell_errors` of some modes."""
    states = [result.state.mode(i) for i in indices if i >= result.equation.form.rigid_modes]
    errors = [cell_errors(dataclasses.replace(result, state=state)) for state in states]
    return np.max([np.zeros(result.mesh.cell_count), *errors], axis=0)


def point_force_weights(result: Result) -> Float[np.ndarray, " cells"] | float:
    """Return min(r / radius, 1)^(2 d) at a distance r from a point force, whose error no mesh brings down."""
    balls = excluded_balls(result.equation, result.case)
    if balls is None:
        return 1.0
    gaps, owners = nearest(result.mesh.centres(), np.asarray(balls.centres))
    return np.minimum(gaps / balls.radii[owners], 1.0) ** (2 * result.mesh.dimension)


def estimate_from_indicators(result: Result) -> Estimate:
    """Return the estimate in the energy norm, for a solution that `is_too_large_to_enrich`."""
    value = float(np.sqrt((point_force_weights(result) * cell_errors(result)).sum()))
    return Estimate(value, jump_errors(result), exclusion_notes(result.equation, result.case))


def _local_entities(element: Lagrange) -> list[Int[np.ndarray, "entities k"]]:
    """Return the nodes inside each edge, and in 3D inside each face."""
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
        dofs, slots = self._dofs(local), self._dofs(self._slot[nodes])
        places = self.owners(nodes)[..., None, None], slots[..., :, None], slots[..., None, :]
        entries = condensed[:, dofs[:, :, None], dofs[:, None, :]]
        np.add.at(self.matrices.ravel(), np.ravel_multi_index(places, self.matrices.shape).ravel(), entries.ravel())

    def energies(self, residual: Float[np.ndarray, "nodes m"], is_free: np.ndarray) -> Float[np.ndarray, " n"]:
        """Return r . A^-1 r for each edge or face, divided by the number of cells that share it."""
        r, is_free = (array[self.nodes].reshape(len(self.nodes), -1, 1) for array in (residual * is_free, is_free))
        matrices = np.where(is_free & is_free.transpose(0, 2, 1), self.matrices, np.eye(r.shape[1]))
        return (r * np.linalg.solve(matrices, r)).sum((1, 2)) / self.cell_counts


def _loads(equation: Equation, operator: Operator, u: np.ndarray) -> Float[np.ndarray, "nodes m"]:
    """Return l(v) for each basis function v. The load of a mode u is lambda m(u, v)."""
    form = operator.form
    if form.is_nonlinear:  # the load of its tangent at u
        return np.array((operator.jacobian(u).apply(u) - operator.residual(u)).T, order="C")
    loads = np.array(equation.inertia(operator, u).T, order="C")
    for piece in (piece for piece in operator.space.pieces if piece.has_loads):
        for chunk in piece.chunks(operator.rule, False):
            patch: Any = chunk.patch(operator.mesh, operator.rule)
            terms = [term for term in chunk.terms if term.has_loads]
            np.add.at(loads, patch.nodes, patch.vectors(coefficients_at(form, terms, patch, operator.case).loads))
    return loads


def _element_matrices(operator: Operator, space: LagrangeSpace) -> Iterator[tuple[CellBatch, np.ndarray, np.ndarray]]:
    """Yield some cells of a batch at a time, with their matrices."""
    for batch in space.batches:
        size = space.form.components * len(space.numbering.elements[batch.kind].nodes)
        for rows, matrices in element_matrices(operator.jacobian(), batch, size):
            yield batch, batch.cells[rows], np.asarray(matrices)


def error_energies(result: Result) -> Float[np.ndarray, " cells"]:
    """Return an estimate of a(e, e) / 2 in each cell, for the error e of a solution."""
    coarse, mesh, case, solution = result.function
    extra = EXTRA_DEGREES[mesh.dimension]
    space = LagrangeSpace(coarse.form, coarse.initial, coarse.degree + extra)
    u = np.asarray(space.embedded(mesh, coarse, mesh, solution))
    operator = Operator(space, mesh, case, result.rule._replace(size=result.rule.size + extra))
    topology, numbering, m = space.topology, space.numbering, space.form.components
    tied = np.arange(space.node_count) if space.representatives is None else space.representatives
    entities = {kind: _local_entities(element) for kind, element in numbering.elements.items()}
    nodes = {kind: [tied[numbering.nodes[kind][:, local]] for local in entities[kind]] for kind in entities}
    blocks = [
        _Blocks(np.concatenate([part.reshape(-1, part.shape[2]) for part in by_kind]), space.node_count, m)
        for by_kind in zip(*nodes.values())
    ]
    # What the interpolation of the Dirichlet data misses.
    is_free = ~space.is_held
    missed = ~is_free * -u
    if not space.form.is_homogeneous:
        missed += ~is_free * prescribed(space, mesh, operator.case, is_free)

    energies, residual = np.zeros(topology.cell_count), _loads(result.equation, operator, u)
    for batch, cells, matrices in _element_matrices(operator, space):
        # Solve for the interior of each cell, and pass what is left of the residual on to its faces.
        cell_nodes, shared = numbering.nodes[batch.kind][cells], m * numbering.elements[batch.kind].shared
        forces = (matrices @ u.T[cell_nodes].reshape(len(cell_nodes), -1, 1))[..., 0]
        interior_loads = residual[cell_nodes].reshape(forces.shape)[:, shared:] - forces[:, shared:]
        interior_loads *= is_free.T[cell_nodes].reshape(forces.shape)[:, shared:]
        coupling = matrices[:, :shared, shared:]
        columns = np.concatenate([coupling.transpose(0, 2, 1), interior_loads[..., None]], 2)
        solved = np.linalg.solve(matrices[:, shared:, shared:], columns)
        passed_on = coupling @ solved
        condensed = matrices[:, :shared, :shared] - passed_on[..., :-1]
        on_faces = (forces[:, :shared] + passed_on[..., -1]).reshape(len(cell_nodes), -1, m)
        np.subtract.at(residual, cell_nodes[:, : shared // m], on_faces)
        for block, local, by_cell in zip(blocks, entities[batch.kind], nodes[batch.kind]):
            block.add(local, by_cell[cells], condensed)
        w = missed.T[cell_nodes].reshape(len(cell_nodes), -1, 1)[:, :shared]
        in_cells = (interior_loads * solved[..., -1]).sum(1) + (w * (condensed @ w)).sum((1, 2))
        energies[topology.ranges[batch.kind].start + cells] = in_cells

    residual = np.column_stack([np.bincount(tied, column, space.node_count) for column in residual.T])
    if space.rollers is not None:
        residual = np.asarray(space.rollers.projected(mesh, residual.T)).T
    for i, block in enumerate(blocks):
        by_entity = block.energies(residual, is_free.T)
        energies += np.concatenate([by_entity[block.owners(part[i])].sum(1) for part in nodes.values()])
    return np.maximum(energies, 0.0) / 2
