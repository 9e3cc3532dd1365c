"""The checks of a problem and of a term."""

from __future__ import annotations

import itertools
import warnings

import jax
import numpy as np

from rfem_core.adaptation.adapt import adapt
from rfem_core.arrays import ops
from rfem_core.form.lowering.cache import weak_form
from rfem_core.form.norms import flows
from rfem_core.form.terms import CheckedTerm
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.domain import Elements
from rfem_core.problem.parameters import end_cases, uneven_step
from rfem_core.problem.problem import Problem, as_problem
from rfem_core.problem.terms import PointLoad, Term
from rfem_core.solution.solution import estimate_of
from rfem_core.solution.solve import solve
from rfem_core.testing.comparison import DERIVATIVE_TOLERANCE, central_difference, require_close, small_mesh
from rfem_core.util.errors import RfemWarning

MAX_ROUNDING_ERROR = 1e-9  # relative to an energy, or to the largest entry of a matrix
ERROR_SLACK = 1e-6  # what rounding and quadrature may add to a relative error
ESTIMATE_FACTOR = 5  # even on a coarse mesh at a singularity, the true error is within this factor of its estimate
DESCENT_STEPS = 20  # adapt the mesh of a flow


def check_problem(problem: Problem | str, elements: Elements = None) -> None:
    """Check that a problem is well posed at its defaults and at both ends of its ranges.

    A higher degree must lower the energy towards the exact one, where that is given, and never below it. The
    error that remains must be near its estimate.
    """
    problem = as_problem(problem)
    form, mesh = weak_form(problem), small_mesh(problem, elements)
    if elements is None and problem.dimension == 1:  # cells are cheap, and layers need them
        mesh = form.domain.scaled_mesh(mesh, 3)
    for end in ("default", "low", "high"):
        parameters = {name: getattr(parameter, end) for name, parameter in problem.parameters.items()}
        if flows(form):  # no small mesh resolves its layers unless it is adapted
            mesh = _adapted(problem, mesh, parameters)
        coarse, fine = (solve(problem, mesh=mesh, degree=degree, parameters=parameters) for degree in (1, 2))
        must_fall = form.is_homogeneous and not form.is_general
        if must_fall and not fine.energy <= coarse.energy + MAX_ROUNDING_ERROR * ops.absolute(coarse.energy):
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


def check_term(term: Term, problem: Problem | str, elements: Elements = None) -> None:
    """Check a term in a problem that holds it, at the defaults and at both ends of the ranges.

    Its blocks must be symmetric, and never negative if it says that it is `coercive`. The energy must have the right
    derivative in each parameter, and the problem must pass `check_problem`.
    """
    problem = as_problem(problem)
    if not any(term is each for each in problem.terms):
        raise AssertionError(f"{term!r} is not among the terms of {problem.name!r}.")
    form = weak_form(problem)
    as_in_form = sorted(problem.terms, key=lambda each: isinstance(each, PointLoad))
    checked = next(checked for given, checked in zip(as_in_form, form.all_terms) if given is term)
    for case in end_cases(problem.parameters):
        matrices = _matrices(form, checked, case)
        what = f"The symmetry of the blocks of {term!r} at {case.label}"
        require_close(matrices.swapaxes(1, 2), matrices, MAX_ROUNDING_ERROR, what)
        if term.coercive and np.linalg.eigvalsh(matrices).min() < -MAX_ROUNDING_ERROR * np.abs(matrices).max():
            raise AssertionError(f"{term!r} says that it is coercive, but its blocks are negative at {case.label}.")
    check_problem(problem, elements)
    for name in checked.coefficients.used_names:
        _check_derivative(problem, elements, name)


def _matrices(form: WeakForm, term: CheckedTerm, case: Case) -> np.ndarray:
    """Return all blocks as one matrix, at each sample point."""
    points = form.samples(term).points
    blocks = term.coefficients(form.inputs(term), case).blocks
    orders, m = 1 + form.dimension, form.components
    matrices = np.zeros((len(points), orders, m, orders, m))
    for a, b in itertools.product(range(orders), repeat=2):
        if (a, b) in blocks:
            matrices[:, a, :, b] = blocks[a, b].transpose(2, 0, 1)
    return matrices.reshape(len(points), orders * m, orders * m)


def _check_derivative(problem: Problem, elements: Elements, name: str) -> None:
    mesh = small_mesh(problem, elements)
    parameter = problem.parameters[name]
    unit = parameter.default if parameter.scale == "log" else uneven_step(parameter)

    def energy(t: float) -> float:
        moved = {name: parameter.default + t * unit}
        return solve(problem, mesh=mesh, parameters=moved).energy  # type: ignore[return-value]

    # Beside the energy itself, so that a derivative of zero is not compared with rounding.
    size = abs(energy(0.0))
    found = np.array([jax.grad(energy)(0.0), size])
    expected = np.array([central_difference(energy), size])
    require_close(found, expected, DERIVATIVE_TOLERANCE, f"The derivative of the energy in {name!r}")
