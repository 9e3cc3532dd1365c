"""Parts of the energy as integrals over unit cubes, for adaptive integration on the host."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.adaptive import Density, apply_rule
from rfem_core.fem.bilinear import Part, coefficients_at, density_at, terms_in
from rfem_core.fem.fields import fields_in, with_state
from rfem_core.fem.lifting import Lift
from rfem_core.fem.operator import Operator
from rfem_core.fem.patch import Patch, bilinear_density, linear_density, orders_in
from rfem_core.fem.pieces import Piece
from rfem_core.fem.quadrature import LineRule, Rule
from rfem_core.fem.space import Space
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.problem.terms import Coefficients
from rfem_core.util.caching import cached_on_owner

# The rows of the density of an integrand.
ENERGY = 0
LOAD_SIZE = 1


class Integrand(NamedTuple):
    """An integral over one unit cube, of some `dimension`, for each of `cells(mesh)`.

    `density(mesh, case, u)` has two rows: the energy J, and the size of the load. The latter is |l(v)|, for the
    function v whose free coefficients are all 1. `is_load` says that only loads vary in it, and no stiffness.
    """

    label: str
    dimension: int
    cells: Callable[[Mesh], np.ndarray]
    density: Callable[[Mesh, Case, np.ndarray], Density]
    is_load: bool = False
    # Whether all data are constant, so that only the shape of a cell, or its radius, keeps a rule from being exact.
    is_smooth: bool = False
    max_rule: Rule | None = None  # as its piece has it


def weighted(patch: Patch, cell_count: int, *rows: Array | float) -> Any:
    """Return each row times the weights of a patch, in the shape that a `Density` gives."""
    return ops.stack([patch.weights * row for row in rows]).reshape(len(rows), -1, cell_count)


def _energy_density(space: Space, piece: Piece, mesh: Mesh, case: Case, u: np.ndarray) -> Density:
    ones, case = np.asarray(space.free(mesh), float), with_state(space, mesh, case, u)
    eigenvalue = Operator(space, mesh, case, Rule(space.degree + 2)).rayleigh_quotient(u) if space.form.modes else 0.0

    def density(cells: np.ndarray, rules: Sequence[LineRule]) -> np.ndarray:
        patch = piece.cell_patch(mesh, cells, rules)
        blocks, loads = coefficients = coefficients_at(space.form, piece.terms, patch, case, Part.LINEAR)
        masses = coefficients_at(space.form, piece.terms, patch, case, Part.MASS).blocks
        of_u = patch.derivatives(u, sorted({*orders_in(coefficients), *(a for a, _ in masses)}))
        energy = bilinear_density(blocks, of_u, of_u) / 2 - linear_density(loads, of_u)
        energy = energy + density_at(space.form, piece.terms, patch, case)
        if masses:
            energy = energy - eigenvalue * bilinear_density(masses, of_u, of_u) / 2
        return weighted(patch, len(cells), energy, ops.absolute(linear_density(loads, patch.derivatives(ones, loads))))

    return density


def _lift_density(space: Space, piece: Piece, mesh: Mesh, case: Case, u: np.ndarray) -> Density:
    lift = Lift(space, mesh, case)

    def density(cells: np.ndarray, rules: Sequence[LineRule]) -> np.ndarray:
        patch = piece.cell_patch(mesh, cells, rules)
        stored, work = lift.densities(piece, patch, u)
        return weighted(patch, len(cells), stored - work, 0.0)

    return density


def _stored_density(space: Space, piece: Piece, less_exact: bool, mesh: Mesh, case: Case, u: np.ndarray) -> Density:
    """Return the density of a(e, e) / 2, where e is u, or its difference from the exact solution."""

    def density(cells: np.ndarray, rules: Sequence[LineRule]) -> np.ndarray:
        patch = piece.cell_patch(mesh, cells, rules)
        blocks = coefficients_at(space.form, [term for term in piece.terms if term.has_blocks], patch, case).blocks
        e = patch.derivatives(u, orders_in(Coefficients(blocks, {})))
        if less_exact:
            assert space.form.exact_solution is not None
            value, slopes = space.form.exact_solution.with_gradient(patch.points, case)
            # A point may round onto a singular vertex, where only the value exists.
            exact = [value, *np.where(np.isfinite(slopes), slopes, 0 * value)]
            e = {a: derivative - exact[a] for a, derivative in e.items()}
        return weighted(patch, len(cells), bilinear_density(blocks, e, e) / 2, 0.0)

    return density


def _label(piece: Piece) -> str:
    """Name the terms that are most likely to be hard to integrate."""
    varying = [term for term in piece.terms if term.varies]
    return ", ".join(term.label for term in varying or piece.terms)


@cached_on_owner
def energy_integrands(space: Space, lifted: bool) -> list[Integrand]:
    """Return the parts of the energy that depend on the rule."""
    integrands = []
    for piece in space.all_pieces:
        if not piece.is_exact:
            density = partial(_energy_density, space, piece)
            is_load = not any((term.has_blocks or term.law) and term.varies for term in piece.terms)
            is_smooth = not any(term.varies and not term.varies_by_radius_alone for term in piece.terms)
            integrands.append(
                Integrand(_label(piece), piece.dimension, piece.cells, density, is_load, is_smooth, piece.max_rule)
            )
    for piece in space.pieces_by_site if lifted and space.form.needs_lifting else []:
        density = partial(_lift_density, space, piece)
        integrands.append(Integrand("the Dirichlet data", piece.dimension, piece.layer_cells, density))
    return integrands


def error_integrands(space: Space) -> list[Integrand]:
    """Return the parts of a(e, e) / 2, for the difference e from the exact solution."""
    return [
        Integrand(_label(piece), piece.dimension, piece.cells, partial(_stored_density, space, piece, True))
        for piece in space.pieces
        if terms_in(Part.NORM, piece.terms)
    ]


def cell_energies(space: Space, mesh: Mesh, case: Case, u: np.ndarray, rule: LineRule) -> np.ndarray:
    """Return the share of each cell of the mesh in a(u, u) / 2, with that of its faces."""
    energies, case = np.zeros(mesh.cell_count), fields_in(space, mesh, case)
    for piece in space.pieces:
        if terms_in(Part.NORM, piece.terms):
            cells = piece.cells(mesh)
            rules = [rule.for_all_cells()] * piece.dimension
            by_cell = apply_rule(_stored_density(space, piece, False, mesh, case, u), cells, rules)[ENERGY]
            np.add.at(energies, piece.mesh_cells(cells), by_cell)
    return energies
