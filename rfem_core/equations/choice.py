"""From a weak form, or from the arguments that `solve`, `adapt` and `train` share, to the equation to solve."""

from __future__ import annotations

import copyreg
from collections.abc import Hashable
from typing import Any

from rfem_core.equations.assemblers.adapter import PluginEquation, plugin_equation, plugin_for
from rfem_core.equations.assemblers.interface import ASSEMBLERS
from rfem_core.equations.base import Equation
from rfem_core.equations.chain import SourceEquation
from rfem_core.equations.linear import GeneralEquation, LinearEquation
from rfem_core.equations.modes import EigenEquation
from rfem_core.equations.nonlinear import EnergyEquation, NonlinearEquation
from rfem_core.fem.spaces import space_on
from rfem_core.form.lowering.cache import check_unchanged, fitted, have_data_changed, problem_of, weak_form
from rfem_core.form.weak_form import Source, WeakForm
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.domain import Elements
from rfem_core.problem.problem import Problem, as_problem, has_shape
from rfem_core.solver.backend import BACKENDS, Backend, as_backend
from rfem_core.util.caching import ByIdentity, few_cached_on_owner
from rfem_core.util.errors import RfemError, whole_number

MAX_DEGREE = 6


def equation_class(form: WeakForm) -> type[Equation]:
    if form.modes:
        return EigenEquation
    if form.is_nonlinear:
        return NonlinearEquation if form.is_general else EnergyEquation
    return GeneralEquation if form.is_general else LinearEquation


def equation_of(form: WeakForm, topology: Hashable, degree: int, backend: Backend | None) -> Equation:
    """Return the equation of a form on all meshes of one topology. The form keeps it for the next call."""
    # What is registered decides the assembler and what `auto` picks, so it is part of the key.
    plugins = [*ASSEMBLERS.entries().values(), *(BACKENDS.entries().values() if backend is None else ())]
    return _equation_of(form, topology, degree, ByIdentity(backend), tuple(map(ByIdentity, plugins)))


@few_cached_on_owner
def _equation_of(form: WeakForm, topology: Hashable, degree: int, backend: ByIdentity, plugins: object) -> Equation:
    initial, kind = form.domain.mesh_of(topology), equation_class(form)
    if form.problem is not None and (plugin := plugin_for(form.problem)) is not None:
        return plugin_equation(plugin(form.problem, initial, degree), kind, backend.item)
    equation = kind(space_on(form, initial, degree), backend.item)
    equation.sources = tuple(_source_of(equation, source) for source in form.sources)
    return equation


def _source_of(reader: Equation, source: Source) -> SourceEquation[Equation]:
    """Return the equation of a field. A box of its own gets about as many cells as the reader has."""
    mesh, form = reader.initial, source.form
    if not source.shares_mesh:
        coarse = form.domain.coarse_mesh()
        mesh = form.domain.scaled_mesh(coarse, max(mesh.cell_count / coarse.cell_count, 1.0) ** (1 / form.dimension))
    equation = equation_of(form, mesh.topology, reader.degree, reader.backend)
    if not equation.runs_on_host:
        raise RfemError(f"A field needs rfem's own elements, but a plugin's assembler serves {form.name!r}.")
    return SourceEquation(source.key, equation, source.shares_mesh, reader.space)


def equation_like(equation: Equation, form: WeakForm) -> Equation:
    """Return the equation of another form, with the topology, the degree and the backend of this one."""
    if form is equation.form:
        return equation
    return equation_of(form, equation.initial.topology, equation.degree, equation.backend)


def equation_on(problem: Problem, mesh: Mesh, degree: int, backend: Backend | str) -> Equation:
    """Return the equation of a problem on all meshes with the topology of this one."""
    check_unchanged(problem)
    degree = whole_number("degree", degree, 1, MAX_DEGREE)
    for pin in weak_form(problem).pins_without_nodes(degree):
        raise RfemError(
            f"The set {pin.on!r} holds a mid-side node without the rest of its edge, and the elements of degree "
            f"{degree} have no node there. Use an even degree, or mesh.refined(); or hold a corner, or the whole edge."
        )
    return equation_of(weak_form(problem), mesh.topology, degree, as_backend(backend))


def equation_for(problem: Problem | str, elements: Elements, degree: int, backend: Backend | str) -> Equation:
    """Return the equation of a problem on the initial mesh of its domain."""
    problem = as_problem(problem)
    mesh = weak_form(problem).domain.initial_mesh(elements)
    return equation_on(fitted(problem, mesh)[0] if has_shape(problem) else problem, mesh, degree, backend)


def _reduced(equation: Equation) -> tuple[Any, ...]:
    """Tell pickle and `copy` to make an equation anew from its problem. All else that it holds is a cache."""
    problem = problem_of(equation.form)
    if have_data_changed(problem):
        raise RfemError(
            f"A solution or a model of {problem.name!r} cannot be copied or pickled, since values that its "
            "functions read have changed, and a copy would read the new ones. Set them back first, or let them be "
            "parameters."
        )
    return _restored, (problem, equation.initial.topology, equation.degree, equation.backend)


def _restored(problem: Problem, topology: Hashable, degree: int, backend: Backend | None) -> Equation:
    return equation_of(weak_form(problem), topology, degree, backend)


for _kind in (LinearEquation, GeneralEquation, EigenEquation, NonlinearEquation, EnergyEquation, PluginEquation):
    copyreg.pickle(_kind, _reduced)
