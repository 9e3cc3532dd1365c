"""Chooses the cells and the degree of a model, so that its test set meets a tolerance."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rfem_core.adaptation.adapt import adapt
from rfem_core.adaptation.tolerance import FINEST_TOLERANCE, MARGIN, Limits, SpaceSize, richer_space
from rfem_core.mesh.domain import Elements
from rfem_core.problem.problem import Problem
from rfem_core.solution.solution import estimate_of
from rfem_core.solver.backend import Backend
from rfem_core.studies.sampling import SampleSets
from rfem_core.training.model import Model, record_of
from rfem_core.util.errors import RfemError, RfemWarning, ToleranceError

# So many corners of the ranges, and so many other samples, are adapted to find the first space.
PILOT_CORNERS = 2
PILOT_OTHERS = 2
# They aim at this share of the tolerance, since a network is a little worse, and the worst case is yet to be met.
PILOT_SHARE = 0.7


class Accuracy(NamedTuple):
    tolerance: float
    goal: tuple[str, ...]
    limits: Limits


def first_space(
    problem: Problem,
    samples: SampleSets,
    accuracy: Accuracy,
    elements: Elements,
    backend: str | Backend,
    min_quality: float,
) -> tuple[Elements, int]:
    """The richest that `adapt` needs for a few samples."""
    solutions = []
    for parameters in [*samples.train[:PILOT_CORNERS], *samples.train[-PILOT_OTHERS:]]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RfemWarning)  # training gives them again
                solution = adapt(
                    problem,
                    elements,
                    parameters=dict(zip(problem.parameters, parameters)),
                    goal=accuracy.goal,
                    tolerance=max(PILOT_SHARE * accuracy.tolerance, FINEST_TOLERANCE),
                    degree=accuracy.limits.fixed_degree,
                    max_dofs=accuracy.limits.max_dofs,
                    backend=backend,
                    min_quality=min_quality,
                    progress=False,
                )
        except ToleranceError as error:
            solution = error.best
            if any(estimate_of(solution, name).is_unbounded for name in accuracy.goal or [None]):
                raise RfemError(str(error).partition(" A solution was still")[0]) from None
        solutions.append(solution)
    richest = max(solutions, key=lambda solution: solution.dofs)
    return richest.mesh.elements, richest.degree


def _worst_error(model: Model, goal: tuple[str, ...]) -> float:
    sweep = model.solve_many(
        model.samples["test" if len(record_of(model).samples.test) else "train"], estimate=True, progress=False
    )
    assert sweep.error_estimate is not None and sweep.output_errors is not None
    return float(np.max([sweep.output_errors[name] for name in goal] if goal else sweep.error_estimate))


def trained_to_tolerance(
    trained: Callable[[Elements, int], Model], accuracy: Accuracy, elements: Elements, degree: int
) -> Model:
    """The estimate of an output holds a margin of its own, and the worst of many cases is not one that cancels."""
    target = accuracy.tolerance * (1.0 if accuracy.goal else MARGIN)
    best, best_error = None, np.inf
    while True:
        model = trained(elements, degree)
        if model.settings.get("interrupted"):
            return model
        error = _worst_error(model, accuracy.goal)
        model.settings.update(tolerance=accuracy.tolerance, worst_test_error=error if np.isfinite(error) else None)
        if error <= target:
            return model
        if best is None or error < best_error:
            best, best_error = model, error
        discretisation = record_of(model).discretisation
        domain, dofs = discretisation.form.domain, int(discretisation.assembler.free(model.mesh()).sum())
        space = SpaceSize(discretisation.initial, degree)
        richer = richer_space(domain, space, dofs, error / target, accuracy.limits) if np.isfinite(error) else None
        if richer is None:
            raise ToleranceError(
                f"The tolerance {accuracy.tolerance:g} is not met within the limits of {accuracy.limits.max_dofs:,} "
                f"unknowns and degree {degree}: the worst estimated error of the test set is {best_error:.3g} at best. "
                f"Loosen the tolerance, or {domain.refinement_advice}. The error's `best` attribute holds that model.",
                best,
            )
        elements, degree = richer.size.elements, richer.degree
