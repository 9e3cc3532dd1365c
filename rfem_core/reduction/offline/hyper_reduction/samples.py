"""Samples of the data of a case, in which its matrices, its load and its Dirichlet data are linear.

The coefficients of each term are pulled back to the reference cell, and multiplied by the weight of their quadrature
point. So they hold the shape of the cells too.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float, Int

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array, consecutive_slices
from rfem_core.fem.bilinear import Part, coefficients_at, terms_in
from rfem_core.fem.pieces import Piece, SelectedPiece, Selection
from rfem_core.fem.quadrature import Rule
from rfem_core.form.terms import CheckedTerm
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.outputs.sampling import Function
from rfem_core.reduction.offline.hyper_reduction.interpolation import Interpolation, interpolation_of
from rfem_core.reduction.offline.inputs import Inputs

LOAD, DIRICHLET = "load", "Dirichlet data"
NONLINEAR = "nonlinear terms"
Group: TypeAlias = Part | str  # of points: those of one bilinear form, or `LOAD`, `DIRICHLET` or `NONLINEAR`

MAX_SAMPLES = 4000  # of one term
MAX_CELLS = 1024  # up to so many, every cell has a point at least
LEAST_SHARE = 0.1  # each cell counts as if it had at least this share of the mean energy
LEAST_SIZE = 1e-3  # of its largest size: the least that counts for a coefficient in a point


def sampled_points(piece: Piece, mesh: Mesh, rule: Rule, count: int) -> SelectedPiece:
    """Return about so many quadrature points of a piece, evenly among its cells."""
    rng, cells, per_cell = np.random.default_rng(0), piece.cells(mesh), piece.point_count(rule)
    count = min(max(count, min(len(cells), MAX_CELLS)), len(cells) * per_cell)
    cells = rng.permutation(cells)
    turn, place = np.divmod(np.arange(count), len(cells))
    points = (rng.permutation(per_cell)[turn] + rng.integers(per_cell, size=len(cells))[place]) % per_cell
    return SelectedPiece(piece, Selection(cells[place], np.ones(count), points))


def at_points(array: Array, count: int) -> Float[Array, "entries count"]:
    """Return an array of a patch with one point in each of its cells, with one row for each of its entries."""
    return ops.broadcast_to(array, (*array.shape[:-1], count)).reshape(-1, count)


class _Family(NamedTuple):
    """Samples of one term at some points. They are of one unit, and there are so many `entries` in each point."""

    group: Group
    cells: Int[np.ndarray, " points"]
    values: Any


class DataSamples:
    """`program` takes the inputs of a case to all samples of its linear terms."""

    def __init__(self, inputs: Inputs, rule: Rule) -> None:
        self._full = full = inputs.full
        self._rule = rule
        self._form = form = full.equation.form
        self._typical_mesh = full.mesh_at(form.defaults)
        self._families: list[_Family] = []

        def samples(function: Function) -> Array:
            families = sorted(self._sampled(function.mesh, function.case), key=lambda family: str(family.group))
            self._families = [family._replace(values=np.shape(family.values)) for family in families]
            return jax.numpy.concatenate([np.zeros(0), *(jax.numpy.ravel(family.values) for family in families)])

        self.program = inputs.program_of(samples)
        self._spans = consecutive_slices([int(np.prod(family.values)) for family in self._families])
        self.groups = list(dict.fromkeys(family.group for family in self._families))

    def _sampled(self, mesh: Mesh, case: Case) -> Iterator[_Family]:
        form, space = self._form, self._full.equation.space
        for term in (term for term in form.terms if term.law is None):
            for piece in (piece for piece in space.pieces_at(term) if len(piece.cells(self._typical_mesh))):
                with jax.named_scope(term.label):
                    yield from list(self._of_piece(term, piece, mesh, case))
        if not form.is_homogeneous:
            with jax.named_scope("the Dirichlet data"):
                data = self._full.equation.operator(mesh, case, self._rule).prescribed().ravel()
            is_held = ~np.asarray(space.free(self._typical_mesh))
            held = np.flatnonzero(is_held if space.rollers is None else is_held | space.rollers.is_at_node)
            yield _Family(DIRICHLET, np.zeros(0, int), ops.take(data, held)[None])

    def _of_piece(self, term: CheckedTerm, piece: Piece, mesh: Mesh, case: Case) -> Iterator[_Family]:
        entries = self._form.components**2 * len(term.derivatives) ** 2 if term.has_blocks else self._form.components
        selected = sampled_points(piece, self._typical_mesh, self._rule, MAX_SAMPLES // entries)
        if not (self._full.moves or term.coefficients.varies):
            selected = SelectedPiece(piece, jax.tree.map(lambda array: array[:1], selected.selection))
        patch, cells = selected.patch(mesh, self._rule), piece.mesh_cells(selected.selection.cells)
        for part in (Part.LINEAR, Part.MASS, *[Part.NORM] * (self._form.is_general and not self._form.is_nonlinear)):
            if terms_in(part, [term]):
                pulled_back = patch.pulled_back(
                    coefficients_at(self._form, [term], patch, case, part).blocks, patch.weights
                )
                for values in range(3):  # how many of the two functions enter by their value
                    if rows := [block for key, block in pulled_back.items() if key.count(0) == values]:
                        yield _Family(part, cells, ops.concatenate([at_points(row, len(cells)) for row in rows]))
        if term.has_loads:
            # A load is pulled back as a block would be whose other function enters by its value.
            loads = {(a, 0): load for a, load in coefficients_at(self._form, [term], patch, case).loads.items()}
            for load in patch.pulled_back(loads, patch.weights).values():
                yield _Family(LOAD, cells, at_points(load, len(cells)))

    def interpolation(
        self, group: Group, samples: Float[np.ndarray, "cases samples"], energies: np.ndarray, tolerance: float
    ) -> Interpolation:
        """Choose points among the samples of a group. `energies` holds the share of each cell in the energy."""
        members = [(family, span) for family, span in zip(self._families, self._spans) if family.group == group]
        start, stop = members[0][1].start, members[-1][1].stop
        importance = np.concatenate([_importance(family, samples[:, span], energies) for family, span in members])
        interpolation = interpolation_of(samples[:, start:stop], importance, tolerance)
        return interpolation._replace(points=start + interpolation.points)


def _importance(family: _Family, samples: Float[np.ndarray, "cases samples"], energies: np.ndarray) -> np.ndarray:
    """Return the factor on each sample that makes their squared errors add up like the squared error of a solution.

    A relative error e in a coefficient adds e^2 times the energy where it acts. A load or Dirichlet datum counts whole.
    """
    by_point = samples.reshape(len(samples), *family.values)
    sizes = np.sqrt(np.einsum("cep,cep->cp", by_point, by_point))
    if not isinstance(family.group, Part):
        return np.full(samples.shape[1], 1 / (np.linalg.norm(sizes) + TINY) * sizes.any())
    typical = np.exp(np.log(np.maximum(sizes, LEAST_SIZE * sizes.max(0)) + TINY).mean(0))
    shares = (energies + LEAST_SHARE * energies.mean())[family.cells] / np.bincount(family.cells)[family.cells]
    return np.tile(np.sqrt(shares) / typical * sizes.any(0), family.values[0])
