"""From a `Term` to a `CheckedTerm`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.form.norms import norm_coefficients, without_zeros
from rfem_core.form.points import Location, location_of
from rfem_core.form.supports import conditions_on
from rfem_core.form.terms import CheckedTerm, Factor, added_term, all_true
from rfem_core.kernels.case import Case, Point
from rfem_core.kernels.pointwise import Output, Pointwise
from rfem_core.problem.anisotropy import AnisotropicElasticity, as_tensor, stiffness_of
from rfem_core.problem.coefficients import SecondDerivative, Separable, coefficient_value, factor_value
from rfem_core.problem.forms import WrittenForm, prove_linear
from rfem_core.problem.terms import (
    Blocks,
    Coefficients,
    ElasticTerm,
    Mass,
    Neumann,
    PointLoad,
    Requirements,
    Robin,
    Source,
    Term,
    lame_constants,
    restraint_of,
)
from rfem_core.util.errors import RfemError

# Mirrored entries of a symmetric form may differ by this share of their size.
ASYMMETRY = 1e-10
# They may also differ by this share of the largest entry.
ASYMMETRY_FLOOR = 1e-15


class Setting(NamedTuple):
    """What tracing a function needs to know of its problem."""

    components: int
    dimension: int
    defaults: Case
    is_axisymmetric: bool = False


def checked_term(term: Term, setting: Setting) -> CheckedTerm:
    m, d, defaults, _ = setting
    what = f"The term {term!r}"
    kind = type(term.facing(np.eye(d)[0]))
    if kind.blocks is Term.blocks and kind.loads is Term.loads:
        raise RfemError(f"{what} adds nothing. Give its class a method `blocks` or `loads`, with just that name.")
    if isinstance(term, WrittenForm):
        prove_linear(term, d, m, defaults)
    uses_normal = _uses_normal(term, setting, what)
    inputs = 2 * d if uses_normal else d

    def placed(z: Array) -> tuple[Term, Point]:
        if uses_normal:
            return term.facing(z[d:]), z[:d]
        return (term if term.on is None else term.facing(np.eye(d)[0])), z

    unweighted = coefficients = Pointwise(lambda z, p: _coefficients(*placed(z), p, m), inputs, defaults, what, d)
    if term.general:
        unweighted = coefficients = without_zeros(coefficients)
    stiffness = restraint = None
    if isinstance(term, AnisotropicElasticity):
        stiffness = Pointwise(partial(stiffness_of, term), d, defaults, what)
    if isinstance(term, ElasticTerm) and term.strain is not None:
        restraint = Pointwise(partial(restraint_of, term), d, defaults, what)
    is_revolved = setting.is_axisymmetric and not isinstance(term, PointLoad)
    is_constant = not coefficients.depends_on(slice(d))
    if is_revolved:
        if isinstance(term, ElasticTerm):
            unweighted = with_hoop_strain(unweighted, term.plane, stiffness)
        coefficients = revolved(unweighted)
    may_be_indefinite = bool(coefficients.shapes.blocks) and not (term.coercive or term.general)

    def requirements(z: Array, p: Case) -> Requirements:
        faced, x = placed(z)
        tests = {message: all_true(passed) for message, passed in faced.requirements(x, p, m).items()}
        if may_be_indefinite:
            message = (
                "the form is not symmetric; if it is meant to change when u and v are swapped, give it general=True"
            )
            tests[message] = _is_symmetric(coefficients.at(z, p).blocks)
        return tests

    at, path = location_of(term.at, d, defaults, repr(term)) if isinstance(term, PointLoad) else Location()
    products = () if is_revolved or coefficients.fields else _products(term)
    return CheckedTerm(
        label=repr(term),
        region=term.region,
        on=term.on,
        coefficients=coefficients,
        requirements=Pointwise(requirements, inputs, defaults, what),
        may_be_indefinite=may_be_indefinite,
        plane=term.plane if isinstance(term, ElasticTerm) else None,
        products=tuple(tuple(_factor(f, defaults, what) for f in factors) for factors in products),
        ambient=conditions_on(term.on, term.ambient, m, d, defaults) if isinstance(term, Robin) else (),
        uses_normal=uses_normal,
        is_uniform=uses_normal and not (coefficients.depends_on(slice(d)) or coefficients.fields),
        unweighted=unweighted if is_revolved else None,
        varies_by_radius_alone=is_revolved and is_constant,
        at=at,
        path=path,
        norm=norm_coefficients(coefficients, term.on is not None) if term.general else None,
        is_mass=isinstance(term, Mass),
        stiffness=stiffness,
        restraint=restraint,
        varies_by_fields_alone=is_constant and bool(coefficients.fields),
    )


def strain_load(term: CheckedTerm, setting: Setting) -> CheckedTerm:
    """Return the load C e0 : e(v) of a free strain e0. It stands apart, so that a constant stiffness stays constant."""
    restraint, d = term.restraint, setting.dimension
    assert restraint is not None

    def coefficients(x: Point, p: Case) -> Coefficients:
        stress = restraint.at(x, p).stress
        hoop = {0: stress[2, 2] / x[0] * np.eye(d)[0]} if setting.is_axisymmetric else {}
        return Coefficients({}, hoop | {a + 1: stress[:d, a] for a in range(d)})

    loads, is_constant = restraint.derived(coefficients), not restraint.depends_on(slice(d))
    return added_term(
        f"the `strain` of {term.label}",
        term.region,
        None,
        revolved(loads) if setting.is_axisymmetric else loads,
        varies_by_radius_alone=setting.is_axisymmetric and is_constant,
        varies_by_fields_alone=is_constant and bool(restraint.fields),
    )


def _uses_normal(term: Term, setting: Setting, what: str) -> bool:
    if term.on is None or type(term).facing is Term.facing:
        return False
    m, d, defaults, _ = setting

    def of_normal(normal: Array, p: Case) -> Coefficients:
        return _coefficients(term.facing(normal), jnp.full(d, 0.5), p, m)

    return Pointwise(of_normal, d, defaults, what).depends_on(slice(d))


def _coefficients(term: Term, x: Point, p: Case, m: int) -> Coefficients:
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
    """Return the products of a separable load. A subclass that writes its own `loads` has none."""
    data = None
    if isinstance(term, Source) and type(term).loads is Source.loads:
        data = term.f
    elif isinstance(term, Neumann) and type(term).loads is Neumann.loads:
        data = term.g
    if isinstance(data, SecondDerivative):
        return [(data,)]
    return data.products if isinstance(data, Separable) else ()


def _factor(given: Any, defaults: Case, what: str) -> Factor:
    def of_one_coordinate(function: Any) -> Pointwise[Array]:
        return Pointwise(lambda x, p: factor_value(function, x[0], p), 1, defaults, what)

    if not isinstance(given, SecondDerivative):
        return Factor(of_one_coordinate(given))
    return Factor(of_one_coordinate(given), of_one_coordinate(given.w), of_one_coordinate(jax.grad(given.w)))


def revolved(unweighted: Pointwise[Output]) -> Pointwise[Output]:
    """Return the coefficients times 2 pi r, the length of the ring that a point of the section stands for."""
    return unweighted.derived(lambda x, p: jax.tree.map(lambda c: 2 * np.pi * x[0] * c, unweighted.at(x, p)))


def with_hoop_strain(
    plane_strain: Pointwise[Coefficients], plane: str, stiffness: Pointwise[Array] | None
) -> Pointwise[Coefficients]:
    """Add the part of the hoop strain e = u_r / r: s_zz e(u) e(v) + e(u) s : grad v + e(v) s : grad u.

    s is the stress of a unit hoop strain. Unless there is a `stiffness`, it is lambda I, and s_zz = lambda + 2 mu.
    """
    if plane == "stress" or plane_strain.dimension != 2:
        raise RfemError("An axisymmetric body is not in plane stress. Leave out `plane`.")
    e = np.eye(2)

    def coefficients(x: Point, p: Case) -> Coefficients:
        blocks, loads = plane_strain.at(x, p)
        if stiffness is None:
            lame_lambda, mu = lame_constants(blocks)
            across, in_plane = lame_lambda + 2 * mu, lame_lambda * e
        else:
            stress = as_tensor(stiffness.at(x, p)[:, 2])
            across, in_plane = stress[2, 2], stress[:2, :2]
        hoop = {(0, 0): across / x[0] ** 2 * np.outer(e[0], e[0])}
        for a in range(2):
            hoop[0, a + 1] = e[0][:, None] * in_plane[a] / x[0]
            hoop[a + 1, 0] = hoop[0, a + 1].T
        return Coefficients({**blocks, **hoop}, loads)

    return plane_strain.derived(coefficients)
