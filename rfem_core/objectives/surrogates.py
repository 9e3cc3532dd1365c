"""Surrogates: problems that stand in for the user's while its mesh is chosen.

Point forces and jumps in Dirichlet data have infinite energy, so they are spread out. A flow gets artificial diffusion,
which widens its layers until a coarse mesh resolves them.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array, Scalar
from rfem_core.equations.base import Equation
from rfem_core.equations.choice import equation_like
from rfem_core.equations.jumps import jumps_of
from rfem_core.estimates.point_forces import PointForce, point_forces_of
from rfem_core.fem.quadrature import Rule
from rfem_core.form.geometry import MaterialPoints
from rfem_core.form.norms import flows
from rfem_core.form.supports import Condition
from rfem_core.form.terms import CheckedTerm, Mollifier, added_term, gaussian
from rfem_core.form.weak_form import WeakForm, whole_domain
from rfem_core.kernels.case import Case, Key, Point
from rfem_core.kernels.pointwise import Pointwise
from rfem_core.mesh.names import OnAxis
from rfem_core.problem.terms import Coefficients
from rfem_core.util.caching import cached_on_owner

SOFT_SHARE = 0.1  # a jump is spread over this share of h / degree^2, for the face of size h beside it
SPREAD_POINTS = 6  # the points along an axis of a cell that integrate a mollifier of its size
MAX_JUMPS = 8  # the stiffness of the springs is taken from the material at up to so many jumps
DIFFUSION_FACTOR = Key("factor on the diffusion")  # the entry of a case by which the diffusion is multiplied


def minimised_equation(
    equation: Equation, cases: Iterable[Case], point_forces: Sequence[PointForce] | None = None
) -> Equation:
    """Return the equation whose energy is fit to choose the mesh for these cases.

    Its solution lacks the offset of the boundary data, its point forces are mollified, and its jumps are softened.
    By default the point forces are those that act at the defaults or at an end of the ranges.
    """
    form = _usual_surrogate(equation) if point_forces is None else _without_point_forces(equation, point_forces)
    # The residual at a jump does not fall as the cells shrink, so it draws no nodes.
    for case in cases if equation.minimises_energy else ():
        jumps = jumps_of(equation, case)
        if len(jumps.sizes):
            length = SOFT_SHARE * jumps.widths.min() / equation.degree**2
            return equation_like(equation, _softened(form, tuple(map(tuple, jumps.points.tolist())), length))
    return equation_like(equation, form)


@cached_on_owner
def _usual_surrogate(equation: Equation) -> WeakForm:
    return _without_point_forces(equation, point_forces_of(equation))


def _without_point_forces(equation: Equation, point_forces: Sequence[PointForce]) -> WeakForm:
    """Return the form without its offset, and with each force in a point spread over about the cells there."""
    form, original = equation.form_without_offset, equation.form
    parts: list[CheckedTerm | Condition] = [*form.point_loads, *form.pins]
    counterparts = dict(zip((*original.point_loads, *original.pins), parts))
    spreads = {
        counterparts[force.part]: [_spread(equation, force, *at) for at in zip(force.points, force.cell_sizes)]
        for force in point_forces
        if not isinstance(force.part, Condition) or form.domain.is_few_points(force.part.on)
    }
    return _mollified(form, spreads) if spreads else form


def _spread(equation: Equation, force: PointForce, centre: np.ndarray, cell_size: float) -> Spread:
    form, mesh = equation.form, equation.initial
    share = equation.degree**-0.5
    radius = share * cell_size
    volume = 0.0
    for piece in equation.space.pieces_at(whole_domain(form)):
        patch = piece.patch(mesh, Rule(SPREAD_POINTS))
        is_inside = patch.mask(piece.terms[0])
        density = gaussian(patch.points, centre, radius) * (1 if is_inside is None else is_inside)
        volume += float(patch.integral(density))
    return Spread(centre, radius, share, volume, MaterialPoints(form, centre[None], force.follows, [force.path]))


def has_same_matrix(surrogate: WeakForm, form: WeakForm) -> bool:
    """Return whether a surrogate has the matrix of its form. It can only add terms, which are springs."""
    return sum(term.has_blocks for term in surrogate.terms) == sum(term.has_blocks for term in form.terms)


class Spread(NamedTuple):
    """The mollifier of a point force. `share` is its radius over a cell's size, and `volume` is its integral."""

    centre: Float[Array, " d"]
    radius: Scalar
    share: float
    volume: Scalar
    material_points: MaterialPoints

    def at(self, p: Case) -> Spread:
        [centre], [growth] = self.material_points(p)
        return self._replace(centre=centre, radius=growth * self.radius, volume=growth ** len(centre) * self.volume)

    def density(self, x: Point) -> Array:
        return gaussian(x, self.centre, self.radius) / self.volume


def _mollified(form: WeakForm, spreads: Mapping[CheckedTerm | Condition, Sequence[Spread]]) -> WeakForm:
    """Return the form with a source of the same total for each of these loads, and springs for each of these pins."""
    added: list[CheckedTerm] = []
    for part, at_points in spreads.items():
        if isinstance(part, CheckedTerm):
            added += [_source(part, spread) for spread in at_points]
        else:
            added.append(_springs(form, part, at_points))
    return dataclasses.replace(
        form,
        terms=(*form.terms, *added),
        point_loads=tuple(load for load in form.point_loads if load not in spreads),
        pins=tuple(pin for pin in form.pins if pin not in spreads),
        outputs={},
    )


def _source(load: CheckedTerm, spread: Spread) -> CheckedTerm:
    def amplitude(x: Point, p: Case) -> Coefficients:
        placed = spread.at(p)
        return Coefficients(
            {}, {0: load.coefficients.at(placed.centre, p | load.coefficients.example.fields).loads[0] / placed.volume}
        )

    shape: Pointwise[Any] = load.coefficients.derived(lambda x, p: spread.at(p)[:2])
    mollifier = Mollifier(load.coefficients.derived(amplitude), shape, spread.share, spread.material_points.near)
    return added_term(load.label, None, None, mollifier)


def _springs(form: WeakForm, pin: Condition, spreads: Sequence[Spread]) -> CheckedTerm:
    """Return a bed of springs about as stiff as the material under it: k radius^(d - 2) in all."""
    direction = np.eye(form.components)[pin.component]
    stiffness = _stiffness_near(form, np.array([spread.centre for spread in spreads]))

    def coefficients(x: Point, p: Case) -> Coefficients:
        placed = [spread.at(p) for spread in spreads]
        rates = [stiffness(p) * spread.radius ** (form.dimension - 2) * spread.density(x) for spread in placed]
        pull = ops.total(rate * pin.data.at(spread.centre, p) for rate, spread in zip(rates, placed))
        return Coefficients({(0, 0): ops.total(rates) * np.diag(direction)}, {0: pull * direction})

    return added_term(pin.label, None, None, pin.data.derived(coefficients))


@cached_on_owner
def _softened(form: WeakForm, jumps: tuple[tuple[float, ...], ...], length: float) -> WeakForm:
    """Return the form with a spring in place of each Dirichlet condition: k du/dn = (k / length) (g - u).

    That spreads a jump of g over about that length, so its energy is finite. Farther off, the solutions are alike.
    """
    springs = []
    on_axis = tuple(condition for condition in form.conditions if isinstance(condition.on, OnAxis))
    stiffness = _stiffness_near(form, np.array(jumps[:MAX_JUMPS]))
    for condition in form.conditions:
        holding = dataclasses.replace(condition, on=form.holding_place(condition))
        if condition not in on_axis and form.domain.has_faces(holding.on):
            springs.append(_spring(form, holding, lambda p: stiffness(p) / length))
    return dataclasses.replace(form, terms=(*form.terms, *springs), conditions=on_axis, outputs={})


def _stiffness_near(form: WeakForm, jumps: np.ndarray) -> Callable[[Case], Array]:
    """Return k(p): the least, over the jumps, of the largest coefficient of a squared derivative there."""
    terms = [term for term in form.terms if term.on is None and term.has_blocks]
    places = []
    for jump in jumps:
        distances = [np.linalg.norm(form.samples(term).points - jump, axis=1) for term in terms]
        least = min(gaps.min() for gaps in distances)
        nearest = [(term, gaps.argmin()) for term, gaps in zip(terms, distances) if gaps.min() == least]
        places.append([(term, form.samples(term).points[index]) for term, index in nearest])

    def largest(term: CheckedTerm, x: np.ndarray, p: Case) -> Array:
        blocks = term.coefficients.at(x, p | form.defaults.fields).blocks
        return ops.stack([np.zeros(()), *(block.max() for (a, b), block in blocks.items() if a == b > 0)]).max()

    return lambda p: ops.stack([ops.total(largest(term, x, p) for term, x in acting) for acting in places]).min()


def _spring(form: WeakForm, condition: Condition, rate: Callable[[Case], Array]) -> CheckedTerm:
    direction = np.eye(form.components)[condition.component]

    def coefficients(x: Point, p: Case) -> Coefficients:
        h = rate(p)
        return Coefficients({(0, 0): h * np.diag(direction)}, {0: h * condition.data.at(x, p) * direction})

    return added_term(
        condition.label, None, condition.on, form.function(coefficients, condition.label), ambient=(condition,)
    )


@cached_on_owner
def with_diffusion_factor(form: WeakForm) -> WeakForm:
    """Return the form whose diffusion is multiplied by the case's `DIFFUSION_FACTOR`, if it has a flow."""
    defaults = form.defaults | {DIFFUSION_FACTOR: np.ones(())}

    def scaled(function: Pointwise[Coefficients]) -> Pointwise[Coefficients]:
        def coefficients(x: Point, p: Case) -> Coefficients:
            blocks, loads = function.at(x, p)
            factor = p[DIFFUSION_FACTOR]
            return Coefficients({key: factor * block if all(key) else block for key, block in blocks.items()}, loads)

        return function.derived(coefficients, example=defaults)

    def changed(term: CheckedTerm) -> CheckedTerm:
        if (
            term.on is not None
            or not any(map(all, term.coefficients.shapes.blocks))
            or not flows(form)
            or form.is_nonlinear
        ):
            return term
        norm = None if term.norm is None else scaled(term.norm)
        return dataclasses.replace(term, coefficients=scaled(term.coefficients), norm=norm)

    return dataclasses.replace(form, defaults=defaults, terms=tuple(map(changed, form.terms)))
