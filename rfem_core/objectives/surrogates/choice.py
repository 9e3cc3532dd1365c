"""Which surrogate, if any, stands in for a problem while its mesh is chosen."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from rfem_core.equations.base import Equation
from rfem_core.equations.choice import equation_like
from rfem_core.equations.jumps import jumps_of
from rfem_core.estimates.point_forces import PointForce, point_forces_of
from rfem_core.fem.quadrature import Rule
from rfem_core.form.material_points import MaterialPoints
from rfem_core.form.mollifier import gaussian
from rfem_core.form.supports import Condition
from rfem_core.form.weak_form import WeakForm, whole_domain
from rfem_core.kernels.case import Case
from rfem_core.objectives.surrogates.jumps import softened
from rfem_core.objectives.surrogates.point_forces import Spread, mollified
from rfem_core.util.caching import cached_on_owner

# A jump is spread over this share of the face beside it on the initial mesh, divided by the square of the degree.
SOFT_SHARE = 0.1
# The points along an axis of a cell that integrate a bell of its size.
SPREAD_POINTS = 6


def minimised_equation(
    equation: Equation, cases: Iterable[Case], point_forces: Sequence[PointForce] | None = None
) -> Equation:
    """Return the equation whose energy is fit to choose the mesh for these cases.

    Its solution lacks the offset of the boundary data, its point forces are mollified, and its jumps are softened.
    By default the point forces are those that act at the defaults or at an end of the ranges.
    """
    form = _usual_surrogate(equation) if point_forces is None else _without_point_forces(equation, point_forces)
    # The residual at a jump does not fall as the cells shrink, so it draws no nodes.
    for case in () if equation.form.is_general else cases:
        jumps = jumps_of(equation, case)
        if len(jumps.sizes):
            length = SOFT_SHARE * jumps.widths.min() / equation.degree**2
            return equation_like(equation, _softened(form, tuple(map(tuple, jumps.points.tolist())), length))
    return equation_like(equation, form)


@cached_on_owner
def _softened(form: WeakForm, jumps: tuple[tuple[float, ...], ...], length: float) -> WeakForm:
    return softened(form, np.array(jumps), length)


@cached_on_owner
def _usual_surrogate(equation: Equation) -> WeakForm:
    return _without_point_forces(equation, point_forces_of(equation))


def _without_point_forces(equation: Equation, point_forces: Sequence[PointForce]) -> WeakForm:
    """Return the form without its offset, and with each force in a point spread over about the cells there."""
    form, original = equation.form_without_offset, equation.form
    counterparts: dict[object, Any] = dict(
        zip((*original.point_loads, *original.pins), (*form.point_loads, *form.pins))
    )
    spreads = {
        counterparts[force.part]: [_spread(equation, *at, force.follows) for at in zip(force.points, force.cell_sizes)]
        for force in point_forces
        if not isinstance(force.part, Condition) or form.domain.is_few_points(force.part.on)
    }
    return mollified(form, spreads) if spreads else form


def _spread(equation: Equation, centre: np.ndarray, cell_size: float, follows: bool) -> Spread:
    form, mesh = equation.form, equation.initial
    space = equation.space
    share = equation.degree**-0.5
    radius = share * cell_size
    volume = 0.0
    for piece in space.pieces_at(whole_domain(form)):
        patch = piece.patch(mesh, Rule(SPREAD_POINTS))
        is_inside = patch.mask(piece.terms[0])
        volume += float(
            patch.integral(gaussian(patch.points, centre, radius) * (1 if is_inside is None else is_inside))
        )
    return Spread(centre, radius, share, volume, MaterialPoints(form, centre[None], follows))


def has_same_matrix(surrogate: WeakForm, form: WeakForm) -> bool:
    """Springs are all that a surrogate adds to the matrix."""
    return sum(term.has_blocks for term in surrogate.terms) == sum(term.has_blocks for term in form.terms)
