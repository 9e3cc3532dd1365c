"""Flows and waves: the errors on meshes that minimise the residual, and the cost of a step.

Usage: layers.py [outflow] [shishkin] [hiding] [steps].
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from steps import GradientStep, training_block
from timing import duration, seconds, table

import rfem_core as rfem
from rfem_core.arrays.devices import one_blas_thread
from rfem_core.solver.host import HostCall

sys.path.append(str(Path(__file__).parents[2] / "tests"))
import flows

CELLS = 16
SHISHKIN_FACTORS = (0.25, 0.5, 0.75, 1.0)


def outflow():
    problem = flows.outflow_layer()
    models = [rfem.train(problem, CELLS, seed=seed) for seed in range(3)]

    def row(eps):
        case = {"eps": eps}
        uniform, best = (flows.slope_error(run(problem, CELLS, parameters=case)) for run in (rfem.solve, rfem.adapt))
        network = max(flows.slope_error(model.solve(case)) for model in models)
        return f"{eps:.0e}", f"{uniform:.3g}", f"{best:.4f}", f"{network:.4f}"

    table(["ε", "uniform", "`adapt`", "network"], map(row, np.logspace(-2, -6, 5)))
    worst = max(flows.slope_error(model.solve({"eps": eps})) for model in models for eps in np.logspace(-2, -6, 101))
    print(f"The worst network error over 101 values is {worst:.4f}.")


def shishkin():
    def row(name, eps, degree):
        problem, options = flows.LAYERS[name](), {"degree": degree, "parameters": {"eps": eps}}
        meshes = (flows.shishkin(name, CELLS, eps, degree, factor) for factor in SHISHKIN_FACTORS)
        least = min(rfem.solve(problem, mesh=mesh, **options).relative_error for mesh in meshes)
        return (
            name,
            f"{eps:.0e}",
            degree,
            f"{least:.3g}",
            f"**{rfem.adapt(problem, CELLS, **options).relative_error:.3g}**",
        )

    cases = [(name, eps, degree) for name in flows.LAYERS for eps in (1e-3, 1e-5) for degree in (1, 2)]
    table(["layers", "ε", "degree", "Shishkin", "`adapt`"], (row(*case) for case in cases))


def hiding():
    ratios, estimates = [], []
    for seed in range(24):
        problem, case, degree = flows.hiding(seed)
        diffusive = flows.manufactured(problem.exact_solution, (0.0,), domain=problem.domain)
        best, mark = (rfem.adapt(own, CELLS, degree=degree, parameters=case) for own in (problem, diffusive))
        uniform = rfem.solve(problem, CELLS, degree=degree, parameters=case)
        ratios.append([best.relative_error / own.relative_error for own in (uniform, mark)])
        estimates.append(best.estimate_error() / best.relative_error)
    names = ["error over the uniform mesh's", "error over the mark", "estimate over error"]
    rows = zip(names, [*np.transpose(ratios), estimates])
    table(
        ["", "least", "median", "most"],
        ((name, *(f"{x:.2f}" for x in np.quantile(own, [0, 0.5, 1]))) for name, own in rows),
    )


def bare_solves(step):
    """The calls that a step makes to its backends, as a function that makes them again."""
    calls, attempt = [], HostCall._attempt

    def recorded(self, values, rhs, transposed):
        calls.append((self, values.copy(), rhs.copy(), transposed))
        return attempt(self, values, rhs, transposed)

    HostCall._attempt = recorded
    step()
    HostCall._attempt = attempt

    def again():
        for call, values, rhs, transposed in calls:
            if not transposed:  # an adjoint has the factors of the solve before it
                call._latest = None
            attempt(call, values, rhs, transposed)

    return again


def steps():
    problem = rfem.get_problem("eriksson-johnson").replace(parameters={"eps": rfem.Parameter(1e-2, 1e-1)})

    def row(n):
        step, (block, _) = GradientStep(problem, rfem.solve(problem, n).mesh, "auto", n), training_block(problem, n)
        with one_blas_thread():  # as in the search of `adapt`, at these sizes
            adapting = seconds(step, bare_solves(step), budget=3.0)
        training = seconds(block, bare_solves(block), budget=3.0)
        return n, duration(adapting[0]), *(f"{own / bare:.2f}" for own, bare in (adapting, training))

    table(["N", "a step of `adapt`", "over its solves", "the same for `train`"], map(row, (64, 128)))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*too coarse")
    for name in sys.argv[1:] or ["outflow", "shishkin", "hiding", "steps"]:
        globals()[name]()
