"""From a problem to its weak form."""

from __future__ import annotations

import dataclasses
from types import MappingProxyType
from typing import Any

import numpy as np

from rfem_core.mesh.domain import Domain
from rfem_core.mesh.fitting import as_domain, placed_domain
from rfem_core.mesh.periodic import Link
from rfem_core.mesh.shape import Shape
from rfem_core.problem.checked_terms import Setting, all_true, checked_term
from rfem_core.problem.coefficients import Point, field_value
from rfem_core.problem.kinds import with_kind
from rfem_core.problem.output_tracing import checked_output, eigenvalue_output
from rfem_core.problem.parameters import ParameterDict
from rfem_core.problem.pointwise import Pointwise
from rfem_core.problem.problem import Problem, eigenvalue_names
from rfem_core.problem.shape_checks import checked_domain, require_all
from rfem_core.problem.shapes import traced_shape
from rfem_core.problem.supports import require_outer, supports_of
from rfem_core.problem.weak_form import WeakForm
from rfem_core.problem.zero_mean import with_zero_mean
from rfem_core.util.arrays import Array


def _default_domain(problem: Problem, shape: Shape, is_checked: bool) -> Domain:
    defaults = {name: np.float64(parameter.default) for name, parameter in problem.parameters.items()}
    label = ", ".join(f"{name} = {defaults[name]:.6g}" for name in shape.names)
    with np.errstate(all="ignore"):
        domain = placed_domain(problem.domain, shape, defaults)
        if not is_checked:
            case = repr(problem.name) + f" with its default {label}" * bool(label)
            require_all(shape.tests(domain.coarse_mesh()), case)
    return domain


def traced_form(problem: Problem, shape: Shape | None = None) -> WeakForm:
    """Its `shape` is given if that has been traced and checked on another mesh. This one need not suit the defaults."""
    m, dimension, names = problem.components, problem.dimension, list(problem.parameters)
    setting = Setting(m, dimension, names, bool(problem.axisymmetric))
    is_checked = shape is not None
    shape = shape or traced_shape(problem)
    domain = as_domain(problem.domain) if shape is None else _default_domain(problem, shape, is_checked)

    def traced_test(test: Any) -> Pointwise[Array]:
        return Pointwise(lambda x, p: all_true(test(p)), dimension, names, "A test in `requires`")

    def exact(x: Point, p: ParameterDict) -> Array:
        assert problem.exact_solution is not None
        return field_value(problem.exact_solution, x, p, "The exact solution", m)

    exact_solution = None
    if problem.exact_solution is not None:
        exact_solution = Pointwise(exact, dimension, names, "The exact solution")
    conditions, pins, rollers = supports_of(problem.dirichlet, domain, setting)
    terms = [checked_term(term, setting) for term in problem.terms]
    for term in terms:
        if term.uses_normal:
            require_outer(domain, term.on, term.label)
    boundary_data = [*conditions, *pins, *(datum for term in terms for datum in term.ambient)]
    are_zero = [datum.fixed_value == 0 for datum in boundary_data] + [roller.is_zero for roller in rollers]
    form = WeakForm(
        name=problem.name,
        domain=domain,
        components=m,
        parameters=MappingProxyType(dict(problem.parameters)),
        terms=tuple(term for term in terms if term.at is None),
        conditions=conditions,
        requires=tuple((message, traced_test(test)) for message, test in problem.requires.items()),
        exact_solution=exact_solution,
        is_zero_level=bool(are_zero) and all(are_zero),
        has_level=not (rollers or problem.zero_mean or (setting.is_axisymmetric and m > 1)),
        point_loads=tuple(term for term in terms if term.at is not None),
        pins=pins,
        rollers=rollers,
        links=tuple(Link(first, second, domain.translation(first, second)) for first, second in problem.periodic),
        is_axisymmetric=setting.is_axisymmetric,
        shape=shape,
    )
    form = with_kind(problem, form)
    if problem.zero_mean:
        form = with_zero_mean(form)
    outputs = {name: checked_output(name, output, form) for name, output in problem.outputs.items()}
    outputs |= {name: eigenvalue_output(name, i, form) for i, name in enumerate(eigenvalue_names(problem))}
    if outputs:
        form = dataclasses.replace(form, outputs=MappingProxyType(outputs))
    if not is_checked:
        checked_domain(form, form.defaults)
    return form
