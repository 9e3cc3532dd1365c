"""From the arguments that `solve`, `adapt` and `train` share to the equation that they solve."""

from __future__ import annotations

from rfem_core.arrays.compiler import runs_on_host
from rfem_core.equations.base import Equation
from rfem_core.equations.discretisation import MAX_DEGREE, Discretisation, discretise
from rfem_core.equations.general import GeneralEquation
from rfem_core.equations.linear import LinearEquation
from rfem_core.equations.modes import EigenEquation
from rfem_core.form.lowering.snapshots import check_unchanged, fitted, weak_form, with_form
from rfem_core.form.offset import without_offset
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.domain import Elements
from rfem_core.problem.problem import Problem, as_problem, has_shape
from rfem_core.solver.backend import Backend
from rfem_core.solver.selection import as_backend
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import whole_number


@cached_on_owner
def equation_of(discretisation: Discretisation) -> Equation:
    if discretisation.form.modes:
        return EigenEquation(discretisation)
    return (GeneralEquation if discretisation.form.is_general else LinearEquation)(discretisation)


def equation_on(problem: Problem, mesh: Mesh, degree: int, backend: Backend | str) -> Equation:
    """The equation on all meshes with the topology of one."""
    check_unchanged(problem)
    degree = whole_number("degree", degree, 1, MAX_DEGREE)
    return equation_of(discretise(problem, mesh.topology, degree, as_backend(backend)))


def equation_for(problem: Problem | str, elements: Elements, degree: int, backend: Backend | str) -> Equation:
    """The equation on the domain's initial mesh."""
    problem = as_problem(problem)
    mesh = weak_form(problem).domain.initial_mesh(elements)
    return equation_on(fitted(problem, mesh)[0] if has_shape(problem) else problem, mesh, degree, backend)


def levelled_problem(discretisation: Discretisation) -> Problem:
    """A plugin's assembler may hold terms of its own, which a shift of u would change; so its problem stays."""
    if not runs_on_host(discretisation.assembler):
        return discretisation.problem
    return with_form(discretisation.problem, without_offset(discretisation.form))
