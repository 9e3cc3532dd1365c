"""Training at N = 64 in one process against two, each on one core; and the memory of a 3D run."""

import json
import os
import resource
import socket
import subprocess
import sys
import time
from functools import partial

from timing import table


def train_seconds(count, steps):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    base = [
        sys.executable,
        "-m",
        "rfem_core",
        *f"train lshape --elements 64 --steps {steps} --json --no-progress".split(),
    ]
    processes = []
    for i, core in zip(range(count), sorted(os.sched_getaffinity(0))):
        joining = f"--coordinator {address} --processes {count} --process-id {i}".split() if count > 1 else []
        processes.append(
            subprocess.Popen(
                base + joining, stdout=subprocess.PIPE, text=True, preexec_fn=partial(os.sched_setaffinity, 0, {core})
            )
        )
    output = [process.communicate()[0] for process in processes][0]
    return json.loads(output[output.index("{") :])["seconds"]


if __name__ == "__main__":
    one, two = (train_seconds(count, 1000) for count in (1, 2))
    table(["one process", "two processes", "ratio"], [(f"{one:.0f} s", f"{two:.0f} s", f"{one / two:.2f} ×")])
    started = time.perf_counter()
    subprocess.run(
        [sys.executable, *["-m", "rfem_core", "train", "fichera", "--elements", "16"]], check=True, capture_output=True
    )
    spent, megabytes = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e3
    table(["rfem train fichera --elements 16", "peak memory"], [(f"{spent:.0f} s", f"{megabytes:.0f} MB")])
