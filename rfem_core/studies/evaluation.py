"""The errors of a family of meshes, beside those of the initial mesh."""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Float

from rfem_core.equations.base import Equation
from rfem_core.equations.cost import gradient_seconds
from rfem_core.equations.guard import first_rule
from rfem_core.fem.quadrature import Rule
from rfem_core.solution.accuracy import error_from_energies, exact_energies
from rfem_core.solution.estimate import estimator_of
from rfem_core.studies.batch import MeshFamily, constant_family
from rfem_core.studies.sampling import SampleSets
from rfem_core.studies.sweeper import Sweeper
from rfem_core.util.errors import RfemError
from rfem_core.util.tables import Table

MESHES = ("uniform", "adapted")
# Without exact energies, each set and mesh gets these nominal seconds, for a number of samples within these limits.
EFFORT = 3.0
FEWEST_SAMPLES, MOST_SAMPLES = 2, 500
# The nominal seconds to integrate the difference from an exact solution.
INTEGRATION_SECONDS = 0.05


class Evaluation(Table, dict[str, Any]):
    """A dict, as the model file holds it."""

    def title_and_rows(self) -> tuple[str, list[list[str]]]:
        rows = [["set", "samples", "uniform mean", "uniform max", "adapted mean", "adapted max"]]
        for name in SampleSets._fields:
            if self[name]:
                errors = [self[name][mesh][measure] for mesh in MESHES for measure in ("mean", "max")]
                rows.append([name, str(self[name]["samples"]), *(f"{error:#.4g}" for error in errors)])
        kind = "Estimated relative" if self["estimated"] else "Relative"
        return f"{kind} error in the energy norm", rows


def evaluate(equation: Equation, adapted: MeshFamily, samples: SampleSets, rule: Rule) -> Evaluation:
    """`rule` is the one that the adapted meshes were trained with."""
    discretisation = equation.discretisation
    form = discretisation.form
    exact = np.asarray(exact_energies(discretisation.problem, np.vstack(samples)))
    has_energies = bool(np.isfinite(exact).all()) and not form.needs_lifting
    is_estimated = not has_energies and form.exact_solution is None
    chosen = samples if has_energies else _affordable(equation, samples, rule, is_estimated)
    cases = np.vstack(chosen)

    def errors_on(meshes: MeshFamily) -> Float[np.ndarray, " n"]:
        sweeper = Sweeper(equation, meshes, samples.train, is_estimated)
        sweeper.report()
        if not has_energies and not is_estimated:
            return np.array([sweeper.solution(parameters).relative_error for parameters in cases])
        rows, failures = sweeper(cases)
        for reason in failures.values():
            raise RfemError(reason)
        return np.asarray(rows.estimate if is_estimated else error_from_energies(form, rows.energy, rows.stored, exact))

    errors = dict(zip(MESHES, map(errors_on, (constant_family(discretisation.initial), adapted))))
    evaluation = Evaluation(estimated=is_estimated)
    cut = len(chosen.train)
    for name, span in zip(SampleSets._fields, (slice(None, cut), slice(cut, None))):
        evaluation[name] = _summary({mesh: of_mesh[span] for mesh, of_mesh in errors.items()})
    return evaluation


def _affordable(equation: Equation, samples: SampleSets, rule: Rule, is_estimated: bool) -> SampleSets:
    if is_estimated:
        rich = estimator_of(equation).rich.discretisation
        seconds = gradient_seconds(rich, first_rule(rich))
    else:
        seconds = INTEGRATION_SECONDS + gradient_seconds(equation.discretisation, rule)
    count = int(np.clip(EFFORT / seconds, FEWEST_SAMPLES, MOST_SAMPLES))
    return SampleSets(samples.train[-count:], samples.test[-count:])


def _summary(errors: dict[str, np.ndarray]) -> dict[str, Any] | None:
    count = len(errors["adapted"])
    if not count:
        return None
    return {"samples": count, **{mesh: {"mean": float(e.mean()), "max": float(e.max())} for mesh, e in errors.items()}}
