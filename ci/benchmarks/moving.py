"""How near a trained network comes to `adapt`, on families whose features move or sharpen.

Usage: moving.py [NAME]... Errors are estimates: of the goal if there is one, and else in the energy norm.
"""

import sys
import time
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import moving_features  # noqa: E402
import numpy as np  # noqa: E402
from timing import duration, table  # noqa: E402

import rfem_core as rfem  # noqa: E402
from rfem_core.training.control import best_fixed_mesh  # noqa: E402
from rfem_core.training.model import record_of  # noqa: E402

COMPARED = 6  # cases of the test set
COLUMNS = ["degree", "`train`", "`evaluate`", "initial", "best fixed", "network", "`adapt`", "ratio"]


def measured(make):
    """Return the name, the seconds of `train` and of `evaluate`, and the mean errors of four kinds of mesh."""
    problem, arguments = make()
    started = time.perf_counter()
    model = rfem.train(problem, **arguments)
    seconds = time.perf_counter() - started
    trainer = model._trainer
    with warnings.catch_warnings(action="ignore", category=rfem.RfemWarning):
        model.evaluate()
    seconds = seconds, time.perf_counter() - started - seconds
    fixed = best_fixed_mesh(record_of(model), trainer)
    cases = [{name: column[i] for name, column in model.samples["test"].items()} for i in range(COMPARED)]
    solvers = (
        lambda case: rfem.solve(problem, arguments.get("elements"), degree=model.degree, parameters=case),
        lambda case: rfem.solve(problem, mesh=fixed, degree=model.degree, parameters=case),
        model.solve,
        lambda case: rfem.adapt(problem, parameters=case, **arguments),
    )
    with warnings.catch_warnings(action="ignore", category=rfem.RfemWarning):  # that the first mesh is too coarse
        errors = [np.mean([solve(case).estimate_error(arguments.get("goal")) for case in cases]) for solve in solvers]
    return make.__name__.replace("_", " "), model.degree, seconds, *errors


def rows(makers):
    ratios = []
    for name, degree, seconds, *errors in map(measured, makers):
        ratios.append(errors[-2] / errors[-1])
        yield name, degree, *map(duration, seconds), *(f"{error:.2e}" for error in errors), f"{ratios[-1]:.2f}"
    yield "geometric mean", *[""] * 7, f"{np.exp(np.log(ratios).mean()):.2f}"


if __name__ == "__main__":
    for title, makers in (("tuned on", moving_features.TUNED), ("held out", moving_features.HELD_OUT)):
        if makers := [make for make in makers if make.__name__ in (sys.argv[1:] or [make.__name__])]:
            table([title, *COLUMNS], rows(makers))
