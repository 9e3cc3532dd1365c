"""Chooses the full-order model: one mesh for all cases where that will do, and else a network that moves it."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rfem_core.adaptation.adapt import adapt
from rfem_core.adaptation.ladder import FAMILY, FINEST_TOLERANCE, Accuracy, Attempt, RefiningLadder, Rung, ScalingLadder
from rfem_core.adaptation.refinement import Limits, SpaceSize
from rfem_core.equations.choice import equation_for
from rfem_core.form.lowering.cache import weak_form
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case
from rfem_core.mesh.box.merging import merged
from rfem_core.reduction.full_order import FullOrder, is_tensor, on_fixed_mesh
from rfem_core.reduction.offline.mesh.errors import Survey, surveyed
from rfem_core.reduction.offline.mesh.moving_basis import trained_for_basis
from rfem_core.reduction.offline.request import Request
from rfem_core.training.model import Model, record_of
from rfem_core.training.network import has_varying_split
from rfem_core.util.errors import RfemWarning, ToleranceError
from rfem_core.util.terminal import show_stage

MAX_DOFS = 300_000
MAX_ATTEMPTS = 6  # of each kind of mesh
KEPT_CASES = 8  # so many cases choose the quadrature of a row that is later solved in full
TIGHTENING = 0.7  # of the tolerance that `adapt` is given, when a case misses again
# A feature moves through the cells if the mesh for two cases misses the tolerance by this factor in another.
MOVING_FEATURE = 4
NETWORK_SHARE = 0.3  # of the tolerance of the mesh: what `adapt` must reach in the space that a network then gets

Trainer = Callable[[Any, int], Model]  # from the cells along each axis and a degree


def chosen_space(request: Request, given: Model | None, train: Trainer) -> tuple[Survey, str | None]:
    """Return the most accurate model that was tried; and unless it meets its share of the tolerance, the obstacle."""
    if given is not None and not has_varying_split(record_of(given)):
        survey = surveyed(trained_for_basis(FullOrder(record_of(given)), request), request)
        if request.judged(survey.errors) <= request.mesh_tolerance:
            return survey, None
    search = _Search(request, train)
    for full in search.attempts():
        search.latest = surveyed(full, request, search.tried)
        if search.error <= request.mesh_tolerance:
            return search.latest, None
        search.tried.append(search.latest)
    return min(search.tried, key=lambda survey: float(request.judged(survey.errors))), search.obstacle


def _forms_of(form: WeakForm) -> list[WeakForm]:
    return [form, *(each for source in form.sources for each in _forms_of(source.form))]


class _Search:
    """Yields ever richer models. Each is surveyed, as `latest`, before the next is made."""

    latest: Survey

    def __init__(self, request: Request, train: Trainer) -> None:
        self._request = request
        self._train = train
        self._accuracy = Accuracy(request.mesh_tolerance, request.goal, Limits(MAX_DOFS, None), FAMILY, request.backend)
        self.tried: list[Survey] = []
        self.obstacle = f"after {MAX_ATTEMPTS} ever finer meshes"

    @property
    def error(self) -> float:
        return float(self._request.judged(self.latest.errors))

    @property
    def _worst_case(self) -> Case:
        return self._request.cases(self.latest.worst_row)

    def attempts(self) -> Iterator[FullOrder]:
        problem = self._request.problem
        coarse = equation_for(problem, weak_form(problem).domain.coarse_mesh().elements, 2, self._request.backend)
        return self._on_box() if is_tensor(coarse) else self._refined()

    def _fixed(self, space: SpaceSize) -> FullOrder:
        request = self._request
        return on_fixed_mesh(request.problem, *space, request.backend, request.cases(slice(KEPT_CASES)))

    def _missed(self, space: SpaceSize) -> Attempt[None]:
        full = self.latest.full
        dofs = int(full.equation.space.free(full.equation.initial).sum())
        return Attempt(None, self.error, space, dofs, [self._worst_case], is_raised=bool(self.latest.warnings))

    def _refined(self) -> Iterator[FullOrder]:
        """Refine an unstructured mesh for two opposite corners, and after each miss for the worst case too."""
        cases = self._request.cases(self._request.corners[:2]).each_row()
        ladder = RefiningLadder(self._request.problem, None, cases, self._accuracy)
        show_stage("refining the mesh")
        rung: Rung | str = ladder.first()
        for _ in range(MAX_ATTEMPTS):
            if isinstance(rung, str):
                self.obstacle = rung
                return
            yield self._fixed(rung.space)
            show_stage("refining the mesh")
            rung = ladder.above(self._missed(rung.space))

    def _adapted(self, case: Case, tolerance: float, degree: int | None) -> tuple[SpaceSize, bool]:
        """Return the space that `adapt` finds for one case, and whether that meets the tolerance."""
        show_stage("adapting the mesh")
        request, is_met = self._request, True
        options: dict[str, Any] = {"goal": request.goal, "backend": request.backend, "max_dofs": MAX_DOFS}
        with warnings.catch_warnings(action="ignore", category=RfemWarning):  # the survey gives those that matter
            try:
                tolerance = max(tolerance, FINEST_TOLERANCE)
                best = adapt(
                    request.problem, parameters=case, tolerance=tolerance, degree=degree, progress=False, **options
                )
            except ToleranceError as error:
                best, is_met = error.best, False
                self.obstacle = f"by any mesh for the case {case.label}"
        return SpaceSize(best.mesh.at_rest(), best.degree), is_met

    def _on_box(self) -> Iterator[FullOrder]:
        """Adapt to one case, and after each miss to the worst. The next mesh is at least as fine as both."""
        rows, tolerance = [int(self._request.corners[1])], self._request.mesh_tolerance
        space, is_met = self._adapted(self._request.cases(rows[0]), tolerance, None)
        for _ in range(MAX_ATTEMPTS):
            yield self._fixed(space)
            if len(rows) > 1 and self._has_moving_feature():
                yield from self._by_network()
                return
            if not is_met:
                return
            tolerance *= TIGHTENING ** rows.count(self.latest.worst_row)
            rows.append(self.latest.worst_row)
            other, is_met = self._adapted(self._worst_case, tolerance, space.degree)
            space = SpaceSize(merged([space.mesh, other.mesh], np.inf, keeps_size=False), space.degree)

    def _has_moving_feature(self) -> bool:
        form = self.latest.full.equation.form
        forms = _forms_of(form)
        terms, conditions = [t for each in forms for t in each.terms], [c for each in forms for c in each.conditions]
        functions: list[Any] = [term.law.flux if term.law else term.coefficients for term in terms]
        functions += [each.data for each in conditions]
        has_layers = form.is_general and any(term.coefficients.used_names for term in form.terms)
        may_move = has_layers or any(function.shaping_names for function in functions)
        may_move |= any(load.path is not None for each in forms for load in each.point_loads)
        may_move &= all(source.shares_mesh for each in forms for source in each.sources)
        # A zero mean is imposed on each mesh anew, so a basis cannot hold it.
        return may_move and form.motions is None and self.error > MOVING_FEATURE * self._request.mesh_tolerance

    def _by_network(self) -> Iterator[FullOrder]:
        request = self._request
        space, _ = self._adapted(self._worst_case, NETWORK_SHARE * request.mesh_tolerance, None)
        accuracy = dataclasses.replace(self._accuracy, tolerance=TIGHTENING * request.mesh_tolerance)
        ladder = ScalingLadder(request.problem, None, [], accuracy)
        for _ in range(MAX_ATTEMPTS // 2):
            show_stage("training a network to move the mesh")
            model = self._train(space.mesh.elements, space.degree)
            yield trained_for_basis(FullOrder(record_of(model)), request)
            if isinstance(rung := ladder.above(self._missed(space)), str):
                self.obstacle = rung
                return
            space = rung.space
