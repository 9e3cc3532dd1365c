"""What a problem may hold if it is an eigenvalue problem, or has general terms."""

from __future__ import annotations

import dataclasses

from rfem_core.problem.admissibility import free_motions
from rfem_core.problem.problem import Problem, eigenvalue_names
from rfem_core.problem.weak_form import WeakForm
from rfem_core.util.errors import RfemError


def with_kind(problem: Problem, form: WeakForm) -> WeakForm:
    """Raises for what does not go together."""
    if problem.modes:
        _check_modes(problem, form)
        rigid_modes = sum(len(motions.coefficients) for motions in free_motions(form))
        return dataclasses.replace(form, modes=problem.modes, rigid_modes=rigid_modes, has_level=False)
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
    return dataclasses.replace(form, has_level=form.has_level and shifts_with_data)


def _check_modes(problem: Problem, form: WeakForm) -> None:
    loads = [term.label for term in form.all_terms if term.has_loads]
    general = [term.label for term in form.terms if term.norm is not None]
    data = [support.label for support in form.supports if not support.is_zero]
    taken = [name for name in eigenvalue_names(problem) if name in problem.outputs]
    faults = {
        "needs a Mass term, such as rfem.Mass(1.0)": not any(term.is_mass for term in form.terms),
        f"has no loads. Leave out {', '.join(loads)}, or set its data to zero": loads,
        f"must be symmetric and coercive. Leave out {', '.join(general)}": general,
        f"has its supports at rest. Set {', '.join(data)} to zero": data,
        "needs no zero_mean: a free body gives its rigid modes": problem.zero_mean,
        "takes no exact energy or solution": problem.exact_energy is not None or problem.exact_solution is not None,
        f"has outputs of its own, named {', '.join(taken)}. Rename yours": taken,
    }
    for fault, is_present in faults.items():
        if is_present:
            raise RfemError(f"{form.name!r} asks for modes, and an eigenvalue problem {fault}.")
