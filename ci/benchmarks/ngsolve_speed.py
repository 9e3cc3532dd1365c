"""`model.solve_many` against NGSolve on a mesh graded towards the corner, on the L-shape family.

Both run on one core. Each side gets the fastest of its settings that meets the mean error.
"""

import itertools
import os
import time
from functools import partial

os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import ngsolve  # noqa: E402
import numpy as np  # noqa: E402
from timing import duration, seconds, table  # noqa: E402

import rfem_core as rfem  # noqa: E402
from rfem_problems.data.make_lshape_energies import Solver, lshape_mesh  # noqa: E402

SIGMAS = np.array(list(itertools.product(np.logspace(-1, 1, 20), repeat=2)))
CASES = {"sigma1": SIGMAS[:, 0], "sigma2": SIGMAS[:, 1]}
EXACT = np.array([rfem.get_problem("lshape").exact_energy(dict(zip(CASES, pair))) for pair in SIGMAS])
# For each mean error, the settings (N, degree) of rfem to try, cheapest first.
OURS = {3e-2: [(5, 3), (6, 3)], 1e-2: [(6, 4), (7, 4), (8, 4)], 3e-3: [(8, 5), (9, 5), (10, 4)]}


def mean_error(energies, every=1):
    return np.sqrt(np.maximum(1 - np.asarray(energies) / EXACT[::every], 0)).mean()


def sweep(solver, every=1):
    return [solver.energy(*pair) for pair in SIGMAS[::every]]


def their_settings():
    """Every setting, timed on a part of the grid, fastest first."""
    found = []
    for maxh, levels, corners in itertools.product((0.5, 0.25), (1, 2, 3, 4, 6, 8, 10), (False, True)):
        if corners and levels > 4:
            continue
        mesh = lshape_mesh(maxh, levels, 0.25, corners)
        for order, condense in itertools.product(range(3, 8), (False, True)):
            solver = Solver(mesh, order, condense)
            error, spent = (
                mean_error(sweep(solver, 23), 23),
                seconds(partial(sweep, solver, 100), budget=0, least=2)[0],
            )
            found.append(
                (spent, error, f"order {order}, {levels} levels, maxh {maxh}{', condensed' * condense}", solver)
            )
    return sorted(found, key=lambda setting: setting[0])


def row(goal, settings):
    _, _, label, solver = next(s for s in settings if s[1] < 1.3 * goal and mean_error(sweep(s[3])) <= goal)
    for n, degree in OURS[goal]:
        started = time.perf_counter()
        model = rfem.train("lshape", n, degree=degree, steps=600)
        training, error = time.perf_counter() - started, mean_error(model.solve_many(CASES).energy)
        if error <= goal:
            break
    ours, theirs = (t / len(SIGMAS) for t in seconds(partial(model.solve_many, CASES), partial(sweep, solver), least=5))
    payoff = f"{training / (theirs - ours):,.0f}" if ours < theirs else "never"
    facts = (
        f"N = {n}, degree {degree}",
        f"{error:.2e}",
        duration(ours),
        f"{ours / theirs:.2f}",
        f"{training:.0f} s",
        payoff,
    )
    return f"{goal:.0e}", label, duration(theirs), *facts


if __name__ == "__main__":
    ngsolve.SetNumThreads(1)
    tried = their_settings()
    header = ["mean error", f"NGSolve, best of {len(tried)}", "time", "rfem", "its error", "time", "ratio", "training"]
    table([*header, "solves to pay off"], (row(goal, tried) for goal in OURS))
