"""Chooses the cells and the degree of a model, so that its test set meets a tolerance."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from rfem_core.adaptation.adapt import adapt, objective_on_mesh
from rfem_core.adaptation.refinement import Refinement
from rfem_core.adaptation.spaces import FINEST_TOLERANCE, MARGIN, Limits, SpaceSize, first_space, richer_space
from rfem_core.form.lowering.cache import weak_form
from rfem_core.kernels.case import Case
from rfem_core.mesh.domain import Elements
from rfem_core.problem.problem import Problem
from rfem_core.solution.solution import Solution, estimate_of
from rfem_core.solver.backend import Backend
from rfem_core.studies.sampling import SampleSets
from rfem_core.training.checkpoint import TrainedSpace
from rfem_core.training.model import Model, record_of
from rfem_core.training.storage import on_refined_mesh
from rfem_core.util.errors import RfemError, RfemWarning, ToleranceError

# So many corners of the ranges, and so many other samples, are adapted to find the first space.
PILOT_CORNERS = 2
PILOT_OTHERS = 2
# They aim at this share of the tolerance, since a network is a little worse, and the worst case is yet to be met.
PILOT_SHARE = 0.7
# A mesh is refined for so many corners and other samples, and after a miss for so many of the worst tests too. It aims
# this much below what would then have done.
REFINED_CORNERS = 4
REFINED_OTHERS = 3
WORST_TESTS = 2
RETRY_MARGIN = 1.25


class Accuracy(NamedTuple):
    tolerance: float
    goal: tuple[str, ...]
    limits: Limits
    backend: str | Backend
    min_quality: float

    @property
    def target(self) -> float:
        """The estimate of an output holds a margin of its own, and the worst of many cases is not one that cancels."""
        return self.tolerance * (1.0 if self.goal else MARGIN)


class Ladder(ABC):
    """Ever richer spaces for a family."""

    def __init__(self, problem: Problem, samples: SampleSets, accuracy: Accuracy) -> None:
        self.problem = problem
        self.samples = samples
        self.accuracy = accuracy

    @abstractmethod
    def first(self, elements: Elements) -> TrainedSpace: ...

    @abstractmethod
    def following(self, model: Model, error: float, worst_tests: list[Case]) -> TrainedSpace | None:
        """After a model that has this worst error; None at the limits."""

    def _refuse_singular(self, solution: Solution) -> None:
        for estimate in (estimate_of(solution, name) for name in self.accuracy.goal or [None]):
            if estimate.is_unbounded:
                raise RfemError(f"No mesh meets the tolerance {self.accuracy.tolerance:g}. {estimate.warnings()[0]}")


class Scaling(Ladder):
    """Of a box."""

    def first(self, elements: Elements) -> TrainedSpace:
        """The richest that `adapt` needs for a few samples."""
        pilots = self.samples.first(PILOT_CORNERS) + self.samples.last(PILOT_OTHERS)
        richest = max((self._adapted(case, elements) for case in pilots), key=lambda own: own.dofs)
        return TrainedSpace(self.problem, richest.mesh.elements, richest.degree)

    def _adapted(self, case: Case, elements: Elements) -> Solution:
        accuracy = self.accuracy
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RfemWarning)  # training gives them again
                return adapt(
                    self.problem,
                    elements,
                    parameters=case,
                    goal=accuracy.goal,
                    tolerance=max(PILOT_SHARE * accuracy.tolerance, FINEST_TOLERANCE),
                    degree=accuracy.limits.fixed_degree,
                    max_dofs=accuracy.limits.max_dofs,
                    backend=accuracy.backend,
                    min_quality=accuracy.min_quality,
                    progress=False,
                )
        except ToleranceError as error:
            self._refuse_singular(error.best)
            return error.best

    def following(self, model: Model, error: float, worst_tests: list[Case]) -> TrainedSpace | None:
        equation = record_of(model).equation
        dofs = int(equation.space.free(model.mesh()).sum())
        space, shortfall = SpaceSize(equation.initial, model.degree), error / self.accuracy.target
        richer = richer_space(equation.form.domain, space, dofs, shortfall, self.accuracy.limits)
        return richer and TrainedSpace(self.problem, richer.size.elements, richer.degree)


class Refining(Ladder):
    """Of an unstructured mesh, which is refined once for all cases."""

    _refinement: Refinement | None = None

    def _started(self, space: SpaceSize) -> Refinement:
        cases = self.samples.first(REFINED_CORNERS) + self.samples.last(REFINED_OTHERS)
        objective_on = partial(objective_on_mesh, self.problem, cases, self.accuracy.goal, self.accuracy.backend)
        refinement = Refinement(objective_on, space, cases, self.accuracy.limits)
        if refinement.is_unbounded:
            self._refuse_singular(refinement.survey.solution)
        return refinement

    def _space(self, refinement: Refinement) -> TrainedSpace:
        mesh, degree = refinement.space
        return TrainedSpace(on_refined_mesh(self.problem, mesh), mesh.elements, degree)

    def first(self, elements: Elements) -> TrainedSpace:
        domain = weak_form(self.problem).domain
        size = domain.coarse_mesh() if elements is None else domain.initial_mesh(elements)
        self._refinement = self._started(first_space(size, self.accuracy.limits))
        self._refinement.reach(self.accuracy.target)
        return self._space(self._refinement)

    def following(self, model: Model, error: float, worst_tests: list[Case]) -> TrainedSpace | None:
        refinement = self._refinement or self._started(SpaceSize(record_of(model).equation.initial, model.degree))
        self._refinement, before = refinement, refinement.space
        refinement.add_cases(worst_tests)
        refinement.reach(refinement.survey.error * self.accuracy.target / error / RETRY_MARGIN)
        return None if refinement.space is before else self._space(refinement)


def _test_errors(model: Model, goal: tuple[str, ...]) -> tuple[Case, np.ndarray]:
    """The cases of the test set, and their errors."""
    samples = record_of(model).samples
    cases = samples.test if samples.test.row_count else samples.train
    sweep = model.solve_many(cases, estimate=True, progress=False)
    assert sweep.error_estimate is not None and sweep.output_errors is not None
    return cases, np.max([sweep.output_errors[name] for name in goal] or [sweep.error_estimate], axis=0)


def trained_to_tolerance(trained: Callable[[TrainedSpace], Model], ladder: Ladder, space: TrainedSpace) -> Model:
    accuracy = ladder.accuracy
    best, best_error = None, np.inf
    while True:
        model = trained(space)
        if model.settings.get("interrupted"):
            return model
        cases, errors = _test_errors(model, accuracy.goal)
        error = float(errors.max())
        model.settings.update(tolerance=accuracy.tolerance, worst_test_error=error if np.isfinite(error) else None)
        if error <= accuracy.target:
            return model
        if best is None or error < best_error:
            best, best_error = model, error
        richer = (
            ladder.following(model, error, cases.rows(np.argsort(errors)[-WORST_TESTS:]).each_row())
            if np.isfinite(error)
            else None
        )
        if richer is None:
            raise ToleranceError(
                f"The tolerance {accuracy.tolerance:g} is not met {accuracy.limits.reached(space.degree)}. The worst "
                f"estimated error of the test set is {best_error:.3g} at best. The error's `best` attribute holds that "
                "model.",
                best,
            )
        space = richer
