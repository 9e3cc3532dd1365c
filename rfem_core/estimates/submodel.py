"""Submodels: the solution close to one point, on layers of cells that shrink towards it.

The problem is solved again there, with the given solution as Dirichlet data on the cut to the rest of the domain.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from rfem_core.equations.choice import equation_class, equation_of
from rfem_core.equations.guard import checked_solve
from rfem_core.fem.fields import fields_in
from rfem_core.fem.quadrature import Rule, gauss
from rfem_core.fem.spaces import space_on
from rfem_core.form.outputs import Quantity
from rfem_core.form.points import points_of
from rfem_core.form.supports import conditions_on
from rfem_core.form.terms import CheckedTerm
from rfem_core.form.weak_form import WeakForm, whole_domain
from rfem_core.kernels.case import Case
from rfem_core.mesh.box.mesh import tensor_mesh
from rfem_core.mesh.fitting import as_domain
from rfem_core.mesh.names import Chosen, Place, Without
from rfem_core.mesh.unstructured.submodel import LAYER_RATIO, LAYERS, SubmodelMesh
from rfem_core.outputs.sampling import Function, Result, function_of, quantity_at, quantity_in, state_quantity

DEGREES = {1: 3, 2: 4, 3: 3}  # by dimension: the exponents at a corner are right to about 1 %, and no material locks
MIN_RADIUS = 1e-3  # of a cell of the initial mesh: in a smaller submodel, rounding spoils the innermost layer
NO_LAYER = -1


class Submodel(NamedTuple):
    """A solution near a point, and the layer of each of its cells. `local` restricts a term to its mesh."""

    function: Function
    layers: Int[np.ndarray, " cells"]
    radius: float
    local: Callable[[CheckedTerm], CheckedTerm]

    def by_layer(self, quantity: Quantity, place: CheckedTerm) -> list[np.ndarray]:
        """Return the quantity at the centres of the cells, or of the faces, of a place in each layer."""
        space, mesh = self.function.space, self.function.mesh
        quantity = dataclasses.replace(quantity, masks=tuple(map(self.local, quantity.masks)))
        values, layers = [np.zeros(0)], [np.zeros(0)]
        for piece in space.pieces_at(self.local(place)):
            cells = piece.cells(mesh)
            patch = piece.cell_patch(mesh, cells, [gauss(1).for_all_cells()] * piece.dimension)
            values.append(np.ravel(quantity_in(piece, patch, quantity, self.function) + 0 * patch.weights))
            layers.append(self.layers[piece.mesh_cells(cells)])
        return [np.concatenate(values)[np.concatenate(layers) == layer] for layer in range(LAYERS)]


def submodel(result: Result, given: Function, point: np.ndarray) -> Submodel:
    """Solve the submodel at a point. `given` is the result's function, or a better one."""
    form, mesh = result.equation.form, result.mesh
    initial = result.equation.initial_at(result.case)
    least_radius = MIN_RADIUS * float(np.median(initial.sizes()))
    if form.dimension == 1:
        return _of_interval(result, point, least_radius)
    layered = SubmodelMesh(mesh, point, least_radius)

    def on_submodel(on: Place) -> Chosen:
        has_faces = form.domain.has_faces(Without(on, ()))
        return layered.boundary(mesh.boundary_faces(on) if has_faces else np.zeros((0, 1), int))

    @functools.cache
    def local(term: CheckedTerm) -> CheckedTerm:
        if term.on is not None:
            return dataclasses.replace(term, on=on_submodel(term.on), products=(), ambient=())
        return dataclasses.replace(term, region=layered.region(mesh.region_cells(term.region)), products=())

    def held(supports: Sequence[Any]) -> list[Any]:
        moved = [dataclasses.replace(support, on=on_submodel(support.on)) for support in supports]
        return [support for support in moved if support.on.mask.any()]

    cut = conditions_on(layered.cut, 0.0, form.components, form.dimension, form.defaults)
    is_here = [
        np.linalg.norm(points_of(load, mesh, result.case) - point, axis=1).min() < MIN_RADIUS * layered.radius
        for load in form.point_loads
    ]
    local_form = WeakForm(
        name=form.name,
        domain=as_domain(layered.mesh),
        components=form.components,
        parameters=form.parameters,
        defaults=form.defaults,
        terms=tuple(term for term in map(local, form.terms) if (term.on or term.region).mask.any()),
        conditions=(*held(form.conditions), *cut),
        requires=(),
        exact_solution=None,
        has_zero_boundary_data=False,
        point_loads=tuple(
            dataclasses.replace(load, at=point, path=None) for load in itertools.compress(form.point_loads, is_here)
        ),
        rollers=tuple(held(form.rollers)),
        is_axisymmetric=form.is_axisymmetric,
    )
    return Submodel(_solved(local_form, layered, result.case, given), layered.layers, layered.radius, local)


def _solved(form: WeakForm, layered: SubmodelMesh, case: Case, given: Function) -> Function:
    """Solve the local form, with the values of `given` on the cut."""
    mesh, degree = layered.mesh, DEGREES[form.dimension]
    space, rule = space_on(form, mesh, degree), Rule(degree + 1)
    is_on_cut = space.face_counts(mesh, layered.cut) > 0
    points = np.vstack([np.asarray(space.node_positions(mesh)).T[is_on_cut], layered.point])
    values = quantity_at(points, state_quantity(given.space.form), given)[:, 0]
    w = np.zeros((form.components, space.node_count))
    w[:, is_on_cut] = np.where(np.isnan(values[:-1]), values[-1], values[:-1]).T
    equation = equation_class(form)(space, None)
    case = fields_in(space, mesh, given.case if form.has_fields else case)
    return Function(space, mesh, case, equation.solve_with_boundary_values(mesh, case, rule, w))


def _of_interval(result: Result, point: np.ndarray, least_radius: float) -> Submodel:
    """Return the submodel of an interval, which is cheap enough to solve whole, with nodes added near the point."""
    equation, case = result.equation, result.case
    initial: Any = equation.initial_at(case)
    nodes = np.ravel(initial.points)
    nodes = nodes[np.abs(nodes - point[0]) > least_radius]
    radius = np.abs(nodes - point[0]).min() / 2
    radii = radius * LAYER_RATIO ** np.arange(LAYERS + 1)
    [ends] = initial.lines
    added = np.concatenate([point, point - radii, point + radii]).clip(ends[0], ends[-1])
    mesh = tensor_mesh(initial.blocks, [np.unique(np.concatenate([nodes, ends, added]))], initial.placed_lines)
    equation = equation_of(equation.form, mesh.topology, DEGREES[1], None)
    state = checked_solve(equation, mesh, case).state
    distances = np.abs(mesh.centres()[:, 0] - point[0])
    layers = (distances[:, None] < radii).sum(1) + NO_LAYER
    everywhere = whole_domain(equation.form)
    function = function_of(equation, mesh, case, state)
    return Submodel(function, layers, radius, lambda term: term if term.on is None else everywhere)
