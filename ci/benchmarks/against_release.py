"""A training sample, a sweep row and peak memory, beside those of a release.

Usage: against_release.py [--release COMMIT] [JOB]... Each version runs in a process of its own, and they take turns.
"""

import argparse
import os
import subprocess
import sys
from functools import partial

from timing import LAST_RELEASE, ROOT, duration, seconds, source_of, table

# It uses released names only. For each line that it reads, it calls that function and prints the result.
WORKER = """
import sys, numpy as np, rfem_core as rfem
from gmsh_problems import heated_plate, three_materials

def train():
    global model
    model = rfem.train({arguments}, steps={steps}, batch_size=8, samples=32, progress=False)
    return 8 * {steps}

def sweep():
    ranges = model.problem.parameters.items()
    model.solve_many({{name: np.linspace(p.low, p.high, {rows}) for name, p in ranges}}, progress=False)
    return {rows}

def megabytes():
    return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) // 1000

def adapt():
    return rfem.adapt({arguments}, steps={steps}).dofs

for line in sys.stdin:
    print(globals()[line.strip()](), flush=True)
"""
# The arguments of `train`, its steps, and the rows of a sweep.
FAMILIES = {
    "sigmoid-1d": ("'sigmoid-1d', 256", 500, 4000),
    "lshape": ("'lshape', 10", 500, 4000),
    "lshape-64": ("'lshape', 64", 40, 200),
    "degree-4": ("'lshape', 6, degree=4", 100, 1000),
    "triangles": ("three_materials", 100, 1000),
    "heated-plate": ("heated_plate", 40, 200),
}
# The arguments of `adapt`, and its steps.
CASES = {"adapt-2d": ("'lshape', 324", 3), "adapt-3d": ("'fichera', 12, degree=2", 3)}


class Worker:
    def __init__(self, source, arguments, steps, rows=0):
        path = os.pathsep.join([str(source), str(ROOT / "docs" / "examples")])
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", WORKER.format(arguments=arguments, steps=steps, rows=rows)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env={**os.environ, "PYTHONPATH": path},
        )

    def send(self, name):
        print(name, file=self.process.stdin, flush=True)

    def answer(self):
        return int(self.process.stdout.readline())

    def call(self, name):
        self.send(name)
        return self.answer()


def together(workers, name):
    """For what is not timed."""
    for worker in workers:
        worker.send(name)
    return [worker.answer() for worker in workers]


def compared(then, now, written):
    return f"{written(now)}, {now / then:.2f} ×"


def cost(workers, name):
    """The time of one sample or row, once all is compiled."""
    count, _ = together(workers, name)
    times = seconds(*(partial(worker.call, name) for worker in workers), budget=4.0)
    return compared(*(time / count for time in times), duration)


def row(release, job):
    workers = [Worker(source, *{**FAMILIES, **CASES}[job]) for source in (release, ROOT)]
    if job in CASES:
        together(workers, "adapt")
        title, costs = f"`adapt({CASES[job][0]})`", ["", ""]
    else:
        title, costs = f"`train({FAMILIES[job][0]})`", [cost(workers, "train"), cost(workers, "sweep")]
    memory = compared(*together(workers, "megabytes"), "{} MB".format)
    for worker in workers:
        worker.process.communicate()
    return title, *costs, memory


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--release", default=LAST_RELEASE)
    parser.add_argument("jobs", nargs="*", default=[*FAMILIES, *CASES])
    options = parser.parse_args()
    with source_of(options.release) as folder:
        table(["job", "training sample", "sweep row", "peak memory"], (row(folder, job) for job in options.jobs))
