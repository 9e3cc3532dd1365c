"""How near a trained network comes to `adapt`, on the problems that the paper does not have.

Usage: families.py [NAME]... Errors are estimates where there is no exact energy.
"""

import sys
import time
from pathlib import Path

import numpy as np
from timing import seconds, table

import rfem_core as rfem

sys.path.insert(0, str(Path(__file__).parents[2] / "docs" / "examples"))
import gmsh_problems  # noqa: E402

CASES = [("boundary-layer", 16), ("thermal-block", 12), ("bracket", 10), ("fichera", 8)]
CASES = [(rfem.get_problem(name), n) for name, n in CASES]
CASES += [(gmsh_problems.heated_plate, None), (gmsh_problems.three_materials, None)]
COMPARED = 12


def row(problem, n):
    started = time.perf_counter()
    model = rfem.train(problem, n)
    training, test = time.perf_counter() - started, model.samples["test"]
    cases = [dict(zip(test, values)) for values in zip(*test.values())]
    uniform = [rfem.solve(problem, n, parameters=case) for case in cases]
    wins = (model.solve_many(test).energy < [solution.energy for solution in uniform]).sum()
    adapted, times = [], []
    for case in cases[:COMPARED]:
        started = time.perf_counter()
        adapted.append(rfem.adapt(problem, n, parameters=case))
        times.append(time.perf_counter() - started)
    # One reference energy for all three meshes of a case, from the best of them.
    errors = np.array([s.relative_error or s.estimate_error() for s in adapted])
    exact = np.array([s.energy for s in adapted]) / (1 - errors**2)
    plain, network = (
        np.sqrt(1 - np.array([s.energy for s in solutions]) / exact).mean()
        for solutions in (uniform[:COMPARED], map(model.solve, cases[:COMPARED]))
    )
    best, speed = errors.mean(), np.median(times) / seconds(model.mesh, budget=0.2)[0]
    means = (f"{error:.4f}" for error in (plain, best, network))
    ratios = f"{network / best:.3f}", f"{(plain - network) / (plain - best):.0%}", f"{speed:.0f} ×"
    return problem.name, n or "", f"{wins} of {len(cases)}", *means, *ratios, f"{training:.0f} s"


if __name__ == "__main__":
    header = ["problem", "N", "beats uniform", "uniform", "`adapt`", "network", "network / `adapt`", "gain kept"]
    chosen = [case for case in CASES if case[0].name in sys.argv[1:] or not sys.argv[1:]]
    table([*header, "mesh faster by", "training"], (row(*case) for case in chosen))
