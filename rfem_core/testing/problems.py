"""The check of a problem."""

from __future__ import annotations

import warnings

from rfem_core.adaptation.adapt import adapt
from rfem_core.arrays import ops
from rfem_core.form.general import flows
from rfem_core.form.lowering.snapshots import weak_form
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.domain import Elements
from rfem_core.problem.problem import Problem, as_problem
from rfem_core.solution.solution import estimate_of
from rfem_core.solution.solve import solve
from rfem_core.testing.comparison import small_mesh
from rfem_core.util.errors import RfemWarning

# What rounding and quadrature may add to an energy, relative to it, and to a relative error.
ENERGY_SLACK = 1e-9
ERROR_SLACK = 1e-6
# Even on a coarse mesh at a strong singularity, the true error is within this factor of its estimate.
ESTIMATE_FACTOR = 5
DESCENT_STEPS = 20


def check_problem(problem: Problem | str, elements: Elements = None) -> None:
    """Check that a problem is well posed at its defaults and at both ends of its ranges.

    A higher degree must lower the energy towards the exact one, where that is given, and never below it. The
    error that remains must be near its estimate.
    """
    problem = as_problem(problem)
    mesh = small_mesh(problem, elements)
    if elements is None and problem.dimension == 1:  # cells are cheap, and layers need them
        mesh = weak_form(problem).domain.scaled_mesh(mesh, 3)
    for end in ("default", "low", "high"):
        parameters = {name: getattr(parameter, end) for name, parameter in problem.parameters.items()}
        if flows(weak_form(problem)):  # no small mesh resolves its layers unless it is adapted
            mesh = _adapted(problem, mesh, parameters)
        coarse, fine = (solve(problem, mesh=mesh, degree=degree, parameters=parameters) for degree in (1, 2))
        must_fall = weak_form(problem).is_homogeneous and not weak_form(problem).is_general
        if must_fall and not fine.energy <= coarse.energy + ENERGY_SLACK * ops.absolute(coarse.energy):
            raise AssertionError(f"Degree 2 has a higher energy than degree 1 at {parameters}.")
        coarse_error, fine_error = coarse.relative_error, fine.relative_error
        if coarse_error is not None and fine_error is not None and not fine_error <= coarse_error + ERROR_SLACK:
            raise AssertionError(f"The error does not fall with the degree at {parameters}: check the exact data.")
        if fine_error is not None and fine_error > ESTIMATE_FACTOR * estimate_of(fine).value + ERROR_SLACK:
            raise AssertionError(
                f"The error from the exact data is {fine_error:.2g} at {parameters}, but its estimate is only "
                f"{estimate_of(fine).value:.2g}: check the exact data."
            )


def _adapted(problem: Problem, start: Mesh, parameters: dict[str, float]) -> Mesh:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RfemWarning)  # solving on it gives them again
        return adapt(problem, start=start, parameters=parameters, steps=DESCENT_STEPS).mesh
