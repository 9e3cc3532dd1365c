"""Solid parts with the default install, beside NGSolve: time and peak memory on one core.

Usage: solids.py [WORD]... runs the jobs whose names hold one of the words. Each side of a job has a process of its own,
and its time leaves out the imports. NGSolve's time leaves out reading and meshing too.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import numpy as np  # noqa: E402
import parts  # noqa: E402
from timing import duration, keep_to_one_core, peak_megabytes, table  # noqa: E402

import rfem_core as rfem  # noqa: E402

# The largest size of a cell, and that at the fillet.
MESHES = {"coarse": (8,), "medium": (3.6,), "fine": (2.83,), "huge": (1.215,), "graded": (12, 3)}
ROUNDS = 2  # the best counts


def solved(path):
    return rfem.solve(parts.bracket(rfem.read_mesh(path)), degree=2)


def peak_of(solution):
    return f"peak {solution.outputs['peak']:.1f}, {solution.dofs:,} unknowns"


def timed(function):
    started = time.perf_counter()
    result = function()
    return time.perf_counter() - started, result


def solve(path):
    return timed(lambda: peak_of(solved(path)))


def estimates(path):
    solution = solved(path)
    with warnings.catch_warnings(action="ignore"):
        return timed(lambda: ", ".join(f"{solution.estimate_error(name):.1%}" for name in solution.outputs))


def peak(path):
    return timed(lambda: peak_of(rfem.adapt(parts.bracket(rfem.read_mesh(path)), goal="peak", tolerance=2e-2)))


def modes(path):
    seconds, solution = timed(lambda: rfem.solve(parts.ringing_bracket(rfem.read_mesh(path)), degree=2))
    return seconds, f"{np.sqrt(solution.eigenvalues[-1]) / (2 * np.pi):.1f} Hz"


def heat_sink():
    seconds, solution = timed(lambda: rfem.adapt(parts.heat_sink(), goal="peak", tolerance=1e-3))
    return seconds, f"{peak_of(solution)}, estimate {solution.estimate_error('peak'):.0e}"


def loads(path, count):
    directions = np.linspace(0, np.pi, count)
    return timed(
        lambda: (
            f"{len(rfem.solve_many(parts.loaded_bracket(rfem.read_mesh(path)), {'angle': directions}, degree=2))} rows"
        )
    )


def assembly(path, varies):
    """The seconds to assemble again, with the pattern known."""
    from rfem_core.equations.choice import equation_for
    from rfem_core.equations.guard import first_rule

    young = (lambda x, p: parts.YOUNG * (1 + x[0] * x[1] / 4800)) if varies else parts.YOUNG
    terms = [rfem.Elasticity(young, parts.POISSON)]
    problem = rfem.Problem(domain=rfem.read_mesh(path), terms=terms, dirichlet={parts.BOLTS: 0.0})
    equation = equation_for(problem, None, 2, "auto")
    operator = equation.operator(equation.initial, equation.form.defaults, first_rule(equation))
    return min(timed(lambda: equation.unknowns.assemble(operator.jacobian(), operator.free()))[0] for _ in range(2)), ""


# For each job, rfem's call and the calls among which NGSolve's best is taken.
JOBS = {
    "read, solve and outputs": ("solve(medium)", "solve(medium, 2, 'cholesky')", "solve(medium, 2, 'bddc')"),
    "then the estimates of three outputs": ("estimates(medium)",),
    "the peak to 2 %": ("peak(coarse)", "solve(graded, 3, 'bddc')", "solve(graded, 3, 'cholesky')"),
    "six modes": ("modes(medium)", "modes(medium)"),
    "one load case": ("loads(medium, 1)",),
    "ten load cases": ("loads(medium, 10)",),
    "assembly": ("assembly(medium, False)", "assembly(medium, False)"),
    "assembly with a varying modulus": ("assembly(medium, True)", "assembly(medium, True)"),
    "a finer mesh": ("solve(fine)", "solve(fine, 2, 'bddc')", "solve(fine, 2, 'cholesky')"),
    "a million unknowns": ("solve(huge)",),
    "the heat sink's peak to 1e-3": ("heat_sink()",),
}


def run_here(side, call, folder):
    if side == "ngsolve":
        import solid_peers as module
    else:
        module, _ = sys.modules[__name__], (rfem.solve, rfem.backends())  # loads all that is imported on first use
    keep_to_one_core()
    seconds, result = eval(call, vars(module) | {name: f"{folder}/{name}.msh" for name in MESHES})
    print((seconds, peak_megabytes(), result))


def run(side, call, folder):
    for name, sizes in MESHES.items():
        if name in call and not (path := Path(folder, f"{name}.msh")).exists():
            parts.mesh_bracket(path, *sizes)
    command = [sys.executable, __file__, "--one", side, call, folder]
    return min(eval(subprocess.check_output(command, text=True).splitlines()[-1]) for _ in range(ROUNDS))


def described(seconds, megabytes, result):
    return ", ".join(filter(None, [duration(seconds), f"{megabytes:,.0f} MB", result]))


def row(name, folder):
    call, *peer_calls = JOBS[name]
    own = run("rfem", call, folder)
    if not peer_calls:
        return name, described(*own), "", ""
    peer = min(run("ngsolve", peer_call, folder) for peer_call in peer_calls)
    return name, described(*own), described(*peer), f"{own[0] / peer[0]:.2f}"


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        run_here(*sys.argv[2:])
    else:
        names = [name for name in JOBS if any(word in name for word in sys.argv[1:] or [""])]
        with tempfile.TemporaryDirectory() as folder:
            table(["job", "rfem", "NGSolve", "ratio of times"], (row(name, folder) for name in names))
