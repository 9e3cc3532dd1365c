"""Timing, the source of a release to time against, and tables of the results."""

import os
import statistics
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

# A function is called for at least this long in each of its turns.
TURN_SECONDS = 0.02
ROOT = Path(__file__).parents[2]
LAST_RELEASE = "072e350"


@contextmanager
def source_of(commit):
    """A temporary folder with the files of a commit."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


def seconds(*functions, budget=1.0, least=3):
    """The median time of each function. They take turns, so that a busy spell of the machine slows all alike."""
    times = [[] for _ in functions]
    for function in functions:
        function()
    started = time.perf_counter()
    while len(times[0]) < least or time.perf_counter() - started < budget:
        for function, record in zip(functions, times):
            begun, calls = time.perf_counter(), 0
            while not calls or time.perf_counter() - begun < TURN_SECONDS:
                function()
                calls += 1
            record.append((time.perf_counter() - begun) / calls)
    return [statistics.median(record) for record in times]


def keep_to_one_core():
    """With the threads that have started, too. Those of BLAS would otherwise work, or spin, on the other cores."""
    from threadpoolctl import threadpool_limits

    core = min(os.sched_getaffinity(0))
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), {core})
    threadpool_limits(1)


def peak_megabytes():
    with open("/proc/self/status") as file:
        return int(file.read().split("VmHWM:")[1].split()[0]) / 1e3


def table(header, rows):
    """Print a Markdown table, each row as it comes."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def duration(value):
    unit, scale = next((u, s) for u, s in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)) if value >= s or u == "µs")
    return f"{value / scale:.3g} {unit}"
