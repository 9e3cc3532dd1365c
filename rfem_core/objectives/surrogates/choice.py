"""The equations of the problems that stand in for the user's; see `problem.surrogates`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from rfem_core.equations.arguments import equation_of, levelled_problem
from rfem_core.equations.base import Equation
from rfem_core.equations.discretisation import Discretisation, discretise
from rfem_core.equations.jumps import jumps_of
from rfem_core.estimates.point_forces import Cases, concentrations, concentrations_for
from rfem_core.fem.assembler import space_of
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.space import pieces_of
from rfem_core.form.lowering.snapshots import weak_form, with_form
from rfem_core.form.material_points import MaterialPoints
from rfem_core.form.mollifier import gaussian
from rfem_core.form.supports import Condition
from rfem_core.form.weak_form import WeakForm, whole_domain
from rfem_core.objectives.surrogates.jumps import softened
from rfem_core.objectives.surrogates.point_forces import Spread, smeared
from rfem_core.problem.problem import Problem
from rfem_core.util.caching import cached_on_owner

# A jump is spread over this share of the face beside it on the initial mesh, divided by the square of the degree.
SOFT_SHARE = 0.1
# The points along an axis of a cell that integrate a bell of its size.
SPREAD_POINTS = 6


def minimised_equation(
    equation: Equation, cases: Iterable[np.ndarray], loaded_for: Sequence[np.ndarray] | None = None
) -> Equation:
    """The one whose energy is fit to choose the mesh for these parameter values.

    `loaded_for` holds those that show which pins carry a force, if the defaults and the ends of the ranges do not.
    """
    discretisation = equation.discretisation
    problem = _smeared_problem(equation, None if loaded_for is None else tuple(map(tuple, loaded_for)))
    # The residual at a jump does not fall as the cells shrink, so it draws no nodes.
    for parameters in () if discretisation.form.is_general else cases:
        jumps = jumps_of(equation, parameters)
        if len(jumps.sizes):
            length = SOFT_SHARE * jumps.widths.min() / discretisation.degree**2
            problem = _softened_problem(problem, tuple(map(tuple, jumps.points.tolist())), length)
            break
    if problem is discretisation.problem:
        return equation
    topology = discretisation.initial.topology
    return equation_of(discretise(problem, topology, discretisation.degree, discretisation.backend))


@cached_on_owner
def _softened_problem(problem: Problem, jumps: tuple[tuple[float, ...], ...], length: float) -> Problem:
    return with_form(problem, softened(weak_form(problem), np.array(jumps), length))


@cached_on_owner
def _smeared_problem(equation: Equation, cases: Cases | None) -> Problem:
    """The levelled problem, with each force in a point spread over about the cells there."""
    discretisation = equation.discretisation
    problem = levelled_problem(discretisation)
    form, original = weak_form(problem), discretisation.form
    parts = (*original.point_loads, *original.pins)
    counterparts: dict[object, Any] = dict(zip(parts, (*form.point_loads, *form.pins)))
    found = concentrations(equation) if cases is None else concentrations_for(equation, cases)
    spreads = {
        counterparts[own.part]: [_spread(discretisation, *at, own.follows) for at in zip(own.points, own.cell_sizes)]
        for own in found
        if not isinstance(own.part, Condition) or form.domain.is_few_points(own.part.on)
    }
    return with_form(problem, smeared(form, spreads)) if spreads else problem


def _spread(discretisation: Discretisation, centre: np.ndarray, cell_size: float, follows: bool) -> Spread:
    form, mesh = discretisation.form, discretisation.initial
    space = space_of(discretisation.assembler, "spread a force")
    share = discretisation.degree**-0.5
    radius = share * cell_size
    volume = 0.0
    for piece in pieces_of(space, whole_domain(form)):
        patch = space.patch(piece, mesh, Rule(SPREAD_POINTS))
        is_inside = patch.mask(piece.terms[0])
        volume += float(
            patch.integral(gaussian(patch.points, centre, radius) * (1 if is_inside is None else is_inside))
        )
    return Spread(centre, radius, share, volume, MaterialPoints(form, centre[None], follows))


def has_same_matrix(surrogate: WeakForm, form: WeakForm) -> bool:
    """Springs are all that a surrogate adds to the matrix."""
    return sum(term.has_blocks for term in surrogate.terms) == sum(term.has_blocks for term in form.terms)
