"""From a `NonlinearTerm` to a `CheckedTerm`, with its flux and its exact tangent."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from rfem_core.arrays.types import Array
from rfem_core.form.lowering.terms import Setting, revolved
from rfem_core.form.norms import norm_coefficients, without_zeros
from rfem_core.form.supports import conditions_on
from rfem_core.form.terms import CheckedTerm, Law, all_true
from rfem_core.kernels.case import STATE, Case, Point
from rfem_core.kernels.pointwise import Pointwise
from rfem_core.mesh.reference.geometry import determinant
from rfem_core.problem.nonlinear import Jet, NonlinearTerm, Radiation, energy_of, flux_of, requirements_of
from rfem_core.problem.terms import Coefficients, Loads, Requirements
from rfem_core.util.errors import RfemError

# The state is moved by this much, which only changes a zero. The derivatives of |grad u|^3 are NaN at zero itself.
NUDGE = 1e-20
OBJECTIVITY = 1e-9  # the relative change of the stress under a rotation that is put down to rounding


def example_jet(dimension: int, components: int) -> np.ndarray:
    """Return a jet with no symmetry, which stands in for a field that is not known: values near 1, small slopes."""
    jet = 1 + np.sin(np.arange((1 + dimension) * components)).reshape(1 + dimension, components) / 2
    return np.vstack([jet[:1], jet[1:] / 10])


def nonlinear_term(term: NonlinearTerm, setting: Setting) -> CheckedTerm:
    m, d, defaults, is_revolved = setting
    what, orders = f"The term {term!r}", range(1 + d)

    def traced(function: Callable[[NonlinearTerm, Jet, Point, Case], Any], uses_normal: bool) -> Pointwise[Any]:
        def of_inputs(z: Array, p: Case) -> Any:
            faced = term if term.on is None else term.facing(z[d:] if uses_normal else np.eye(d)[0])
            return function(cast(NonlinearTerm, faced), p[STATE], z[:d], p)

        return Pointwise(of_inputs, d * (1 + uses_normal), defaults, what, d)

    plain = traced(flux_of, term.on is not None)
    uses_normal = plain.depends_on(slice(d, None))
    acting = [a for a in orders if not plain.is_always_zero[a].all()]
    is_finite_strain = term.on is None and m == d > 1 and _is_objective(plain, defaults)

    if is_finite_strain and is_revolved and 0 not in acting:
        raise RfemError(
            f"{what} is a law of finite strain, but leaves out the hoop stretch of a body of revolution. Make its "
            "deformation gradient 3 x 3, with 1 + u.value[0] / x[0] as the entry [2, 2]."
        )
    if term.on is None and m == 1 < d and _is_solid(term, setting):
        raise RfemError(f"{what} is a law of finite strain, but u is a scalar. Give it components={d}.")

    def usable(u: Jet, is_nudged: bool = plain.is_rough) -> Jet:
        """Return the state at which the term is taken. It is NaN where the material is inverted."""
        if is_finite_strain:  # a branch in place of the root would be taken for a jump of the user's law
            root = jax.lax.stop_gradient(jnp.sqrt(determinant([list(row) for row in np.eye(d) + u[1:]])))
            u = u * (root / root)
        return u + NUDGE * example_jet(d, m) if is_nudged else u

    def flux(term: NonlinearTerm, u: Jet, x: Point, p: Case) -> Loads:
        return {a: row for a, row in enumerate(flux_of(term, usable(u), x, p)) if a in acting}

    def tangent(term: NonlinearTerm, u: Jet, x: Point, p: Case) -> Coefficients:
        slopes = jax.jacfwd(flux_of, 1)(term, usable(u, True), x, p)
        return Coefficients({(a, b): slopes[a, :, b] for a in acting for b in plain.field_orders.get(STATE, ())}, {})

    def requirements(term: NonlinearTerm, u: Jet, x: Point, p: Case) -> Requirements:
        return {message: all_true(passed) for message, passed in requirements_of(term, u, x, p).items()}

    fluxes, tangents = traced(flux, uses_normal), without_zeros(traced(tangent, uses_normal))
    density = traced(lambda term, u, x, p: energy_of(term, usable(u), x, p), uses_normal)
    weighted = revolved if is_revolved else lambda function: function
    coefficients = weighted(tangents)
    return CheckedTerm(
        label=repr(term),
        region=term.region,
        on=term.on,
        coefficients=coefficients,
        requirements=traced(requirements, uses_normal),
        may_be_indefinite=False,
        plane=None,
        products=(),
        ambient=conditions_on(term.on, term.ambient, m, d, defaults) if isinstance(term, Radiation) else (),
        uses_normal=uses_normal,
        varies_by_fields_alone=not any(function.depends_on(slice(d)) for function in (plain, density)),
        norm=norm_coefficients(coefficients, term.on is not None) if term.general else None,
        law=Law(weighted(fluxes), weighted(density), fluxes, term.coercive, is_finite_strain),
    )


def _is_solid(term: NonlinearTerm, setting: Setting) -> bool:
    """Return whether a term would be a law of finite strain for a vector u. A scalar would only be broadcast."""
    d = setting.dimension
    example = setting.defaults | {STATE: example_jet(d, d)}
    try:
        return _is_objective(Pointwise(lambda x, p: flux_of(term, p[STATE], x, p), d, example, ""), example)
    except RfemError:
        return False


def _is_objective(flux: Pointwise[Jet], defaults: Case) -> bool:
    """Return whether a flux is a stress at finite strain: P(Q F) = Q P(F), for F = I + grad u and a rotation Q."""
    jet = defaults[STATE]
    identity = np.eye(jet.shape[1])
    rotation = np.linalg.qr(identity + jet[1:])[0]
    rotation *= np.append(np.linalg.det(rotation), np.ones(len(identity) - 1))
    turned = np.vstack([jet[:1], (identity + jet[1:]) @ rotation - identity])  # jets hold the transpose of grad u
    with np.errstate(all="ignore"):
        point = np.full((len(identity), 1), 0.5)
        first, second = (flux(point, defaults | {STATE: state})[1:, :, 0] for state in (jet, turned))
    return bool(np.abs(first @ rotation - second).max() < OBJECTIVITY * np.abs(first).max())
