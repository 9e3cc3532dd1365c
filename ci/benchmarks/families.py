"""How near a trained network comes to `adapt`, on the problems that the paper does not have.

Usage: families.py [NAME]... Errors are estimates where there is no exact energy.
"""

import sys
from pathlib import Path

import numpy as np
from timing import table

import rfem_core as rfem
from rfem_core.training.control import best_fixed_mesh
from rfem_core.training.model import record_of

sys.path.insert(0, str(Path(__file__).parents[2] / "docs" / "examples"))
import gmsh_problems  # noqa: E402

CASES = [("boundary-layer", 16), ("thermal-block", 12), ("bracket", 10), ("fichera", 8)]
CASES = [(rfem.get_problem(name), n) for name, n in CASES]
CASES += [(gmsh_problems.heated_plate, None), (gmsh_problems.three_materials, None)]
COMPARED = 6


def row(problem, n):
    model = rfem.train(problem, n)
    test, fixed_mesh = model.samples["test"], best_fixed_mesh(record_of(model))
    cases = [dict(zip(test, values)) for values in zip(*test.values())]
    uniform = [rfem.solve(problem, n, parameters=case) for case in cases]
    wins = (model.solve_many(test).energy < [solution.energy for solution in uniform]).sum()
    compared = cases[:COMPARED]
    adapted = [rfem.adapt(problem, n, parameters=case) for case in compared]
    fixed = [rfem.solve(problem, mesh=fixed_mesh, parameters=case) for case in compared]
    # One reference energy for all meshes of a case, from the best of them.
    errors = np.array([s.relative_error or s.estimate_error() for s in adapted])
    exact = np.array([s.energy for s in adapted]) / (1 - errors**2)

    def measured(solutions):
        error = np.sqrt(1 - np.array([s.energy for s in solutions]) / exact).mean()
        return np.mean([s.dofs for s in solutions]), error

    initial, *others = map(measured, (uniform[:COMPARED], fixed, list(map(model.solve, compared)), adapted))
    network_dofs = others[1][0]
    if network_dofs > initial[0]:  # moving nodes out of a hole has added unknowns
        finer = measured([rfem.solve(problem, n + 2, parameters=case) for case in compared])
        initial = network_dofs, np.exp(np.interp(np.log(network_dofs), *np.log([initial, finer]).T))
    columns = (f"{error:.4f} ({dofs:.0f})" for dofs, error in (initial, *others))
    kind = "estimated" if adapted[0].relative_error is None else "true"
    return problem.name, n or "", kind, *columns, f"{wins} of {len(cases)}"


if __name__ == "__main__":
    header = ["problem", "N", "errors", "initial mesh", "best fixed mesh", "network", "`adapt`", "beats initial"]
    table(header, (row(*case) for case in CASES if case[0].name in sys.argv[1:] or not sys.argv[1:]))
