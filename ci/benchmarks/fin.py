"""The fin: its training beside a release's, and a row of its sweep beside NGSolve's at the same error of the output.

Usage: fin.py [training | sweep]. The sweeps run on one core.
"""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from timing import duration, keep_to_one_core, seconds, table

ROOT = Path(__file__).parents[2]
RELEASE = "829104b"
# The release has no outputs, and training for the energy needs none.
SOURCE = (ROOT / "rfem_problems" / "fin.py").read_text()
TRAINING = "".join(line for line in SOURCE.splitlines(True) if "outputs=" not in line) + (
    "import time\nmodel = rfem.train(problem, 16)\nprint(time.process_time(), -1 - model.history['test'][-1])"
)
CASES = 400
# For each worst error, the elements and the degrees of rfem to try, cheapest first.
OURS = {1e-2: [((4, 12), 2), ((5, 14), 2), ((4, 12), 3)], 1e-3: [((6, 20), 3), ((7, 22), 3), ((6, 20), 4)]}
FINALISTS = 6


def training():
    def row(name, source):
        started = time.perf_counter()
        environment = {**os.environ, "PYTHONPATH": str(source)}
        cpu, gain = map(float, subprocess.check_output([sys.executable, "-P", "-c", TRAINING], env=environment).split())
        return name, duration(time.perf_counter() - started), duration(cpu), f"{gain:.3%}"

    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        table(
            ["version", "time", "CPU time", "energy gained"], (row(*own) for own in [(RELEASE, folder), ("now", ROOT)])
        )


def sweep():
    keep_to_one_core()
    from affine_peers import fin, fin_mesh, fin_roots

    import rfem_core as rfem

    parameters = rfem.get_problem("fin").parameters
    low, high = np.log([[own.low, own.high] for own in parameters.values()]).T
    cases = np.exp(np.random.default_rng(0).uniform(low, high, (CASES, len(low))))
    exact = fin_roots(fin(fin_mesh(0.25, 5), 6), cases)

    def worst(roots):
        return np.abs(roots / exact[: len(roots)] - 1).max()

    settings = []
    for maxh, levels, order in itertools.product((3, 1, 0.5), range(4), range(1, 6)):
        peer = fin(fin_mesh(maxh, levels), order)
        spent = seconds(partial(fin_roots, peer, cases[:10]), budget=0)[0]
        settings.append(
            (spent, worst(fin_roots(peer, cases[:40])), f"order {order}, maxh {maxh}, {levels} levels", peer)
        )
    settings.sort(key=lambda setting: setting[0])

    def trained(goal):
        for elements, degree in OURS[goal]:
            model = rfem.train("fin", elements, degree=degree, goal="root")
            if worst(ours(model)) <= goal:
                return model
        raise AssertionError(f"No model meets {goal}")

    def ours(model):
        return model.solve_many(dict(zip(parameters, cases.T))).outputs["root"]

    def rows(goal):
        good = (own[2:] for own in settings if own[1] <= goal and worst(fin_roots(own[3], cases)) <= goal)
        finalists = list(itertools.islice(good, FINALISTS))
        label, peer = finalists[np.argmin(seconds(*(partial(fin_roots, peer, cases[:40]) for _, peer in finalists)))]
        model = trained(goal)
        runs = [partial(fin_roots, peer, cases), partial(ours, model)]
        times = np.array(seconds(*runs, least=7)) / CASES
        methods = [
            (f"NGSolve: {label}", peer.dofs),
            (f"rfem: {model.elements}, degree {model.degree}", model.solve().dofs),
        ]
        for (method, dofs), run, spent in zip(methods, runs, times):
            yield f"{goal:.0e}", method, dofs, f"{worst(run()):.1e}", duration(spent), f"{spent / times[0]:.2f}"

    header = ["goal", "method", "unknowns", "worst error", "one case", "over NGSolve's"]
    table(header, (row for goal in OURS for row in rows(goal)))


if __name__ == "__main__":
    for name in sys.argv[1:] or ["training", "sweep"]:
        globals()[name]()
