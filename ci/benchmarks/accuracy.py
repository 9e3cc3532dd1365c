"""The errors of default `adapt` and `train` beside the published figures, and the convergence plots.

Usage: accuracy.py [adapt] [meshes] [train] [rates]. The published figures are from Aballay et al., arXiv:2504.21160.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from timing import table

import rfem_core as rfem

# problem, parameters, N, degree, published, best known before rfem
ADAPT = [
    ("sigmoid-1d", (10, 0.5), 32, 1, 0.035408, 0.035407),
    ("sigmoid-1d", (49.57, 0.42), 16, 1, 0.0914, 0.087561),
    ("sigmoid-1d", (9.96, 0.76), 16, 1, 0.0715, 0.062506),
    ("singular-power", (0.7,), 16, 1, 0.0697, 0.062996),
    ("singular-power", (0.7,), 256, 1, "", 0.004362),
    ("singular-power", (0.52,), 10, 1, "", 0.598757),
    ("two-materials", (10,), 16, 1, 0.0906, 0.083921),
    ("two-materials", (4.6e-4,), 12, 1, 0.1140, 0.074775),
    ("sigmoid-2d", (10, 0.05, 0.05), 16, 1, 0.054835, 0.054835),
    ("sigmoid-2d", (10, 0.05, 0.05), 32, 1, "", 0.025903),
    ("lshape", (1, 1), 32, 1, "", 0.055823),
    ("lshape", (1, 1), 64, 1, "", 0.028223),
    ("lshape", (2.34, 0.1), 10, 1, 0.2193, 0.180655),
    ("lshape", (1, 1), 16, 2, "", 0.008884),
    ("lshape", (1, 1), 8, 3, "", 0.009235),
    ("lshape", (1, 1), 10, 4, "", 0.002141),
]
# problem, N, published mean / max on its test set, goal for the mean and the max
TRAIN = [
    ("sigmoid-1d", 16, "0.084 / 0.096", 0.084, 0.095),
    ("sigmoid-1d", 256, "", 0.0055, 0.0060),
    ("singular-power", 10, "0.075 / 0.58", 0.081, 0.75),
    ("singular-power", 256, "", 0.007, 0.25),
    ("two-materials", 12, "0.11", 0.100, 0.140),
    ("two-materials", 256, "", 0.0046, 0.0065),
    ("sigmoid-2d", 9, "0.138 / 0.211", 0.118, 0.150),
    ("sigmoid-2d", 64, "0.017 / 0.022", 0.0175, 0.022),
    ("lshape", 10, "0.195 / 0.253", 0.178, 0.26),
    ("lshape", 64, "0.032 / 0.054", 0.0305, 0.050),
]
PUBLISHED_RATES = {"singular-power": 0.98, "lshape": 1.00}
MESHES = Path(__file__).parents[2] / "tests" / "data" / "meshes"
misses = []


def uniform_error(name, n, degree, cases, dofs):
    """The mean error of uniform meshes with so many unknowns, between two even sizes. With a hole, moving adds some."""
    sizes = []
    while len(sizes) < 2 or sizes[-1][0] < dofs:
        solutions = [rfem.solve(name, n + 2 * len(sizes), degree=degree, parameters=case) for case in cases]
        sizes.append((solutions[0].dofs, np.mean([solution.relative_error for solution in solutions])))
    return np.exp(np.interp(np.log(dofs), *np.log(sizes).T))


def adapt_row(name, values, n, degree, published, best):
    case = dict(zip(rfem.get_problem(name).parameters, values))
    solution = rfem.adapt(name, n, degree=degree, parameters=case, progress=False)
    if solution.relative_error > 1.02 * best:
        misses.append(f"adapt {name} {values}, N = {n}")
    uniform = uniform_error(name, n, degree, [case], solution.dofs)
    errors = f"{uniform:.6f}", published, best, f"**{solution.relative_error:.6f}**"
    return name, ", ".join(map(str, values)), n, degree, solution.dofs, *errors


def mesh_row(name, exact_energy):
    domain, terms = rfem.read_mesh(MESHES / name), [rfem.Diffusion(1.0), rfem.Source(1.0)]
    problem = rfem.Problem(domain=domain, terms=terms, dirichlet={"boundary": 0.0}, exact_energy=exact_energy)
    errors = (s.relative_error or s.estimate_error() for s in (rfem.solve(problem), rfem.adapt(problem)))
    return f"`{name}`", "true" if exact_energy else "estimated", *(f"{error:.3f}" for error in errors)


def over_grid(result, mesh):
    """The mean error, the largest, and the mean number of unknowns."""
    parts = [result["train"], result["test"]]
    weights = [part["samples"] for part in parts]
    mean, dofs = (np.average([part[mesh][key] for part in parts], weights=weights) for key in ("mean", "dofs"))
    return mean, max(part[mesh]["max"] for part in parts), dofs


def train_row(name, n, published, *goal):
    models = [rfem.train(name, n, seed=seed, progress=False) for seed in range(3)]
    results = [model.evaluate() for model in models]
    *worst, dofs = np.max([over_grid(result, "adapted") for result in results], axis=0)
    if (np.array(worst) > goal).any():
        misses.append(f"train {name}, N = {n}")
    uniform, _, uniform_dofs = over_grid(results[0], "uniform")
    fixed, _, fixed_dofs = min(over_grid(result, "fixed") for result in results)
    fixed = f"{fixed:.4g}"
    if dofs > uniform_dofs:
        sets = models[0].samples.values()
        cases = [dict(zip(part, values)) for part in sets for values in zip(*part.values())]
        uniform, fixed = uniform_error(name, n, 1, cases, dofs), f"{fixed}, with {fixed_dofs:.0f} unknowns"
    goal, worst = (f"{mean:.4g} / {top:.4g}" for mean, top in (goal, worst))
    return name, n, f"{dofs:.0f}", f"{uniform:.4g}", fixed, f"**{worst}**", published, goal


def rate_rows():
    figure = Figure(figsize=(10, 4), layout="constrained")
    for ax, name, sizes in zip(figure.subplots(1, 2), PUBLISHED_RATES, [(32, 64, 128, 256), (16, 32, 64, 128)]):
        rates = []
        for label, how in (("uniform", rfem.solve), ("adapted", rfem.adapt)):
            solutions = [how(name, n) for n in sizes]
            rfem.plot_convergence(solutions, ax, label=label)
            rates.append(-np.polyfit(np.log(sizes), np.log([s.relative_error for s in solutions]), 1)[0])
        ax.set_title(f"{name} (published slope: -{PUBLISHED_RATES[name]:.2f})")
        if rates[1] < 0.97:
            misses.append(f"the rate of {name}")
        yield (
            name,
            f"{sizes[0]} to {sizes[-1]}",
            f"{rates[0]:.2f}",
            f"{PUBLISHED_RATES[name]:.2f}",
            f"**{rates[1]:.3f}**",
        )
    figure.savefig(Path(__file__).parents[2] / "docs" / "images" / "convergence.png", dpi=90)


if __name__ == "__main__":
    parts = sys.argv[1:] or ["adapt", "meshes", "train", "rates"]
    if "adapt" in parts:
        header = ["problem", "parameters", "N", "degree", "unknowns", "uniform", "published", "best known", "rfem"]
        table(header, (adapt_row(*row) for row in ADAPT))
    if "meshes" in parts:
        files = {"lshape.msh": -0.00668986883, "lshape_fine.msh": -0.00668986883, "fichera.msh": None}
        table(["mesh", "errors", "input mesh", "adapted"], (mesh_row(*item) for item in files.items()))
    if "train" in parts:
        header = ["problem", "N", "unknowns", "uniform", "best fixed mesh", "network", "published", "goal"]
        table(header, (train_row(*row) for row in TRAIN))
    if "rates" in parts:
        table(["problem", "N", "uniform", "published", "rfem"], rate_rows())
    sys.exit(f"Missed: {'; '.join(misses)}" if misses else 0)
