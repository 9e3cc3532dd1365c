"""Where a force acts in a point, or in 3D along a curve. The exact solution has infinite energy there."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.equations.base import Equation
from rfem_core.equations.discretisation import executable
from rfem_core.equations.guard import REPORTED_MANY, checked_solve
from rfem_core.fem.assembler import residual, space_of
from rfem_core.fem.assembly import Part, coefficients_at, lift_pieces, terms_in
from rfem_core.fem.patch import bilinear_density, orders_in
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.space import Space
from rfem_core.form.material_points import MaterialPoints
from rfem_core.form.supports import Condition
from rfem_core.form.terms import CheckedTerm
from rfem_core.kernels.case import ParameterDict
from rfem_core.mesh.base import Mesh
from rfem_core.problem.parameters import ParameterVector
from rfem_core.problem.terms import Coefficients
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import RfemError

# A pin that carries less than this share of all forces only stops a motion, and its energy is finite.
LEAST_FORCE = 1e-4
# Errors are measured outside balls around such places. Their radius is this share of the size of the domain, or else
# so many cells of the initial mesh, which covers those that touch the place.
LEFT_OUT_SHARE = 0.1
LEFT_OUT_CELLS = 1.75

Cases: TypeAlias = tuple[tuple[float, ...], ...]


class Concentration(NamedTuple):
    """A point load or a pin, its points, and the size of the initial mesh's cells at each, for the default shape."""

    part: CheckedTerm | Condition
    points: Float[np.ndarray, "n d"]
    cell_sizes: Float[np.ndarray, " n"]

    @property
    def follows(self) -> bool:
        """Whether its points move with the shape, as nodes do and coordinates do not."""
        return isinstance(self.part, Condition) or not isinstance(self.part.at, np.ndarray)


def cell_sizes_at(mesh: Mesh, points: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"]:
    point, cell, share = map(np.asarray, mesh.holding(points))
    return np.bincount(point, share * mesh.sizes()[cell], len(points))


@cached_on_owner
def concentrations(equation: Equation) -> list[Concentration]:
    """With the pins that carry a force at the defaults, or at an end of the ranges."""
    parameters = equation.discretisation.form.parameters.values()
    ends = (tuple(getattr(parameter, end) for parameter in parameters) for end in ("default", "low", "high"))
    return concentrations_for(equation, tuple(dict.fromkeys(ends)))


def concentrations_for(equation: Equation, cases: Cases) -> list[Concentration]:
    form, mesh = equation.discretisation.form, equation.discretisation.initial
    if form.dimension == 1:
        return []
    parts: list[CheckedTerm | Condition] = [*form.point_loads, *_loaded_pins(equation, cases)]
    return [
        Concentration(part, form.samples(part).points, cell_sizes_at(mesh, form.samples(part).points)) for part in parts
    ]


def _loaded_pins(equation: Equation, cases: Cases) -> list[Condition]:
    discretisation = equation.discretisation
    form, assembler = discretisation.form, discretisation.assembler
    if not form.pins:
        return []
    space = space_of(assembler, "hold a point")

    def forces(rule: Rule, mesh: Mesh, parameters: np.ndarray, u: Array) -> list[Array]:
        return [residual(assembler, mesh, form.named(parameters), v, rule) for v in (u, 0 * u)]

    loaded = set()
    for parameters in map(np.array, cases):
        mesh = discretisation.initial_at(parameters)
        with suppress(RfemError):
            state, rule, _ = checked_solve(equation, mesh, parameters, demand=REPORTED_MANY)
            reactions, loads = np.abs(executable(discretisation, partial(forces, rule))(mesh, parameters, state.u))
            least = LEAST_FORCE * (reactions.sum() + loads.sum())
            for pin in form.pins:
                is_own = np.array(space.nodes_on(mesh, pin))
                for condition in form.conditions:
                    if condition.component == pin.component:
                        is_own &= ~np.asarray(space.nodes_on(mesh, condition))
                if reactions[pin.component, is_own].sum() > least:
                    loaded.add(pin)
    return [pin for pin in form.pins if pin in loaded]


class Balls(NamedTuple):
    centres: Float[Array, "n d"]
    radii: Float[Array, " n"]

    def is_outside(self, points: Float[Array, "d ..."]) -> Array:
        squares = (ops.total((x - c) ** 2 for x, c in zip(points, centre)) for centre in self.centres)
        return ops.product(square > radius**2 for square, radius in zip(squares, self.radii))


def left_out(equation: Equation, parameters: ParameterVector) -> Balls | None:
    if not concentrations(equation):
        return None
    material_points, radii = _left_out_at_defaults(equation)
    centres, growth = material_points(equation.discretisation.form.named(parameters))
    return Balls(centres, growth * radii)


@cached_on_owner
def _left_out_at_defaults(equation: Equation) -> tuple[MaterialPoints, np.ndarray]:
    """Along a curve, the centres lie half a radius apart."""
    mesh = equation.discretisation.initial
    size = (mesh.sizes()[mesh.stored_cells] ** mesh.dimension).sum() ** (1 / mesh.dimension)
    centres: list[np.ndarray] = []
    radii, follows = [], []
    for found in concentrations(equation):
        for point, radius in zip(found.points, np.maximum(LEFT_OUT_CELLS * found.cell_sizes, LEFT_OUT_SHARE * size)):
            if not centres or np.linalg.norm(centres - point, axis=1).min() > radius / 2:
                centres.append(point)
                radii.append(radius)
                follows.append(found.follows)
    return MaterialPoints(equation.discretisation.form, np.array(centres), np.array(follows)), np.array(radii)


def left_out_notes(equation: Equation, parameters: ParameterVector) -> tuple[str, ...]:
    balls = left_out(equation, parameters)
    if balls is None:
        return ()
    labels = " and ".join(dict.fromkeys(found.part.label for found in concentrations(equation)))
    return (
        f"The error estimate of {equation.discretisation.form.name!r} leaves out what lies within "
        f"{balls.radii.max():.3g} of {labels}. A force in a point or along a line has infinite energy, and the "
        "solution and the stress there grow without limit as the mesh gets finer. To get them, spread the force over "
        "its true area.",
    )


def stored_outside(space: Space, mesh: Mesh, p: ParameterDict, u: Array, balls: Balls) -> Array:
    """a(u, u) / 2 without the balls."""
    parts = []
    for piece in lift_pieces(space):
        terms = terms_in(Part.NORM, piece.terms)
        if terms:
            patch = space.patch(piece, mesh, Rule(space.degree + 2))
            blocks = coefficients_at(space.form, terms, patch, p).blocks
            own = patch.derivatives(u, orders_in(Coefficients(blocks, {})))
            parts.append(patch.integral(balls.is_outside(patch.points) * bilinear_density(blocks, own, own)) / 2)
    return ops.total(parts)
