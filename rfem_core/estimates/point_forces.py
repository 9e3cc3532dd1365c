"""Forces in a point, or in 3D along a curve. Their energy is infinite, so errors are measured outside balls."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.equations.base import Equation
from rfem_core.equations.guard import REPORTED_MANY, checked_solve
from rfem_core.fem.bilinear import Part, coefficients_at, terms_in
from rfem_core.fem.fields import fields_in
from rfem_core.fem.patch import bilinear_density, orders_in
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.space import Space
from rfem_core.form.geometry import MaterialPoints
from rfem_core.form.supports import Condition
from rfem_core.form.terms import CheckedTerm
from rfem_core.kernels.case import Case
from rfem_core.kernels.pointwise import Pointwise
from rfem_core.mesh.base import Mesh
from rfem_core.problem.parameters import end_cases
from rfem_core.problem.terms import Coefficients
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import RfemError

MIN_FORCE_SHARE = 1e-4  # of all forces: a pin that carries less only stops a motion, and its energy is finite
BALL_SHARE = 0.1  # of the size of the domain: the least radius of a ball in which the error is not measured
BALL_CELLS = 1.75  # the least radius in cells of the initial mesh, which covers those that touch the force


class PointForce(NamedTuple):
    """A point load or a pin, its points, and the size of the initial mesh's cells at each, for the default shape."""

    part: CheckedTerm | Condition
    points: Float[np.ndarray, "n d"]
    cell_sizes: Float[np.ndarray, " n"]

    @property
    def follows(self) -> bool:
        """Whether its points move with the shape, as nodes do and coordinates do not."""
        return isinstance(self.part, Condition) or not isinstance(self.part.at, np.ndarray)

    @property
    def path(self) -> Pointwise[Array] | None:
        return None if isinstance(self.part, Condition) else self.part.path


def cell_sizes_at(mesh: Mesh, points: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"]:
    point, cell, share = map(np.asarray, mesh.holding(points))
    return np.bincount(point, share * mesh.sizes()[cell], len(points))


@cached_on_owner
def point_forces_of(equation: Equation) -> list[PointForce]:
    """Return the point loads, and the pins that carry a force at the defaults or at an end of the ranges."""
    parameters = equation.form.parameters
    return point_forces_in(equation, end_cases(parameters) if parameters else [Case()])


def point_forces_in(equation: Equation, cases: Sequence[Case]) -> list[PointForce]:
    form, mesh = equation.form, equation.initial
    if form.dimension == 1:
        return []
    parts: list[CheckedTerm | Condition] = [*form.point_loads, *_loaded_pins(equation, cases)]
    points = [form.samples(part).points for part in parts]
    return [PointForce(part, at, cell_sizes_at(mesh, at)) for part, at in zip(parts, points)]


def _loaded_pins(equation: Equation, cases: Sequence[Case]) -> list[Condition]:
    form, space = equation.form, equation.space
    if not form.pins:
        return []

    loaded = set()
    for case in cases:
        mesh = equation.initial_at(case)
        with suppress(RfemError):
            state, rule, _ = checked_solve(equation, mesh, case, demand=REPORTED_MANY)
            reactions, loads = np.abs(
                equation.on_host(_reactions_and_loads, equation, rule)(
                    mesh, equation.case_at(mesh, case, state), state.u
                )
            )
            least = MIN_FORCE_SHARE * (reactions.sum() + loads.sum())
            for pin in form.pins:
                is_pinned = np.array(space.nodes_on(mesh, pin))
                for condition in form.conditions:
                    if condition.component == pin.component:
                        is_pinned &= ~np.asarray(space.nodes_on(mesh, condition))
                if reactions[pin.component, is_pinned].sum() > least:
                    loaded.add(pin)
    return [pin for pin in form.pins if pin in loaded]


def _reactions_and_loads(equation: Equation, rule: Rule, mesh: Mesh, case: Case, u: Array) -> list[Array]:
    operator = equation.operator(mesh, case, rule)
    return [equation.support_forces(operator, u), operator.residual(0 * u)]


class Balls(NamedTuple):
    centres: Float[Array, "n d"]
    radii: Float[Array, " n"]

    def is_outside(self, points: Float[Array, "d ..."]) -> Array:
        squares = (ops.total((x - c) ** 2 for x, c in zip(points, centre)) for centre in self.centres)
        return ops.product(square > radius**2 for square, radius in zip(squares, self.radii))


def excluded_balls(equation: Equation, case: Case) -> Balls | None:
    if not point_forces_of(equation):
        return None
    material_points, radii = _balls_at_defaults(equation)
    centres, growth = material_points(case)
    return Balls(centres, growth * radii)


@cached_on_owner
def _balls_at_defaults(equation: Equation) -> tuple[MaterialPoints, np.ndarray]:
    """Return the centres and the radii of the balls. Along a curve, the centres lie half a radius apart."""
    mesh = equation.initial
    size = (mesh.sizes()[mesh.stored_cells] ** mesh.dimension).sum() ** (1 / mesh.dimension)
    centres: list[np.ndarray] = []
    paths: list[Pointwise[Array] | None] = []
    radii, follows = [], []
    for found in point_forces_of(equation):
        for point, radius in zip(found.points, np.maximum(BALL_CELLS * found.cell_sizes, BALL_SHARE * size)):
            if not centres or found.path or any(paths) or np.linalg.norm(centres - point, axis=1).min() > radius / 2:
                centres.append(point)
                radii.append(radius)
                follows.append(found.follows)
                paths.append(found.path)
    return MaterialPoints(equation.form, np.array(centres), np.array(follows), paths), np.array(radii)


def exclusion_notes(equation: Equation, case: Case) -> tuple[str, ...]:
    balls = excluded_balls(equation, case)
    if balls is None:
        return ()
    labels = " and ".join(dict.fromkeys(found.part.label for found in point_forces_of(equation)))
    return (
        f"The error estimate of {equation.form.name!r} leaves out what lies within "
        f"{balls.radii.max():.3g} of {labels}. A force in a point or along a line has infinite energy, and the "
        "solution and the stress there grow without limit as the mesh gets finer. To get them, spread the force over "
        "its true area.",
    )


def stored_outside(space: Space, mesh: Mesh, case: Case, u: Array, balls: Balls) -> Array:
    """Return a(u, u) / 2, integrated outside the balls."""
    parts, case = [], fields_in(space, mesh, case)
    for piece in space.pieces_by_site:
        terms = terms_in(Part.NORM, piece.terms)
        if terms:
            patch = piece.patch(mesh, Rule(space.degree + 2))
            blocks = coefficients_at(space.form, terms, patch, case).blocks
            derivatives = patch.derivatives(u, orders_in(Coefficients(blocks, {})))
            parts.append(
                patch.integral(balls.is_outside(patch.points) * bilinear_density(blocks, derivatives, derivatives)) / 2
            )
    return ops.total(parts)
