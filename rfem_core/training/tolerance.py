"""Chooses the cells and the degree of a model, so that its test set meets a tolerance."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np

from rfem_core.adaptation.adapt import adapt
from rfem_core.adaptation.ladder import FINEST_TOLERANCE, Accuracy, Attempt, Rung, ToleranceLoop, ladder_for
from rfem_core.adaptation.refinement import SpaceSize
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

# A box's first space is chosen by adapting to so many corners of the ranges, and as many other samples.
PILOT_SAMPLES = 2
# An unstructured mesh is refined for so many corners of the ranges,
REFINED_CORNERS = 4
# for so many other samples,
REFINED_OTHERS = 3
# and after a miss for so many of the worst cases of the test set.
WORST_TESTS = 2


class TrainLoop(ToleranceLoop[Model]):
    """Trains a model in one space after another. The error of a model is the worst of its test set."""

    result_name = "model"

    def __init__(
        self,
        train_in: Callable[[TrainedSpace], Model],
        problem: Problem,
        samples: SampleSets,
        accuracy: Accuracy,
        backend: str | Backend,
    ) -> None:
        cases = samples.first(REFINED_CORNERS) + samples.last(REFINED_OTHERS)
        super().__init__(ladder_for(problem, cases, accuracy, backend))
        self._train_in = train_in
        self._problem = problem
        self._samples = samples
        self._backend = backend

    def first_attempt(self, elements: Elements, min_quality: float) -> Attempt[Model]:
        """Train in a space that suits a few samples: one refined for them, or else the richest that `adapt` needs."""
        rung = self.ladder.first(elements)
        if rung.unbounded is not None:
            self._refuse_singular(rung.unbounded)
        if rung.is_refined:
            return self.attempt(rung)
        pilots = self._samples.first(PILOT_SAMPLES) + self._samples.last(PILOT_SAMPLES)
        richest = max((self._adapted(case, elements, min_quality) for case in pilots), key=lambda pilot: pilot.dofs)
        return self.attempt(Rung(SpaceSize(richest.mesh, richest.degree)))

    def attempt(self, rung: Rung) -> Attempt[Model]:
        mesh, degree = rung.space
        return self.attempt_in(TrainedSpace(on_refined_mesh(self._problem, mesh), mesh.elements, degree))

    def attempt_in(self, trained_space: TrainedSpace) -> Attempt[Model]:
        model = self._train_in(trained_space)
        equation = record_of(model).equation
        space, dofs = SpaceSize(equation.initial, model.degree), int(equation.space.free(model.mesh()).sum())
        if model.settings.get("interrupted"):  # this ends the loop, and the model's settings claim no tolerance
            return Attempt(model, -np.inf, space, dofs)
        samples = record_of(model).samples
        cases = samples.test if samples.test.row_count else samples.train
        sweep = model.solve_many(cases, estimate=True, progress=False)
        assert sweep.error_estimate is not None and sweep.output_errors is not None
        errors = np.max([sweep.output_errors[name] for name in self.accuracy.goal] or [sweep.error_estimate], axis=0)
        error = float(errors.max()) if np.isfinite(errors).all() else np.nan
        model.settings.update(tolerance=self.accuracy.tolerance, worst_test_error=None if np.isnan(error) else error)
        return Attempt(model, error, space, dofs, cases.rows(np.argsort(errors)[-WORST_TESTS:]).each_row())

    def describe(self, best: Attempt[Model]) -> str:
        return f"The worst estimated error of the test set is {best.error:.3g} at best."

    def _adapted(self, case: Case, elements: Elements, min_quality: float) -> Solution:
        accuracy = self.accuracy
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RfemWarning)  # training gives them again
                return adapt(
                    self._problem,
                    elements,
                    parameters=case,
                    goal=accuracy.goal,
                    tolerance=max(accuracy.margins.pilot * accuracy.tolerance, FINEST_TOLERANCE),
                    degree=accuracy.limits.fixed_degree,
                    max_dofs=accuracy.limits.max_dofs,
                    backend=self._backend,
                    min_quality=min_quality,
                    progress=False,
                )
        except ToleranceError as error:
            self._refuse_singular(error.best)
            return error.best

    def _refuse_singular(self, solution: Solution) -> None:
        for estimate in (estimate_of(solution, name) for name in self.accuracy.goal or [None]):
            if estimate.is_unbounded:
                raise RfemError(f"No mesh meets the tolerance {self.accuracy.tolerance:g}. {estimate.warnings()[0]}")
