"""Reduced models: their sizes and set-up, and whole calls of `solve_many` beside their peers, on one core.

Usage: reduced.py [FAMILY]... Each peer has the fastest of its settings whose worst error meets the tolerance.
"""

import itertools
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import affine_peers  # noqa: E402
import jax  # noqa: E402
import modes  # noqa: E402
import nonlinear_parts  # noqa: E402
import numpy as np  # noqa: E402
import parts  # noqa: E402
import shape_peers  # noqa: E402
import shapes  # noqa: E402
import skfem  # noqa: E402
from closed_forms import random_cases  # noqa: E402
from lshape_energies import lshape_mesh  # noqa: E402
from timing import duration, keep_to_one_core, peak_megabytes, seconds, table  # noqa: E402

import rfem_core as rfem  # noqa: E402

ROWS = 20_000  # in a timed call of a reduced model
SNAPSHOTS = 200  # of a basis by hand
JUDGED = 96  # cases on which the errors are measured, and the peers are timed


class Study:
    """A reduced model, some cases, and the methods that are compared on them."""

    def __init__(self, problem, tolerance, goal=None):
        started = time.perf_counter()
        self.model = rfem.reduce(problem, tolerance=tolerance, goal=goal, progress=False)
        self.set_up, self.megabytes = time.perf_counter() - started, peak_megabytes()
        self.tolerance, self.many = tolerance, random_cases(self.model.parameters, ROWS)
        self.cases = {name: column[:JUDGED] for name, column in self.many.items()}
        self.rows = np.column_stack(list(self.cases.values()))
        self.sweep = self.model.solve_many(self.cases)
        self.error, self.peers = None, []  # each peer has its label, a function, its number of cases and its error

    def add_fastest(self, candidates, exact):
        """`candidates` are functions from rows to results, by their labels."""

        def worst(function, count):
            return np.abs(function(self.rows[:count]) / exact[:count] - 1).max()

        hopeful = [label for label, function in candidates.items() if worst(function, 6) <= self.tolerance]
        times = [seconds(partial(candidates[label], self.rows[:3]), budget=0, least=2)[0] for label in hopeful]
        for _, label in sorted(zip(times, hopeful)):
            if (error := worst(candidates[label], len(exact))) <= self.tolerance:
                self.peers.append((label, partial(candidates[label], self.rows[:24]), 24, error))
                return

    def add_polynomial(self, solve, exact):
        """The logarithm of the output, from as many accurate solves as there were snapshots, at its best degree."""
        parameters, count = self.model.parameters, self.model.settings["snapshots"]
        scales = [np.log if parameter.scale == "log" else np.asarray for parameter in parameters.values()]
        ends = np.array([scale([each.low, each.high]) for scale, each in zip(scales, parameters.values())])

        def terms(rows, degree):
            t = [np.interp(scale(column), end, (-1, 1)) for scale, column, end in zip(scales, rows.T, ends)]
            columns = {(): np.ones(len(rows))}
            for order in range(1, degree + 1):
                for key in itertools.combinations_with_replacement(range(len(t)), order):
                    columns[key] = columns[key[:-1]] * t[key[-1]]
            return np.array(list(columns.values())).T

        known, fits = np.column_stack(list(random_cases(parameters, count, seed=2).values())), []
        values = np.log(solve(known))
        for degree in (degree for degree in range(1, 9) if terms(known[:1], degree).size < count):
            weights = np.linalg.lstsq(terms(known, degree), values)[0]
            fits.append((np.abs(np.exp(terms(self.rows, degree) @ weights) / exact - 1).max(), degree, weights))
        error, degree, weights = min(fits, key=lambda fit: max(fit[0], self.tolerance))
        many = np.column_stack(list(self.many.values()))
        self.peers.append(
            (f"polynomial of degree {degree}", lambda: np.exp(terms(many, degree) @ weights), ROWS, error)
        )

    def lines(self, name):
        ours = [partial(self.model.solve_many, self.many, estimate=each, progress=False) for each in (False, True)]
        row, with_estimate, *others = seconds(*ours, *(peer[1] for peer in self.peers), budget=2)
        label = f"**rfem**, {self.model.size} functions; {with_estimate / row:.1f} × with estimates"
        error, set_up = "" if self.error is None else f"{self.error:.1e}", duration(self.set_up)
        yield (
            name,
            f"{self.tolerance:g}",
            label,
            error,
            duration(row / ROWS),
            "1",
            f"{set_up}, {self.megabytes:,.0f} MB",
        )
        for (label, _, count, error), spent in zip(self.peers, others):
            saved, ratio = spent / count - row / ROWS, spent / count / (row / ROWS)
            repaid = f"repaid after {self.set_up / saved:,.0f}" if ratio > 10 else ""
            error = "" if error is None else f"{error:.1e}"
            yield (
                "",
                "",
                label,
                error,
                duration(spent / count),
                f"{ratio:,.0f}" if ratio > 10 else f"{ratio:.2g}",
                repaid,
            )


def energy_errors(exact):
    return lambda energies: np.sqrt(np.abs(1 - np.asarray(energies) / exact[: len(energies)])).max()


def exact_energies(study):
    return np.asarray(jax.lax.map(study.model.problem.exact_energy, study.cases))


def with_bases(study, truth, worst):
    """Add the smallest basis by hand, from NGSolve's `truth`, whose `worst` error meets the tolerance."""
    from pymor.basic import LincombOperator, NumpyMatrixOperator, ProjectionParameterFunctional, StationaryModel
    from pymor.core.logger import set_log_levels

    snapshots = np.column_stack(list(random_cases(study.model.parameters, SNAPSHOTS, seed=2).values()))
    bases = map(affine_peers.ReducedBasis(truth, snapshots).first, range(2, SNAPSHOTS))
    basis = next(basis for basis in bases if worst(basis.energies(study.rows)) <= study.tolerance)
    set_log_levels({"pymor": "ERROR"})
    count = len(basis.parts) - 1
    weights = [1.0, *(ProjectionParameterFunctional("p", count, i) for i in range(count))]
    operator = LincombOperator(list(map(NumpyMatrixOperator, basis.parts)), weights)
    model = StationaryModel(operator, NumpyMatrixOperator(basis.load[:, None]))
    error, many = worst(basis.energies(study.rows)), np.column_stack(list(study.many.values()))
    study.error = worst(study.sweep.energy)
    study.peers += [
        (f"NumPy, a basis of {len(basis.load)} by hand", partial(basis.energies, many), ROWS, error),
        ("pyMOR, with that basis", lambda: [model.solve({"p": row}) for row in study.rows], JUDGED, error),
    ]
    return study


def lshape():
    study, truth = Study("lshape", 1e-2), affine_peers.lshape(lshape_mesh(0.25, 10, 0.25, False), 7)
    return with_bases(study, truth, energy_errors(exact_energies(study)))


def fin():
    """The goal is a multiple of the energy."""
    study, truth = Study("fin", 1e-3, "root"), affine_peers.fin(affine_peers.fin_mesh(0.25, 5), 6)
    exact = truth.energies(study.rows)
    with_bases(study, truth, lambda energies: np.abs(energies / exact - 1).max())
    study.error = np.abs(study.sweep.outputs["root"] / affine_peers.fin_roots(truth, study.rows) - 1).max()
    return study


def narrower_thermal_block():
    """With the built-in ranges, no mesh in float64 gives 1e-2 at a checkerboard of 0.1 and 10."""
    problem, narrower = rfem.get_problem("thermal-block"), rfem.Parameter(0.3, 3, default=1, scale="log")
    return problem.replace(parameters=dict.fromkeys(problem.parameters, narrower))


def thermal_block():
    study, truth = Study(narrower_thermal_block(), 1e-2), affine_peers.thermal_block(0.25, 14, 7)
    return with_bases(study, truth, energy_errors(truth.energies(study.rows)))


def deformed(study, peer, name):
    exact_outputs = peer(shape_peers.REFERENCE_ORDER, peer.FINE).outputs
    exact, meshes = exact_outputs(study.rows), {f"Netgen's {each}": each for each in peer.SETTINGS}
    meshes |= {f"blocks {each}": shapes.meshed(name, 3, *each) for each in shapes.BLOCKS}
    settings = itertools.product(meshes.items(), range(3, 7))
    study.add_fastest({f"NGSolve: {label}, order {p}": peer(p, mesh).outputs for (label, mesh), p in settings}, exact)
    study.add_polynomial(exact_outputs, exact)
    study.error = np.abs(study.sweep.outputs[study.model.settings["goal"][0]] / exact - 1).max()
    return study


def chip_6():
    return deformed(Study(parts.chip_6(), 1e-3, "temperature"), shape_peers.Chip6, "chip")


def hole():
    return deformed(Study(parts.hole(), 1e-3, "peak"), shape_peers.Hole, "hole")


def shaft():
    study = Study(parts.shaft(), 1e-2, "peak")
    exact = shape_peers.Shaft(6, 0.15).outputs(study.rows[:24])
    settings = itertools.product((2, 3, 4), (0.8, 0.4, 0.2))
    study.add_fastest(
        {f"NGSolve, meshing anew: order {p}": shape_peers.Shaft(p, h).outputs for p, h in settings}, exact
    )
    study.error = np.abs(study.sweep.outputs["peak"][:24] / exact - 1).max()
    return study


def spot():
    study, trained = Study("spot", 1e-2), rfem.train("spot", 11, degree=3, progress=False)
    worst, cases = energy_errors(exact_energies(study)), {name: column[:512] for name, column in study.many.items()}
    study.error = worst([study.model.solve(dict(zip(study.cases, row))).energy for row in study.rows])
    error = worst(trained.solve_many(study.cases).energy)
    study.peers.append(("`train`, 11 × 11 cells of degree 3", partial(trained.solve_many, cases), 512, error))
    return study


def three_modes():
    study = Study(modes.DRUM, 1e-3, [0, 1, 2])
    exact = modes.Peer(3, 18, skfem.ElementTriP4).eigenvalues(study.rows[:24], 1e-10)
    settings = itertools.product((1, 2), (4, 6, 8), (skfem.ElementTriP3, skfem.ElementTriP4))
    study.add_fastest({f"scikit-fem: {a, b, c.maxdeg}": modes.Peer(a, b, c).eigenvalues for a, b, c in settings}, exact)
    study.error = np.abs(study.sweep.eigenvalues[:24] / exact - 1).max()
    return study


def nonlinear(problem, elements):
    """The peer is a compiled sweep on the snapshots' mesh. So many `elements` of degree 5 give the true outputs."""
    study = Study(problem, 1e-3, list(problem.outputs))
    exact, own = rfem.solve_many(problem, study.cases, elements=elements, degree=5).outputs, study.model.solve()
    cases = {name: column[:1024] for name, column in study.many.items()}
    in_full = partial(rfem.solve_many, problem, cases, mesh=own.mesh, degree=own.degree, progress=False)
    study.error, error = (
        max(np.abs(sweep.outputs[name][:JUDGED] / exact[name] - 1).max() for name in exact)
        for sweep in (study.sweep, in_full())
    )
    study.peers.append((f"`rfem.solve_many`, {own.dofs:,} unknowns", in_full, 1024, error))
    return study


def grepl():
    return nonlinear(nonlinear_parts.grepl(), 12)


def radiator():
    return nonlinear(nonlinear_parts.radiator(), (24, 3))


def bracket():
    with tempfile.TemporaryDirectory() as folder:
        mesh = rfem.read_mesh(parts.mesh_bracket(f"{folder}/bracket.msh", 8))
    study = Study(parts.varied_bracket(mesh), 2e-2, "peak")
    outside = {name: [1.001 * parameter.high] for name, parameter in study.model.parameters.items()}
    label = f"one full solve, {study.model.evaluate()['dofs']:,} unknowns"
    study.peers.append((label, partial(study.model.solve_many, outside), 1, None))
    return study


FAMILIES = {
    each.__name__: each
    for each in (lshape, fin, thermal_block, hole, chip_6, spot, shaft, three_modes, grepl, radiator, bracket)
}

if __name__ == "__main__":
    keep_to_one_core()
    warnings.filterwarnings("ignore", "(?s).*(solved in full|cases have warnings)", rfem.RfemWarning)
    header = ["family", "tolerance", "method", "worst error", "one case", "over rfem's", "set-up"]
    table(
        header, (line for name in sys.argv[1:] or FAMILIES for line in FAMILIES[name]().lines(name.replace("_", " ")))
    )
