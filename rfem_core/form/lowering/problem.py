"""From a problem to its weak form."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import partial
from types import MappingProxyType

import numpy as np
from scipy.linalg import qr

from rfem_core.arrays.types import Array
from rfem_core.form.admissibility import free_motions
from rfem_core.form.geometry import checked_domain, require_all
from rfem_core.form.lowering.nonlinear import example_jet, nonlinear_term
from rfem_core.form.lowering.outputs import checked_output, eigenvalue_output
from rfem_core.form.lowering.shapes import traced_shape
from rfem_core.form.lowering.supports import require_outer, supports_of
from rfem_core.form.lowering.terms import Setting, checked_term, strain_load
from rfem_core.form.supports import Condition, conditions_on
from rfem_core.form.terms import all_true
from rfem_core.form.weak_form import Source, WeakForm
from rfem_core.kernels.case import STATE, Case
from rfem_core.kernels.pointwise import Pointwise
from rfem_core.mesh.domain import Domain
from rfem_core.mesh.fitting import as_domain, placed_domain
from rfem_core.mesh.names import NodeAt
from rfem_core.mesh.shapes.base import Shape
from rfem_core.mesh.topology.periodic import Link
from rfem_core.problem.coefficients import Coefficient, field_value
from rfem_core.problem.nonlinear import NonlinearTerm
from rfem_core.problem.parameters import as_case
from rfem_core.problem.problem import Problem, eigenvalue_names
from rfem_core.util.errors import RfemError


def _default_domain(problem: Problem, shape: Shape, *, is_checked: bool) -> Domain:
    defaults = as_case(problem.parameters)
    label = ", ".join(f"{name} = {defaults[name]:.6g}" for name in shape.names)
    with np.errstate(all="ignore"):
        domain = placed_domain(problem.domain, shape, defaults)
        if not is_checked:
            case = repr(problem.name) + f" with its default {label}" * bool(label)
            require_all(shape.tests(domain.coarse_mesh()), case)
    return domain


def traced_form(problem: Problem, sources: tuple[Source, ...], shape: Shape | None = None) -> WeakForm:
    """Trace and check a problem, given the forms of its fields.

    `shape` is given if it has been traced and checked on another mesh. This mesh need not then suit the defaults.
    """
    m, dimension, parameters = problem.components, problem.dimension, as_case(problem.parameters)
    defaults = parameters | {source.key: example_jet(dimension, source.form.components) for source in sources}
    if any(isinstance(term, NonlinearTerm) for term in problem.terms):
        defaults[STATE] = example_jet(dimension, m)
    setting = Setting(m, dimension, defaults, bool(problem.axisymmetric))
    is_checked = shape is not None
    shape = shape or traced_shape(problem)
    domain = _default_domain(problem, shape, is_checked=is_checked) if shape.moves else as_domain(problem.domain)

    def traced_test(test: Callable[[Case], Array]) -> Pointwise[Array]:
        return Pointwise(lambda x, p: all_true(test(p)), dimension, parameters, "A test in `requires`")

    def traced_field(coefficient: Coefficient | None, what: str, example: Case) -> Pointwise[Array] | None:
        if coefficient is None:
            return None
        return Pointwise(partial(field_value, coefficient, what=what, components=m), dimension, example, what)

    conditions, pins, rollers = supports_of(problem.dirichlet, domain, setting)
    terms = [
        nonlinear_term(term, setting) if isinstance(term, NonlinearTerm) else checked_term(term, setting)
        for term in problem.terms
    ]
    terms += [strain_load(term, setting) for term in terms if term.restraint is not None]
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
        defaults=defaults,
        terms=tuple(term for term in terms if term.at is None),
        conditions=conditions,
        requires=tuple((message, traced_test(test)) for message, test in problem.requires.items()),
        exact_solution=traced_field(problem.exact_solution, "The exact solution", parameters),
        has_zero_boundary_data=bool(are_zero) and all(are_zero),
        allows_offset=not (rollers or problem.zero_mean or (setting.is_axisymmetric and m > 1)),
        point_loads=tuple(term for term in terms if term.at is not None),
        pins=pins,
        rollers=rollers,
        links=tuple(Link(first, second, domain.translation(first, second)) for first, second in problem.periodic),
        is_axisymmetric=setting.is_axisymmetric,
        shape=shape,
        sources=sources,
        initial=traced_field(problem.initial, "`initial`", defaults),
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


def with_kind(problem: Problem, form: WeakForm) -> WeakForm:
    """Return the form as that of modes, a general or a symmetric problem. Raise for what does not go together."""
    if problem.modes:
        _check_modes(problem, form)
        rigid_modes = sum(len(motions.coefficients) for motions in free_motions(form))
        return dataclasses.replace(form, modes=problem.modes, rigid_modes=rigid_modes, allows_offset=False)
    if any(term.is_mass for term in form.terms):
        raise RfemError(
            f"{form.name!r} has a Mass, which only an eigenvalue problem uses. Give it modes=, the number of modes "
            "that you want. For a forced vibration, use Helmholtz."
        )
    if not form.is_general:
        return form
    if problem.zero_mean:
        raise RfemError(
            f"zero_mean needs a symmetric, coercive form, and that of {form.name!r} is general. Hold the solution by a "
            "Dirichlet condition, which may be in one point."
        )
    if problem.exact_energy is not None:
        raise RfemError(f"{form.name!r} has general terms, so its energy shows no error. Give `exact_solution` alone.")
    shifts_with_data = not any(term.norm is not None and term.acts_on_value for term in form.terms)
    return dataclasses.replace(form, allows_offset=form.allows_offset and shifts_with_data)


def _check_modes(problem: Problem, form: WeakForm) -> None:
    loads = [term.label for term in form.all_terms if term.has_loads]
    general = [term.label for term in form.terms if term.norm is not None]
    nonlinear = [term.label for term in form.terms if term.law is not None]
    data = [support.label for support in form.supports if not support.is_zero]
    taken = [name for name in eigenvalue_names(problem) if name in problem.outputs]
    faults = {
        "needs a Mass term, such as rfem.Mass(1.0)": not any(term.is_mass for term in form.terms),
        f"has no loads. Leave out {', '.join(loads)}, or set its data to zero": loads,
        f"must be linear. Leave out {', '.join(nonlinear)}": nonlinear,
        f"must be symmetric and coercive. Leave out {', '.join(general)}": general,
        f"has its supports at rest. Set {', '.join(data)} to zero": data,
        "needs no zero_mean: a free body gives its rigid modes": problem.zero_mean,
        "takes no exact energy or solution": problem.exact_energy is not None or problem.exact_solution is not None,
        f"has outputs of its own, named {', '.join(taken)}. Rename yours": taken,
    }
    for fault, is_present in faults.items():
        if is_present:
            raise RfemError(f"{form.name!r} asks for modes, and an eigenvalue problem {fault}.")


def with_zero_mean(form: WeakForm) -> WeakForm:
    """Return the form of a problem that nothing holds in place, with just enough pins to stop its free motions.

    Loads that balance put no force on the pins, which so choose one of the solutions. Its mean is taken off later.
    """
    for term in (term for term in form.terms if term.law is not None and term.acts_on_value):
        raise RfemError(
            f"zero_mean adds a constant to the solution, but {term.label} depends on its value. Leave it out."
        )
    motions, *others = free_motions(form)
    if others:
        raise RfemError(
            f"zero_mean needs a domain of one piece, but that of {form.name!r} has {1 + len(others)}. Join them, or "
            "hold each by a Dirichlet condition in one point."
        )
    count = len(motions.coefficients)
    if not count:
        raise RfemError(
            f"zero_mean is for a problem that nothing else holds in place, but the supports or the terms of "
            f"{form.name!r} do. Leave it out."
        )
    # Pivoting picks the components that the motions move most, and least alike.
    points = form.domain.fixed_points()
    pivots = qr(np.reshape(motions.at(form.domain.placed_points().T), (count, -1)), mode="r", pivoting=True)[1][:count]
    gauge: list[Condition] = []
    for component, index in zip(*np.divmod(pivots, len(points))):
        spot = NodeAt(tuple(points[index].tolist()))
        gauge += conditions_on(spot, {int(component): 0.0}, form.components, form.dimension, form.defaults)
    return dataclasses.replace(form, motions=motions, gauge=tuple(gauge))
