"""How often a reduced model meets its tolerance, in 10,000 random cases that it has not seen.

Usage: reduced_errors.py [FAMILY]... The true answers are exact, or are from far finer solutions of the peers.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import affine_peers  # noqa: E402
import jax  # noqa: E402
import modes  # noqa: E402
import numpy as np  # noqa: E402
import parts  # noqa: E402
import shape_peers  # noqa: E402
import skfem  # noqa: E402
from closed_forms import random_cases  # noqa: E402
from reduced import narrower_thermal_block  # noqa: E402
from timing import table  # noqa: E402

import rfem_core as rfem  # noqa: E402

CASES = 10_000
CHEBYSHEV_DEGREE = 16


def in_outputs(problem, tolerance, goal, exact):
    """`exact` gives the goal for rows of parameters. Returns the tolerance, the errors, estimates and flags."""
    model = rfem.reduce(problem, tolerance=tolerance, goal=goal, progress=False)
    cases, names = random_cases(model.parameters, CASES), model.settings["goal"]
    sweep = model.solve_many(cases, estimate=True, progress=False)
    true = exact(np.column_stack(list(cases.values()))).reshape(CASES, -1).T
    errors = np.abs([sweep.outputs[name] for name in names] / true - 1).max(0)
    return tolerance, errors, np.max([sweep.output_errors[name] for name in names], axis=0), sweep.flagged


def in_energy(problem, tolerance, exact=None, is_interpolated=False):
    """If the data are interpolated, a row's energy is too. Each solution's own energy is then integrated."""
    model = rfem.reduce(problem, tolerance=tolerance, progress=False)
    cases = random_cases(model.parameters, CASES)
    sweep, rows = model.solve_many(cases, estimate=True, progress=False), np.column_stack(list(cases.values()))
    if is_interpolated:
        errors = np.array([model.solve(dict(zip(cases, row))).relative_error for row in rows])
    else:
        true = exact(rows) if exact else np.asarray(jax.lax.map(model.problem.exact_energy, cases, batch_size=500))
        errors = np.sqrt(np.abs(1 - sweep.energy / true))
    return tolerance, errors, sweep.error_estimate, sweep.flagged


def interpolated(outputs):
    """A smooth output of one parameter, from its values at Chebyshev's points."""

    def function(rows):
        x = np.log(rows[:, 0])
        return np.polynomial.Chebyshev.interpolate(
            lambda t: outputs(np.exp(t)[:, None]), CHEBYSHEV_DEGREE, (x.min(), x.max())
        )(x)

    return function


def fin_roots(rows):
    return affine_peers.fin_roots(affine_peers.fin(affine_peers.fin_mesh(0.5, 4), 5), rows)


FAMILIES = {
    "lshape": lambda: in_energy("lshape", 1e-2),
    "fin": lambda: in_outputs("fin", 1e-3, "root", fin_roots),
    "thermal-block": lambda: in_energy(
        narrower_thermal_block(), 1e-2, affine_peers.thermal_block(0.25, 14, 7).energies
    ),
    "hole": lambda: in_outputs(
        parts.hole(), 1e-3, "peak", interpolated(shape_peers.Hole(8, shape_peers.Hole.FINE).outputs)
    ),
    "chip-6": lambda: in_outputs(
        parts.chip_6(), 1e-3, "temperature", shape_peers.Chip6(8, (0.3, 0.04, 0.5, False)).outputs
    ),
    "shaft": lambda: in_outputs(parts.shaft(), 1e-2, "peak", interpolated(shape_peers.Shaft(6, 0.15).outputs)),
    "three-modes": lambda: in_outputs(
        modes.DRUM, 1e-3, [0, 1, 2], lambda rows: modes.Peer(2, 14, skfem.ElementTriP4).eigenvalues(rows, 1e-8)
    ),
    "spot": lambda: in_energy("spot", 1e-2, is_interpolated=True),
    "sigmoid-1d": lambda: in_energy("sigmoid-1d", 1e-2, is_interpolated=True),
}


def line(name):
    tolerance, errors, estimates, flagged = FAMILIES[name]()
    shares = (f"{np.mean(each):.2%}" for each in (errors <= tolerance, estimates >= errors / 2))
    return name, f"{tolerance:g}", f"{errors.max() / tolerance:.2f}", *shares, int(flagged.sum())


if __name__ == "__main__":
    header = ["family", "tolerance", "worst error over it", "within it", "estimate at least half the error", "flagged"]
    table(header, map(line, sys.argv[1:] or FAMILIES))
