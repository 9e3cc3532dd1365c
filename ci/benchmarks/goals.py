"""Outputs and goals: tolerances, meshes, the cost of a step, and what a network keeps of the gain.

Usage: goals.py [TABLE]... The problems are those of the tests.
"""

import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
from timing import seconds, table

import rfem_core as rfem
from rfem_core.adaptation.loss import mesh_loss
from rfem_core.equations.choice import equation_for
from rfem_core.equations.guard import SEARCHING
from rfem_core.objectives.choice import objective_for
from rfem_core.training.control import best_fixed_mesh
from rfem_core.training.model import record_of

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from engineering import BENCHMARKS, OTHERS, curved_benchmarks, value  # noqa: E402

CASES = {**BENCHMARKS, **OTHERS}
BATCH = 16
COMPARED = 8


def tolerances():
    def row(name, case):
        best = rfem.adapt(case.problem, goal="q", tolerance=case.tolerance)
        errors = f"{case.tolerance:.0e}", f"{case.error(best):.1e}", f"{best.estimate_error('q'):.1e}"
        return name, f"{case.reference:.8g}", f"{best.outputs['q']:.8g}", *errors, best.dofs, best.degree

    header = ["problem", "reference", "rfem", "tolerance", "error", "estimate", "unknowns", "degree"]
    table(header, (row(*item) for item in (BENCHMARKS | curved_benchmarks()).items()))


def meshes():
    """Where moving nodes out of a hole adds unknowns, the other two errors are scaled to as many at their best rate."""
    ratios = []

    def row(name, case):
        runs = [rfem.solve, rfem.adapt, partial(rfem.adapt, goal="q")]
        solutions = [run(case.problem, case.elements, degree=case.degree) for run in runs]
        uniform, energy, goal = (case.error(own) * (own.dofs / solutions[2].dofs) ** case.degree for own in solutions)
        ratios.append(goal / energy)
        errors = [f"{error:.1e}" for error in (uniform, energy, goal)]
        cells = (f"**{error}**" if error == min(errors, key=float) else error for error in errors)
        return name, case.degree, solutions[2].dofs, *cells

    table(["problem", "degree", "unknowns", "uniform", "energy", "goal"], (row(*item) for item in CASES.items()))
    print(f"\nGoal over energy, geometric mean: {np.exp(np.log(ratios).mean()):.2f}")


def step_of(equation, goal, task):
    objective = objective_for(equation, [equation.form.defaults], goal)
    loss = mesh_loss(objective, task, None, None, 0.1)
    case = objective.prepared(equation.initial, equation.form.defaults)
    first = objective.assess(equation.initial, case, None, SEARCHING)
    rng = np.random.default_rng(0)
    if task == "adapt":
        return lambda: loss.slope(first.rule, 1e-3 * rng.random(loss.mesh_map.size), case, first.scale)
    batch = jax.vmap(jax.value_and_grad(partial(loss, first.rule), has_aux=True), (0, None, None))
    program = equation.compiled(batch)
    return lambda: jax.block_until_ready(program(1e-3 * rng.random((BATCH, loss.mesh_map.size)), case, first.scale))


def steps():
    def row(name, elements):
        equation = equation_for(CASES[name].problem, elements, CASES[name].degree, "auto")
        times = [seconds(*(step_of(equation, goal, task) for goal in ((), ("q",)))) for task in ("adapt", "train")]
        return name, elements or "", *(f"{aimed / plain:.2f}" for plain, aimed in times)

    sizes = [("mean in a corner", 12), ("L-shape", 12), ("L-shape", 64), ("L-shape, triangles", None), ("fin", (8, 24))]
    table(["problem", "N", "a step of `adapt`", "a batch of `train`"], (row(*size) for size in sizes))


def networks():
    """The references are solutions to a tolerance of 1e-5."""
    lshape = rfem.get_problem("lshape")
    point = lshape.replace(outputs={"point value": rfem.AtPoint(value, (0.75, 0.75))})
    mean = lshape.replace(outputs={"mean": rfem.Mean(value, region={"x": (0.5, 1), "y": (0.5, 1)})})

    def row(problem, elements, degree):
        [name] = problem.outputs
        model = rfem.train(problem, elements, degree=degree, goal=name)
        fixed = best_fixed_mesh(record_of(model))
        cases = [dict(zip(problem.parameters, own)) for own in zip(*model.samples["test"].values())][:COMPARED]
        errors = []
        for case in cases:
            given = {"parameters": case, "degree": degree}
            reference = rfem.adapt(problem, parameters=case, goal=name, tolerance=1e-5).outputs[name]
            solutions = [
                rfem.solve(problem, elements, **given),
                rfem.solve(problem, mesh=fixed, **given),
                model.solve(case),
            ]
            solutions.append(rfem.adapt(problem, elements, goal=name, **given))
            errors.append([(abs(own.outputs[name] / reference - 1), own.dofs) for own in solutions])
        error, dofs = np.mean(errors, 0).T
        kept = (error[0] - error[2]) / (error[0] - error[3])
        cells = (f"{own:.1e} ({count:.0f})" for own, count in zip(error, dofs))
        return f"{problem.name}, {name}", elements, degree, *cells, f"**{kept:.0%}**"

    header = ["family", "N", "degree", "uniform", "best fixed mesh", "network", "`adapt`", "gain kept"]
    table(header, (row(*own) for own in [(mean, 12, 1), (point, 8, 2), (rfem.get_problem("fin"), (6, 16), 2)]))


if __name__ == "__main__":
    for name in sys.argv[1:] or ["tolerances", "meshes", "steps", "networks"]:
        globals()[name]()
