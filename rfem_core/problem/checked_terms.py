"""Terms as the core uses them: traced, checked and fixed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rfem_core.mesh.names import Place
from rfem_core.problem.bells import Bell
from rfem_core.problem.coefficients import Point, SecondDerivative, Separable, coefficient_value, factor_value
from rfem_core.problem.dirichlet import Condition, conditions_on
from rfem_core.problem.norms import norm_coefficients, without_zeros
from rfem_core.problem.parameters import ParameterDict
from rfem_core.problem.pointwise import Pointwise
from rfem_core.problem.revolution import revolved, with_hoop_strain
from rfem_core.problem.terms import (
    Blocks,
    Coefficients,
    Elasticity,
    Mass,
    Neumann,
    PointLoad,
    Requirements,
    Robin,
    Source,
    Term,
)
from rfem_core.util import ops
from rfem_core.util.arrays import Array
from rfem_core.util.errors import RfemError

# Mirrored entries may differ by this share of their own size, and by this share of the largest entry.
ASYMMETRY = 1e-10
ASYMMETRY_FLOOR = 1e-15


class Factor(NamedTuple):
    """A function of one coordinate. If it is given as w'', there are `w` and its `slope` too."""

    value: Pointwise[Array]
    w: Pointwise[Array] | None = None
    slope: Pointwise[Array] | None = None


@dataclass(frozen=True, eq=False)
class CheckedTerm:
    """A term with its `region` and `on`. `coefficients(points, p)` gives its `blocks` and `loads` at points (d, n).

    Each array then ends in an axis of points, which has length 1 unless `coefficients.varies`. If it `uses_normal`,
    the outward normals follow the points, in an array of shape (2 d, n).
    """

    label: str
    region: Place
    on: Place
    coefficients: Pointwise[Coefficients]
    requirements: Pointwise[Requirements]
    # Whether only the assembled matrix can show that the term leaves the problem coercive.
    may_be_indefinite: bool
    # For elasticity, "strain" or "stress".
    plane: str | None
    # The load as a sum of products, with one factor for each axis; empty if it is not given so.
    products: tuple[tuple[Factor, ...], ...]
    # For a Robin term, the value of each component at which it lets nothing through.
    ambient: tuple[Condition, ...] = ()
    # After the coordinates, its functions may take the outward normal, and then 1 or 0 for whether each of some other
    # terms acts. It `is_uniform` if they depend on those alone.
    uses_normal: bool = False
    masks: tuple[CheckedTerm, ...] = ()
    is_uniform: bool = False
    # On a body of revolution, the coefficients without their factor 2 pi r.
    unweighted: Pointwise[Coefficients] | None = None
    # A weight for its loads, which are otherwise uniform.
    bell: Bell | None = None
    # For a load in points: their coordinates, or their name.
    at: np.ndarray | Place = None
    # For a general term, what takes the place of its coefficients in the norm; see `problem.norms`.
    norm: Pointwise[Coefficients] | None = None
    # Whether its blocks belong to m(u, v), and not to a(u, v).
    is_mass: bool = False

    @property
    def varies(self) -> bool:
        """Whether its coefficients vary within a straight cell, or a flat face."""
        return self.coefficients.varies and not self.is_uniform

    @cached_property
    def acts_on_value(self) -> bool:
        """Whether adding a constant to u can change its part of a(u, v)."""
        blocks = [key for key in self.coefficients.shapes.blocks if key[1] == 0]
        return any(not self.coefficients.is_always_zero.blocks[key].all() for key in blocks)

    @property
    def has_blocks(self) -> bool:
        return bool(self.coefficients.shapes.blocks)

    @cached_property
    def has_loads(self) -> bool:
        """A Robin term with an ambient value of zero has none."""
        loads = self.coefficients.shapes.loads
        if loads and self.has_blocks:
            return not all(self.coefficients.is_always_zero.loads[a].all() for a in loads)
        return bool(loads)

    @property
    def derivatives(self) -> set[int]:
        """Which of the value (0) and the derivatives (1 to d) it uses."""
        blocks, loads = self.coefficients.shapes
        return {a for pair in blocks for a in pair} | set(loads)


class Setting(NamedTuple):
    """What tracing a function needs to know of its problem."""

    components: int
    dimension: int
    names: Sequence[str]
    is_axisymmetric: bool = False


def checked_term(term: Term, setting: Setting) -> CheckedTerm:
    m, d, names, _ = setting
    what = f"The term {term!r}"
    kind = type(term.facing(np.eye(d)[0]))
    if kind.blocks is Term.blocks and kind.loads is Term.loads:
        raise RfemError(f"{what} adds nothing. Give its class a method `blocks` or `loads`, with just that name.")
    uses_normal = _uses_normal(term, setting, what)
    inputs = 2 * d if uses_normal else d

    def placed(z: Array) -> tuple[Term, Point]:
        if uses_normal:
            return term.facing(z[d:]), z[:d]
        return (term if term.on is None else term.facing(np.eye(d)[0])), z

    unweighted = coefficients = Pointwise(lambda z, p: _coefficients(*placed(z), p, m), inputs, names, what, d)
    if term.general:
        unweighted = coefficients = without_zeros(coefficients)
    is_revolved = setting.is_axisymmetric and not isinstance(term, PointLoad)
    if is_revolved:
        if isinstance(term, Elasticity):
            unweighted = with_hoop_strain(unweighted, term.plane)
        coefficients = revolved(unweighted)
    may_be_indefinite = bool(coefficients.shapes.blocks) and not (term.coercive or term.general)

    def requirements(z: Array, p: ParameterDict) -> Requirements:
        own, x = placed(z)
        tests = {message: all_true(passed) for message, passed in own.requirements(x, p, m).items()}
        if may_be_indefinite:
            message = (
                "the form is not symmetric; if it is meant to change when u and v are swapped, give it general=True"
            )
            tests[message] = _is_symmetric(coefficients.at(z, p).blocks)
        return tests

    products = () if is_revolved else _products(term)
    return CheckedTerm(
        label=repr(term),
        region=term.region,
        on=term.on,
        coefficients=coefficients,
        requirements=Pointwise(requirements, inputs, names, what),
        may_be_indefinite=may_be_indefinite,
        plane=term.plane if isinstance(term, Elasticity) else None,
        products=tuple(tuple(_factor(f, names, what) for f in factors) for factors in products),
        ambient=conditions_on(term.on, term.ambient, m, d, names) if isinstance(term, Robin) else (),
        uses_normal=uses_normal,
        is_uniform=uses_normal and not coefficients.depends_on(slice(d)),
        unweighted=unweighted if is_revolved else None,
        at=point_or_name(term.at, d, repr(term)) if isinstance(term, PointLoad) else None,
        norm=norm_coefficients(coefficients, term.on is not None) if term.general else None,
        is_mass=isinstance(term, Mass),
    )


def _uses_normal(term: Term, setting: Setting, what: str) -> bool:
    if term.on is None or type(term).facing is Term.facing:
        return False
    m, d, names, _ = setting

    def of_normal(normal: Array, p: ParameterDict) -> Coefficients:
        return _coefficients(term.facing(normal), jnp.full(d, 0.5), p, m)

    return Pointwise(of_normal, d, names, what).varies


def point_or_name(given: Any, dimension: int, owner: str) -> np.ndarray | Place:
    """In 2D and 3D, a whole number is that of a physical point."""
    if isinstance(given, str) or (isinstance(given, int) and dimension > 1):
        return given
    try:
        point = np.array(given, float).reshape(dimension)
    except (TypeError, ValueError):
        point = np.full(1, np.nan)
    if not np.isfinite(point).all():
        raise RfemError(f"{owner} needs a point with {dimension} coordinates, or the name of a physical point.")
    return point


def added_term(label: str, region: Place, on: Place, coefficients: Pointwise[Coefficients], **more: Any) -> CheckedTerm:
    """A term that the core adds, and that needs no check."""
    none: Pointwise[Requirements] = Pointwise(lambda x, p: {}, coefficients.dimension, coefficients.names, label)
    return CheckedTerm(label, region, on, coefficients, none, may_be_indefinite=False, plane=None, products=(), **more)


def place_marker(label: str, region: Place, on: Place, dimension: int) -> CheckedTerm:
    """A term that adds nothing, by which a space finds the quadrature points of a place."""
    return added_term(label, region, on, Pointwise(lambda x, p: Coefficients({}, {}), dimension, (), label))


def all_true(passed: Any) -> Array:
    return ops.namespace(passed).asarray(passed, bool).all()


def _coefficients(term: Term, x: Point, p: ParameterDict, m: int) -> Coefficients:
    orders = range(1 + len(x))
    blocks = {}
    for key, given in _checked_keys(term, "blocks", term.blocks(x, p, m), [(a, b) for a in orders for b in orders]):
        block = coefficient_value(given, x, p, f"Block {key} of {term!r}", (), (m, m))
        blocks[key] = block if block.ndim else block * np.eye(m)
    loads = {}
    for key, given in _checked_keys(term, "loads", term.loads(x, p, m), orders):
        shape = (m,) if m > 1 else ()
        loads[key] = coefficient_value(given, x, p, f"Load {key} of {term!r}", shape).reshape(m)
    return Coefficients(blocks, loads)


def _checked_keys(term: Term, method: str, given: object, allowed: Sequence[Any]) -> list[tuple[Any, Any]]:
    if not isinstance(given, Mapping) or not all(key in allowed for key in given):
        found = f"the keys {list(given)}" if isinstance(given, Mapping) else repr(given)
        raise RfemError(
            f"`{method}` of {term!r} must return a dict with keys from {allowed[0]} to {allowed[-1]}, where 0 is "
            f"the value and a is the derivative along axis a; got {found}."
        )
    return list(given.items())


def _is_symmetric(blocks: Blocks) -> Array:
    xp = ops.namespace(blocks)
    entries = xp.stack(list(blocks.values()))
    mirrored = xp.stack([blocks.get((b, a), 0 * block).T for (a, b), block in blocks.items()])
    allowed = ASYMMETRY * (abs(entries) + abs(mirrored)) + ASYMMETRY_FLOOR * abs(entries).max()
    return (abs(entries - mirrored) <= allowed).all()


def _products(term: Term) -> Sequence[Sequence[Any]]:
    """A subclass that writes its own loads is taken at its word, and not for a product."""
    data = None
    if isinstance(term, Source) and type(term).loads is Source.loads:
        data = term.f
    elif isinstance(term, Neumann) and type(term).loads is Neumann.loads:
        data = term.g
    if isinstance(data, SecondDerivative):
        return [(data,)]
    return data.products if isinstance(data, Separable) else ()


def _factor(given: Any, names: Sequence[str], what: str) -> Factor:
    def of_one_coordinate(function: Any) -> Pointwise[Array]:
        return Pointwise(lambda x, p: factor_value(function, x[0], p), 1, names, what)

    if not isinstance(given, SecondDerivative):
        return Factor(of_one_coordinate(given))
    return Factor(of_one_coordinate(given), of_one_coordinate(given.w), of_one_coordinate(jax.grad(given.w)))
