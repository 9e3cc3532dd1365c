"""Compares the estimates, tolerances and derivatives of a manufactured problem with the truth."""

import warnings
from typing import NamedTuple

import jax
import numpy as np

import rfem_core as rfem

LEAST_ERROR = 1e-7  # the true values are no better than this


class Finding(NamedTuple):
    """The true error of an output, or of the energy, and its estimate."""

    output: str
    error: float
    estimate: float
    has_warned: bool

    @property
    def is_judged(self):
        return self.error > LEAST_ERROR and not self.has_warned


def watched(function, *arguments, **options):
    """Return the result of a call, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rfem.RfemWarning)
        return function(*arguments, **options), any(warning.category is rfem.RfemWarning for warning in caught)


def true_error(case, solution, name):
    if name is not None:
        return abs(solution.outputs[name] / case.references[name] - 1)
    if case.problem.modes is None:
        return solution.relative_error
    return max(true_error(case, solution, name) for name in case.references) ** 0.5


def estimates(case):
    """Return a finding for the energy, and one for each output. Only an estimate's own warning excuses it."""
    solution, _ = watched(rfem.solve, case.problem, case.elements, degree=case.degree)
    kinds = {None: "energy"} | {name: name.split("_")[0] for name in case.references}
    return [
        Finding(kind, true_error(case, solution, name), *watched(solution.estimate_error, name))
        for name, kind in kinds.items()
    ]


def tolerance(case, rng, max_dofs):
    """Ask for a random goal, or for the energy. Return the true error over the tolerance, or NaN if rfem declines."""
    name = [None, *case.references][rng.integers(1 + len(case.references))]
    wanted = 10 ** rng.uniform(-3, -1) if case.problem.dimension < 3 else 10 ** rng.uniform(-1.5, -1)
    try:
        best, has_warned = watched(rfem.adapt, case.problem, goal=name, tolerance=wanted, max_dofs=max_dofs, steps=20)
    except rfem.ToleranceError:
        return np.nan
    return np.nan if has_warned else true_error(case, best, name) / wanted


def derivative(case, step=1e-5):
    """Return the largest relative gap between the derivatives of the outputs and central differences."""

    def outputs(a):
        solution = rfem.solve(case.problem, case.elements, degree=case.degree, parameters={"a": a})
        return jax.numpy.stack([solution.outputs[name] / true for name, true in case.references.items()])

    def gap():
        differences = (outputs(1 + step) - outputs(1 - step)) / (2 * step)
        return float(np.max(np.abs(jax.jit(jax.jacfwd(outputs))(1.0) - differences) / (1 + np.abs(differences))))

    return watched(gap)[0]


def reduced(case, rng):
    """Reduce for a random goal or the energy. Return the true error over the tolerance, or NaN if rfem declines."""
    name = [None, *case.references][rng.integers(1 + len(case.references))]
    wanted = 10 ** rng.uniform(-2.5, -1.5)
    try:
        fast, has_warned = watched(rfem.reduce, case.problem, goal=name, tolerance=wanted)
    except rfem.ToleranceError:
        return np.nan
    return np.nan if has_warned else true_error(case, fast.solve({"a": 1.0}), name) / wanted
