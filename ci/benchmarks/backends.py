"""One energy-and-gradient step of each backend on adapted L-shape meshes: time, peak memory, and overhead.

Usage: backends.py [N]... Each backend and size runs in a process of its own.
"""

import json
import subprocess
import sys

from steps import GradientStep
from timing import duration, peak_megabytes, seconds, table

import rfem_core as rfem
from rfem_core.solver.backend import fastest_backend

NAMES = ["banded", "scipy", "mumps", "petsc", "jax", "multigrid", "cholesky"]


def measure(name, n, axes):
    """The mesh is the adapted one of 32 cells, resampled."""
    step = GradientStep("lshape", rfem.get_problem("lshape").domain.mesh(axes), name, n)
    step()
    peak = peak_megabytes()
    values, rhs, _ = step.system()
    backend, pattern = step.equation.solver.backend, step.equation.pattern
    if isinstance(backend, rfem.DeviceBackend):
        import jax

        compiled = jax.jit(lambda a, b: backend.substitute(pattern, backend.factor(pattern, a), b))
        bare = lambda: compiled(values, rhs).block_until_ready()  # noqa: E731
    elif name == "banded":
        bare = lambda: backend.factorize_batch(pattern, values[None])(rhs[None])  # noqa: E731
    else:
        matrix = pattern.matrix(values)
        bare = lambda: backend.factorize(matrix)(rhs)  # noqa: E731
    whole, library = seconds(step, bare, least=2 if n > 300 else 5)
    return {"step": whole, "bare": library, "peak": peak, "auto": fastest_backend(pattern).name}


def row(n, axes):
    results = {}
    for name in (name for name in NAMES if rfem.get_backend(name).missing() is None):
        done = subprocess.run(
            [sys.executable, __file__, "--one", json.dumps([name, n, axes])], capture_output=True, text=True
        )
        if "past the limit" not in done.stderr:
            assert done.returncode == 0, done.stderr
            results[name] = json.loads(done.stdout)
    cells = [
        f"{duration(r['step'])}, {r['peak']:.0f} MB, {r['step'] / r['bare']:.2f} ×" if (r := results.get(name)) else ""
        for name in NAMES
    ]
    auto, best = results["scipy"]["auto"], min(result["step"] for result in results.values())
    return n, *cells, f"{auto}, {results[auto]['step'] / best:.2f} ×"


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(*json.loads(sys.argv[2]))))
    else:
        adapted = [axis.tolist() for axis in rfem.adapt("lshape", 32).mesh.axes]
        sizes = [int(word) for word in sys.argv[1:]] or [16, 64, 128, 324]
        table(["N", *NAMES, "`auto`, against the best"], (row(n, adapted) for n in sizes))
