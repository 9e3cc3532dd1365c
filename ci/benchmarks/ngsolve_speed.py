"""`model.solve_many` on the L-shape family, against NGSolve on one graded mesh and against a reduced basis.

All run on one core. Each side gets the fastest of its settings that meets the mean error.
"""

import itertools
import time
from functools import partial

import ngsolve
import numpy as np
from affine_peers import ReducedBasis, lshape
from lshape_energies import lshape_mesh
from timing import duration, keep_to_one_core, seconds, table

import rfem_core as rfem

SIGMAS = np.array(list(itertools.product(np.logspace(-1, 1, 20), repeat=2)))
CASES = {"sigma1": SIGMAS[:, 0], "sigma2": SIGMAS[:, 1]}
EXACT = np.array([rfem.get_problem("lshape").exact_energy(dict(zip(CASES, pair))) for pair in SIGMAS])
# So many of NGSolve's fastest settings are timed again, in turns.
FINALISTS = 10
SNAPSHOTS = list(itertools.product(np.logspace(-1, 1, 6), repeat=2))
# For each mean error, the settings (N, degree) of rfem to try, cheapest first.
OURS = {3e-2: [(5, 3), (6, 3)], 1e-2: [(6, 4), (7, 4), (8, 4)], 3e-3: [(8, 5), (9, 5), (10, 4)]}


def mean_error(energies, every=1):
    return np.sqrt(np.maximum(1 - np.asarray(energies) / EXACT[::every], 0)).mean()


def sweep(solver, every=1):
    return solver.energies(SIGMAS[::every])


def their_settings():
    """Every setting, timed on a part of the grid, fastest first."""
    found = []
    for maxh, levels, corners in itertools.product((0.5, 0.25), (1, 2, 3, 4, 6, 8, 10), (False, True)):
        if corners and levels > 4:
            continue
        mesh = lshape_mesh(maxh, levels, 0.25, corners)
        for order, condense in itertools.product(range(3, 8), (False, True)):
            solver = lshape(mesh, order, condense)
            error, spent = (
                mean_error(sweep(solver, 23), 23),
                seconds(partial(sweep, solver, 100), budget=0, least=2)[0],
            )
            found.append(
                (spent, error, f"order {order}, {levels} levels, maxh {maxh}{', condensed' * condense}", solver)
            )
    return sorted(found, key=lambda setting: setting[0])


def reduced_basis(goal):
    """The smallest that meets the goal, and the seconds to make it from nothing."""
    started = time.perf_counter()
    largest = ReducedBasis(lshape(lshape_mesh(0.25, 10, 0.25, False), 7), SNAPSHOTS)
    spent = time.perf_counter() - started
    for basis in map(largest.first, range(2, len(SNAPSHOTS))):
        if mean_error(basis.energies(SIGMAS)) <= goal:
            return basis, spent
    raise AssertionError(f"No reduced basis meets {goal}")


def trained(goal):
    for n, degree in OURS[goal]:
        started = time.perf_counter()
        model = rfem.train("lshape", n, degree=degree, steps=600)
        spent = time.perf_counter() - started
        if mean_error(model.solve_many(CASES).energy) <= goal:
            return model, spent
    raise AssertionError(f"No model meets {goal}")


def rows(goal, settings):
    good = (s[2:] for s in settings if s[1] < 1.3 * goal and mean_error(sweep(s[3])) <= goal)
    finalists = list(itertools.islice(good, FINALISTS))
    label, solver = finalists[np.argmin(seconds(*(partial(sweep, solver, 20) for _, solver in finalists), budget=3))]
    (model, training), (basis, offline) = trained(goal), reduced_basis(goal)
    runs = [partial(sweep, solver), lambda: model.solve_many(CASES).energy, partial(basis.energies, SIGMAS)]
    times = [spent / len(SIGMAS) for spent in seconds(*runs, least=5)]
    errors = model.evaluate()["test"]
    ours = f"rfem: N = {model.elements[0]}, degree {model.degree}; one fixed mesh gives {errors['fixed']['mean']:.1e}"
    methods = [
        (f"NGSolve: {label}", solver.dofs, ""),
        (ours, round(errors["adapted"]["dofs"]), duration(training)),
        ("reduced basis", len(basis.load), duration(offline)),
    ]
    for (method, dofs, set_up), run, spent in zip(methods, runs, times):
        error = f"{mean_error(run()):.1e}"
        yield f"{goal:.0e}", method, dofs, error, duration(spent), f"{spent / times[0]:.2g}", set_up


if __name__ == "__main__":
    keep_to_one_core()
    ngsolve.SetNumThreads(1)
    tried = their_settings()
    print(f"NGSolve's setting is the best of {len(tried)}.")
    header = ["goal", "method", "unknowns", "mean error", "one case", "over NGSolve's", "set-up"]
    table(header, (row for goal in OURS for row in rows(goal, tried)))
