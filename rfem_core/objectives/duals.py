"""The dual problem of an output Q: a(v, z) = Q'(v) for all v, with zero Dirichlet data (Becker and Rannacher, 2001).

Q' is taken at a linearisation point, which the case holds: a polynomial that is fitted to the solution, or its state in
one point. One that followed the mesh would let the optimiser change the problem.

A value in a point and a gradient on a boundary would give z infinite energy, so they are averaged with mollifiers.
For a reaction there is no load, and z is 1 on the support.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.equations.base import Equation
from rfem_core.estimates.point_forces import cell_sizes_at
from rfem_core.fem.patch import true_weights
from rfem_core.fem.quadrature import Rule
from rfem_core.form.geometry import MaterialPoints
from rfem_core.form.norms import norm_coefficients
from rfem_core.form.outputs import CheckedOutput, Kind
from rfem_core.form.points import points_of
from rfem_core.form.supports import Condition, Roller
from rfem_core.form.terms import CheckedTerm, Mollifier, added_term, gaussian
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case, Key, Point
from rfem_core.kernels.pointwise import Pointwise
from rfem_core.mesh.names import LowerGroup, NodeAt
from rfem_core.outputs.maxima import maximum
from rfem_core.outputs.sampling import Function, quantity_at, state_on, state_quantity
from rfem_core.problem.terms import Coefficients

FIT_DEGREES = {1: 2, 2: 2, 3: 1}  # of the polynomial that is fitted to the solution, by dimension
RIDGE = 1e-9  # of the trace: what is added to the diagonal in that fit, which a flat boundary makes singular
MAX_MOLLIFIERS = 16  # the most that cover a boundary
MIN_WEIGHT = 1e-12  # where those sum to less, the point of the boundary that they stand for does not matter


@dataclasses.dataclass(frozen=True)
class MollifierRadius:
    """The radius over which an output in a point is averaged, as a share of h / sqrt(degree)."""

    for_value: float = 0.25
    for_gradient: float = 0.15
    in_3d: float = 0.4  # a narrower mollifier takes too many points
    for_residual: float = 0.7  # a share of h itself, since a residual sees only what the cells resolve

    def share_of_cell(self, output: CheckedOutput, equation: Equation) -> float:
        if not equation.minimises_energy or equation.form.has_fields:
            return self.for_residual
        share = self.for_gradient if output.quantity.uses_gradient else self.for_value
        return (self.in_3d if equation.form.dimension == 3 else share) / math.sqrt(equation.degree)


class Linearisation(NamedTuple):
    """A linearisation point. `state[k]` holds the coefficients of monomial k in D_a u.

    The other fields place the mollifier of an output in a point, and are zero for an integral.
    """

    centre: Float[Array, " d"]
    normal: Float[Array, " d"]
    radius: Array
    state: Float[Array, "monomials inputs"]
    fields: Case  # for an output in a point, the jets there of the fields that it reads


def is_pointwise(output: CheckedOutput) -> bool:
    return output.kind in (Kind.AT_POINT, Kind.MAXIMUM)


class Lineariser:
    """Finds the linearisation point of one output. A case holds it under `key`, and `zero` has its shapes."""

    def __init__(self, output: CheckedOutput, equation: Equation) -> None:
        form = equation.form
        self.output = output
        self.equation = equation
        self.is_fitted = not is_pointwise(output) and not output.quantity.is_linear
        d = form.dimension
        self.radius_share = MollifierRadius().share_of_cell(output, equation)
        degree = FIT_DEGREES[d] if self.is_fitted else 0
        self._powers = [powers for powers in itertools.product(range(degree + 1), repeat=d) if sum(powers) <= degree]
        points = form.samples(output.place).points
        self._middle = points.mean(0)
        self._extent = np.ptp(points, axis=0).max() or 1.0
        self.key = Key("linearisation point", output.name)
        state = np.zeros((len(self._powers), (1 + d) * form.components))
        fields = Case({key: form.defaults[key] for key in output.quantity.slopes.fields if is_pointwise(output)})
        self.zero = Linearisation(np.zeros(d), np.zeros(d), np.zeros(()), state, fields)

    def monomials(self, x: Float[Array, "d ..."]) -> Float[Array, "monomials ..."]:
        scaled = [(x[a] - middle) / self._extent for a, middle in enumerate(self._middle)]
        return ops.stack(
            [ops.product([1 + 0 * x[0], *(t**k for t, k in zip(scaled, powers) if k)]) for powers in self._powers]
        )

    def at(self, function: Function) -> Linearisation:
        """Return the linearisation point for a solution."""
        if is_pointwise(self.output):
            return self._at_point(function)
        return self.zero._replace(state=self._fitted(function)) if self.is_fitted else self.zero

    def _at_point(self, function: Function) -> Linearisation:
        if self.output.kind is Kind.MAXIMUM:
            _, centre, normal, _ = maximum(self.output.place, self.output.quantity, function)
        else:
            centre, normal = points_of(self.output, function.mesh, function.case)[0], self.zero.normal
        initial = function.mesh.placed_alike(self.equation.initial)
        _, cells, shares = (jax.device_put(initial) if ops.on_jax(centre) else initial).holding(centre[None])
        radius = self.radius_share * (shares * ops.take(initial.sizes(), cells)).sum()
        fields = Case({key: function.case[key].jets_at(centre) for key in self.zero.fields})
        if self.output.quantity.is_linear:
            return Linearisation(centre, normal, radius, self.zero.state, fields)
        state = quantity_at(centre[None], state_quantity(function.space.form), function)
        return Linearisation(centre, normal, radius, state.reshape(1, -1), fields)

    def _fitted(self, function: Function) -> Array:
        """Fit the polynomial to the solution and its gradient, by least squares over the output's place."""
        space, form = function.space, function.space.form
        grams, moments = [], []
        for piece in space.pieces_at(self.output.place):
            patch = piece.patch(function.mesh, Rule(space.degree + 2))
            weights = true_weights(form, patch, self.output.place)
            monomials = self.monomials(patch.points)
            rows = ops.stack(
                [*(monomials * weights), *monomials, *state_on(patch, function, self.output.quantity.orders)]
            )
            rows = rows.reshape(len(rows), -1)
            products = rows[: len(monomials)] @ rows[len(monomials) :].T
            grams.append(products[:, : len(monomials)])
            moments.append(products[:, len(monomials) :])
        gram = ops.total(grams)
        return ops.namespace(gram).linalg.solve(gram + RIDGE * gram.trace() * np.eye(len(gram)), ops.total(moments))


def dual_form(form: WeakForm, lineariser: Lineariser) -> WeakForm:
    output = lineariser.output
    defaults = form.defaults | {lineariser.key: lineariser.zero}
    zero = form.function(lambda x, p: np.zeros(()), output.label)

    def at_rest(supports: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(dataclasses.replace(support, data=zero, is_zero=True) for support in supports)

    dual = dataclasses.replace(
        form,
        name=f"{form.name}, dual to {output.name}",
        defaults=defaults,
        terms=tuple(_transposed(_without_loads(term)) for term in form.terms if term.has_blocks),
        conditions=at_rest(form.conditions),
        pins=at_rest(form.pins),
        rollers=at_rest(form.rollers),
        point_loads=(),
        exact_solution=None,
        has_zero_boundary_data=False,
        allows_offset=False,
        outputs={},
        sources=(),
    )
    if output.kind is Kind.REACTION:
        return _displaced(dual, output, zero)
    return dataclasses.replace(dual, terms=(*dual.terms, _load(form, lineariser, defaults)))


def _without_loads(term: CheckedTerm) -> CheckedTerm:
    if not term.has_loads:  # of a nonlinear term, this leaves the tangent
        return term if term.law is None else dataclasses.replace(term, law=None, ambient=())
    coefficients = term.coefficients.derived(lambda x, p: Coefficients(term.coefficients.at(x, p).blocks, {}))
    norm = term.norm and norm_coefficients(coefficients, term.on is not None)
    return dataclasses.replace(term, coefficients=coefficients, norm=norm, products=(), ambient=())


def _transposed(term: CheckedTerm) -> CheckedTerm:
    def coefficients(x: Point, p: Case) -> Coefficients:
        return Coefficients({(b, a): block.T for (a, b), block in term.coefficients.at(x, p).blocks.items()}, {})

    if term.norm is None:
        return term
    return dataclasses.replace(term, coefficients=term.coefficients.derived(coefficients))


def _displaced(dual: WeakForm, output: CheckedOutput, zero: Pointwise[Array]) -> WeakForm:
    """Return the dual of a reaction, whose Dirichlet data are 1 on the support."""
    one: Pointwise[Array] = zero.derived(lambda x, p: np.ones(()))
    conditions, pins, rollers = list(dual.conditions), list(dual.pins), list(dual.rollers)
    for support, place in output.shares:
        if isinstance(support, Roller):
            rollers.append(Roller(place, zero, False, np.eye(dual.components)[output.component]))
        elif support.component == output.component:
            (pins if isinstance(place, NodeAt | LowerGroup) else conditions).append(
                Condition(place, output.component, one, False)
            )
    return dataclasses.replace(dual, conditions=tuple(conditions), pins=tuple(pins), rollers=tuple(rollers))


class _Average(NamedTuple):
    """The weight of a point in the domain, and the point and the normal at which the quantity is taken for it."""

    weight: Array | float
    point: Array
    normal: Array


def _layer(form: WeakForm, lineariser: Lineariser) -> Callable[[Point, Case], _Average]:
    """Return the average over a layer along the output's boundary, which mollifiers cover.

    Their centres are found by farthest-point sampling.
    """
    points, _, normals = form.samples(lineariser.output.place)
    assert normals is not None
    sizes = cell_sizes_at(lineariser.equation.initial, points)
    least_radius = float(np.median(sizes)) / np.sqrt(lineariser.equation.degree)
    chosen = [0]
    gaps = np.linalg.norm(points - points[0], axis=1)
    while len(chosen) < MAX_MOLLIFIERS and gaps.max() > least_radius:
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
    radius = max(gaps.max(), least_radius)

    material_points = MaterialPoints(form, points[chosen], follows=True)

    def average(x: Point, p: Case) -> _Average:
        centres, growth = material_points(p)
        weights = jnp.stack([gaussian(x, centre, factor * radius) for centre, factor in zip(centres, growth)])
        shares = weights / (weights.sum() + MIN_WEIGHT)
        return _Average(weights.sum(), shares @ centres + (1 - shares.sum()) * centres[0], shares @ normals[chosen])

    return average


def _load(form: WeakForm, lineariser: Lineariser, defaults: Case) -> CheckedTerm:
    """Return the term Q'(v). Its size does not matter, since each dual is weighted by its error."""
    output, quantity, d = lineariser.output, lineariser.output.quantity, form.dimension
    key = lineariser.key
    is_layer = output.place.on is not None and quantity.uses_gradient and not is_pointwise(output)
    is_in_place = not is_layer and not is_pointwise(output)
    layer = _layer(form, lineariser) if is_layer else None
    uses_normal = is_in_place and quantity.uses_normal
    first_mask = d * (1 + uses_normal)

    def coefficients(z: Array, p: Case) -> Coefficients:
        x, linearisation = z[:d], p[key]
        if is_in_place:
            normal = z[d:first_mask] if uses_normal else linearisation.normal
            average = _Average(2 * np.pi * x[0] if form.is_axisymmetric else 1.0, x, normal)
        elif layer is not None:
            average = layer(x, p)
        else:
            average = _Average(1.0, linearisation.centre, linearisation.normal)
        fit = linearisation.state
        state = lineariser.monomials(average.point) @ fit if lineariser.is_fitted else fit[0]
        inputs = [*average.point, *(average.normal if quantity.uses_normal else ()), *list(z)[first_mask:], *state]
        slopes = quantity.slopes.at(jnp.stack(inputs), p | linearisation.fields)
        if not quantity.is_linear:  # it may have no slope, as the von Mises stress has none at zero
            slopes = jnp.where(jnp.isfinite(slopes), slopes, 0.0)
        return Coefficients({}, {a: average.weight * slopes[a] for a in quantity.orders})

    function = quantity.function.derived(coefficients, dimension=first_mask + len(quantity.masks), example=defaults)
    if is_pointwise(output):
        shape = Pointwise(lambda x, p: (p[key].centre, p[key].radius), d, defaults, output.label)
        initial = lineariser.equation.initial
        near = form.samples(output.place).points if output.at is None else initial.points_at(output.at)
        near_points = MaterialPoints(form, np.asarray(near), not isinstance(output.at, np.ndarray), [output.path]).near
        function = Mollifier(function, shape, lineariser.radius_share, near_points)
    return added_term(
        output.label,
        output.place.region,
        output.place.on if is_in_place else None,
        function,
        uses_normal=uses_normal,
        masks=quantity.masks,
        is_uniform=not (function.depends_on(slice(d)) or function.fields),
    )
