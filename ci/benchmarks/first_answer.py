"""The time to the first answer: whole processes, in units of the start-up of JAX and SciPy in the same run.

Usage: first_answer.py [--rounds N] [--release COMMIT] [JOB]... rfem keeps no cache between processes, so every run
is cold. The release runs each job in turn with the present code.
"""

import argparse
import compileall
import os
import re
import statistics
import subprocess
import sys
import time

from timing import LAST_RELEASE, ROOT, source_of, table

MESH = ROOT / "tests" / "data" / "meshes" / "lshape.msh"
UNIT = "import jax, scipy.sparse.linalg; jax.jit(lambda x: x + 1)(1.0)"
ON_MESH = f"""
import rfem_core as rfem
terms = [rfem.Diffusion(1.0), rfem.Source(1.0)]
domain = rfem.read_mesh({str(MESH)!r})
problem = rfem.Problem(domain=domain, terms=terms, dirichlet={{"wall": 0.0}}, exact_energy=-0.00668986883)
"""
NIST = """
import jax, jax.numpy as jnp, rfem_core as rfem
u = lambda x, p: {}
terms = [rfem.Diffusion(1.0), rfem.Source(lambda x, p: -jnp.trace(jax.hessian(u)(x, p)))]
problem = rfem.Problem(domain=rfem.Box((0, 1), (0, 1)), terms=terms, dirichlet={{"boundary": u}}, exact_solution=u)
solution = rfem.adapt(problem, 16, degree=2)
"""
PEAK = NIST.format("jnp.exp(-1000 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))")
FRONT = NIST.format("jnp.arctan(20 * (jnp.sqrt((x[0] + 0.05) ** 2 + (x[1] + 0.05) ** 2) - 0.7))")
ERROR = "\nprint(f'error {solution.relative_error:.4g}, {solution.dofs} unknowns')"
MEAN = "\nprint(f\"mean test error {errors['test']['adapted']['mean']:.4g}\")"
COMMAND = """
import contextlib, io, json
from rfem_core.cli.main import main
with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.suppress(SystemExit):
    main("train lshape --elements 64 --json".split())
errors = json.loads(output.getvalue())
"""
# Flux recovery and bulk marking. Like rfem, it stops on its own estimate.
NGSOLVE = """
import numpy as np, ngsolve as ng
from netgen.geom2d import SplineGeometry
geometry = SplineGeometry()
corners = [geometry.AppendPoint(*x) for x in [(0, 0), (0.5, 0), (0.5, 0.5), (1, 0.5), (1, 1), (0, 1)]]
for a, b in zip(corners, corners[1:] + corners[:1]):
    geometry.Append(["line", a, b], bc="wall")
mesh = ng.Mesh(geometry.GenerateMesh(maxh=0.25))
while True:
    space = ng.H1(mesh, order=4, dirichlet="wall")
    u, v = space.TnT()
    a = ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx, symmetric=True).Assemble()
    f = ng.LinearForm(v * ng.dx).Assemble()
    solution = ng.GridFunction(space)
    solution.vec.data = a.mat.Inverse(space.FreeDofs(), inverse="sparsecholesky") * f.vec
    flux = ng.GridFunction(ng.HDiv(mesh, order=3))
    flux.Set(ng.grad(solution))
    squares = np.array(ng.Integrate(ng.Norm(ng.grad(solution) - flux) ** 2, mesh, element_wise=True))
    work = ng.InnerProduct(f.vec, solution.vec)
    if squares.sum() <= 1e-6 * work:
        break
    order = np.argsort(-squares)
    marked = np.zeros(len(squares), bool)
    marked[order[: np.searchsorted(np.cumsum(squares[order]), 0.5 * squares.sum()) + 1]] = True
    mesh.ngmesh.Elements2D().NumPy()["refine"] = marked
    mesh.Refine()
print(f"error {(1 - work / 2 / 0.00668986883) ** 0.5:.4g}, {sum(space.FreeDofs())} unknowns")
"""

# For each job: its title and its program.
JOBS = {
    "solve": (
        "`solve` and `estimate_error` on `lshape.msh`",
        ON_MESH + "print(f'estimate {rfem.solve(problem).estimate_error():.4g}')",
    ),
    "adapt": ("`adapt` on `lshape.msh`", ON_MESH + "solution = rfem.adapt(problem)" + ERROR),
    "box-tolerance": (
        '`adapt("lshape", tolerance=1e-3)`',
        "import rfem_core as rfem\nsolution = rfem.adapt('lshape', tolerance=1e-3)" + ERROR,
    ),
    "mesh-tolerance": (
        "`tolerance=1e-3` on `lshape.msh`",
        ON_MESH + "solution = rfem.adapt(problem, tolerance=1e-3)" + ERROR,
    ),
    "mesh-tolerance-4": (
        "`tolerance=1e-4` on `lshape.msh`",
        ON_MESH + "solution = rfem.adapt(problem, tolerance=1e-4)" + ERROR,
    ),
    "ngsolve": ("NGSolve's adaptive loop to 1e-3, order 4", NGSOLVE),
    "peak": ("`adapt`, NIST peak, 16 × 16 cells of degree 2", PEAK + ERROR),
    "front": ("`adapt`, NIST wave front, the same", FRONT + ERROR),
    "train": ('`train("lshape", 10)`', "import rfem_core as rfem\nrfem.train('lshape', 10)"),
    "train-64": ("`rfem train lshape --elements 64`", COMMAND + MEAN),
}


def timed(program, source=ROOT):
    """The seconds of a whole process, and what it printed."""
    environment = {**os.environ, "PYTHONPATH": str(source)}
    started = time.perf_counter()
    done = subprocess.run([sys.executable, "-P", "-c", program], capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    return time.perf_counter() - started, done.stdout.strip()


def row(job, rounds, release):
    """The unit is timed before and after each run, so that a busy spell of the machine slows both alike."""
    title, program = JOBS[job]
    units, times, released = [timed(UNIT)[0]], [], []
    for _ in range(rounds):
        released.append(timed(program, release)[0])
        seconds, result = timed(program)
        times.append(seconds)
        units.append(timed(UNIT)[0])
    seconds, unit, then = map(statistics.median, (times, units, released))
    ratio = f"{seconds / then:.2f} ×" if "rfem" in program else ""
    return title, f"{seconds:.1f} s", f"**{seconds / unit:.2f}**", ratio, result


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--release", default=LAST_RELEASE)
    parser.add_argument("jobs", nargs="*", default=list(JOBS))
    options = parser.parse_args()
    with source_of(options.release) as folder:
        for source in (folder, ROOT):  # so that no run pays for compiling Python
            compileall.compile_dir(source, quiet=2, rx=re.compile(r"/\."))
        rows = (row(job, options.rounds, folder) for job in options.jobs)
        table(["job", "time", "units", "against the release", "result"], rows)
